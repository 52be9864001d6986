"""Speed against SPAMS, growth with size, sparsity and threads, and the cost of starting up.

``startup`` takes release 0.1 from the git history.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import spams
from common import QUICK, matched, release_source, run_parts, show, timed
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

import mscapps as msc
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers
from mscapps.engine.em import block_sums, without_atoms
from mscapps.engine.supports.beam import grow_supports
from mscapps.engine.supports.candidates import Candidates
from mscapps.messages import counted

M, K, RHO = 284, 100, 0.5
SETTINGS = {"correlation": "ar1", "random_state": 0, "progress": False}
FIRST_FIT = """
import time, mscapps as msc
X = msc.datasets.make_{kind}(200, n_components=5, random_state=0).X
model = msc.MSC(5, {options}, random_state=0, progress=False)
for step in (model.fit, model.transform):
    start = time.perf_counter()
    step(X)
    print(time.perf_counter() - start)
"""
LONG_FIT = """
import signal, speed
# A background job inherits a handler that ignores Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
X = speed.planted(100_000)[0]
speed.warm_up()
print(flush=True)
speed.ours(n_init=50).fit(X)
"""


def planted(n: int, d: int = 5, seed: int = 0, m: int = M) -> tuple[np.ndarray, np.ndarray]:
    """Simulate signals of d random unit atoms each, with coefficients ±U[3, 10], in unit AR(1) noise."""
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


def ours(d: int = 5, **options: Any) -> Any:
    """Build the model that is timed."""
    return msc.MSC(K, sparsity=d, **SETTINGS, **options)


def warm_up() -> None:
    """Load or compile the kernels, so that no timing includes that."""
    msc.MSC(3, sparsity=2, **SETTINGS, tol=1).fit_transform(planted(100)[0])


def omp() -> None:
    """Time learning against SPAMS's trainDL, and coding against its OMP."""
    n, n_sets, n_batches, threads = (200, 1, 2, 1) if QUICK else (100_000, 5, 600, os.cpu_count())
    warm_up()
    rows = []
    for seed in range(n_sets):
        X, atoms = planted(n, seed=seed)
        fit, model = timed(ours(n_jobs=threads).fit, X)
        train, theirs = timed(
            spams.trainDL, X.T, K=K, lambda1=2.5, iter=n_batches, numThreads=threads, verbose=False
        )
        dictionary = np.asfortranarray(model.components_.T)
        rows.append(
            {
                "MSC fit, s": fit,
                "trainDL, s": train,
                "MSC |r|": matched(model.components_, atoms).mean(),
                "trainDL |r|": matched(theirs.T, atoms).mean(),
                "transform, s": timed(model.transform, X, repeats=3)[0],
                "OMP, s": timed(spams.omp, X.T, dictionary, L=5, numThreads=threads, repeats=3)[0],
                "X @ D, s": timed(np.matmul, X, dictionary, repeats=3)[0],
            }
        )
    table = pd.DataFrame(rows)
    table["fit / trainDL"] = table["MSC fit, s"] / table["trainDL, s"]
    table["transform / OMP"] = table["transform, s"] / table["OMP, s"]
    show(f"{n:,} × {M}, K = {K}, by data set", pd.concat([table, table.median().to_frame("median").T]), 4)
    show("Time of each step on one thread, as a multiple of X @ D", steps(model, X[:1000]), 2)


def steps(model: Any, X: np.ndarray) -> pd.Series:
    """Time each step of a pass on one thread, as a multiple of the product X @ D."""
    fitted = model._as_fitted().model
    tile = without_atoms(fitted.family, Block(X, np.arange(len(X))), model.sparsity_, Workers())
    scorer, prior, search = fitted.family.scorer(fitted.atoms, X.dtype), fitted.code_prior, fitted.search
    quadratic, dictionary = scorer.expand(tile), model.components_.T
    beam = quadratic, prior, *search.log_priors(), tile.state["support"], 4, 16, fitted.family.window
    calls = {
        "X @ D": (np.matmul, X, dictionary),
        "beam search": (grow_supports, *beam),
        "solving its supports": (Candidates.solved, quadratic, prior, *grow_supports(*beam)),
        "a whole pass of EM": (block_sums, fitted, scorer, tile, 0.02, 0, False),
        "greedy coding, with its product": (
            fitted.family.quick_coder(fitted.atoms, prior, search, X.dtype),
            tile,
        ),
    }
    with threadpool_limits(1):
        seconds = pd.Series({name: timed(*call, repeats=10)[0] for name, call in calls.items()})
    return seconds / seconds["X @ D"]


def peak_bytes(function: Callable[..., object], *args: object) -> int:
    """Return the most memory that a call allocates at one time."""
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth() -> None:
    """Time fitting and coding as the size, the sparsity and the number of threads grow."""
    warm_up()
    rows = {}
    for n, m in [(200, M)] if QUICK else [(10_000, M), (100_000, M), (1_000_000, M), (10_000, 10 * M)]:
        X, atoms = planted(n, m=m)
        seconds, model = timed(ours().fit, X)
        rows[f"{n:,} × {m:,}"] = {
            "fit, s": seconds,
            "transform, s": timed(model.transform, X)[0],
            "MB, with X": (X.nbytes + peak_bytes(ours().fit, X)) / 1e6,
            "|r|": matched(model.components_, atoms).mean(),
        }
    show("Size", pd.DataFrame(rows).T)
    rows = {}
    for d, threads in [(1, 2)] if QUICK else [(1, 2), (2, 2), (4, 2), (8, 2), (5, 1), (5, 2)]:
        X, atoms = planted(200 if QUICK else 100_000, d)
        seconds, model = timed(ours(d, n_jobs=threads).fit, X, repeats=3 if d == 5 else 1)
        rows[f"d = {d}, {counted(threads, 'thread')}"] = {
            "fit, s": seconds,
            "transform, s": timed(model.transform, X, repeats=3)[0],
            "|r|": matched(model.components_, atoms).mean(),
        }
    show("Sparsity and threads", pd.DataFrame(rows).T)


def python(script: str, **environment: str) -> np.ndarray:
    """Run a script in a new process, and return the numbers that it prints."""
    # With -P, the folder that this is run from cannot stand in for the source that is asked for.
    command = [sys.executable, "-P", "-c", script]
    output = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout
    return np.array(output.split(), float)


def compiling(kind: str, options: str, **environment: str) -> dict[str, float]:
    """Measure how much longer a new process takes with an empty cache than with a full one."""
    script = FIRST_FIT.format(kind=kind, options=options)
    with tempfile.TemporaryDirectory() as empty:
        cold, warm = (python(script, NUMBA_CACHE_DIR=empty, **environment) for _ in range(2))
    return {"fit": (cold - warm)[0], "fit and transform": (cold - warm).sum()}


def interrupting() -> float:
    """Measure the seconds from Ctrl-C to the exit of a long fit."""
    with subprocess.Popen(
        [sys.executable, "-c", LONG_FIT],
        cwd=os.path.dirname(__file__),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        process.stdout.readline()
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        return timed(process.wait)[0]


def startup() -> None:
    """Time importing, interrupting and compiling."""
    script = "import time; t = time.perf_counter(); import mscapps; print(time.perf_counter() - t)"
    seconds = {"import mscapps": np.median([python(script) for _ in range(1 if QUICK else 5)])}
    if QUICK:
        show("Seconds; compiling and Ctrl-C cannot be timed quickly", pd.Series(seconds))
        return
    show("Seconds", pd.Series(seconds | {"from Ctrl-C to exit": interrupting()}))
    models = {"gaussian": "correlation='ar1'", "poisson": "family='negative_binomial'"}
    with tempfile.TemporaryDirectory() as folder:
        sources = {"this version": {}, "release 0.1": {"PYTHONPATH": release_source(Path(folder))}}
        rows = {
            (kind, name): compiling(kind, options, **environment)
            for kind, options in models.items()
            for name, environment in sources.items()
        }
    show("Seconds of compiling on a new install", pd.DataFrame(rows).T, 1)


if __name__ == "__main__":
    if QUICK:
        SETTINGS["max_iter"] = 1
        warnings.simplefilter("ignore", ConvergenceWarning)
    run_parts(omp, growth, startup)
