"""Take unobserved entries out of the likelihood. Their values are dropped before anything reads them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.engine.blocks import Block, is_dask
from mscapps.engine.em import Model
from mscapps.engine.families.gapped import GappedGaussian
from mscapps.engine.families.gaussian import Gaussian

# At this log exposure a count of zero is certain, whatever the rest of the predictor.
_NO_EXPOSURE = -1e4


def check_missing(missing: Any, shape: tuple[int, int], name: str = "missing") -> np.ndarray | None:
    """A boolean mask of one row or of one for each signal, or None if it hides nothing."""
    if missing is None:
        return None
    given = np.asarray(missing.toarray() if sparse.issparse(missing) else missing)
    if given.dtype != bool:
        raise ValueError(
            f"{name} must be boolean, with True at the entries that are left out, not of type {given.dtype}. "
            "Convert it with astype(bool)."
        )
    mask = np.atleast_2d(given)
    if mask.shape not in (shape, (1, shape[1])):
        raise ValueError(
            f"{name} has shape {given.shape}. Give one value for each entry of X, {shape}, or for each "
            f"position, ({shape[1]},)."
        )
    return mask if mask.any() else None


def unobserved(X: Any, missing: Any, shape: tuple[int, int]) -> np.ndarray | None:
    """The entries that `missing` marks, with those that X itself masks."""
    own = np.ma.getmaskarray(X) if np.ma.is_masked(X) else None
    return either(check_missing(missing, shape), own)


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return first if second is None else second if first is None else first | second


def blanked(x: Any, mask: np.ndarray | None) -> Any:
    """A copy of the matrix with zeros at the masked entries."""
    if mask is None:
        return x
    if is_dask(x) or not sparse.issparse(x):
        return np.where(mask, x.dtype.type(0), x)
    x = sparse.csr_array(x, copy=True)
    rows = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr))
    x.data[np.broadcast_to(mask, x.shape)[rows, x.indices]] = 0
    x.eliminate_zeros()
    return x


def hidden(signals: Block, mask: np.ndarray | None, family: str) -> Block:
    """Blanked signals whose masked entries had no chance to be anything else: no exposure, or no trials."""
    if mask is None:
        return signals
    real = signals.x.dtype.type
    if family in ("poisson", "negative_binomial"):
        offset = real(0) if signals.offset is None else signals.offset
        return replace(signals, offset=np.where(mask, real(_NO_EXPOSURE), offset))
    return replace(signals, trials=~mask if signals.trials is None else signals.trials * ~mask)


def allowing_gaps(model: Model, signals: Block) -> Model:
    """The model that can score these signals. Only the Gaussian family needs another form for gaps."""
    if signals.trials is None or not isinstance(model.family, Gaussian):
        return model
    return replace(model, family=GappedGaussian.like(model.family))
