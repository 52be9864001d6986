import pytest

import mscapps as msc
from mscapps.tissue.cell_types.deconvolve import deconvolve


@pytest.fixture(scope="package")
def pair():
    """Simulated spots and their reference, which no test may change."""
    return msc.datasets.make_cell_types(300, n_genes=120, random_state=0)


@pytest.fixture(scope="package")
def found(pair):
    return deconvolve(*pair, copy=True)
