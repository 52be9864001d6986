"""What the benchmarks share: where data and results live, and how tables are printed."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).parent / "results"
# Every part on tiny inputs, to show that a script still runs.
QUICK = "--quick" in sys.argv


def data_folder() -> Path:
    folder = os.environ.get("MSCAPPS_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("This benchmark needs real data: set MSCAPPS_DATA to the folder that holds it.")
    return Path(folder)


def result_path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def show(title: str, table: pd.DataFrame | pd.Series, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def timed(function: Callable[..., Any], *args: Any, repeats: int = 1, **kwargs: Any) -> tuple[float, Any]:
    """The least wall time of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*args, **kwargs)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def run_parts(*parts: Callable[[], None]) -> None:
    """Run the functions that the command line names, or all."""
    known = {part.__name__: part for part in parts}
    asked = [word for word in sys.argv[1:] if word != "--quick"]
    if unknown := set(asked) - set(known):
        sys.exit(f"There is no part {', '.join(sorted(unknown))}. Choose from {', '.join(known)}.")
    for name in asked or known:
        known[name]()


def apart(function: Callable[..., Any], *args: Any) -> Any:
    """Call in a new process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes() -> float:
    # Unlike getrusage, this does not inherit the peak of the parent process.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def release_source(folder: Path) -> str:
    """Unpack the source of release 0.1 from the git history, and return its place for `sys.path`."""
    archive = subprocess.check_output(["git", "archive", "28984d7"], cwd=Path(__file__).parents[1])
    (source := folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return str(source)
