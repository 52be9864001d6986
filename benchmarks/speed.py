"""Speed against SPAMS, growth with size, sparsity and threads, and the cost of starting up.

Run ``python benchmarks/speed.py [spams] [growth] [startup]`` while nothing else runs.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import spams
from common import show, timed
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter

import mscapps as msc

M, K, RHO = 284, 100, 0.5
THREADS = os.cpu_count()
FIRST_FIT = """
import time, mscapps as msc
data = msc.datasets.make_{kind}(200, n_components=5, random_state=0)
for _ in range(2):
    start = time.perf_counter()
    msc.MSC(5, {options}, random_state=0, progress=False).fit_transform(data.X)
    print(time.perf_counter() - start)
"""
LONG_FIT = """
import speed
X = speed.planted(100_000)[0]
speed.ours().fit(X[:1000])
print(flush=True)
speed.ours(n_init=50).fit(X)
"""


def planted(n: int, d: int = 5, seed: int = 0, m: int = M) -> tuple[np.ndarray, np.ndarray]:
    """Random unit atoms, d to a signal with coefficients ±U[3, 10], in unit AR(1) noise."""
    rng = np.random.default_rng(seed)
    atoms = rng.standard_normal((K, m), np.float32)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    X = np.empty((n, m), np.float32)
    for rows in np.array_split(X, 1 + n // 20_000):
        codes, size = np.zeros((len(rows), K), np.float32), (len(rows), d)
        support = np.argpartition(rng.random(codes.shape), d, axis=1)[:, :d]
        np.put_along_axis(codes, support, rng.uniform(3, 10, size) * rng.choice([-1, 1], size), axis=1)
        shocks = rng.standard_normal(rows.shape, np.float32)
        shocks[:, 1:] *= np.sqrt(1 - RHO**2)
        rows[:] = codes @ atoms + lfilter([1], [1, -RHO], shocks)
    return X, atoms


def recovery(found: np.ndarray, atoms: np.ndarray) -> float:
    r = np.abs(np.corrcoef(found, atoms)[:K, K:])
    return float(r[linear_sum_assignment(-r)].mean())


def ours(d: int = 5, **options: Any) -> Any:
    return msc.MSC(K, correlation="ar1", sparsity=d, random_state=0, progress=False, **options)


def against_spams() -> None:
    ours().fit_transform(planted(1000)[0])
    rows = []
    for seed in range(5):
        X, atoms = planted(100_000, seed=seed)
        fit, model = timed(ours().fit, X)
        train, theirs = timed(
            spams.trainDL, X.T, K=K, lambda1=2.5, iter=600, numThreads=THREADS, verbose=False
        )
        dictionary = np.asfortranarray(model.components_.T)
        rows.append(
            {
                "MSC fit, s": fit,
                "trainDL, s": train,
                "MSC |r|": recovery(model.components_, atoms),
                "trainDL |r|": recovery(theirs.T, atoms),
                "transform, s": timed(model.transform, X, repeats=3)[0],
                "OMP, s": timed(spams.omp, X.T, dictionary, L=5, numThreads=THREADS, repeats=3)[0],
                "X @ D, s": timed(np.matmul, X, dictionary, repeats=3)[0],
            }
        )
    table = pd.DataFrame(rows)
    show("100,000 × 284, K = 100, by data set", pd.concat([table, table.median().to_frame("median").T]), 4)


def peak_bytes(function: Callable[..., object], *args: object) -> int:
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> None:
    ours().fit_transform(planted(1000)[0])
    rows = {}
    for n, m in ((10_000, M), (100_000, M), (1_000_000, M), (10_000, 10 * M)):
        X, atoms = planted(n, m=m)
        seconds, model = timed(ours().fit, X)
        rows[f"{n:,} × {m:,}"] = {
            "fit, s": seconds,
            "transform, s": timed(model.transform, X)[0],
            "MB, with X": (X.nbytes + peak_bytes(ours().fit, X)) / 1e6,
            "|r|": recovery(model.components_, atoms),
        }
    show("Size", pd.DataFrame(rows).T)
    rows = {}
    for d, threads in ((1, 2), (2, 2), (4, 2), (8, 2), (5, 1), (5, 2)):
        X, atoms = planted(100_000, d)
        seconds, model = timed(ours(d, n_jobs=threads).fit, X, repeats=3 if d == 5 else 1)
        rows[f"d = {d}, {threads} thread(s)"] = {
            "fit, s": seconds,
            "transform, s": timed(model.transform, X, repeats=3)[0],
            "|r|": recovery(model.components_, atoms),
        }
    show("Sparsity and threads", pd.DataFrame(rows).T)


def python(script: str, **environment: str) -> list[float]:
    command = [sys.executable, "-c", script]
    output = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout
    return list(map(float, output.split()))


def startup() -> None:
    script = "import time; t = time.perf_counter(); import mscapps; print(time.perf_counter() - t)"
    seconds = {"import mscapps": np.median([python(script) for _ in range(5)])}
    for kind, options in (("gaussian", "correlation='ar1'"), ("poisson", "family='negative_binomial'")):
        with tempfile.TemporaryDirectory() as empty:
            first, second = python(FIRST_FIT.format(kind=kind, options=options), NUMBA_CACHE_DIR=empty)
        seconds[f"compiling, {options}"] = first - second
    with subprocess.Popen(
        [sys.executable, "-c", LONG_FIT],
        cwd=os.path.dirname(__file__),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdout.readline()
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        seconds["from Ctrl-C to exit"] = timed(process.wait)[0]
    show("Seconds", pd.Series(seconds))


if __name__ == "__main__":
    parts = {"spams": against_spams, "growth": growth, "startup": startup}
    for part in sys.argv[1:] or parts:
        parts[part]()
