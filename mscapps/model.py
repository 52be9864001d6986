"""The public estimator: the engine's, with saving added."""

import os
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from mscapps.engine.inference import InferringEstimator
from mscapps.io.archive import write_archive
from mscapps.io.checkpoints import CheckpointFolder


class MSC(InferringEstimator):
    """Model-based sparse coding: each signal is a few atoms plus noise of a stated kind.

    Parameters
    ----------
    n_components : int or "auto"
        The number of atoms, K. It may exceed the length of a signal. "auto" takes the fewest that predict
        held-out signals as well as any number does.
    max_components : int
        The most atoms that "auto" tries. Stopping there gives a warning.
    family : {"gaussian", "poisson", "negative_binomial", "binomial", "categorical"}
        The noise. Counts have a log link, or a logit link if binomial. Categorical entries are levels
        0, 1, 2, ..., and an atom has a column for each position and each level but 0: its log odds against 0.
    n_levels : int or array of shape (m,), optional
        The categorical family's number of levels at each position; by default as many as X reaches there.
    correlation : {None, "ar1", "exponential", "gaussian", "auto"}
        How Gaussian noise is correlated at distance Δ: not at all, ω**-Δ, exp(-ωΔ) or exp(-ωΔ²). "auto"
        tests for correlation, and if there is some takes the likelier of the last two.
    omega : {"shared", "per_signal"} or float
        Estimate one ω, estimate one for each signal, or fix it. For AR(1), ω is 1/ρ.
    nugget : float, optional
        The share of correlated noise that is white; by default 0.01 for the Gaussian kernel, else 0.
    noise_variance : float, optional
        A known variance for all signals, in place of an estimate for each.
    sparsity : "bic" or int
        The most atoms in one signal, d, or "bic" to raise d until the criterion stops falling.
    min_sparsity, max_sparsity : int
        The lowest and highest d that BIC tries. Stopping at the highest gives a warning.
    positive_code : bool
        Keep coefficients non-negative.
    fit_intercept : bool
        Give each signal its own intercept. Atoms then have mean zero.
    search : {"per_signal", "shared"}
        Let each signal extend its own best supports, in time linear in n, or score all signals against
        the paper's shared candidate set, which suits only small problems.
    beam_width : int
        How many supports of each size a signal extends. Wider is slower and more exact.
    rejection_threshold : float
        Where rejection control starts; 0 gives plain EM.
    stability : bool or int
        Measure each atom's stability, from this many random splits of the signals into halves; True is 4.
        A split costs one or two more fits.
    n_init : int
        The number of starts. The first is from principal components, the others from random signals.
    dict_init : array of shape (K, m), optional
        Atoms for the first start.
    max_iter : int
        The most iterations in one run of EM.
    tol : float
        EM stops when an iteration gains less than this per entry of X.
    sample_size : int, optional
        Starts, moves and BIC use at most this many signals, by default max(5000, 50 K). The last run of
        EM uses all.
    block_size : int, optional
        Signals per unit of work. It changes the result only by rounding.
    n_jobs : int, optional
        Threads; by default one per core. The result does not depend on it.
    progress : bool
        Show a progress bar once work has taken two seconds.
    random_state : int, RandomState or Generator, optional
        An integer gives the same result each time.

    Attributes
    ----------
    components_ : ndarray of shape (K, m)
        Atoms of unit norm, ordered by the signal they carry. One whose coefficients lean clearly one way
        points that way; otherwise its largest entry is positive.
    n_components_, correlation_ : int, str or None
        The K and the kernel in use.
    selection_ : dict or None
        With ``n_components="auto"``, the curve: arrays "n_components", "score" (the held-out log-likelihood
        per signal, less the best) and its "standard_error". `mscapps.pl.selection` draws it.
    correlation_test_ : dict or None
        With ``correlation="auto"``, the fields of `test_correlation`, and the "gains" in log-likelihood per
        signal of the kernels that were tried.
    stability_, stable_ : ndarray of shape (K,) or None
        With `stability`, how well each atom is found again, from 0 to 1, and whether that reaches 0.7.
        `mscapps.pl.stability` draws them.
    n_levels_ : ndarray of shape (m,) or None
        The categorical family's number of levels at each position.
    sparsity_ : int
        The d in use.
    bic_ : ndarray
        The criterion at d = 1, 2, ... It is infinite below `min_sparsity` or a fixed `sparsity`. A level
        that loses clearly is fitted only roughly.
    converged_ : bool
        Whether the last run of EM met `tol`.
    n_iter_ : int
        The iterations of that run.
    log_likelihood_trace_, objective_trace_ : ndarray of shape (n_iter_,)
        Its log-likelihood, and that plus the log priors, which is what EM maximises.
    size_probabilities_ : ndarray of shape (d + 1,)
        The total mixing weight π of the supports with 0, 1, ..., d atoms.
    atom_penalty_ : ndarray of shape (K,)
        The weight that smooths each atom over the graph or, without one, shrinks it to the mean atom.
    noise_variance_, dispersion_ : ndarray of shape (n,) or None
        For each training signal: the Gaussian variance, or φ in the negative binomial's μ + φμ².
    omega_ : float, ndarray of shape (n,) or None
        ω, in the units of `coords`.
    effects_ : ndarray of shape (n, p)
        Each training signal's intercept, if fitted, then its coefficients on the covariates.

    Examples
    --------
    >>> import mscapps as msc
    >>> data = msc.datasets.make_gaussian(300, n_components=5, snr=100, random_state=0)
    >>> model = msc.MSC(5, correlation="exponential", random_state=0).fit(data.X, coords=data.coords)
    >>> model.sparsity_, model.transform(data.X).shape
    (2, (300, 5))
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one file, whole or not at all; `mscapps.load` opens it.

        Parameters
        ----------
        path : path-like
            The file to write, under exactly this name. One that exists is replaced.
        """
        write_archive(path, "MSC", self._to_contents())

    def _store(self, checkpoint: Any) -> CheckpointFolder | None:
        return None if checkpoint is None else CheckpointFolder(checkpoint)

    def _to_contents(self) -> dict[str, Any]:
        check_is_fitted(self, "components_")
        params = self.get_params(deep=False)
        if not isinstance(self.random_state, Integral):
            params["random_state"] = None
        if self.dict_init is not None:
            params["dict_init"] = np.asarray(self.dict_init)
        fitted = {name: value for name, value in vars(self).items() if name.endswith("_")}
        return {"params": params, "fitted": fitted, "settings": self._settings, "arrays": self._arrays}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        model = cls(**contents["params"])
        model.__dict__.update(
            {name: value for name, value in contents["fitted"].items() if name.endswith("_")}
        )
        if "feature_names_in_" in vars(model):
            model.feature_names_in_ = contents["fitted"]["feature_names_in_"].astype(object)
        # Parameters that are newer than the file take their defaults.
        model._settings, model._arrays = cls().get_params() | contents["settings"], contents["arrays"]
        return model
