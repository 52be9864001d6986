"""Express maps, whose own scale is arbitrary, in the units of their top genes."""

import numpy as np
from anndata import AnnData
from numpy.typing import NDArray

from mscapps.storage.anndata_record import stored_params
from mscapps.tissue.results.enrichment import N_TOP_GENES, enrichment_of
from mscapps.tissue.results.fields import stored_atoms


def is_log_scale(adata: AnnData, key: str) -> bool:
    """Tell whether a map times a code is a log fold change, and not a difference in the data's units."""
    return stored_params(adata, key).family != "gaussian"


def against_average(adata: AnnData, key: str) -> NDArray[np.float64]:
    """Return the maps with zero at the average spot. Only a fit without an intercept needs centring."""
    maps = stored_atoms(adata, key).astype(np.float64)
    return maps if stored_params(adata, key).fit_intercept else maps - maps.mean(axis=0)


def top_codes(adata: AnnData, key: str, direction: str) -> NDArray[np.float64]:
    """Return the factor that turns each map into the change of its top genes that go "up" or "down".

    It is like their mean code, but gives the change that was observed. It is 0 if there are no such genes.
    """
    found = enrichment_of(adata, key)
    tops = enumerate(found.ranked(N_TOP_GENES, direction))
    return np.array([found.slopes[top, atom].mean(dtype=float) if len(top) else 0.0 for atom, top in tops])


def leading_codes(adata: AnnData, key: str) -> NDArray[np.float64]:
    """Return `top_codes` of the genes that go up or, for an atom without any, of those that go down."""
    up = top_codes(adata, key, "up")
    return np.where(up != 0, up, top_codes(adata, key, "down"))
