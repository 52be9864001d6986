"""Find the record of a fit in an AnnData, and check its format version."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from mscapps.messages import InputError, InputKeyError, InputTypeError

FIELDS_VERSION = 1


def fit_call(key: str) -> str:
    return "msc.tl.fit(adata)" if key == "msc" else f"msc.tl.fit(adata, key_added={key!r})"


def fit_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return ``uns[key]``, having checked that it is a fit which this version can read."""
    if not isinstance(adata, AnnData):
        raise InputTypeError(f"Expected an AnnData fitted with msc.tl.fit, not {type(adata).__name__}.")
    fits = [
        name
        for name, entry in adata.uns.items()
        if isinstance(entry, Mapping) and "format_version" in entry and "params" in entry
    ]
    if key not in fits:
        if fits:
            remedy = f"Set `key` to one of {fits}, or run {fit_call(key)} first."
        elif f"X_{key}" in adata.obsm:
            remedy = f"If it was lost in anndata.concat, pass uns_merge='same'; or run {fit_call(key)}."
        else:
            remedy = f"Run {fit_call(key)} first."
        raise InputKeyError(f"No fit is stored in adata.uns[{key!r}]. {remedy}")
    version = int(adata.uns[key]["format_version"])
    if version > FIELDS_VERSION:
        raise InputError(
            f"adata.uns[{key!r}] has format version {version}, and this mscapps reads up to "
            f"{FIELDS_VERSION}. Upgrade mscapps, or run {fit_call(key)} again."
        )
    return adata.uns[key]
