"""Read the record of a fit from an AnnData, and check its format version."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from anndata import AnnData

from mscapps.messages import InputError, InputKeyError, InputTypeError

FIELDS_VERSION = 1


@dataclass(frozen=True)
class StoredParams:
    """The parameters of a fit that later steps need. The defaults stand for keys that a record lacks."""

    family: str = "negative_binomial"
    layer: str | None = None
    use_raw: bool = False
    spatial_key: str = "spatial"
    library_key: Any = None
    size_factors: str | bool = True
    fit_intercept: bool = True
    section_effects: bool = True
    smooth: bool = True
    diffusion: int = 0


def stored_params(adata: AnnData, key: str) -> StoredParams:
    """Read the parameters of the fit that is stored under `key`."""
    stored = fit_record(adata, key)["params"]
    names = (field.name for field in fields(StoredParams))
    return StoredParams(**{name: stored[name] for name in names if stored.get(name) is not None})


def fit_call(key: str) -> str:
    """Return the call that makes a fit under this key, for messages to quote."""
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
