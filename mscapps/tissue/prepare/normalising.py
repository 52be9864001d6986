"""Tell counts from normalised values.

Counts may be fractional, as kallisto's and alevin's are, so look for the traces that normalising leaves.
"""

from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import RemoteRows, each_part, per_row, stack_rows
from mscapps.messages import Advice, InputError
from mscapps.tissue.prepare.expression import Values, all_values, as_csr

Matrix: TypeAlias = sparse.csr_array | RemoteRows

_N_INSPECTED_SPOTS = 300
# No normalised count has a larger logarithm than these, in base e and in any usual base.
_MAX_NATURAL_LOG = 16
LARGEST_LOG = 30
# These are thresholds on the share of values that are whole numbers.
_FEW_WHOLE, _MOSTLY_WHOLE, _ALL_BUT_WHOLE = 0.2, 0.9, 0.99


def require_counts(adata: AnnData, values: Values, matrix: Matrix, *, projecting: bool) -> None:
    """Refuse values that have been normalised, and point to the counts if the object still has them."""
    is_x = values.layer is None and not values.use_raw
    symptom = sign_of_normalising(matrix, logged=is_x and "log1p" in adata.uns)
    if symptom is None:
        return
    others = (other for other in all_values(adata) if other.name != values.name)
    counts = next((other for other in others if not sign_of_normalising(as_csr(other.stored), False)), None)
    remedies = [_how_to_switch(values, counts, projecting) if counts else "load the raw counts"]
    if not projecting:
        remedies.append("pass `family='gaussian'` to fit these values as they are")
    raise InputError(
        f"A count model needs raw counts, but {values.name} {symptom}.",
        Advice(*remedies, counts=counts, layer=counts and counts.layer),
    )


def _how_to_switch(values: Values, counts: Values, projecting: bool) -> str:
    """Return the template of a remedy that names the arguments which choose `counts` in place of `values`."""
    if counts.layer is not None:
        steps = "leave `use_raw` out and " * values.use_raw + "pass `layer={layer}`"
    elif counts.use_raw:
        steps = "leave `layer` out and " * (values.layer is not None) + "pass `use_raw=True`"
    elif projecting:
        # Without either argument, a projection would take the same matrix as its reference.
        steps = "pass `use_raw=False` and no layer"
    else:
        steps = "leave `use_raw` out" if values.use_raw else "leave `layer` out"
    return "{counts.name} holds counts: " + steps


def are_whole_counts(values: Values) -> bool:
    """Tell whether every value is a whole number of 0 or more."""

    def whole(part: sparse.csr_array, _: Any) -> bool:
        return bool(np.all((part.data > 0) & _is_whole(part.data)))

    return all(each_part(whole, as_csr(values.stored)))


def recovered_counts(
    matrix: sparse.csr_array, depth: np.ndarray | None, *, logged: bool
) -> sparse.csr_array | None:
    """Undo a scaling of each spot and any log(1 + x), as Scanpy applies them. Counts come back as they are.

    Return None for values that were changed in another way. `depth` is proportional to the spots' totals, if
    they are known, and `logged` says that Scanpy has recorded a logarithm.
    """
    if sign_of_normalising(matrix, logged) is None:
        return matrix
    if matrix.data.min() < 0 or (sample := _sample_of(matrix)) is None:
        return None
    for base in (None, np.e, 2, 10) if matrix.data.max() < LARGEST_LOG else (None,):
        linear = _unlogged(sample, base)
        # A spot's lowest value is nearly always a single read.
        multiples = linear.data / np.repeat(_lowest(linear), np.diff(linear.indptr))
        are_whole = _share_whole(multiples[multiples > 1]) > _MOSTLY_WHOLE if multiples.max() > 1 else True
        have_one_total = _totals_are_equal(linear.data, linear)
        if are_whole or have_one_total:
            return _in_reads(_unlogged(matrix, base), depth if have_one_total else None)
    return None


def _unlogged(matrix: sparse.csr_array, base: float | None) -> sparse.csr_array:
    values = matrix.astype(np.float64)
    if base is not None:
        values.data = np.expm1(values.data * np.log(base))
    return values


def _in_reads(scaled: sparse.csr_array, depth: np.ndarray | None) -> sparse.csr_array:
    """Rescale each spot in place, to its `depth` or else so that its lowest value is one read."""
    filled = np.diff(scaled.indptr) > 0
    one_read = np.minimum.reduceat(scaled.data, scaled.indptr[:-1][filled])
    if depth is not None:
        one_read = np.median(one_read * depth[filled]) / depth[filled]
    scaled.data /= np.repeat(one_read, np.diff(scaled.indptr)[filled])
    return scaled


def sign_of_normalising(matrix: Matrix, logged: bool) -> str | None:
    """Describe the evidence that a spots × genes matrix is not counts, or return None if there is none.

    `logged` says that Scanpy has recorded a logarithm in ``uns["log1p"]``.
    """
    if min(each_part(lambda part, _: part.data.min(initial=0), matrix)) < 0:
        return "has negative values, as after scaling"
    if (sample := _sample_of(matrix)) is None:
        return None
    values = sample.data
    whole = _share_whole(values)
    if whole == 1:
        return None
    if whole < _FEW_WHOLE and values.max() < LARGEST_LOG:
        # Scanpy's record is not proof, since it remains when counts are restored from .raw or from a layer.
        noted = logged and not _vary_like_counts(sample)
        if noted or _are_logs_of_counts(sample):
            return "looks log-transformed"
    if _totals_are_equal(values, sample) or (whole < _FEW_WHOLE and _have_scaled_single_reads(sample)):
        if values.max() < _MAX_NATURAL_LOG:
            return "looks normalised by depth and log-transformed"
        return "looks normalised by depth"
    if whole < _MOSTLY_WHOLE and _share_whole(values**2) > _ALL_BUT_WHOLE:
        return "looks like the square roots of counts"
    return "looks scaled to unit variance" if _has_unit_variance(matrix) else None


def _sample_of(matrix: Matrix) -> sparse.csr_array | None:
    """Take some evenly spaced spots that have values, or return None if none has."""
    filled = np.flatnonzero(per_row(lambda part: np.diff(part.indptr), matrix))
    if not len(filled):
        return None
    chosen = matrix[filled[:: max(len(filled) // _N_INSPECTED_SPOTS, 1)]]
    return stack_rows(each_part(lambda part, _: part, chosen)).astype(np.float64)


def _are_logs_of_counts(sample: sparse.csr_array) -> bool:
    """Tell whether undoing a logarithm gives whole numbers, or the same total in every spot."""
    undone = (np.expm1(sample.data * np.log(base)) for base in (np.e, 2, 10))
    return any(_totals_are_equal(values, sample) or _share_whole(values) > _MOSTLY_WHOLE for values in undone)


def _totals_are_equal(values: np.ndarray, sample: sparse.csr_array) -> bool:
    """Tell whether all spots have the same total, when `values` replace the entries of the `sample`."""
    totals = np.add.reduceat(values, sample.indptr[:-1])
    return len(totals) > 2 and bool(np.ptp(totals) < 1e-3 * totals.mean())


def _have_scaled_single_reads(sample: sparse.csr_array) -> bool:
    """Tell whether spots' lowest values look like single reads that were divided by the spot's depth.

    Each spot then has one fractional lowest value, which occurs many times and differs from other spots'.
    """
    lowest = _lowest(sample)
    is_lowest = sample.data == np.repeat(lowest, np.diff(sample.indptr))
    repeated = np.add.reduceat(is_lowest, sample.indptr[:-1]) > 1
    differ = len(np.unique(lowest)) > max(len(lowest) / 10, 5)
    return differ and bool(np.mean(repeated & ~_is_whole(lowest)) > 0.5)


def _vary_like_counts(sample: sparse.csr_array) -> bool:
    """Tell whether values start from one read and have a variance near their mean or above it.

    Counts do both, and logarithms seldom do.
    """
    if sample.max() > _MAX_NATURAL_LOG:
        return True
    mean = sample.mean(axis=0)
    top_tenth = np.argsort(-mean)[: max(np.count_nonzero(mean) // 10, 1)]
    dispersion = sample[:, top_tenth].toarray().var(axis=0) / mean[top_tenth]
    return bool(np.median(dispersion) > 0.6 and np.median(_lowest(sample)) <= 1)


def _has_unit_variance(matrix: Matrix) -> bool:
    """Detect scaling without centring, which leaves no negative value but gives each gene variance 1."""

    def sums(part: sparse.csr_array, _: Any) -> np.ndarray:
        return np.array([np.bincount(part.indices, part.data**power, part.shape[1]) for power in (1, 2)])

    mean, square = np.sum(each_part(sums, matrix), axis=0) / matrix.shape[0]
    variance = square - mean**2
    varies = variance > 1e-9
    if varies.sum() < 5:
        return False
    # In a subset of the spots the deviation is only near 1, as it also is for counts with a mean near 1.
    means_near_one = np.median(np.abs(np.log(mean[varies]))) <= 0.7
    tolerance = 0.02 if means_near_one else 0.15
    return bool(np.mean(np.abs(np.sqrt(variance[varies]) - 1) < tolerance) > 0.6)


def _lowest(sample: sparse.csr_array) -> np.ndarray:
    """Return each spot's lowest value above zero."""
    return np.minimum.reduceat(sample.data, sample.indptr[:-1])


def _share_whole(values: np.ndarray) -> float:
    return float(np.mean(_is_whole(values)))


def _is_whole(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) < 1e-3
