"""Recognise which platform wrote a file or folder, and explain how to convert formats that are not read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mscapps.messages import InputError, examples
from mscapps.text.files import first_bytes
from mscapps.tissue.read import paired_files, stereoseq
from mscapps.tissue.read.count_table import read_count_table
from mscapps.tissue.read.file_names import SAMPLE_SUFFIX, prefix_of, stem, strip_separators, visible_entries
from mscapps.tissue.read.source import ReadOptions, ReadResult, Source
from mscapps.tissue.read.spatialdata import enclosing_store, read_spatialdata
from mscapps.tissue.read.stored_anndata import is_h5ad, is_zarr, read_stored
from mscapps.tissue.read.tenx import read_run
from mscapps.tissue.read.tenx_files import TenxOutput, run_in_folder, run_of_matrix, run_of_renamed_matrix


@dataclass(frozen=True)
class _Platform:
    """A pattern for the end of a count file's name, its reader, and the option that applies to it."""

    counts: str
    read: Callable[[Path, ReadOptions], ReadResult]
    option: str | None


_PLATFORMS = (
    _Platform(paired_files.COSMX, paired_files.read_cosmx, "genes_in"),
    _Platform(paired_files.MERSCOPE, paired_files.read_merscope, "genes_in"),
    _Platform(stereoseq.COUNTS, stereoseq.read_gem, "bin_size"),
    _Platform(paired_files.SLIDESEQ, paired_files.read_slideseq, "genes_in"),
    _Platform(paired_files.CURIO, paired_files.read_curio, None),
)
_TRANSCRIPTS_REMEDY = "Give the folder with the counts per cell, or segment the transcripts first"
# Each row has the end of a file's name, what such a file is, and how to get one that can be read.
_UNSUPPORTED = (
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
    (r"(transcripts|tx_file)\.(csv|parquet|zarr\.zip)", "a list of transcripts", _TRANSCRIPTS_REMEDY),
    (rf"detected_transcripts{SAMPLE_SUFFIX}\.csv", "a list of transcripts", _TRANSCRIPTS_REMEDY),
    (r"\.(xlsx?|ods)", "a spreadsheet", "Save the sheet as CSV"),
    (r"\.(parquet|feather)", "a table in Arrow's format", "Save the counts as CSV, or as h5ad"),
    (r"\.(tar|tgz|zip|7z|rar)", "an archive", "Unpack it, and give the folder"),
)


def recognise(path: Path, bin_size: int | None) -> Source:
    """Return the counts at `path`, with their reader and a name for their section."""
    if enclosing_store(path):
        return Source(path, stem(path), read_spatialdata, "spatial_key")
    if is_zarr(path):
        return Source(path, stem(path), read_stored, "spatial_key")
    run = run_of_matrix(path)
    if run is None and path.is_dir():
        run = run_in_folder(path, bin_size)
    if run is not None:
        return _tenx_source(run)
    return _source_in_folder(path) if path.is_dir() else _source_of_file(path)


def _tenx_source(run: TenxOutput) -> Source:
    return Source(run.matrix, run.name, lambda _, options: read_run(run, options), "bin_size")


def _source_by_name(path: Path) -> Source | None:
    for platform in _PLATFORMS:
        if path.is_file() and (prefix := prefix_of(path, platform.counts)) is not None:
            return Source(path, strip_separators(prefix) or path.parent.name, platform.read, platform.option)
    return None


def _source_of_file(path: Path) -> Source:
    if source := _source_by_name(path):
        return replace(source, name=stem(path))
    for ending, kind, remedy in _UNSUPPORTED:
        if prefix_of(path, ending) is not None:
            raise InputError(f"{path} is {kind}, which mscapps cannot read. {remedy}.")
    start = first_bytes(path)
    if is_h5ad(path):
        return Source(path, stem(path), read_stored, "spatial_key")
    if start.startswith((b"\x89HDF", b"%%MatrixMarket")) or prefix_of(path, r"\.(h5|mtx)") is not None:
        return _tenx_source(run_of_renamed_matrix(path))
    if stereoseq.is_gem(path, start):
        return Source(path, stem(path), stereoseq.read_gem, "bin_size")
    return Source(path, stem(path), read_count_table, "genes_in")


def _source_in_folder(folder: Path) -> Source:
    # The Stereo-seq pipeline keeps its matrices in a folder of their own.
    files = [
        *visible_entries(folder),
        *visible_entries(folder / "feature_expression"),
        *visible_entries(folder / "outs/feature_expression"),
    ]
    found = [source for path in files if (source := _source_by_name(path))]
    # Beside a file with the vendor's own name, one with a suffix is a summary or the user's copy.
    plain = [one.counts.replace(SAMPLE_SUFFIX, "") for one in _PLATFORMS]
    found = [one for one in found if prefix_of(one.path, "|".join(plain)) is not None] or found
    if len(found) > 1:
        raise InputError(
            f"{folder} holds the counts of several samples "
            f"({examples([source.path.name for source in found])}). Give the path of one of these files, or "
            "a list of them."
        )
    if found:
        return found[0]
    for ending, kind, remedy in _UNSUPPORTED:
        if unsupported := next((path for path in files if prefix_of(path, ending) is not None), None):
            raise FileNotFoundError(
                f"{folder} holds no readable counts: {unsupported.name} is {kind}. {remedy}."
            )
    raise FileNotFoundError(
        f"{folder} holds no Space Ranger or Xenium counts, nor those of CosMx, MERSCOPE, Stereo-seq or "
        "Slide-seq under their usual names. Give the folder of one sample, the path of a count table or "
        "h5ad file, or a list of paths for several sections."
    )
