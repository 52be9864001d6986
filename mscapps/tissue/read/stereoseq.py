"""Read a Stereo-seq GEM file, which has a row for each gene at each DNA nanoball, into bins or cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from scipy import sparse

from mscapps.messages import Advice, InputError, counted, note, progress_bar, warn
from mscapps.text.delimiters import delimiter_by_names
from mscapps.text.files import (
    ends_mid_line,
    open_bytes,
    reading,
    require_memory,
    text_encoding,
    text_lines,
    warn_if_truncated,
)
from mscapps.text.tables import TOTALS, header_only_error, plain_name
from mscapps.tissue.read.counts import new_anndata, separate_non_genes
from mscapps.tissue.read.source import ReadOptions, ReadResult, unit_metadata

COUNTS = r"\.gem"
_DEFAULT_BIN_SIZE = 50
# The header is looked for in this many lines, and in this many characters of each.
_HEAD_LINES, _HEAD_WIDTH = 60, 200
# Versions of the pipeline spell the headings in these ways.
_HEADINGS = {
    "gene": ("geneid", "gene_id", "gene", "genename"),
    "symbol": ("genename", "gene_name"),
    "x": ("x",),
    "y": ("y",),
    "count": ("midcount", "midcounts", "umicount", "umicounts", "count", "counts"),
    "cell": ("cellid", "cell_id", "label", "cell"),
}
# Blocks are small because Arrow reads about thirty of them ahead.
_BLOCK_BYTES = 2**22
# Adding rows to the sums copies the sums. So rows are buffered until there are this many, and at least half
# as many as there are sums.
_MIN_BUFFERED_ROWS = 2**22
# Coordinates and counts must be below this, so that a bin's row and column fit in one 64-bit key.
_INT32_LIMIT = 2**31


@dataclass(frozen=True)
class _Header:
    """The top of a GEM file.

    `metadata` has its ``#Key=value`` lines, and `n_lines` counts the lines above the data. Of its `width`
    columns, `columns` gives the index of each that `_HEADINGS` lists.
    """

    metadata: dict[str, str]
    n_lines: int
    delimiter: str
    width: int
    columns: dict[str, int]


def _read_header(path: Path) -> _Header | None:
    """Find the line that names the gene, x, y and count columns, or return None if there is none."""
    metadata: dict[str, str] = {}
    known = {heading for headings in _HEADINGS.values() for heading in headings}
    for number, line in enumerate(islice(text_lines(path), _HEAD_LINES), 1):
        start = line[:_HEAD_WIDTH].rstrip("\r\n")
        delimiter = delimiter_by_names([start], lambda cell: plain_name(cell) in known)
        # Arrow splits at every delimiter, even between two spaces, so the header must be split likewise.
        cells = [plain_name(cell.strip('"')) for cell in start.split(delimiter)]
        columns = {
            role: cells.index(found)
            for role, headings in _HEADINGS.items()
            if (found := next((heading for heading in headings if heading in cells), None))
        }
        if {"gene", "x", "y", "count"} <= set(columns):
            return _Header(metadata, number, delimiter, len(cells), columns)
        name, _, value = line.strip('#"\t,; \r\n').partition("=")
        metadata[name.lower()] = value
    return None


def is_gem(path: Path, start: bytes) -> bool:
    """Tell whether a file of any name is a GEM file. `start` has its first bytes."""
    text = start.replace(b"\0", b"").lower()
    has_keyword = any(word in text for word in (b"midcount", b"umicount", b"=gem"))
    return has_keyword and _read_header(path) is not None


def read_gem(path: Path, options: ReadOptions) -> ReadResult:
    """Sum a GEM file's counts into square bins or, if it has cells and no bin size is given, into cells."""
    if options.positions is not None:
        raise InputError(
            f"{path} is a Stereo-seq file with its own positions.", Advice("leave `coordinates` out")
        )
    if (header := _read_header(path)) is None:
        raise InputError(
            f"{path} lacks the columns geneID, x, y and MIDCount of a Stereo-seq GEM file. Export it again."
        )
    if "fileformat" in header.metadata and ends_mid_line(path):
        raise InputError(
            f"{path} ends in the middle of a line, so it is truncated. Download or export it again."
        )
    stored_size = header.metadata.get("binsize", "")
    file_bin_size = max(int(stored_size), 1) if stored_size.isdecimal() else 1
    size = options.bin_size or (file_bin_size if file_bin_size > 1 else _DEFAULT_BIN_SIZE)
    if size % file_bin_size:
        raise InputError(
            f"{path} is in bins of {file_bin_size} already.", Advice("set `bin_size` to a multiple of that")
        )

    by_cell = "cell" in header.columns and options.bin_size is None
    adata = _cells(path, header) if by_cell else _bins(path, header, size, file_bin_size)
    warn_if_truncated(path)
    entry = unit_metadata("DNB")
    for axis in "xy":
        if (offset := header.metadata.get(f"offset{axis}", "")).isdecimal():
            entry["metadata"][f"offset_{axis}"] = int(offset)
    if by_cell:
        note(
            f"{path} was summed into its {counted(adata.n_obs, 'cell')}.",
            Advice("set `bin_size` for square bins instead"),
        )
    else:
        entry["scalefactors"] = {"spot_diameter_fullres": float(size)}
        if options.bin_size is None:
            note(
                f"{path} was summed into {counted(adata.n_obs, 'bin')} of {size} × {size} DNBs.",
                Advice("set `bin_size` for another size"),
            )
    return ReadResult(separate_non_genes(adata, path, adata.var_names), entry)


def _bins(path: Path, header: _Header, size: int, file_bin_size: int) -> AnnData:
    totals = _CountSums(path)
    step = 0
    for rows in _blocks(path, header):
        x, y = rows["x"].to_numpy(np.int64), rows["y"].to_numpy(np.int64)
        if not step:
            # Some binned files number their bins, and others give each bin's corner.
            step = file_bin_size if np.ptp(x % file_bin_size) or np.ptp(y % file_bin_size) else 1
        totals.add(y * step // size * _INT32_LIMIT + x * step // size, rows)
    if step > 1:
        warn(
            f"The positions in {path} are not {file_bin_size} apart, as its BinSize says, so they were "
            "taken to count bins and not DNBs."
        )
    order = np.argsort(totals.keys)
    # A bin lies at its lowest corner, as the vendor's own bins do.
    corners = np.column_stack(np.divmod(totals.keys[order], _INT32_LIMIT)[::-1]) * size
    return totals.to_anndata(order, [f"{x}_{y}" for x, y in corners.tolist()], corners)


def _cells(path: Path, header: _Header) -> AnnData:
    # The vendor numbers its cells from 0; in other tools' files, 0 is the background of a mask.
    first = 0 if header.metadata.get("bintype", "").lower() == "cellbin" else 1
    totals = _CountSums(path)
    sums = np.zeros((3, 0))
    n_outside = 0
    for rows in _blocks(path, header):
        inside = rows[rows["cell"] >= first]
        n_outside += len(rows) - len(inside)
        cells = totals.add(inside["cell"].to_numpy(np.int64), inside)
        sums = np.pad(sums, ((0, 0), (0, len(totals.keys) - sums.shape[1])))
        sums += [
            np.bincount(cells, weights, len(totals.keys)) for weights in (inside["x"], inside["y"], None)
        ]
    if not len(totals.keys):
        raise InputError(f"{path} assigns no row to a cell.", Advice("set `bin_size` to read square bins"))
    if n_outside:
        note(f"Left out {counted(n_outside, 'row')} of {path} from outside cells.")
    order = np.argsort(totals.keys)
    return totals.to_anndata(order, totals.keys[order], (sums[:2] / sums[2]).T[order])


def _parsed_batches(path: Path, header: _Header) -> Iterator[Any]:
    """Yield the known columns as Arrow record batches, in which each is named by its index."""
    import pyarrow
    from pyarrow import csv

    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    types = {str(index): pyarrow.float64() for index in header.columns.values()}
    types |= {str(header.columns[role]): text for role in ("gene", "symbol") if role in header.columns}
    encoding = text_encoding(path).removesuffix("-sig")
    with reading(path, "a Stereo-seq GEM file"), open_bytes(path) as file:
        yield from csv.open_csv(
            file,
            csv.ReadOptions(
                use_threads=False,
                block_size=_BLOCK_BYTES,
                skip_rows=header.n_lines,
                column_names=list(map(str, range(header.width))),
                encoding=encoding,
            ),
            csv.ParseOptions(delimiter=header.delimiter),
            csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )


def _blocks(path: Path, header: _Header) -> Iterator[pd.DataFrame]:
    """Yield the rows in blocks, with columns named as in `_HEADINGS`, and refuse invalid numbers."""
    n_rows = 0
    with progress_bar(f"Reading {path.name}", "rows") as progress:
        for batch in _parsed_batches(path, header):
            columns = {role: batch[str(index)].to_pandas() for role, index in header.columns.items()}
            rows = pd.DataFrame(columns)
            numbers = rows[["x", "y", "count"]].to_numpy()
            valid = ((numbers >= 0) & (numbers < _INT32_LIMIT) & (numbers == np.floor(numbers))).all(axis=1)
            if not valid.all():
                raise InputError(
                    f"Row {n_rows + int(np.argmin(valid)) + 1:,} of {path} lacks a whole number of 0 or "
                    "more for x, y or the count. The file is truncated or damaged: export it again."
                )
            n_rows += len(rows)
            progress.update(len(rows))
            if len(rows):
                yield rows
    if not n_rows:
        raise header_only_error(path, "counts")


class _CountSums:
    """Counts summed by spot and gene. Memory grows with the number of sums, and not with that of rows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._spots = pd.Index([], dtype=np.int64)
        self._genes: dict[str, int] = {}
        self._symbols: dict[str, str] = {}
        self._total: Any = sparse.csr_matrix((0, 0), dtype=np.int32)
        self._buffer: list[NDArray[np.int32]] = []
        self._n_reads = 0.0

    @property
    def keys(self) -> NDArray[np.int64]:
        """The key of each spot, in the order in which the spots were first seen."""
        return self._spots.to_numpy()

    def add(self, keys: NDArray[np.int64], rows: pd.DataFrame) -> NDArray[np.intp]:
        """Add each row's count to the spot that its key identifies, and return each row's spot index."""
        spots = self._spots.get_indexer(keys)
        if (new := spots < 0).any():
            numbers, unseen = pd.factorize(keys[new])
            spots[new] = len(self._spots) + numbers
            self._spots = self._spots.append(pd.Index(unseen))
        named = rows["gene"].cat
        genes = np.array([self._gene_index(gene.strip()) for gene in named.categories], np.int32)
        if "symbol" in rows:
            firsts = rows.drop_duplicates("gene")
            self._symbols.update(zip(firsts["gene"].str.strip(), firsts["symbol"].str.strip(), strict=True))
        self._n_reads += rows["count"].sum()
        self._buffer.append(np.array([rows["count"], spots, genes[named.codes]], dtype=np.int32))
        if sum(part.shape[1] for part in self._buffer) > max(_MIN_BUFFERED_ROWS, self._total.nnz / 2):
            self._flush()
        return spots

    def _gene_index(self, gene: str) -> int:
        if not gene or not gene.isprintable() or gene.lower() in TOTALS:
            raise InputError(
                f"{self._path} has {gene[:40]!r} where a gene belongs. It is damaged: export it again."
            )
        return self._genes.setdefault(gene, len(self._genes))

    def _flush(self) -> None:
        if not self._buffer:
            return
        counts, spots, genes = np.hstack(self._buffer)
        self._buffer = []
        shape = (len(self._spots), len(self._genes))
        try:
            require_memory(self._path, 24 * (self._total.nnz + len(counts)) + 200 * shape[0])
        except InputError:
            problem = f"The bins of {self._path} would not fit in memory."
            raise InputError(problem, Advice("raise `bin_size`")) from None
        # If the total of all reads fits in int32, so does every sum.
        dtype = np.int32 if self._n_reads < _INT32_LIMIT else np.int64
        added = sparse.csr_matrix((counts, (spots, genes)), shape, dtype)
        del counts, spots, genes
        self._total.resize(shape)
        self._total = self._total + added

    def to_anndata(self, order: NDArray[np.intp], names: Any, xy: NDArray[Any]) -> AnnData:
        """Return the spots in the given order. `names` and `xy` are in that order already."""
        self._flush()
        ids = list(self._genes)
        self._total = self._total[order]
        adata = new_anndata(self._total, names, [self._symbols.get(gene) or gene for gene in ids])
        if self._symbols:
            adata.var["gene_ids"] = np.array(ids, dtype=object)
        adata.obsm["spatial"] = xy.astype(np.float64)
        return adata
