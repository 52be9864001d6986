"""Get the observed values that programmes are checked against: during a fit, or later from the AnnData."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from mscapps.compute.blocks import each_part, stack_rows
from mscapps.messages import UserError
from mscapps.storage.anndata_record import fit_record, stored_params
from mscapps.tissue.prepare.expression import Values, all_values, as_csr, matrix_name, numbered
from mscapps.tissue.prepare.normalising import recovered_counts
from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.results.fields import stored_effects


@dataclass(frozen=True)
class Observed:
    """A genes × spots matrix in CSR form, with the spots' `depth`, which is all ones except for `counts`.

    `origin` says where the values were found, unless that is obvious.
    """

    matrix: Any
    depth: np.ndarray
    counts: bool
    origin: str = ""

    @classmethod
    def of(cls, signals: TissueSignals) -> "Observed":
        """Take the values that are being fitted. If the fit models no depth, a spot's total stands for it."""
        depth = signals.totals if signals.depth is None else signals.depth
        depth = np.ones(len(signals.spots)) if depth is None else depth
        return cls(signals.matrix, depth, signals.counts)


def find_observed(adata: AnnData, key: str) -> Observed | None:
    """Look for the values that a stored fit was made from, in the order of ``var`` and ``obs``.

    Counts may since have been moved to a layer or to ``.raw``, or normalised by depth and log-transformed,
    which can be undone. Return None if they are gone.
    """
    params = stored_params(adata, key)
    fitted_to = matrix_name(params.layer, params.use_raw)
    counts = params.family != "gaussian"
    for values in sorted(all_values(adata), key=lambda values: values.name != fitted_to):
        genes = _columns_of_var(adata, values)
        if (genes < 0).any() or not (counts or values.name == fitted_to):
            continue
        stored = stack_rows(each_part(lambda part, _: part, as_csr(values.stored)))
        if not np.isfinite(stored.data).all():
            continue
        if not counts:
            return Observed(sparse.csr_array(stored.T)[genes], np.ones(adata.n_obs), counts)
        depth = _stored_depth(adata, key)
        matrix = recovered_counts(stored, depth, logged=values.name == "X" and "log1p" in adata.uns)
        if matrix is not None and matrix.nnz:
            origin = "" if values.name == fitted_to else values.name
            origin = origin if matrix is stored else f"{values.name}, with its normalisation undone"
            depth = matrix.sum(axis=1, dtype=np.float64) if depth is None else depth
            return Observed(sparse.csr_array(matrix.T)[genes], depth, counts, origin)
    return None


def _columns_of_var(adata: AnnData, values: Values) -> np.ndarray:
    """Return the column of the values that holds each gene of ``var``, or -1."""
    if not values.use_raw:
        return np.arange(adata.n_vars)
    return numbered(adata.raw.var_names).get_indexer(numbered(adata.var_names))


def _stored_depth(adata: AnnData, key: str) -> np.ndarray | None:
    """Return the depth that the fit modelled, which still holds after genes have been filtered out."""
    record = fit_record(adata, key)
    if record.get("projection", record["params"]).get("size_factors", True):
        # Release 0.1 stored no depth, and sections that were projected apart have it in different units.
        with suppress(UserError):
            return np.exp(stored_effects(adata, key)[0][:, -1])
    return None
