"""Record what a fit did. The methods paragraphs of reports are written from this, and not from settings."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from mscapps import __version__
from mscapps.engine.learn.strategies import Result
from mscapps.engine.problem import Problem
from mscapps.engine.select.stability import count_splits

# This is the only version that stored fits without a record.
UNRECORDED_VERSION = "0.1.0"


@dataclass(frozen=True)
class FitRecord:
    """A summary of how a model was fitted.

    The field names are keys in stored files, and docs/formats.md explains them. None means that a value is
    unknown, or that the step was not run.
    """

    version: str
    family: str
    n_components: int
    sparsity: int
    sparsities_tried: tuple[int, ...]
    sparsity_set_by: str
    criterion: str
    positive_code: bool
    intercept: bool
    correlation_chosen: bool
    omega_set_by: str
    n_iter: int
    converged: bool
    correlation: str | None = None
    seed: int | None = None
    n_signals: int | None = None
    n_positions: int | None = None
    n_compared: int | None = None
    n_starts: int | None = None
    given_start: bool | None = None
    n_splits: int | None = None
    n_refitted: int | None = None

    @classmethod
    def of(cls, problem: Problem, result: Result) -> "FitRecord":
        """Record the fit of a problem whose choices have been made."""
        asked, fit = problem.asked, result.fit
        n_signals = len(problem.signals)
        found = {
            "n_components": len(fit.model.atoms),
            "sparsity": fit.model.search.sparsity,
            "bic": result.bic,
            "objective": fit.objective,
            "converged": fit.converged,
            "correlation": problem.settings.correlation,
        }
        return cls(
            **_choices(asked.as_params(), found, problem.highest_sparsity),
            version=__version__,
            criterion="marginal",
            n_signals=n_signals,
            n_positions=fit.signals.x.shape[1],
            n_compared=min(n_signals, problem.sample_size),
            n_starts=asked.n_init,
            given_start=asked.dict_init is not None,
            n_splits=count_splits(problem) or None,
            n_refitted=min(n_signals // 2, problem.sample_size) if asked.stability else None,
        )

    @classmethod
    def recovered(cls, asked: Mapping[str, Any], found: Mapping[str, Any]) -> "FitRecord":
        """Reconstruct the record of a fit that was stored without one, from its settings and results."""
        return cls(**_choices(asked, found, np.inf), version=UNRECORDED_VERSION, criterion="bic")

    def stored(self) -> dict[str, Any]:
        """Return the record without None or tuples, which AnnData's files cannot hold."""
        entries = asdict(self) | {"sparsities_tried": list(self.sparsities_tried)}
        return {name: value for name, value in entries.items() if value is not None}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "FitRecord":
        """Rebuild a record from its `stored` form, in which values may have become NumPy arrays."""
        known = {f.name: np.asarray(stored[f.name]).tolist() for f in fields(cls) if f.name in stored}
        known["sparsities_tried"] = tuple(known["sparsities_tried"])
        return cls(**known)


def _choices(asked: Mapping[str, Any], found: Mapping[str, Any], highest_possible: float) -> dict[str, Any]:
    """Work out the fields that follow from the stored settings and results of any version."""
    sparsity = int(found["sparsity"])
    set_by = "user"
    tried = (np.flatnonzero(np.isfinite(found["bic"])) + 1).tolist()
    if asked["sparsity"] == "bic":
        tried = [d for d in tried if d >= asked.get("min_sparsity", 1)] or [sparsity]
        set_by = "criterion"
        if 1 < sparsity == tried[0]:
            set_by = "lowest"
        elif sparsity == tried[-1] < highest_possible:
            set_by = "highest"
    omega = asked.get("omega", "shared")
    seed = asked.get("random_state")
    return {
        "family": str(asked["family"]),
        "n_components": int(found["n_components"]),
        "sparsity": sparsity,
        "sparsities_tried": tuple(tried),
        "sparsity_set_by": set_by,
        "positive_code": bool(asked["positive_code"]),
        "intercept": bool(asked["fit_intercept"]),
        "correlation": found.get("correlation"),
        "correlation_chosen": asked.get("correlation") == "auto",
        "omega_set_by": omega if isinstance(omega, str) else "user",
        "n_iter": len(found["objective"]),
        "converged": bool(found["converged"]),
        "seed": int(seed) if isinstance(seed, Integral) else None,
    }
