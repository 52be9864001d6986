"""Load public data sets, each of which is described by a file in data_manifests/."""

from pathlib import Path

from anndata import AnnData
from sklearn.utils import Bunch

from mscapps import io
from mscapps.datasets import readers
from mscapps.datasets.manifests import Manifest
from mscapps.messages import InputError

_N_HAXBY_RUNS = 12
_CNI_T_R_SECONDS = 2.5


def fetch_breast_cancer(section: int = 1, *, image: bool = False, progress: bool = True) -> AnnData:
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
        raise InputError(f"section must be 1 or 2, not {section!r}.")
    if image and section != 1:
        raise InputError("Only section 1 has a photograph. Leave image out.")
    manifest = Manifest.named("breast_cancer")
    number = int(section)
    adata = io.read_spatial(
        manifest.fetch(f"slice{number}.csv", progress),
        coordinates=manifest.fetch(f"slice{number}_coor.csv", progress),
        image=manifest.fetch("HE_layer1_BC_downsize.jpg", progress) if image else None,
        alignment="st_array" if image else None,
        library_id=f"section_{number}",
    )
    adata.uns["source"] = manifest.credit
    return adata


def fetch_her2st(section: str = "H1", *, progress: bool = True) -> AnnData:
    """Load a section of a HER2-positive breast tumour, from Andersson et al.

    Parameters
    ----------
    section : {"A1", "C1", "E1", "H1", "C5"}
        The letter is the patient. C5 has a photograph, and the others have the labels of the study's
        pathologist in ``obs["label"]``. Each is a few MB at most.
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    AnnData
        As from `fetch_breast_cancer`.
    """
    if section not in ("A1", "C1", "E1", "H1", "C5"):
        raise InputError(f"section must be 'A1', 'C1', 'E1', 'H1' or 'C5', not {section!r}.")
    manifest = Manifest.named("her2st")
    if section in manifest.conversions:
        conversion = manifest.conversions[section]
        adata = conversion.read(readers.her2st_copy, readers.her2st_labelled, progress)
        conversion.check([adata.X.toarray()])
    else:
        files = [manifest.fetch(file, progress) for file in manifest.files if file.startswith(section)]
        adata = readers.her2st_labelled(*files) if section == "H1" else readers.her2st_photographed(*files)
    adata.uns["source"] = manifest.credit
    return adata


def fetch_xenium_breast(*, progress: bool = True) -> AnnData:
    """Load 17,136 single cells of a breast cancer, with 313 genes and no labels.

    The file is one that JEFworks Lab made for a course. By its panel of genes, it is a part of the Xenium
    section of Janesick et al. (2023).

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    AnnData
        Raw counts, with the cells' centres in ``obsm["spatial"]``. ``uns["source"]`` has the licence and the
        citation.
    """
    manifest = Manifest.named("xenium_breast")
    conversion = manifest.conversions["cells"]
    adata = conversion.read(readers.xenium_copy, readers.xenium_table, progress)
    conversion.check([adata.X.toarray()])
    adata.uns["source"] = manifest.credit
    return adata


def fetch_heart(*, progress: bool = True) -> tuple[AnnData, AnnData]:
    """Load a section of an embryonic human heart and its single-cell reference, from Asp et al. (2019); 1 MB.

    The section was read by in situ sequencing, and Chen et al. (2022) summed its cells in squares.

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    spots : AnnData
        Raw counts of 1,039 squares and 66 genes. ``uns["source"]`` has the licence and the citation.
    reference : AnnData
        Raw counts of 3,253 cells and 65 of those genes, with the authors' clusters in ``obs["cell_type"]``.
    """
    manifest = Manifest.named("heart")
    conversion = manifest.conversions["pair"]
    spots, cells = conversion.read(readers.heart_copies, readers.heart_tables, progress)
    conversion.check([spots.X.toarray(), cells.X.toarray()])
    spots.uns["source"] = manifest.credit
    return spots, cells


def fetch_cni_rest(*, progress: bool = True) -> Bunch:
    """Load region time series of 100 children at rest, about half with ADHD (Schirmer et al. 2021); 22 MB.

    The series are cleaned, and filtered to 0.01-0.1 Hz.

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    Bunch
        ``runs``, a time × 200 array for each child; ``participants``, a DataFrame of ``participant_id`` and
        ``group`` in the same order; ``t_r``, in seconds; and ``labels_img``, the path of the regions' atlas
        (Craddock et al. 2012). ``yeo_img`` and ``yeo_names`` are the path and the names of the seven networks
        of Yeo et al. (2011). Also ``description``, ``licence`` and ``citation``.
    """
    manifest = Manifest.named("cni_rest")
    conversion = manifest.conversions["children"]
    participants, runs = conversion.read(readers.cni_copies, readers.cni_tables, progress)
    conversion.check(runs)
    return Bunch(
        runs=runs,
        participants=participants,
        t_r=_CNI_T_R_SECONDS,
        labels_img=manifest.fetch("cni_rest/cc200_atlas_2mm.nii.gz", progress),
        yeo_img=manifest.fetch("templates/yeo7_FSLMNI2mm.nii.gz", progress),
        yeo_names=manifest.fetch("templates/yeo7_names.txt", progress).read_text(encoding="utf-8").split(),
        **manifest.credit,
    )


def fetch_haxby_subset(n_runs: int = 12, *, extent: str = "slice", progress: bool = True) -> Bunch:
    """Download PyMVPA's small extracts of one subject of Haxby et al. (2001).

    nilearn's ``fetch_haxby`` has the whole study.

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
        Paths: ``imgs``, ``events`` and ``confounds`` (motion) for each run, and ``mask``. Also
        ``description``, ``licence`` and ``citation``.
    """
    if n_runs not in range(1, _N_HAXBY_RUNS + 1):
        raise InputError(f"n_runs must be from 1 to {_N_HAXBY_RUNS}, not {n_runs!r}.")
    if extent not in ("slice", "brain"):
        raise InputError(f"extent must be 'slice' or 'brain', not {extent!r}.")
    manifest = Manifest.named("haxby_subset")
    cut, mask = ("1slice", "mask_1slice") if extent == "slice" else ("25mm", "mask_25mm_brain")

    def fetch_for_each_run(ending: str) -> list[Path]:
        return [manifest.fetch(f"run{run + 1:02}_bold_{ending}", progress) for run in range(int(n_runs))]

    return Bunch(
        imgs=fetch_for_each_run(f"{cut}.nii.gz"),
        events=fetch_for_each_run("events.tsv"),
        confounds=fetch_for_each_run("moest.txt"),
        mask=manifest.fetch(f"{mask}.nii.gz", progress),
        **manifest.credit,
    )


def fetch_set12(*, progress: bool = True) -> Bunch:
    """Download seven of the standard grey test images for denoising; 0.3 MB.

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    Bunch
        ``images`` (paths of PNG files), ``description``, ``licence`` and ``citation``.
    """
    manifest = Manifest.named("set12")
    return Bunch(images=[manifest.fetch(file, progress) for file in manifest.files], **manifest.credit)


def fetch_microscope(*, progress: bool = True) -> Bunch:
    """Load nine noisy fluorescence images of cells, each with a reference, from Zhang et al. (2019).

    They are three stains under a confocal, a two-photon and a wide-field microscope, cut to 256 × 256 pixels.
    A reference is the average of many exposures.

    Parameters
    ----------
    progress : bool
        Show a progress bar while downloading.

    Returns
    -------
    Bunch
        ``noisy`` and ``reference``, two dictionaries of 8-bit arrays by names such as "TwoPhoton_BPAE_G_1".
        Also ``description``, ``licence`` and ``citation``.
    """
    manifest = Manifest.named("microscope")
    conversion = manifest.conversions["crops"]
    images = conversion.read(readers.grey_images, readers.microscope_crops, progress)
    conversion.check(images)
    # The manifest lists each noisy image, and then its reference.
    names = [Path(file).stem for file in conversion.originals[::2]]
    return Bunch(
        noisy=dict(zip(names, images[::2], strict=True)),
        reference=dict(zip(names, images[1::2], strict=True)),
        **manifest.credit,
    )
