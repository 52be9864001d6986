"""`MSC`, the scikit-learn estimator for model-based sparse coding."""

import os
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from mscapps import engine
from mscapps.arguments import COUNT, check_arguments, numeric
from mscapps.compute.blocks import Block
from mscapps.compute.lazy_arrays import as_rows, is_dask
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine import Encoding, FitRecord, Fitted
from mscapps.engine.apply.encode import codes_of
from mscapps.engine.apply.predict import log_density
from mscapps.engine.families import FAMILIES
from mscapps.engine.select.kernel import CorrelationTest, residual_test
from mscapps.engine.settings import MAX_COMPONENTS, MAX_SPARSITY
from mscapps.engine.signals import (
    allowing_gaps,
    as_float_chunks,
    check_known,
    check_missing,
    either,
    is_masked,
    read_signals,
    unobserved,
)
from mscapps.messages import InputError
from mscapps.storage.archive import write_archive
from mscapps.storage.checkpoints import CheckpointFolder


class MSC(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Model-based sparse coding: each signal is a few atoms plus noise of a stated kind.

    Parameters
    ----------
    n_components : int or "auto"
        The number of atoms, K. It may exceed the length of a signal. "auto" takes the fewest that predict
        held-out signals as well as any number does.
    max_components : int
        The most atoms that "auto" tries. Stopping there gives a warning.
    family : {"gaussian", "poisson", "negative_binomial", "binomial", "categorical", "additive_poisson"}
        The noise. Counts have a log link, or a logit link if binomial. Categorical entries are levels
        0, 1, 2, ..., and an atom has a column for each position and each level but 0: its log odds against 0.
        "additive_poisson" has an identity link: non-negative atoms add up to the mean, with non-negative
        coefficients, and the cost follows the non-zero counts. It takes no covariates, intercept or graph.
    n_levels : int or array of shape (m,), optional
        The categorical family's number of levels at each position; by default as many as X reaches there.
    correlation : {None, "ar1", "exponential", "gaussian", "auto"}
        How Gaussian noise is correlated at distance Δ: not at all, ``ω**-Δ``, ``exp(-ωΔ)`` or
        ``exp(-ωΔ²)``. "auto" tests for correlation, and if there is some takes the likelier of the last two.
    omega : {"shared", "per_signal"} or float
        Estimate one ω, estimate one for each signal, or fix it. For AR(1), ω is 1/ρ.
    nugget : float, optional
        The share of correlated noise that is white; by default 0.01 for the Gaussian kernel, else 0.
    noise_variance : float, optional
        A known variance for all signals, in place of an estimate for each.
    sparsity : "bic" or int
        The most atoms in one signal, d, or "bic" to raise d until a BIC-type penalised marginal likelihood
        stops improving.
    min_sparsity : int
        The lowest d that BIC tries.
    max_sparsity : int
        The highest d that BIC tries. Stopping there gives a warning.
    positive_code : bool
        Keep coefficients non-negative.
    fit_intercept : bool
        Give each signal its own intercept. Atoms then have mean zero.
    search : {"per_signal", "shared"}
        Let each signal extend its own best supports, in time linear in n, or score all signals against
        the paper's shared candidate set, which suits only small problems.
    beam_width : int
        How many supports of each size the search extends for a signal. More are slower and more exact.
    rejection_threshold : float
        Rejection control drops supports at random if their probability is below a threshold. The threshold
        starts at this value, and halves with each iteration. 0 gives plain EM.
    stability : bool or int
        Measure each atom's stability, from this many random splits of the signals into halves; True is 4.
        A split costs one or two more fits.
    n_init : int
        The number of starts. The first is from principal components, the others from random signals.
    dict_init : array of shape (K, m), optional
        Atoms for the first start.
    fixed_atoms : array of shape (F, m), optional
        Known atoms of the additive family. Scaled to unit norm, they are the first F of `components_`, in
        this order. The other K - F atoms are learned.
    max_iter : int
        The most iterations in one run of EM.
    tol : float
        EM stops when an iteration gains less than this per entry of X.
    sample_size : int, optional
        The starts and the values of d are compared on a sample of at most this many signals, by default
        max(5000, 50 K). The last run of EM uses all signals.
    block_size : int, optional
        The number of signals that a thread takes at a time. It changes the result only by rounding.
    n_jobs : int, optional
        The number of threads; by default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once work has taken two seconds.
    random_state : int, RandomState or Generator, optional
        An integer gives the same result each time.

    Attributes
    ----------
    components_ : ndarray of shape (K, m)
        The atoms, with unit norm, in decreasing order of their summed squared coefficients. An atom's sign
        makes its mean coefficient positive or, if that mean is near zero, its largest entry.
    n_components_ : int
        The K in use.
    correlation_ : str or None
        The kernel in use.
    selection_ : dict or None
        With ``n_components="auto"``, the curve: arrays "n_components", "score" (the held-out log-likelihood
        per signal, less the best) and its "standard_error". `mscapps.pl.selection` draws it.
    correlation_test_ : dict or None
        With ``correlation="auto"``, the fields of `test_correlation`, and the "gains" in log-likelihood per
        signal of the kernels that were tried.
    stability_ : ndarray of shape (K,) or None
        With `stability`, how well each atom is found again, from 0 to 1. `mscapps.pl.stability` draws it.
    stable_ : ndarray of shape (K,) or None
        Whether each atom's stability is at least 0.7.
    n_levels_ : ndarray of shape (m,) or None
        The categorical family's number of levels at each position.
    sparsity_ : int
        The d in use.
    bic_ : ndarray
        The criterion at d = 1, 2, ... It is infinite below `min_sparsity` or a fixed `sparsity`. A d that
        is clearly worse than the best is not fitted to convergence.
    converged_ : bool
        Whether the last run of EM met `tol`.
    n_iter_ : int
        The number of iterations in the last run of EM.
    log_likelihood_trace_ : ndarray
        The log-likelihood at each of those iterations.
    objective_trace_ : ndarray
        The log-likelihood plus the log priors, which is what EM maximises.
    size_probabilities_ : ndarray of shape (d + 1,)
        The total mixing weight π of the supports with 0, 1, ..., d atoms.
    atom_penalty_ : ndarray of shape (K,)
        The weight that smooths each atom over the graph or, without one, shrinks it to the mean atom.
    noise_variance_ : ndarray of shape (n,) or None
        Each training signal's variance, if the family is Gaussian.
    dispersion_ : ndarray of shape (n,) or None
        Each training signal's φ in the variance μ + φμ², if the family is negative binomial.
    omega_ : float, ndarray of shape (n,) or None
        ω, in the units of `coords`. For AR(1) it is infinite if they are so small that it overflows.
    effects_ : ndarray of shape (n, p)
        Each training signal's intercept, if fitted, then its coefficients on the covariates.
    n_features_in_ : int
        The number of columns of X, m.
    feature_names_in_ : ndarray of shape (m,)
        Their names, if X was a table whose columns are all named by text.

    Examples
    --------
    >>> import mscapps as msc
    >>> data = msc.datasets.make_gaussian(300, n_components=5, snr=100, random_state=0)
    >>> model = msc.MSC(5, correlation="exponential", random_state=0).fit(data.X, coords=data.coords)
    >>> model.sparsity_, model.transform(data.X).shape
    (2, (300, 5))
    """

    components_: np.ndarray
    n_components_: int
    selection_: dict[str, np.ndarray] | None
    correlation_: str | None
    correlation_test_: dict[str, Any] | None
    stability_: np.ndarray | None
    stable_: np.ndarray | None
    sparsity_: int
    bic_: np.ndarray
    converged_: bool
    n_features_in_: int
    objective_trace_: np.ndarray
    atom_penalty_: np.ndarray
    _record: FitRecord | None = None
    _settings: dict[str, Any]
    _arrays: dict[str, np.ndarray]

    def __init__(
        self,
        n_components: int | str = 10,
        *,
        max_components: int = MAX_COMPONENTS,
        family: str = "gaussian",
        n_levels: Any = None,
        correlation: str | None = None,
        omega: str | float = "shared",
        nugget: float | None = None,
        noise_variance: float | None = None,
        sparsity: str | int = "bic",
        min_sparsity: int = 1,
        max_sparsity: int = MAX_SPARSITY,
        positive_code: bool = False,
        fit_intercept: bool = False,
        search: str = "per_signal",
        beam_width: int = 4,
        rejection_threshold: float = 0.9,
        stability: bool | int = False,
        n_init: int = 1,
        dict_init: Any = None,
        fixed_atoms: Any = None,
        max_iter: int = 200,
        tol: float = 1e-5,
        sample_size: int | None = None,
        block_size: int | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.max_components = max_components
        self.family = family
        self.n_levels = n_levels
        self.correlation = correlation
        self.omega = omega
        self.nugget = nugget
        self.noise_variance = noise_variance
        self.sparsity = sparsity
        self.min_sparsity = min_sparsity
        self.max_sparsity = max_sparsity
        self.positive_code = positive_code
        self.fit_intercept = fit_intercept
        self.search = search
        self.beam_width = beam_width
        self.rejection_threshold = rejection_threshold
        self.stability = stability
        self.n_init = n_init
        self.dict_init = dict_init
        self.fixed_atoms = fixed_atoms
        self.max_iter = max_iter
        self.tol = tol
        self.sample_size = sample_size
        self.block_size = block_size
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        coords: Any = None,
        segments: Any = None,
        covariates: Any = None,
        graph: Any = None,
        offset: Any = None,
        trials: Any = None,
        missing: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Self:
        """Learn the atoms. A fit that fails or is interrupted leaves the estimator as it was.

        Parameters
        ----------
        X : array, sparse matrix or Dask array of shape (n, m)
            One signal per row. float32 is kept; anything else is computed in float64.
        y : ignored
            Present for scikit-learn's pipelines.
        coords : array of shape (m,) or (m, p), optional
            Where the positions lie, for `correlation`; by default at 0, 1, ..., m - 1.
        segments : array of shape (m,), optional
            Labels such as runs. Noise is not correlated between positions with different labels.
        covariates : array of shape (m,) or (m, p), optional
            Regressors on which each signal gets its own coefficients. Atoms are orthogonal to them.
        graph : array or sparse matrix of shape (m, m), optional
            Edge weights between neighbouring positions, over which the atoms are smoothed. The
            strength is estimated for each atom.
        offset : float or array that broadcasts against X, optional
            Added to the linear predictor; for counts, the log of the exposure. For the additive family, it
            is the expected number of background counts.
        trials : float or array that broadcasts against X, optional
            The binomial family's number of trials; 1 by default.
        missing : boolean array of shape (n, m) or (m,), optional
            True where an entry is unobserved, as in the mask of a masked array, which is honoured too.
            Those entries may hold anything, NaN included. Not with `correlation`.
        checkpoint : path-like, optional
            A folder in which to record progress. The same call then resumes a fit that was stopped, and
            reaches the same answer.

        Returns
        -------
        MSC
            This estimator, fitted.
        """
        # scikit-learn records the features on a temporary estimator, so that a failed fit changes nothing.
        seen = type(self)()
        x = seen._as_matrix(X, reset=True)
        problem = engine.Problem.of(
            engine.Settings.from_params(self.get_params(deep=False)), x, coords=coords, segments=segments,
            covariates=covariates, graph=graph, offset=offset, trials=trials,
            missing=unobserved(X, missing, x.shape),
        )  # fmt: skip
        fitted = engine.fit(problem, engine.Climb(), CheckpointFolder.at(checkpoint))
        self._keep(fitted, getattr(seen, "feature_names_in_", None))
        self.n_features_in_ = seen.n_features_in_
        fitted.warn_of_limits()
        return self

    def transform(self, X: Any, *, offset: Any = None, trials: Any = None, missing: Any = None) -> np.ndarray:
        """Code signals: maximum-likelihood coefficients on each one's most probable support.

        These are the `codes` of `encode`, found more quickly. With Gaussian noise, the longer search of
        `encode` can prefer another support for a few percent of the signals. Use `transform` for the codes
        alone, and `encode` when you also need their probabilities or errors; do not mix the two.

        Parameters
        ----------
        X : array, sparse matrix or Dask array of shape (n, m)
            Signals on the positions of the fit.
        offset, trials : optional
            As in `fit`. Those of the fit are used again unless they differed between signals.
        missing : optional
            As in `fit`, whether or not the fit had missing entries.

        Returns
        -------
        ndarray of shape (n, K)
            At most `sparsity_` entries of a row are not zero. A Dask array gives a lazy Dask array, whose
            values are checked when it is computed.
        """
        fitted = self._as_fitted()
        x = self._as_matrix(X)
        if is_dask(x):
            return _lazy_codes(fitted, x, offset, trials, missing)
        return fitted.codes(fitted.read(x, offset, trials, unobserved(X, missing, x.shape)))

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> np.ndarray:
        """Call `fit`, then `transform` on the same signals.

        Parameters
        ----------
        X, y, **fit_params
            As in `fit`.

        Returns
        -------
        ndarray of shape (n, K)
            The codes.
        """
        self.fit(X, y, **fit_params)
        return self.transform(X, **{name: fit_params.get(name) for name in ("offset", "trials", "missing")})

    def encode(
        self, X: Any, *, offset: Any = None, trials: Any = None, missing: Any = None, n_supports: int = 5
    ) -> Encoding:
        """Code signals, and give each one's likely supports with their probabilities and its noise.

        Parameters
        ----------
        X, offset, trials, missing
            As in `transform`.
        n_supports : int
            How many supports to list for each signal.

        Returns
        -------
        Encoding
            Has `codes`, `mean_codes`, `atom_probabilities`, `supports`, `probabilities`, `coefficients`,
            `standard_errors`, `log_likelihood`, `effects`, `noise_variance`, `omega` and `dispersion`.
        """
        check_arguments({"n_supports": n_supports}, n_supports=[COUNT])
        fitted = self._as_fitted()
        x = self._as_matrix(X)
        return fitted.encode(fitted.read(x, offset, trials, unobserved(X, missing, x.shape)), n_supports)

    def score_samples(
        self, X: Any, *, offset: Any = None, trials: Any = None, missing: Any = None
    ) -> np.ndarray:
        """Compute each signal's log-likelihood, with its support and coefficients integrated out.

        Its own noise parameters and covariate effects are fitted to it.

        Parameters
        ----------
        X, offset, trials, missing
            As in `transform`.

        Returns
        -------
        ndarray of shape (n,)
            The log-likelihoods.
        """
        fitted = self._as_fitted()
        x = self._as_matrix(X)
        return fitted.log_likelihood(fitted.read(x, offset, trials, unobserved(X, missing, x.shape)))

    def score(
        self, X: Any, y: Any = None, *, offset: Any = None, trials: Any = None, missing: Any = None
    ) -> float:
        """Compute the mean of `score_samples`.

        Parameters
        ----------
        X, offset, trials, missing
            As in `transform`.
        y : ignored
            Present for scikit-learn's pipelines.

        Returns
        -------
        float
            The log-likelihood per signal; higher is better.
        """
        return float(self.score_samples(X, offset=offset, trials=trials, missing=missing).mean())

    def inverse_transform(
        self, X: Any, *, effects: Any = None, offset: Any = None, trials: Any = None
    ) -> np.ndarray:
        """Compute the expected signals for given codes, on the scale of the data.

        Parameters
        ----------
        X : array of shape (n, K)
            Codes.
        effects : array of shape (n, p), optional
            Intercepts and covariate effects, from `encode`. Without them those terms are left at zero.
        offset, trials : optional
            As in `transform`.

        Returns
        -------
        ndarray of shape (n, m)
            If the family is categorical, the columns are those of the atoms, and hold probabilities.
        """
        fitted = self._as_fitted()
        model = fitted.model
        design = fitted.positions.design
        codes = numeric(X, "X", np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)
        if codes.ndim != 2 or codes.shape[1] != len(model.atoms):
            raise InputError(
                f"X has shape {codes.shape}; give codes with {len(model.atoms)} columns, as transform does."
            )
        linear = codes @ model.atoms.astype(codes.dtype)
        if effects is not None:
            effects = numeric(effects, "effects")
            if effects.shape != (shape := (len(codes), len(design))):
                raise InputError(f"effects has shape {effects.shape}, not {shape}. Take it from encode.")
            linear += effects @ design
        offset, trials = check_known(
            fitted.settings.family, *fitted.offset_and_trials(offset, trials), linear
        )
        return model.family.mean(linear if offset is None else linear + offset, trials)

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
        fitted = self._as_fitted()
        x = self._as_matrix(X)
        if is_dask(x):
            raise InputError("impute returns all of X in memory. Call X.compute(), in batches if need be.")
        if missing is None and not is_masked(X):
            raise InputError("Say which entries to fill in, for example with missing=np.isnan(X).")
        mask = unobserved(X, missing, x.shape)
        if sparse.issparse(x):
            x = x.toarray()
        signals, _, layout = read_signals(fitted.settings, x, *fitted.offset_and_trials(offset, trials), mask)
        found = fitted.predict(signals)["coefficients"]
        codes, effects = np.hsplit(found, [len(fitted.atoms)])
        expected = self.inverse_transform(codes, effects=effects, offset=offset, trials=trials)
        return np.where(False if mask is None else mask, layout.entries(expected), x).astype(x.dtype)

    def score_held_out(
        self, X: Any, held_out: Any, *, missing: Any = None, offset: Any = None, trials: Any = None
    ) -> float:
        """Compute the mean log-likelihood of held-out entries, predicted from the rest of their signals.

        To compare settings on data that the model has not seen, fit with ``missing=held_out`` first.

        Parameters
        ----------
        X, missing, offset, trials
            As in `transform`. Entries that are `missing` are neither used nor scored.
        held_out : boolean array of shape (n, m) or (m,)
            True at the entries to score.

        Returns
        -------
        float
            The log-likelihood per held-out entry, at each signal's posterior mean codes; higher is better.
        """
        fitted = self._as_fitted()
        x = self._as_matrix(X)
        mask = unobserved(X, missing, x.shape)
        held = check_missing(held_out, x.shape, "held_out")
        unscored = None if held is None else either(~held, mask)
        if unscored is None or unscored.all():
            raise InputError("held_out marks no observed entry. Set it to True at the entries to score.")
        predicted = fitted.predict(fitted.read(x, offset, trials, either(held, mask)))
        with start_workers(self.n_jobs, self.block_size) as workers:
            scores = log_density(fitted.model, fitted.read(x, offset, trials, unscored), predicted, workers)
        return float(scores.sum() / np.count_nonzero(~np.broadcast_to(unscored, x.shape)))

    def test_correlation(self, X: Any, *, offset: Any = None) -> CorrelationTest:
        """Test whether Gaussian noise is white, or positively correlated between nearby positions.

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
        fitted = self._as_fitted()
        model = fitted.model
        if "correlation" not in model.family.takes:
            family = fitted.settings.family
            raise InputError(f"Only family='gaussian' can have correlated noise, and this is {family!r}.")
        x = self._as_matrix(X)
        if unobserved(X, None, x.shape) is not None:
            raise InputError("The test needs whole signals. Leave out those that have masked entries.")
        signals = fitted.read(x, offset, None, None)
        with start_workers(self.n_jobs, self.block_size) as workers:
            return residual_test(model, signals, fitted.positions, workers)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, whole or not at all; `mscapps.load` opens it.

        Parameters
        ----------
        path : path-like
            The file to write, under exactly this name. One that exists is replaced.
        """
        contents = self._as_fitted().stored()
        if hasattr(self, "feature_names_in_"):
            contents["fitted"]["feature_names_in_"] = self.feature_names_in_
        write_archive(path, "MSC", contents)

    def _keep(self, fitted: Fitted, feature_names: np.ndarray | None) -> None:
        """Copy a fitted value into the estimator's attributes."""
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(fitted.attributes())
        if feature_names is not None:
            self.feature_names_in_ = feature_names.astype(object)
        self._settings = fitted.settings.as_params()
        self._arrays = dict(fitted.arrays)
        self._record = fitted.record

    def _as_fitted(self) -> Fitted:
        """Build the engine's value from the attributes, so that a user's changes to them take effect."""
        check_is_fitted(self, "components_")
        contents = {"params": self.get_params(deep=False), "fitted": vars(self), "settings": self._settings}
        return Fitted.restored(
            contents | {"arrays": self._arrays, "record": self._record and self._record.stored()}
        )

    def _as_matrix(self, X: Any, reset: bool = False) -> Any:
        if is_dask(X):
            return validate_data(self, as_float_chunks(X), reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32], ensure_all_finite=False
        )

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.positive_only = self.family in list(FAMILIES) and not FAMILIES[self.family].signed
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        """Build a fitted estimator from the contents of a saved model."""
        model = cls(**contents["params"])
        model._keep(Fitted.restored(contents), contents["fitted"].get("feature_names_in_"))
        return model


def _lazy_codes(fitted: Fitted, x: Any, offset: Any, trials: Any, missing: Any) -> Any:
    """Code a Dask array lazily. Its values are checked chunk by chunk, as they are computed."""
    model, settings = fitted.model, fitted.settings

    def code_part(part: Block) -> np.ndarray:
        mask = unobserved(part.x, None if part.observed is None else ~part.observed, part.x.shape)
        values = part.x.data if is_masked(part.x) else part.x
        signals = read_signals(settings, values, part.offset, part.trials, mask)[0]
        return codes_of(allowing_gaps(model, signals), signals, Workers())

    rows = as_rows(x, keep_masks=True)
    mask = check_missing(missing, x.shape)
    like = np.broadcast_to(x.dtype.type(0), (len(x), model.atoms.shape[1]))
    known = check_known(settings.family, *fitted.offset_and_trials(offset, trials), like)
    signals = Block(rows, np.arange(len(x)), *known, None if mask is None else ~mask)
    return rows.deferred(code_part, signals, len(model.atoms))
