"""Read the files of public data sets, as their authors published them or as converted copies."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from PIL import Image
from scipy import sparse

from mscapps import io

_CROP_PIXELS = 256
_CROP_FIRST_COLUMN = {
    "Confocal_BPAE_B_1": 256,
    "Confocal_BPAE_G_1": 128,
    "Confocal_BPAE_R_1": 0,
    "TwoPhoton_BPAE_B_1": 128,
    "TwoPhoton_BPAE_G_1": 256,
    "TwoPhoton_BPAE_R_1": 256,
    "WideField_BPAE_B_1": 128,
    "WideField_BPAE_G_1": 256,
    "WideField_BPAE_R_1": 128,
}


def her2st_labelled(counts: Path, positions: Path, labels: Path) -> AnnData:
    """Read a HER2 section with its pathologist's labels, which are matched to spots by array position."""
    adata = io.read_spatial(counts, coordinates=positions)
    table = pd.read_table(labels).dropna()
    table.index = [f"{x:.0f}x{y:.0f}" for x, y in zip(table["x"], table["y"], strict=True)]
    adata.obs["label"] = table["label"].reindex(adata.obs_names).astype("category")
    return adata


def her2st_photographed(counts: Path, positions: Path, image: Path) -> AnnData:
    """Read a HER2 section with its photograph."""
    with warnings.catch_warnings():
        # The published positions of C5 list two spots that have no counts.
        warnings.filterwarnings("ignore", ".*2 of the 183 rows")
        return io.read_spatial(counts, coordinates=positions, image=image)


def her2st_copy(path: Path) -> AnnData:
    """Read the converted h5ad file of a HER2 section."""
    return io.read_spatial(path, library_id=path.stem.removeprefix("her2st_"))


def xenium_table(path: Path) -> AnnData:
    """Read a table with a row for each cell: its number, name, two areas, x and y, and then its counts."""
    table = pd.read_csv(path, index_col=0)
    counts = table.drop(columns=["cell_id", "cell_area", "nucleus_area", "aligned_x", "aligned_y"])
    adata = AnnData(sparse.csr_matrix(counts.to_numpy(np.int32)))
    adata.obs_names = table.index.astype(str).to_list()
    adata.var_names = counts.columns
    adata.obsm["spatial"] = table[["aligned_x", "aligned_y"]].to_numpy()
    return adata


def xenium_copy(path: Path) -> AnnData:
    """Read the converted h5ad file of the Xenium cells."""
    adata = read_h5ad(path)
    del adata.obs["label"]  # It is empty.
    return adata


def heart_tables(squares: Path, cells: Path, labels: Path) -> tuple[AnnData, AnnData]:
    """Read two tables of genes × squares or cells, and the cells' types. A square is named as "x_y"."""
    tables = (pd.read_table(path, index_col=0).T for path in (squares, cells))
    spots, reference = (
        AnnData(sparse.csr_matrix(table.to_numpy(np.int32)), table[[]], table.T[[]]) for table in tables
    )
    spots.obsm["spatial"] = np.array([name.split("_") for name in spots.obs_names], np.float64)
    types = pd.read_table(labels, index_col="cell")["bio_celltype"].loc[reference.obs_names]
    # An h5ad file cannot hold a column with a slash in its name.
    reference.obs["cell_type"] = pd.Categorical(types.str.replace("/", "-"))
    return spots, reference


def heart_copies(squares: Path, cells: Path) -> tuple[AnnData, AnnData]:
    """Read the converted h5ad files of the heart, without what the published tables lack."""
    spots = read_h5ad(squares)
    return AnnData(spots.X, spots.obs[[]], spots.var, obsm={"spatial": spots.obsm["spatial"]}), read_h5ad(
        cells
    )


def cni_tables(phenotypes: Path, *series: Path) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Read the participants and their time × region series from the published tables.

    Each of the `series` has a row for each region, and lies in a folder that is named for its child.
    """
    children = [path.parent.name for path in series]
    groups = pd.read_csv(phenotypes, index_col="Subj").loc[children, "DX"]
    participants = pd.DataFrame({"participant_id": children, "group": groups.to_list()})
    return participants, [np.loadtxt(path, np.float32, delimiter=",").T.copy() for path in series]


def cni_copies(table: Path, archive: Path) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Read the participants and their time × region series from the converted files."""
    participants = pd.read_table(table)
    with np.load(archive) as runs:
        return participants, [runs[child] for child in participants["participant_id"]]


def grey_images(*paths: Path) -> list[np.ndarray]:
    """Read images as 8-bit grey arrays."""
    images = []
    for path in paths:
        with Image.open(path) as image:
            images.append(np.array(image.convert("L")))
    return images


def microscope_crops(*paths: Path) -> list[np.ndarray]:
    """Read the published microscope images, and crop them as the converted copies were cropped."""
    crops = []
    for path, image in zip(paths, grey_images(*paths), strict=True):
        left = _CROP_FIRST_COLUMN[path.stem]
        crops.append(image[:_CROP_PIXELS, left : left + _CROP_PIXELS])
    return crops
