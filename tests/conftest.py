import os
from pathlib import Path

import matplotlib
import pytest

from mscapps.datasets.manifests import Manifest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("MSCAPPS_DATA")
    if not folder:
        pytest.skip("needs real data: set MSCAPPS_DATA to the folder that holds it")
    if not Path(folder).is_dir():
        pytest.fail(f"MSCAPPS_DATA={folder} is not a folder")
    return Path(folder)


@pytest.fixture
def downloaded(data_dir):
    """Skip unless every file of a manifest is at hand, so that no test reaches for a public URL."""

    def require(name):
        manifest = Manifest.named(name)
        if not all((data_dir / manifest.folder / file).is_file() for file in manifest.files):
            pytest.skip(f"needs the files of data_manifests/{name}.toml in MSCAPPS_DATA")

    return require
