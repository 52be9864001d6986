"""The one table that recognises each platform's files, and names those that are not read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mscapps.messages import InputError, examples
from mscapps.text.files import first_bytes
from mscapps.tissue.read import cosmx, merscope, slideseq, stereoseq
from mscapps.tissue.read.count_table import read_count_table
from mscapps.tissue.read.file_names import entries, prefix_of, stem, trimmed
from mscapps.tissue.read.source import Reading, Request, Source
from mscapps.tissue.read.spatialdata import read_spatialdata, store_of
from mscapps.tissue.read.stored_anndata import is_h5ad, is_zarr, read_stored
from mscapps.tissue.read.tenx import read_run
from mscapps.tissue.read.tenx_files import TenxOutput, as_run, loose_run, run_in


@dataclass(frozen=True)
class _Platform:
    """`counts` is a pattern for the end of its count file's name; `option` is an argument that it takes."""

    counts: str
    read: Callable[[Path, Request], Reading]
    option: str | None


_PLATFORMS = (
    _Platform(cosmx.COUNTS, cosmx.read_cosmx, "genes_in"),
    _Platform(merscope.COUNTS, merscope.read_merscope, "genes_in"),
    _Platform(stereoseq.COUNTS, stereoseq.read_gem, "bin_size"),
    _Platform(slideseq.TABLE, slideseq.read_slideseq, "genes_in"),
    _Platform(slideseq.MATRIX, slideseq.read_curio, None),
)
_COUNT_THEM = "Give the folder with the counts per cell, or segment the transcripts first"
# The end of a name, what the file is, and how to get one that is read.
_UNREAD = (
    (r"\.c?gef", "a Stereo-seq GEF file", "Convert it to GEM with the command 'saw convert gef2gem'"),
    (r"\.h5seurat", "a Seurat file", "Convert it to h5ad with SeuratDisk::Convert"),
    (r"\.(rds|rdata|rda|robj|qs2?)", "an R object", "In R, save it as h5ad with anndataR or zellkonverter"),
    (r"\.loom", "a Loom file", "Read it with anndata.io.read_loom, and save it with write_h5ad"),
    (r"\.h5mu", "a MuData file", "Read it with mudata.read, and save its RNA modality with write_h5ad"),
    (r"\.cloupe", "a Loupe Browser file", "Give the Space Ranger folder that it came from"),
    (r"(molecule_info|feature_slice)\.h5", "a 10x file of molecules", "Give the Space Ranger folder"),
    (r"\.vzg2?", "a MERSCOPE Visualizer file", "Give the folder with cell_by_gene.csv"),
    (r"\.xenium", "a Xenium Explorer file", "Give the folder that holds it"),
    (r"\.(dcc|pkc)", "a GeoMx file", "Export a table of counts and one of positions from GeoMx DSP"),
    (r"(transcripts|tx_file)\.(csv|parquet|zarr\.zip)", "a list of transcripts", _COUNT_THEM),
    (r"\.(xlsx?|ods)", "a spreadsheet", "Save the sheet as CSV"),
    (r"\.(parquet|feather)", "a table in Arrow's format", "Save the counts as CSV, or as h5ad"),
    (r"\.(tar|tgz|zip|7z|rar)", "an archive", "Unpack it, and give the folder"),
)


def recognise(path: Path, bin_size: int | None) -> Source:
    """Return the counts at `path`, with their reader and a name for their section."""
    if store_of(path):
        return Source(path, stem(path), read_spatialdata, "spatial_key")
    if is_zarr(path):
        return Source(path, stem(path), read_stored, "spatial_key")
    run = as_run(path)
    if run is None and path.is_dir():
        run = run_in(path, bin_size)
    if run is not None:
        return _tenx(run)
    return _in_folder(path) if path.is_dir() else _of_file(path)


def _tenx(run: TenxOutput) -> Source:
    return Source(run.matrix, run.name, lambda _, request: read_run(run, request), "bin_size")


def _by_name(path: Path) -> Source | None:
    for platform in _PLATFORMS:
        if path.is_file() and (prefix := prefix_of(path, platform.counts)) is not None:
            return Source(path, trimmed(prefix) or path.parent.name, platform.read, platform.option)
    return None


def _of_file(path: Path) -> Source:
    if source := _by_name(path):
        return replace(source, name=stem(path))
    for ending, kind, remedy in _UNREAD:
        if prefix_of(path, ending) is not None:
            raise InputError(f"{path} is {kind}, which is not read. {remedy}.")
    start = first_bytes(path)
    if is_h5ad(path):
        return Source(path, stem(path), read_stored, "spatial_key")
    if start.startswith((b"\x89HDF", b"%%MatrixMarket")) or prefix_of(path, r"\.(h5|mtx)") is not None:
        return _tenx(loose_run(path))
    if stereoseq.is_gem(path, start):
        return Source(path, stem(path), stereoseq.read_gem, "bin_size")
    return Source(path, stem(path), read_count_table, "genes_in")


def _in_folder(folder: Path) -> Source:
    # The Stereo-seq pipeline keeps its matrices in a folder of their own.
    files = [
        *entries(folder),
        *entries(folder / "feature_expression"),
        *entries(folder / "outs/feature_expression"),
    ]
    found = [source for path in files if (source := _by_name(path))]
    if len(found) > 1:
        raise InputError(
            f"{folder} holds the counts of several samples "
            f"({examples([source.path.name for source in found])}). Give the path of one of these files, or "
            "a list of them."
        )
    if found:
        return found[0]
    for ending, kind, remedy in _UNREAD:
        if unread := next((path for path in files if prefix_of(path, ending) is not None), None):
            raise FileNotFoundError(
                f"{folder} holds no counts that are read: {unread.name} is {kind}. {remedy}."
            )
    raise FileNotFoundError(
        f"{folder} holds no Space Ranger or Xenium counts, nor those of CosMx, MERSCOPE, Stereo-seq or "
        "Slide-seq under their usual names. Give the folder of one sample, the path of a count table or "
        "h5ad file, or a list of paths for several sections."
    )
