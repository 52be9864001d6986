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
from tqdm import tqdm

from mscapps.messages import InputError, note, warn
from mscapps.text.files import ends_mid_line, open_bytes, reading, require_memory, text_encoding, text_lines
from mscapps.text.tables import TOTALS, plain_name
from mscapps.tissue.read.companions import check_last_line
from mscapps.tissue.read.counts import new_anndata, set_aside
from mscapps.tissue.read.source import Reading, Request, measured_in

COUNTS = r"\.gem"
_USUAL_BIN_SIZE = 50
# The headings are sought in so many lines, and in so many characters of each.
_HEAD_LINES, _HEAD_WIDTH = 60, 200
# Each column's headings, as versions of the pipeline have spelt them.
_HEADINGS = {
    "gene": ("geneid", "gene_id", "gene", "genename"),
    "symbol": ("genename", "gene_name"),
    "x": ("x",),
    "y": ("y",),
    "count": ("midcount", "midcounts", "umicount", "umicounts", "count", "counts"),
    "cell": ("cellid", "cell_id", "label", "cell"),
}
# Arrow reads some thirty blocks ahead.
_BLOCK_BYTES = 2**22
# Each addition copies the sums, so rows wait until there are this many, or half as many as there are sums.
_FEWEST_TO_ADD = 2**22
# A bin's two numbers share one 64-bit key.
_SPAN = 2**31


@dataclass(frozen=True)
class _Header:
    """The ``#Key=value`` lines, the number of lines above the rows, and where each known column is."""

    facts: dict[str, str]
    n_lines: int
    delimiter: str
    width: int
    columns: dict[str, int]


def _header(path: Path) -> _Header | None:
    facts: dict[str, str] = {}
    for number, line in enumerate(islice(text_lines(path), _HEAD_LINES), 1):
        delimiter = max("\t,;| ", key=line[:_HEAD_WIDTH].count)
        cells = [plain_name(cell.strip('"')) for cell in line[:_HEAD_WIDTH].rstrip("\r\n").split(delimiter)]
        columns = {
            role: cells.index(found)
            for role, headings in _HEADINGS.items()
            if (found := next((heading for heading in headings if heading in cells), None))
        }
        if {"gene", "x", "y", "count"} <= set(columns):
            return _Header(facts, number, delimiter, len(cells), columns)
        name, _, value = line.strip('#"\t,; \r\n').partition("=")
        facts[name.lower()] = value
    return None


def is_gem(path: Path, start: bytes) -> bool:
    text = start.replace(b"\0", b"").lower()
    return any(word in text for word in (b"midcount", b"umicount", b"=gem")) and _header(path) is not None


def read_gem(path: Path, request: Request) -> Reading:
    if request.positions is not None:
        raise InputError(
            f"{path} is a Stereo-seq file, which holds its own positions. Leave `coordinates` out."
        )
    if (header := _header(path)) is None:
        raise InputError(
            f"{path} lacks the columns geneID, x, y and MIDCount of a Stereo-seq GEM file. Export it again."
        )
    if "fileformat" in header.facts and ends_mid_line(path):
        raise InputError(
            f"{path} ends in the middle of a line, so it is truncated. Download or export it again."
        )
    stored_size = header.facts.get("binsize", "")
    own_size = max(int(stored_size), 1) if stored_size.isdecimal() else 1
    size = request.bin_size or (own_size if own_size > 1 else _USUAL_BIN_SIZE)
    if size % own_size:
        raise InputError(f"{path} is in bins of {own_size} already. Set `bin_size` to a multiple of that.")

    by_cell = "cell" in header.columns and request.bin_size is None
    adata = _cells(path, header) if by_cell else _bins(path, header, size, own_size)
    check_last_line(path)
    entry = measured_in("DNB")
    for axis in "xy":
        if (offset := header.facts.get(f"offset{axis}", "")).isdecimal():
            entry["metadata"][f"offset_{axis}"] = int(offset)
    if by_cell:
        note(f"{path} was summed into its {adata.n_obs:,} cells. Set `bin_size` for square bins instead.")
    else:
        entry["scalefactors"] = {"spot_diameter_fullres": float(size)}
        if request.bin_size is None:
            note(
                f"{path} was summed into {adata.n_obs:,} bins of {size} × {size} DNBs. Set `bin_size` for "
                "others."
            )
    return Reading(set_aside(adata, path), entry)


def _bins(path: Path, header: _Header, size: int, own_size: int) -> AnnData:
    tally = _Tally(path)
    step = 0
    for rows in _blocks(path, header):
        x, y = rows["x"].to_numpy(np.int64), rows["y"].to_numpy(np.int64)
        if not step:
            # Some binned files number their bins, and others give each bin's corner.
            step = own_size if np.ptp(x % own_size) or np.ptp(y % own_size) else 1
        tally.add(y * step // size * _SPAN + x * step // size, rows)
    if step > 1:
        warn(
            f"The positions in {path} are not {own_size} apart, as its BinSize is, so they were taken to "
            "count bins."
        )
    order = np.argsort(tally.keys)
    # A bin lies at its lowest corner, as the vendor's own bins do.
    corners = np.column_stack(np.divmod(tally.keys[order], _SPAN)[::-1]) * size
    return tally.section(order, [f"{x}_{y}" for x, y in corners.tolist()], corners)


def _cells(path: Path, header: _Header) -> AnnData:
    # The vendor numbers its cells from 0; in other tools' files, 0 is the background of a mask.
    first = 0 if header.facts.get("bintype", "").lower() == "cellbin" else 1
    tally = _Tally(path)
    sums = np.zeros((3, 0))
    n_outside = 0
    for rows in _blocks(path, header):
        inside = rows[rows["cell"] >= first]
        n_outside += len(rows) - len(inside)
        cells = tally.add(inside["cell"].to_numpy(np.int64), inside)
        sums = np.pad(sums, ((0, 0), (0, len(tally.keys) - sums.shape[1])))
        sums += [np.bincount(cells, weights, len(tally.keys)) for weights in (inside["x"], inside["y"], None)]
    if not len(tally.keys):
        raise InputError(f"{path} assigns no row to a cell. Set `bin_size` to read it in square bins.")
    if n_outside:
        note(f"Left out the {n_outside:,} rows of {path} that lie outside cells.")
    order = np.argsort(tally.keys)
    return tally.section(order, tally.keys[order], (sums[:2] / sums[2]).T[order])


def _blocks(path: Path, header: _Header) -> Iterator[pd.DataFrame]:
    import pyarrow
    from pyarrow import csv

    text = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
    types = {str(index): pyarrow.float64() for index in header.columns.values()}
    types |= {str(header.columns[role]): text for role in ("gene", "symbol") if role in header.columns}
    encoding = text_encoding(path).removesuffix("-sig")
    n_rows = 0
    with (
        reading(path, "a Stereo-seq GEM file"),
        open_bytes(path) as file,
        tqdm(desc=f"Reading {path.name}", unit=" rows", unit_scale=True, delay=3, leave=False) as progress,
    ):
        for batch in csv.open_csv(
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
        ):
            rows = pd.DataFrame(
                {role: batch[str(index)].to_pandas() for role, index in header.columns.items()}
            )
            numbers = rows[["x", "y", "count"]].to_numpy()
            unfit = ~((numbers >= 0) & (numbers < _SPAN) & (numbers == np.floor(numbers))).all(axis=1)
            if unfit.any():
                raise InputError(
                    f"Row {n_rows + int(np.argmax(unfit)) + 1:,} of {path} lacks a whole number of 0 or more "
                    "for x, y or the count. The file is truncated or damaged: export it again."
                )
            n_rows += len(rows)
            progress.update(len(rows))
            if len(rows):
                yield rows
    if not n_rows:
        raise InputError(f"{path} has a header and no counts. It may be truncated: export it again.")


class _Tally:
    """Counts summed by spot and gene, in memory that grows with the sums and not with the rows."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._spots = pd.Index([], dtype=np.int64)
        self._genes: dict[str, int] = {}
        self._symbols: dict[str, str] = {}
        self._total: Any = sparse.csr_matrix((0, 0), dtype=np.int32)
        self._waiting: list[NDArray[np.int32]] = []
        self._n_reads = 0.0

    @property
    def keys(self) -> NDArray[np.int64]:
        return self._spots.to_numpy()

    def add(self, keys: NDArray[np.int64], rows: pd.DataFrame) -> NDArray[np.intp]:
        """Count the rows, each in the spot of its key, and return each row's spot number."""
        spots = self._spots.get_indexer(keys)
        if (new := spots < 0).any():
            numbers, unseen = pd.factorize(keys[new])
            spots[new] = len(self._spots) + numbers
            self._spots = self._spots.append(pd.Index(unseen))
        named = rows["gene"].cat
        genes = np.array([self._number(gene.strip()) for gene in named.categories], np.int32)
        if "symbol" in rows:
            firsts = rows.drop_duplicates("gene")
            self._symbols.update(zip(firsts["gene"].str.strip(), firsts["symbol"].str.strip(), strict=True))
        self._n_reads += rows["count"].sum()
        self._waiting.append(np.array([rows["count"], spots, genes[named.codes]], dtype=np.int32))
        if sum(part.shape[1] for part in self._waiting) > max(_FEWEST_TO_ADD, self._total.nnz / 2):
            self._sum_up()
        return spots

    def _number(self, gene: str) -> int:
        if not gene or not gene.isprintable() or gene.lower() in TOTALS:
            raise InputError(
                f"{self._path} has {gene[:40]!r} where a gene belongs. It is damaged: export it again."
            )
        return self._genes.setdefault(gene, len(self._genes))

    def _sum_up(self) -> None:
        if not self._waiting:
            return
        counts, spots, genes = np.hstack(self._waiting)
        self._waiting = []
        shape = (len(self._spots), len(self._genes))
        try:
            require_memory(self._path, 24 * (self._total.nnz + len(counts)) + 200 * shape[0])
        except InputError:
            raise InputError(f"The bins of {self._path} would not fit in memory. Raise `bin_size`.") from None
        # No sum can overflow while all reads together do not.
        added = sparse.csr_matrix(
            (counts, (spots, genes)), shape, np.int32 if self._n_reads < _SPAN else np.int64
        )
        del counts, spots, genes
        self._total.resize(shape)
        self._total = self._total + added

    def section(self, order: NDArray[np.intp], names: Any, xy: NDArray[Any]) -> AnnData:
        """Return the spots in this order."""
        self._sum_up()
        ids = list(self._genes)
        self._total = self._total[order]
        adata = new_anndata(self._total, names, [self._symbols.get(gene) or gene for gene in ids])
        if self._symbols:
            adata.var["gene_ids"] = np.array(ids, dtype=object)
        adata.obsm["spatial"] = xy.astype(np.float64)
        return adata
