"""Time the tissue plots on one large section, from the call to the saved file.

The peer is Scanpy's scatter plot of the same ten atoms, at the same panel size and resolution.

    python benchmarks/plots.py [--spots 500000] [--formats png pdf] [--keep FOLDER]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

import mscapps as msc

N_ATOMS = 10


def large_section(n_spots: int, n_genes: int = 2000) -> AnnData:
    """Return square bins over an image, with wavy atoms in place of a fit."""
    rng = np.random.default_rng(0)
    side = int(np.ceil(np.sqrt(n_spots)))
    xy = np.column_stack(np.divmod(rng.permutation(side**2)[:n_spots], side)) + 0.5
    waves = np.sin(xy / side @ rng.normal(0, 6, (2, N_ATOMS)) + rng.uniform(0, 6, N_ATOMS))
    codes = rng.exponential(size=(n_genes, N_ATOMS)) * (rng.random((n_genes, N_ATOMS)) < 0.2)
    library = {
        "images": {"hires": rng.integers(180, 255, (2000, 2000, 3), dtype=np.uint8)},
        "scalefactors": {"tissue_hires_scalef": 2000 / side, "spot_diameter_fullres": 1.0},
    }
    return AnnData(
        obs=pd.DataFrame(
            {"msc_region": pd.Categorical(waves.argmax(axis=1).astype(str))},
            index=np.arange(n_spots).astype(str),
        ),
        var=pd.DataFrame(index=[f"gene{i}" for i in range(n_genes)]),
        obsm={"spatial": xy, "X_msc": waves + rng.normal(0, 0.3, waves.shape)},
        varm={"msc_codes": codes, "msc_scores": 10 * codes},
        uns={"msc": {"format_version": 1, "params": {"spatial_key": "spatial"}}, "spatial": {"s": library}},
    )


def scanpy_atoms(adata: AnnData, *, save: Path, show: bool) -> None:
    names = [f"atom {k}" for k in range(N_ATOMS)]
    table = pd.DataFrame(adata.obsm["X_msc"], index=adata.obs_names, columns=names)
    spots = AnnData(obs=table, obsm={"spatial": adata.obsm["spatial"]})
    with matplotlib.rc_context():
        sc.set_figure_params(figsize=(2.2, 2.2), vector_friendly=True)
        axes = sc.pl.embedding(spots, "spatial", color=names, ncols=5, colorbar_loc=None, show=show)
    axes[0].figure.savefig(save, dpi=300)
    plt.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spots", type=int, default=500_000)
    parser.add_argument("--formats", nargs="+", default=["png", "pdf"])
    parser.add_argument("--keep", type=Path, help="an existing folder to leave the figures in")
    options = parser.parse_args()
    matplotlib.use("Agg")
    adata = large_section(options.spots)
    plots: dict[str, Callable[..., object]] = {
        "atoms": msc.pl.atoms,
        "atoms, no image": partial(msc.pl.atoms, img_key=None),
        "regions": msc.pl.regions,
        "atlas": msc.pl.atlas,
        "scanpy, no image": scanpy_atoms,
    }
    print(f"{options.spots:,} spots\n{'plot':18}{'format':8}{'seconds':>8}{'MB':>7}")
    with tempfile.TemporaryDirectory() as scratch:
        for name, plot in plots.items():
            for suffix in options.formats:
                path = (options.keep or Path(scratch)) / f"{name.replace(', no ', '_no_')}.{suffix}"
                start = time.perf_counter()
                plot(adata, save=path, show=False)
                seconds = time.perf_counter() - start
                print(f"{name:18}{suffix:8}{seconds:8.1f}{path.stat().st_size / 1e6:7.1f}", flush=True)


if __name__ == "__main__":
    main()
