import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def _tissue(side=12, sections=("a",), image=True):
    """Spots 10 apart in three stripes from top to bottom; stripe r is marked by atom 2 - r."""
    rng = np.random.default_rng(0)
    row, column = np.divmod(np.tile(np.arange(side**2), len(sections)), side)
    stripe = 3 * row // side
    adata = AnnData(
        obs=pd.DataFrame(index=[f"spot{i}" for i in range(len(row))]),
        var=pd.DataFrame({"alias": [f"SYM{i}" for i in range(9)]}, index=[f"g{i}" for i in range(9)]),
    )
    adata.obsm["spatial"] = 10.0 * np.column_stack([column, row]) + 20
    adata.obsm["X_msc"] = np.eye(3)[2 - stripe] - 1 / 3 + rng.normal(0, 0.02, (len(row), 3))
    codes = np.kron(np.eye(3), [[3.0], [2.0], [1.0]])
    adata.varm["msc_codes"] = codes
    adata.varm["msc_scores"] = np.kron(np.eye(3), [[4.0], [9.0], [2.0]])
    adata.varm["msc_probability"] = 0.9 * (codes > 0)
    adata.obs["msc_region"] = pd.Categorical.from_codes(stripe, ["0", "1", "2"])
    adata.obs["msc_region_confidence"] = np.linspace(0, 1, len(row))
    adata.uns["msc"] = {
        "format_version": 1,
        "params": {"spatial_key": "spatial", "family": "poisson", "n_components": 3},
        "sparsity": 2,
        "bic": np.array([30.0, 10.0, 20.0]),
        "objective": np.array([-9.0, -5.0, -4.0, -3.9]),
    }
    if len(sections) > 1:
        adata.obs["slide"] = pd.Categorical(np.repeat(sections, side**2), sections)
        adata.uns["msc"]["params"]["library_key"] = "slide"
    if image:
        adata.uns["spatial"] = {
            name: {
                "images": {"lowres": np.full((5 * side + 20, 5 * side + 20, 3), 200 + i, dtype=np.uint8)},
                "scalefactors": {"tissue_lowres_scalef": 0.5, "spot_diameter_fullres": 6.0},
            }
            for i, name in enumerate(sections)
        }
    return adata


@pytest.fixture
def tissue():
    return _tissue


@pytest.fixture
def colour_at():
    """Render an Axes and read the RGB bytes at data coordinates."""

    def read(ax, points):
        canvas = ax.figure.canvas
        canvas.draw()
        pixels = np.asarray(canvas.buffer_rgba())
        x, y = ax.transData.transform(np.atleast_2d(points)).T
        return pixels[(len(pixels) - y).astype(int), x.astype(int), :3].astype(int)

    return read
