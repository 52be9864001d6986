"""What the benchmarks share: where data and results live, and how tables are printed."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

RESULTS = Path(__file__).parent / "results"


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
