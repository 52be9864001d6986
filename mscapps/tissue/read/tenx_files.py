"""Find the files of a Space Ranger or Xenium run."""

import re
from dataclasses import dataclass
from pathlib import Path

from mscapps.messages import Advice, InputError, examples, note
from mscapps.tissue.read.file_names import (
    files_ending,
    sample_name,
    stem,
    strip_separators,
    unpacked_name,
    visible_entries,
)

_KIND = r"(?P<kind>filtered|raw)_feature_(?:bc|cell)_matrix|cell_feature_matrix"
_MATRIX_NAME = re.compile(rf"(?P<prefix>.*?)(?:{_KIND})(?:\.h5)?")
_LOOSE_MTX = re.compile(
    r"(?P<prefix>.*?)(?:(?P<kind>filtered|raw)_(?:feature_(?:bc|cell)_(?:matrix[-_.])?)?"
    r"|cell_feature_matrix[-_.])?matrix\.mtx"
)
_BINS = re.compile(r"[-_. ]*square_(\d+)um")
_DEFAULT_BIN_SIZE = 8
_GENERIC_FOLDER = re.compile(r"outs|(binned|segmented)_outputs|square_\d+um")


@dataclass(frozen=True)
class TenxOutput:
    """A run's count matrix, the folder and prefix of its other files, and whether it is unfiltered."""

    matrix: Path
    folder: Path
    prefix: str
    raw: bool

    @property
    def sample(self) -> str:
        """The sample's name in the prefix, which may be empty."""
        return sample_name(self.prefix)

    @property
    def bin_size(self) -> int | None:
        """The side of the Visium HD bins in µm, or None for other runs."""
        named = _BINS.search(self.prefix) or _BINS.fullmatch(self.folder.name)
        return int(named[1]) if named else None

    @property
    def segmented(self) -> bool:
        """Whether the matrix is of the cells that Space Ranger segmented."""
        return "feature_cell_" in f"{self.matrix.parent.name}/{self.matrix.name}"

    @property
    def name(self) -> str:
        """The files' prefix, or the name of the nearest folder that Space Ranger did not name."""
        folders = (folder.name for folder in (self.folder, *self.folder.parents))
        return strip_separators(self.prefix) or next(
            name for name in folders if not _GENERIC_FOLDER.fullmatch(name)
        )


def run_of_matrix(path: Path) -> TenxOutput | None:
    """Return the run if a file or folder has one of 10x's names for a matrix, and None otherwise."""
    if named := _MATRIX_NAME.fullmatch(unpacked_name(path)):
        inside = (
            [file for file in visible_entries(path) if "matrix.mtx" in file.name] if path.is_dir() else [path]
        )
        return TenxOutput(inside[0], path.parent, named["prefix"], named["kind"] == "raw") if inside else None
    if named := _LOOSE_MTX.fullmatch(unpacked_name(path)):
        in_matrix_folder = _MATRIX_NAME.fullmatch(path.parent.name) and run_of_matrix(path.parent)
        return in_matrix_folder or TenxOutput(path, path.parent, named["prefix"], named["kind"] == "raw")
    return None


def run_of_renamed_matrix(matrix: Path) -> TenxOutput:
    """Return the run of a matrix that does not have one of 10x's names."""
    return TenxOutput(matrix, matrix.parent, stem(matrix), raw=False)


def _runs_in(folder: Path) -> list[TenxOutput]:
    """Return the matrices in a folder, filtered before raw and HDF5 before Matrix Market."""
    runs = [run for path in visible_entries(folder) if (run := run_of_matrix(path))]
    return sorted(runs, key=lambda run: (run.raw, ".h5" not in run.matrix.suffixes))


def _without_bin_size(sample: str) -> str:
    return strip_separators(_BINS.sub("", sample))


def run_in_folder(folder: Path, bin_size: int | None) -> TenxOutput | None:
    """Find the run in a folder, which may be at any level from the sample's folder to the matrix's own."""
    top = folder / "outs" if (folder / "outs").is_dir() else folder
    parents = [top, *top.glob("*binned_outputs")]
    below = [
        *(path for parent in parents for path in parent.glob("square_*um")),
        *top.glob("*segmented_outputs"),
    ]
    runs = [run for place in (*below, top) for run in _runs_in(place)]
    if len(samples := sorted({_without_bin_size(run.sample) for run in runs})) > 1:
        raise InputError(
            f"{folder} holds the counts of several samples ({examples(samples)}). Give the path of one "
            "matrix file, or a list of them."
        )
    if not (sizes := sorted({run.bin_size for run in runs if run.bin_size})):
        return next(iter(runs), None)
    if bin_size is None:
        bin_size = sizes[0] if len(sizes) == 1 else _DEFAULT_BIN_SIZE
        if cells := next((run.matrix for run in runs if run.segmented), None):
            note(
                f"Reading the {bin_size} µm bins of {folder}. For its segmented cells, give the path {cells}."
            )
    if bin_size not in sizes and below:
        raise InputError(
            f"{folder} has no {bin_size} µm bins.", Advice("set `bin_size` to one of {sizes}", sizes=sizes)
        )
    return next((run for run in runs if run.bin_size == bin_size), runs[0])


def find_file(run: TenxOutput, *endings: str, shared: bool = False) -> Path | None:
    """Return the run's file with one of these endings, never that of another sample in the same folder.

    A `shared` file, such as an image, may be the whole sample's and lie above the folder of these bins.
    """
    own = run.folder / f"{run.prefix}spatial"
    folders = [own, run.folder / "spatial", run.folder]
    samples = [run.sample]
    if shared and (run.bin_size or run.segmented):
        # The images in a bin's folder are links, which copying often breaks.
        outs = run.folder.parent
        if outs.name.endswith("binned_outputs"):
            outs = outs.parent
        if run.folder.name.endswith(("um", "_outputs")):
            folders.append(outs / "spatial")
        samples.append(_without_bin_size(run.sample))
    is_only_sample = len({other.sample for other in _runs_in(run.folder)} | {run.sample}) == 1
    other_prefixes = []
    for path, sample in files_ending(dict.fromkeys(folders), endings):
        if sample in samples or (not sample and (is_only_sample or path.parent == own)):
            return path
        if is_only_sample and not run.sample and path.parent.name == "spatial":
            other_prefixes.append(path)
    return other_prefixes[0] if len(other_prefixes) == 1 else None
