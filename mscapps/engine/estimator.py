"""The scikit-learn face of the engine."""

import os
import warnings
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data
from tqdm import tqdm

from mscapps.engine import snapshot
from mscapps.engine.blocks import Block, RemoteRows, Workers, is_dask, start_workers
from mscapps.engine.calibration import Calibration, calibrate
from mscapps.engine.choosing import check_problem, solve, warn_if_capped
from mscapps.engine.em import Model
from mscapps.engine.encoding import Encoding, encoder
from mscapps.engine.families.base import State
from mscapps.engine.inputs import (
    Positions,
    as_float_chunks,
    check_per_entry,
    numeric,
)
from mscapps.engine.journal import Store
from mscapps.engine.memory import require_room_to_code
from mscapps.engine.missing import allowing_gaps, unobserved
from mscapps.engine.path import Path
from mscapps.engine.posterior import scatter
from mscapps.engine.problem import Problem, read_signals
from mscapps.engine.quick_codes import codes_of
from mscapps.engine.running import running_em
from mscapps.engine.settings import build_template, check_settings, highest_level, omega_from_rate


class SparseCodingEstimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """`mscapps.MSC` without files; the parameters and attributes are documented there."""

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
    objective_trace_: np.ndarray
    atom_penalty_: np.ndarray
    _settings: dict[str, Any]
    _arrays: dict[str, np.ndarray]

    def __init__(
        self,
        n_components: int | str = 10,
        *,
        max_components: int = 64,
        family: str = "gaussian",
        n_levels: Any = None,
        correlation: str | None = None,
        omega: str | float = "shared",
        nugget: float | None = None,
        noise_variance: float | None = None,
        sparsity: str | int = "bic",
        min_sparsity: int = 1,
        max_sparsity: int = 10,
        positive_code: bool = False,
        fit_intercept: bool = False,
        search: str = "per_signal",
        beam_width: int = 4,
        rejection_threshold: float = 0.9,
        stability: bool | int = False,
        n_init: int = 1,
        dict_init: Any = None,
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
            Added to the linear predictor; for counts, the log of the exposure.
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
        self
        """
        settings = self.get_params(deep=False)
        check_settings(settings)
        # Feature names and counts are noted on a stand-in, and kept only if the fit succeeds.
        seen = type(self)()
        x = seen._as_matrix(X, reset=True)
        problem = Problem.of(
            settings,
            x,
            {"coords": coords, "segments": segments, "covariates": covariates, "graph": graph},
            {"offset": offset, "trials": trials, "missing": unobserved(X, missing, x.shape)},
        )
        check_problem(problem)

        known = {name: values.T for name, values in asdict(problem.positions).items()} | {"graph": graph}
        with running_em(problem.settings, problem.signals, known, self._store(checkpoint)) as em:
            problem, path, findings = solve(problem, em)
            fitted = self._fitted_attributes(path, problem, em.workers) | findings
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            {name: value for name, value in vars(seen).items() if name.endswith("_")}, **fitted
        )

        warn_if_capped(self.selection_, self.n_components_)
        highest = highest_level(self.n_components_, problem.n_observations)
        if self.sparsity == "bic" and self.max_sparsity == self.sparsity_ < highest:
            warnings.warn(
                f"BIC was still falling at max_sparsity={self.max_sparsity}. Raise max_sparsity, or set "
                "correlation if the noise is correlated, since that also makes BIC ask for more atoms.",
                ConvergenceWarning,
                stacklevel=2,
            )
        if not self.converged_:
            message = f"EM did not converge in max_iter={self.max_iter} iterations. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _store(self, checkpoint: Any) -> Store | None:
        """The engine has no files, so here a checkpoint is a `Store`; `MSC` makes one of a path."""
        return checkpoint

    def _fitted_attributes(self, path: Path, problem: Problem, workers: Workers) -> dict[str, Any]:
        fit, signals = path.fit, path.fit.signals
        family, n_atoms = fit.model.family, len(fit.model.atoms)
        scorer = family.bind(fit.model.atoms, signals.x.dtype)

        def describe(tile: Block) -> State:
            codes = scatter(tile.state["support"], tile.state["code"], n_atoms)
            return scorer.describe(tile, codes * family.code_unit(tile.state)[:, None])

        own = _with_omega(workers.stack(describe, signals), problem.settings["correlation"])
        if "omega" in own and self.omega != "per_signal":
            own["omega"] = float(own["omega"][0]) if self.omega == "shared" else self.omega  # type: ignore[assignment]
        model = snapshot.in_standard_form(fit)
        arrays = snapshot.to_arrays(model) | asdict(problem.positions)
        arrays |= calibrate(fit, problem.plan().top_level, workers).to_arrays()
        given = problem.given or signals
        for name, values in (("offset", given.offset), ("trials", given.trials)):
            if values is not None:
                # Per-signal values are not kept; an empty array notes that they must be given again.
                arrays[name] = values.copy() if len(values) == 1 else np.empty((0, 0))
        return {
            "components_": model.atoms.astype(signals.x.dtype),
            "sparsity_": model.search.level,
            "bic_": path.bic,
            "converged_": bool(fit.converged),
            "n_iter_": len(fit.objective),
            "objective_trace_": np.array(fit.objective),
            "log_likelihood_trace_": np.array(fit.log_likelihood),
            "size_probabilities_": model.search.size_probability,
            "atom_penalty_": model.atom_prior.weight,
            **{f"{name}_": own.get(name) for name in ("effects", "noise_variance", "omega", "dispersion")},
            "n_levels_": problem.settings["n_levels"],
            "_settings": problem.settings | {"dict_init": None, "random_state": None},
            "_arrays": arrays,
        }

    def transform(self, X: Any, *, offset: Any = None, trials: Any = None, missing: Any = None) -> np.ndarray:
        """Code signals: maximum-likelihood coefficients on each one's most probable support.

        These are the `codes` of `encode`, found more quickly; where supports nearly tie, they may differ.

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
            At most `sparsity_` entries of a row are not zero. A Dask array gives a lazy Dask array.
        """
        return self._encode(X, offset, trials, missing, None, codes_only=True)["codes"]

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> np.ndarray:
        """Call `fit` with these arguments, then `transform` on the same signals."""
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
        if not isinstance(n_supports, int | np.integer) or n_supports < 1:
            raise ValueError(f"n_supports must be a positive integer, not {n_supports!r}.")
        fields = self._encode(X, offset, trials, missing, n_supports)
        return Encoding(**_with_omega(fields, self._settings["correlation"]))

    def score_samples(
        self, X: Any, *, offset: Any = None, trials: Any = None, missing: Any = None
    ) -> np.ndarray:
        """Each signal's log-likelihood, with its support and coefficients integrated out.

        Its own noise parameters and covariate effects are fitted to it. Arguments are as in `transform`.
        """
        return self._encode(X, offset, trials, missing, None)["log_likelihood"]

    def score(
        self, X: Any, y: Any = None, *, offset: Any = None, trials: Any = None, missing: Any = None
    ) -> float:
        """The mean of `score_samples`; higher is better."""
        return float(self.score_samples(X, offset=offset, trials=trials, missing=missing).mean())

    def inverse_transform(
        self, X: Any, *, effects: Any = None, offset: Any = None, trials: Any = None
    ) -> np.ndarray:
        """The expected signals for given codes, on the scale of the data.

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
        """
        model, design = self._model(), self._arrays["design"]
        codes = numeric(X, "X", np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)
        if codes.ndim != 2 or codes.shape[1] != len(model.atoms):
            raise ValueError(
                f"X has shape {codes.shape}; give codes with {len(model.atoms)} columns, as transform does."
            )
        predictor = codes @ model.atoms.astype(codes.dtype)
        if effects is not None:
            effects = numeric(effects, "effects")
            if effects.shape != (len(codes), len(design)):
                raise ValueError(
                    f"effects has shape {effects.shape}, not {(len(codes), len(design))}. Take it from "
                    "encode."
                )
            predictor += effects @ design
        offset, trials = (
            check_per_entry(self._remembered(name, given), name, predictor.shape, codes.dtype)
            for name, given in (("offset", offset), ("trials", trials))
        )
        return model.family.mean(predictor if offset is None else predictor + offset, trials)

    def _positions(self) -> Positions:
        return Positions(self._arrays["coords"], self._arrays["segments"], self._arrays["design"])

    def _model(self) -> Model:
        check_is_fitted(self, "components_")
        template = build_template(self._settings, self._positions())
        return snapshot.from_arrays(template, self.components_, self._arrays, self._settings["beam_width"])

    def _remembered(self, name: str, given: Any) -> Any:
        kept = self._arrays.get(name)
        if given is None and kept is not None and not kept.size:
            raise ValueError(
                f"The model was fitted with {name} that differ between signals. Pass {name}= here too."
            )
        return kept if given is None else given

    def _signals(self, x: Any, offset: Any, trials: Any, missing: np.ndarray | None) -> Block:
        offset, trials = self._remembered("offset", offset), self._remembered("trials", trials)
        return read_signals(self._settings, x, offset, trials, missing)[0]

    def _encode(
        self, X: Any, offset: Any, trials: Any, missing: Any, n_supports: int | None, codes_only: bool = False
    ) -> State:
        model, x = self._model(), self._as_matrix(X, reset=False)
        signals = self._signals(x, offset, trials, unobserved(X, missing, x.shape))
        model = allowing_gaps(model, signals)
        if codes_only and isinstance(signals.x, RemoteRows):
            codes = signals.x.deferred(
                lambda part: codes_of(model, part, Workers()), signals, len(model.atoms)
            )
            return {"codes": codes}
        require_room_to_code(signals, len(model.atoms), 3 if n_supports else 1)
        with self._progress(len(signals)) as bar, start_workers(self.n_jobs, self.block_size) as workers:
            if codes_only:
                return {"codes": codes_of(model, signals, workers, bar.update)}
            encode = encoder(model, signals.x.dtype, n_supports, Calibration.from_arrays(self._arrays))
            return workers.stack(encode, signals, bar.update)

    def _progress(self, total: int) -> tqdm:
        return tqdm(
            desc="Coding", total=total, unit=" signals", delay=2, leave=False, disable=not self.progress
        )

    def _as_matrix(self, X: Any, reset: bool) -> Any:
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
        tags.input_tags.positive_only = self.family != "gaussian"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _with_omega(fields: State, correlation: str | None) -> State:
    if correlation is not None:
        fields["omega"] = omega_from_rate(correlation, fields.pop("rate"))
    return fields
