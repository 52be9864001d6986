"""What the benchmarks share: where data and results live, and how tables are printed."""

import os
import sys
from pathlib import Path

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
