"""Stack sections into one AnnData."""

from collections.abc import Iterator, Sequence
from typing import Literal

import anndata
import pandas as pd
from anndata import AnnData
from scipy import sparse

from mscapps.messages import Advice, InputError, counted, examples, note, warn
from mscapps.text.tables import squeezed_name
from mscapps.tissue.prepare.gene_matching import ENSEMBL_VERSION
from mscapps.tissue.read.counts import unique_names
from mscapps.tissue.read.storable import storable_frame
from mscapps.tissue.results.fields import drop_fit, stored_fits

_ID_HEADINGS = ("geneids", "geneid", "ensemblid", "ensembl", "ensemblgeneid", "featureid")


def combine_sections(parts: Sequence[AnnData], join: Literal["inner", "outer"]) -> AnnData:
    """Stack AnnData objects whose sections have distinct names. The objects are modified, to save memory."""
    libraries = {name: entry for part in parts for name, entry in part.uns["spatial"].items()}
    if len({part.obsm["spatial"].shape[1] for part in parts}) > 1:
        raise InputError("Some sections have two coordinates and others three. Give all the same number.")
    if any(part.X is None for part in parts):
        raise InputError("A section has no X. Store its counts there, as the sections are joined on it.")
    _name_genes_by_id(parts)
    _report_genes(parts, join)
    _drop_fits(parts)
    _drop_unshared(parts)

    obs = pd.concat([part.obs for part in parts])
    obs.index = unique_names(obs.index + "-" + obs["library_id"].astype(str).to_numpy())
    obs["library_id"] = pd.Categorical(obs["library_id"].astype(str), categories=list(libraries))
    start = 0
    for part in parts:
        names = obs.index[start : start + part.n_obs]
        part.obs_names = names
        part.obs = pd.DataFrame(index=names)
        start += part.n_obs
    combined = anndata.concat(parts, join=join, fill_value=0)
    combined.X = sparse.csr_matrix(combined.X)
    combined.obs = storable_frame(obs)
    combined.var = storable_frame(_agreed_annotation(parts, combined.var_names))
    combined.uns["spatial"] = libraries
    return combined


def _name_genes_by_id(parts: Sequence[AnnData]) -> None:
    """Give each gene id one name in all sections, so that joining by name joins the same genes.

    Symbols change between annotations, and two genes that share one are numbered in each file's own order.
    """
    renamed: set[str] = set()
    for part, names in zip(parts, _agreed_names([part.var for part in parts]), strict=True):
        renamed.update(part.var_names[part.var_names != names])
        part.var_names = names
    raws = [part.raw for part in parts if part.raw is not None]
    for raw, names in zip(raws, _agreed_names([raw.var for raw in raws]), strict=True):
        raw.var.index = names
    if renamed:
        note(
            f"Genes were joined by id, since the sections name some differently: {examples(sorted(renamed))}."
        )


def _agreed_names(tables: Sequence[pd.DataFrame]) -> Iterator[pd.Index]:
    """Yield the genes' names for each table of ``var``. An id keeps the first name that it was given."""
    known = pd.Series(dtype=object)
    for var in tables:
        ids = _gene_ids(var)
        # Ids of another database would keep apart all the genes that the names show to be shared.
        if ids is None or 2 * ids.isin(known.index).sum() < var.index.isin(known).sum():
            yield var.index
            continue
        is_new = ~ids.isin(known.index)
        known = pd.Series(unique_names([*known, *var.index[is_new]]), [*known.index, *ids[is_new]])
        yield pd.Index(known[ids].to_numpy(), name=var.index.name)


def _gene_ids(var: pd.DataFrame) -> pd.Index | None:
    """Return the genes' ids without their versions, if each gene has one of its own."""
    column = next((column for column in var if squeezed_name(column) in _ID_HEADINGS), None)
    if column is None or var[column].hasnans:
        return None
    ids = pd.Index(var[column].astype(str)).str.replace(ENSEMBL_VERSION.pattern, r"\1", regex=True)
    return ids if ids.is_unique else None


def _report_genes(parts: Sequence[AnnData], join: str) -> None:
    genes = [set(part.var_names) for part in parts]
    shared, seen = set.intersection(*genes), set.union(*genes)
    if not shared:
        spellings = "; ".join(examples(part.var_names) for part in parts[:3])
        raise InputError(f"The sections have no gene in common ({spellings}). Name their genes the same way.")
    if join == "inner" and shared != seen:
        warn(
            f"Kept the {counted(len(shared), 'gene')} that all sections list, out of {len(seen):,}.",
            Advice("if a gene that a section omits had no reads there, set `join='outer'` to keep them all"),
        )


def _drop_fits(parts: Sequence[AnnData]) -> None:
    """Remove stored fits, because atom 0 or region 0 means something different in each separate fit."""
    fits = [(part, key) for part in parts for key in stored_fits(part)]
    for part, key in fits:
        drop_fit(part, key)
    if fits:
        warn(
            f"Left out the fits stored with the sections ({examples(sorted({key for _, key in fits}))}), "
            "since separate fits are not comparable. Fit the sections together."
        )


def _drop_unshared(parts: Sequence[AnnData]) -> None:
    """Remove the fields that only some sections have, since the others would need made-up values."""
    dropped = set()
    for field in ("layers", "obsm"):
        stores = [getattr(part, field) for part in parts]
        for key in {key for store in stores for key in store if key is not None}:
            if not all(key in store for store in stores):
                dropped.add(f"{field}[{key!r}]")
                for store in stores:
                    store.pop(key, None)
    for key in {"controls", "antibodies"} & set(parts[0].obsm):
        tables = [part.obsm[key] for part in parts]
        if not all(isinstance(table, pd.DataFrame) for table in tables):
            continue
        shared = [column for column in tables[0] if all(column in table for table in tables)]
        if any(len(shared) < table.shape[1] for table in tables):
            dropped.add(f"some columns of obsm[{key!r}]")
        for part in parts:
            part.obsm[key] = part.obsm[key][shared]
    if len({part.raw is None for part in parts}) > 1:
        dropped.add("raw")
        for part in parts:
            part.raw = None
    # The reader itself adds this field to sections with an aligned image, so its loss needs no warning.
    if dropped := dropped - {"obsm['spatial_unaligned']"}:
        warn(f"Left out {', '.join(sorted(dropped))}, which not all sections have.")


def _agreed_annotation(parts: Sequence[AnnData], genes: pd.Index) -> pd.DataFrame:
    """Return the columns of ``var`` on which no two sections disagree."""
    stacked = pd.concat([part.var for part in parts])
    if stacked.columns.empty:
        return pd.DataFrame(index=genes)
    by_gene = stacked.groupby(level=0)
    return by_gene.first().loc[:, by_gene.nunique().max() <= 1].reindex(genes)
