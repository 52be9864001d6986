"""Public data sets, each described by a file in data_manifests/."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.utils import Bunch

from mscapps import io
from mscapps.datasets.manifests import Manifest

if TYPE_CHECKING:
    from anndata import AnnData

_HAXBY_RUNS = 12


def fetch_breast_cancer(section: int = 1, *, image: bool = False, progress: bool = True) -> "AnnData":
    """Load a breast cancer section of Ståhl et al. (2016). Section 1 is the one in the method's paper.

    Files are downloaded once, into the folder that ``MSCAPPS_DATA`` names or else the user's cache, and
    their SHA-256 is checked on every use.

    Parameters
    ----------
    section : {1, 2}
        Neighbouring sections of one tumour; 4 MB each.
    image : bool
        Add the H&E photograph of section 1. Its place is inferred from the array's geometry.
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    AnnData
        Raw counts, as from `mscapps.io.read_spatial`. ``uns["source"]`` has the licence and the citation.
    """
    if section not in (1, 2):
        raise ValueError(f"section must be 1 or 2, not {section!r}.")
    if image and section != 1:
        raise ValueError("Only section 1 has a photograph. Leave image out.")
    manifest, number = Manifest.named("breast_cancer"), int(section)
    adata = io.read_spatial(
        manifest.fetch(f"slice{number}.csv", progress),
        coordinates=manifest.fetch(f"slice{number}_coor.csv", progress),
        image=manifest.fetch("HE_layer1_BC_downsize.jpg", progress) if image else None,
        alignment="st_array" if image else None,
        library_id=f"section_{number}",
    )
    adata.uns["source"] = manifest.credit
    return adata


def fetch_her2st(section: str = "H1", *, progress: bool = True) -> "AnnData":
    """Load a section of a HER2-positive breast tumour, from Andersson et al.

    Parameters
    ----------
    section : {"H1", "C5"}
        H1 (1 MB) has the labels of the study's pathologist in ``obs["label"]``. C5 (4 MB) has a photograph.
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    AnnData
        As from `fetch_breast_cancer`.
    """
    if section not in ("H1", "C5"):
        raise ValueError(f"section must be 'H1' or 'C5', not {section!r}.")
    manifest, prefix = Manifest.named("her2st"), "H1" if section == "H1" else "C5_with_image/C5"
    counts, places = (manifest.fetch(prefix + end, progress) for end in (".tsv.gz", "_selection.tsv"))
    image = manifest.fetch("C5_with_image/5714_HE_BT_E1.jpg", progress) if section == "C5" else None
    with warnings.catch_warnings():
        # The published positions of C5 list two spots that have no counts.
        warnings.filterwarnings("ignore", ".*2 of the 183 rows")
        adata = io.read_spatial(counts, coordinates=places, image=image)
    if section == "H1":
        labels = pd.read_table(manifest.fetch("H1_labeled_coordinates.tsv", progress)).dropna()
        spots = [f"{x:.0f}x{y:.0f}" for x, y in zip(labels["x"], labels["y"], strict=True)]
        adata.obs["label"] = labels["label"].set_axis(spots).reindex(adata.obs_names).astype("category")
    adata.uns["source"] = manifest.credit
    return adata


def fetch_haxby_subset(n_runs: int = 12, *, extent: str = "slice", progress: bool = True) -> Bunch:
    """Get PyMVPA's small cuts of one subject of Haxby et al. (2001). nilearn's `fetch_haxby` has the whole.

    Parameters
    ----------
    n_runs : int
        How many of the twelve runs; 0.1 MB each.
    extent : {"slice", "brain"}
        One slice at the scanned resolution, or the whole brain in 25 mm voxels.
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    Bunch
        Paths: `imgs`, `events` and `confounds` (motion) for each run, and `mask`. Also `description`,
        `licence` and `citation`.
    """
    if n_runs not in range(1, _HAXBY_RUNS + 1):
        raise ValueError(f"n_runs must be from 1 to {_HAXBY_RUNS}, not {n_runs!r}.")
    if extent not in ("slice", "brain"):
        raise ValueError(f"extent must be 'slice' or 'brain', not {extent!r}.")
    manifest = Manifest.named("haxby_subset")
    cut, mask = ("1slice", "mask_1slice") if extent == "slice" else ("25mm", "mask_25mm_brain")

    def of_each_run(ending: str) -> list[Path]:
        return [manifest.fetch(f"run{run + 1:02}_bold_{ending}", progress) for run in range(int(n_runs))]

    return Bunch(
        imgs=of_each_run(f"{cut}.nii.gz"),
        events=of_each_run("events.tsv"),
        confounds=of_each_run("moest.txt"),
        mask=manifest.fetch(f"{mask}.nii.gz", progress),
        **manifest.credit,
    )


def fetch_set12(*, progress: bool = True) -> Bunch:
    """Get seven of the standard grey test images for denoising; 0.3 MB.

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    Bunch
        `images` (paths of PNG files), `description`, `licence` and `citation`.
    """
    manifest = Manifest.named("set12")
    return Bunch(images=[manifest.fetch(file, progress) for file in manifest.files], **manifest.credit)
