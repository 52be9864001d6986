import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("MSCAPPS_DATA")
    if not folder:
        pytest.skip("needs real data: set MSCAPPS_DATA to the folder that holds it")
    if not Path(folder).is_dir():
        pytest.fail(f"MSCAPPS_DATA={folder} is not a folder")
    return Path(folder)
