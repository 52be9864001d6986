"""Name programmes and regions, and give tables and figures those names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from mscapps.arguments import FLAG, check_arguments
from mscapps.messages import InputError, InputKeyError, InputTypeError
from mscapps.storage.anndata_record import fit_record
from mscapps.tissue.results.fields import (
    check_writable,
    output_adata,
    scanpy_param,
    stored_gene_matrix,
    stored_regions,
)


@dataclass(frozen=True)
class AtomLabels:
    """What to call each programme. One that the user has not named goes by its number."""

    names: list[str]
    stable: Sequence[bool] | None
    noise: Sequence[bool] | None

    @property
    def any_named(self) -> bool:
        return any(map(self.is_named, range(len(self.names))))

    def is_named(self, atom: int) -> bool:
        return self.names[atom] != str(atom)

    def is_noise(self, atom: int) -> bool:
        return self.noise is not None and bool(self.noise[atom])

    def title(self, atom: int) -> str:
        """Return "Atom 3" or the programme's name, with a mark if it should not be trusted."""
        return (self.names[atom] if self.is_named(atom) else f"Atom {atom}") + self._mark(atom)

    def tick(self, atom: int) -> str:
        """Return "3" or the programme's name, with the same mark, for an axis or a legend."""
        return self.names[atom] + self._mark(atom)

    def added_to(self, table: pd.DataFrame, column: str = "atom") -> pd.DataFrame:
        """Return the table with "atom_name" after a column of atoms' numbers, if any programme is named."""
        if not self.any_named:
            return table
        table = table.copy()
        names = np.array(self.names, dtype=object)[table[column].to_numpy(int)]
        table.insert(list(table).index(column) + 1, f"{column}_name", names)
        return table

    def with_noise(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the column "noise" to a table with a column "atom", if the programmes were tested."""
        if self.noise is None:
            return table
        return table.assign(noise=np.asarray(self.noise, bool)[table["atom"].to_numpy(int)])

    def _mark(self, atom: int) -> str:
        marks = ["noise"] * self.is_noise(atom) + ["unstable"] * (
            self.stable is not None and not self.stable[atom]
        )
        return f" ({', '.join(marks)})" if marks else ""


def atom_labels(adata: AnnData, key: str) -> AtomLabels:
    """Read the programmes' names, and the marks that go with them."""
    record = fit_record(adata, key)
    numbers = range(stored_gene_matrix(adata, key, "codes").shape[1])
    names = [str(name) for name in record.get("names", numbers)]
    return AtomLabels(names, record.get("stable"), record.get("noise"))


def region_title(name: object) -> str:
    """Return "Region 2" for a region that goes by its number, and otherwise its name."""
    return f"Region {name}" if str(name).isdecimal() else str(name)


def rename(
    adata: AnnData,
    *,
    atoms: Mapping[Any, str | None] | None = None,
    regions: Mapping[Any, str | None] | None = None,
    key: str = "msc",
    copy: bool = False,
) -> AnnData | None:
    """Name programmes and regions. Every later table, figure, report and projection shows the names.

    Parameters
    ----------
    adata : AnnData
        Fitted with `mscapps.tl.fit`.
    atoms, regions : dict, optional
        New names, by number or by present name. None in place of a name brings the number back. Those
        that are not mentioned keep their names, and no two may share one.
    key : str
        The `key_added` of the fit.
    copy : bool
        Return a changed copy and leave `adata` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. The programmes' names are in ``uns["msc"]["names"]``, and the regions'
        are the categories of ``obs["msc_region"]``. A new fit, or new regions, start again from numbers.

    Examples
    --------
    >>> import mscapps as msc
    >>> adata = msc.tl.fit(msc.datasets.make_section(200, 50, random_state=0), 3, copy=True, progress=False)
    >>> msc.tl.rename(adata, atoms={0: "T cells"})
    >>> msc.tl.rank_genes(adata, n_genes=1)["atom_name"].tolist()
    ['T cells', '1', '2']
    """
    check_arguments({"copy": copy}, copy=FLAG)
    present = atom_labels(adata, key).names
    check_writable(adata, key, copy)
    if atoms is None and regions is None:
        raise InputError('Nothing to rename. Pass atoms={0: "T cells"}, regions={"2": "Layer 5"} or both.')
    # Both are checked before either is stored.
    if atoms is not None:
        atom_names = _new_names("atom", [str(atom) for atom in range(len(present))], present, atoms)
    if regions is not None:
        present = [str(name) for name in stored_regions(adata, key).categories]
        first_of = dict(map(tuple, adata.uns.get(f"{key}_region", {}).get("renamed", ())))
        first = [str(first_of.get(name, name)) for name in present]
        region_names = _new_names("region", first, present, regions)

    adata = output_adata(adata, copy)
    if atoms is not None:
        adata.uns[key] = {**adata.uns[key], "names": np.array(atom_names, dtype=object)}
    if regions is not None:
        _write_region_names(adata, key, first, region_names)
    return adata if copy else None


def _new_names(noun: str, first: list[str], present: list[str], changes: Any) -> list[str]:
    """Apply `changes` to the `present` names. Their keys may also be the names that were given `first`."""
    if not isinstance(changes, Mapping | pd.Series):
        raise InputTypeError(
            f"`{noun}s` must be a dict of new names, such as {{0: 'Stroma'}}, not a {type(changes).__name__}."
        )
    places = {name: place for names in (first, present) for place, name in enumerate(names)}
    changed: dict[int, str] = {}
    for old, new in changes.items():
        if str(old) not in places:
            raise InputKeyError(f"There is no {noun} {old!r}. Choose among {present}.")
        if new is not None and not (isinstance(new, str) and new.strip() and new.isprintable()):
            raise InputError(f"The name of {noun} {old!r} must be one line of text, not {new!r}.")
        place = places[str(old)]
        if place in changed:
            raise InputError(f"The {noun} {present[place]!r} is given two names. Keep one of them.")
        changed[place] = first[place] if new is None else str(new)
    names = [changed.get(place, name) for place, name in enumerate(present)]
    for place, name in changed.items():
        if names.count(name) > 1:
            raise InputError(
                f"Two {noun}s would be called {name!r}. Tell them apart, as in '{name} 1' and '{name} 2'."
            )
        if name.isdecimal() and name != first[place]:
            raise InputError(
                f"The name {name!r} would be taken for the number of another {noun}. Add a word."
            )
    return names


def _write_region_names(adata: AnnData, key: str, first: list[str], names: list[str]) -> None:
    column = f"{key}_region"
    regions = stored_regions(adata, key)
    adata.obs[column] = regions.rename_categories(names)
    # Scanpy's tables of markers have a field for each region. Its dendrogram is simply computed again.
    new_name = dict(zip(map(str, regions.categories), names, strict=True))
    for name, entry in list(adata.uns.items()):
        if scanpy_param(entry, "groupby") == column:
            adata.uns[name] = {part: _with_fields_renamed(table, new_name) for part, table in entry.items()}
    adata.uns.pop(f"dendrogram_{column}", None)
    if column in adata.uns:
        pairs = np.array(list(zip(names, first, strict=True)), dtype=object)
        adata.uns[column] = {**adata.uns[column], "renamed": pairs}


def _with_fields_renamed(table: Any, new_name: dict[str, str]) -> Any:
    if isinstance(table, pd.DataFrame):
        return table.rename(columns=new_name)
    if isinstance(table, np.ndarray) and (fields := table.dtype.names):
        renamed = [(new_name.get(field, field), table.dtype[field]) for field in fields]
        return np.rec.fromarrays([table[field] for field in fields], dtype=renamed)
    return table
