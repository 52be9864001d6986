"""Read back what `tl.fit` and `tl.regions` stored in an AnnData.

Everything per spot or per gene lives in an aligned field, so a subset made after the fit reads
just as well as the whole.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import NDArray
from scipy.stats import rankdata

FORMAT_VERSION = 1


def _fit_call(key: str) -> str:
    return "msc.tl.fit(adata)" if key == "msc" else f"msc.tl.fit(adata, key_added={key!r})"


def fit_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return ``uns[key]``, having checked that it is a fit which this version can read."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData fitted with msc.tl.fit, not {type(adata).__name__}.")
    fits = [
        name
        for name, entry in adata.uns.items()
        if isinstance(entry, Mapping) and "format_version" in entry and "params" in entry
    ]
    if key not in fits:
        if fits:
            remedy = f"Set `key` to one of {fits}, or run {_fit_call(key)} first."
        elif f"X_{key}" in adata.obsm:
            remedy = f"If it was lost in anndata.concat, pass uns_merge='same'; or run {_fit_call(key)}."
        else:
            remedy = f"Run {_fit_call(key)} first."
        raise KeyError(f"No fit is stored in adata.uns[{key!r}]. {remedy}")
    version = int(adata.uns[key]["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{key!r}] has format version {version}, and this mscapps reads up to "
            f"{FORMAT_VERSION}. Upgrade mscapps, or run {_fit_call(key)} again."
        )
    return adata.uns[key]


def _matrix(adata: AnnData, key: str, slot: str, name: str) -> NDArray[np.floating]:
    fit_record(adata, key)
    if name not in getattr(adata, slot):
        raise KeyError(f"adata.{slot}[{name!r}] is missing. Run {_fit_call(key)} again.")
    stored = getattr(adata, slot)[name]
    matrix = np.asarray(stored.toarray() if hasattr(stored, "tocsr") else stored)
    return matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)


def stored_atoms(adata: AnnData, key: str) -> NDArray[np.floating]:
    """Return the atoms, spots × K."""
    atoms = _matrix(adata, key, "obsm", f"X_{key}")
    if adata.n_obs == 0:
        raise ValueError("adata has no spots. Check the selection that made it.")
    if not np.isfinite(atoms).all():
        raise ValueError(
            f"adata.obsm['X_{key}'] holds NaN or infinite values, as when spots are added after the fit. "
            f"Remove those spots, or run {_fit_call(key)} again."
        )
    return atoms


def stored_gene_matrix(adata: AnnData, key: str, name: str) -> NDArray[np.floating]:
    """Return the genes × K matrix called "codes", "scores" or "probability"."""
    return _matrix(adata, key, "varm", f"{key}_{name}")


def _region_column(adata: AnnData, key: str, column: str) -> pd.Series:
    fit_record(adata, key)
    if column not in adata.obs:
        call = "msc.tl.regions(adata)" if key == "msc" else f"msc.tl.regions(adata, key={key!r})"
        raise KeyError(f"adata.obs[{column!r}] is missing. Run {call} first.")
    return adata.obs[column]


def stored_regions(adata: AnnData, key: str) -> pd.Categorical:
    """Return each spot's region. Categories without spots are kept, so that colours stay put."""
    return pd.Categorical(_region_column(adata, key, f"{key}_region"))


def stored_confidence(adata: AnnData, key: str) -> NDArray[np.float64]:
    """Return the confidence in each spot's region, from 0 to 1."""
    return _region_column(adata, key, f"{key}_region_confidence").fillna(0).clip(0, 1).to_numpy(np.float64)


def gene_names(adata: AnnData, gene_symbols: str | None) -> NDArray[np.object_]:
    """Return ``var[gene_symbols]``, with ``var_names`` wherever there is no symbol."""
    names = adata.var_names.to_numpy(dtype=object)
    if gene_symbols is None:
        return names
    if gene_symbols not in adata.var:
        raise KeyError(
            f"adata.var has no column {gene_symbols!r} (it has {list(adata.var.columns)}). "
            "Set `gene_symbols` to one of those, or leave it out."
        )
    symbols = adata.var[gene_symbols].astype(object)
    return np.array(
        [name if pd.isna(s) or s == "" else str(s) for s, name in zip(symbols, names, strict=True)],
        dtype=object,
    )


def top_genes(
    adata: AnnData, key: str, n_genes: int | None, *, rising_only: bool = False
) -> list[NDArray[np.intp]]:
    """Return, for each atom, the positions of the genes that use it, highest score first."""
    if n_genes is not None and (not isinstance(n_genes, Integral) or n_genes < 0):
        raise ValueError(f"`n_genes` must be a whole number, zero or more, not {n_genes!r}.")
    ranked = []
    for scores in stored_gene_matrix(adata, key, "scores").T:
        users = np.flatnonzero(scores > 0 if rising_only else np.abs(scores) > 0)
        ranked.append(users[np.argsort(-scores[users], kind="stable")[:n_genes]])
    return ranked


def group_auc(atoms: NDArray[np.floating], groups: pd.Categorical) -> NDArray[np.float64]:
    """Return groups × K: the chance that an atom is higher in a spot of the group than in another.

    Spots in no group are ignored. A group with none of the other spots, or all, gets NaN.
    """
    grouped = groups.codes >= 0
    codes = groups.codes[grouped]
    inside = np.bincount(codes, minlength=len(groups.categories)).astype(np.float64)
    pairs = inside * (len(codes) - inside)
    pairs[pairs == 0] = np.nan
    rank_sums = [np.bincount(codes, rankdata(atom[grouped]), len(inside)) for atom in atoms.T]
    return ((np.array(rank_sums) - inside * (inside + 1) / 2) / pairs).T
