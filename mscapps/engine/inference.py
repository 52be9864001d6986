"""What a fitted estimator can say beyond codes: predictions of unseen entries, and a test of its noise."""

from typing import Any

import numpy as np
from scipy import sparse

from mscapps.engine.blocks import Block, is_dask, start_workers
from mscapps.engine.estimator import SparseCodingEstimator
from mscapps.engine.families.base import State
from mscapps.engine.levels import Levels
from mscapps.engine.missing import allowing_gaps, check_missing, either, unobserved
from mscapps.engine.prediction import log_density, predictor
from mscapps.engine.whiteness import CorrelationTest, residual_test


class InferringEstimator(SparseCodingEstimator):
    """The methods of `mscapps.MSC` that neither fit nor code."""

    def impute(self, X: Any, *, missing: Any = None, offset: Any = None, trials: Any = None) -> np.ndarray:
        """Fill in unobserved entries from the rest of their signal.

        Parameters
        ----------
        X, missing, offset, trials
            As in `transform`.

        Returns
        -------
        ndarray of shape (n, m)
            X, with each missing entry replaced by its expected value at the signal's posterior mean codes
            or, if categorical, by its most probable level.
        """
        model, x = self._model(), self._as_matrix(X, reset=False)
        if is_dask(x):
            raise ValueError("impute returns all of X in memory. Call X.compute(), in batches if need be.")
        if missing is None and not np.ma.isMaskedArray(X):
            raise ValueError("Say which entries to fill in, for example with missing=np.isnan(X).")
        mask, x = unobserved(X, missing, x.shape), x.toarray() if sparse.issparse(x) else x
        found = self._predict(self._signals(x, offset, trials, mask))["coefficients"]
        codes, effects = np.hsplit(found, [len(model.atoms)])
        expected = self.inverse_transform(codes, effects=effects, offset=offset, trials=trials)
        if self._settings["family"] == "categorical":
            expected = Levels(self._settings["n_levels"]).likeliest(expected)
        return np.where(False if mask is None else mask, expected, x).astype(x.dtype)

    def score_held_out(
        self, X: Any, held_out: Any, *, missing: Any = None, offset: Any = None, trials: Any = None
    ) -> float:
        """The mean log-likelihood of some entries, each predicted from the other entries of its signal.

        Fit with ``missing=held_out`` first, and this compares any settings on data that no fit has seen.

        Parameters
        ----------
        X, missing, offset, trials
            As in `transform`. Entries that are `missing` are neither used nor scored.
        held_out : boolean array of shape (n, m) or (m,)
            True at the entries to score.

        Returns
        -------
        float
            Per held-out entry, at each signal's posterior mean codes; higher is better.
        """
        model, x = self._model(), self._as_matrix(X, reset=False)
        mask, held = unobserved(X, missing, x.shape), check_missing(held_out, x.shape, "held_out")
        unscored = None if held is None else either(~held, mask)
        if unscored is None or unscored.all():
            raise ValueError("held_out marks no observed entry. Set it to True at the entries to score.")
        predicted = self._predict(self._signals(x, offset, trials, either(held, mask)))
        with start_workers(self.n_jobs, self.block_size) as workers:
            scores = log_density(model, self._signals(x, offset, trials, unscored), predicted, workers)
        return float(scores.sum() / np.count_nonzero(~np.broadcast_to(unscored, x.shape)))

    def test_correlation(self, X: Any, *, offset: Any = None) -> CorrelationTest:
        """Test the hypothesis that Gaussian noise is white, against its being alike at near positions.

        The test allows for the atoms having been fitted to X. It uses the `coords` and `segments` of the fit,
        with or without a `correlation`, and up to 2,000 evenly spaced signals.

        Parameters
        ----------
        X, offset
            As in `transform`.

        Returns
        -------
        CorrelationTest
            Has `statistic`, `pvalue` and `neighbour_correlation`.
        """
        model, family = self._model(), self._settings["family"]
        if family != "gaussian":
            raise ValueError(f"Only family='gaussian' can have correlated noise, and this is {family!r}.")
        if np.ma.is_masked(X):
            raise ValueError("The test needs whole signals. Leave out those that have masked entries.")
        signals = self._signals(self._as_matrix(X, reset=False), offset, None, None)
        with start_workers(self.n_jobs, self.block_size) as workers:
            return residual_test(model, signals, self._positions(), workers)

    def _predict(self, signals: Block) -> State:
        predict = predictor(allowing_gaps(self._model(), signals), signals.x.dtype)
        with self._progress(len(signals)) as bar, start_workers(self.n_jobs, self.block_size) as workers:
            return workers.stack(predict, signals, bar.update)
