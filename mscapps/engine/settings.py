"""The settings of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

# While these limits are at their defaults, a fixed K or d above them is allowed.
MAX_COMPONENTS, MAX_SPARSITY = 64, 10


@dataclass(frozen=True, eq=False)
class Settings:
    """The parameters of `mscapps.MSC`, which documents them. Change them with `dataclasses.replace`.

    The field names are keys in saved models and checkpoints. `Problem.of` checks the values.
    """

    # This and `sparsity` are a number, or a word that asks the fit to choose one.
    n_components: Any = 10
    sparsity: Any = "bic"
    max_components: int = MAX_COMPONENTS
    min_sparsity: int = 1
    max_sparsity: int = MAX_SPARSITY
    family: str = "gaussian"
    n_levels: Any = None
    correlation: str | None = None
    omega: str | float = "shared"
    nugget: float | None = None
    noise_variance: float | None = None
    positive_code: bool = False
    fit_intercept: bool = False
    search: str = "per_signal"
    beam_width: int = 4
    rejection_threshold: float = 0.9
    stability: bool | int = False
    n_init: int = 1
    dict_init: Any = None
    fixed_atoms: Any = None
    max_iter: int = 200
    tol: float = 1e-5
    # Only domains set this: the least weight of the pooled noise variance, as a share of the observations.
    min_pooling: float | None = None
    sample_size: int | None = None
    block_size: int | None = None
    n_jobs: int | None = None
    progress: bool = True
    random_state: Any = None

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "Settings":
        """Take the entries that are settings. Those that are absent, as in an older file, get defaults."""
        return cls(**{field.name: params[field.name] for field in fields(cls) if field.name in params})

    def as_params(self) -> dict[str, Any]:
        """Return the settings by name, in alphabetical order as from scikit-learn's ``get_params``.

        The newer settings are left out unless they are set, so that other models keep the keys of 0.2.0.
        """
        params = dict(sorted(vars(self).items()))
        for name in ("fixed_atoms", "min_pooling"):
            if params[name] is None:
                del params[name]
        return params

    @property
    def n_fixed(self) -> int:
        """The number of atoms that are known, and not learned."""
        return 0 if self.fixed_atoms is None else len(self.fixed_atoms)

    @property
    def most_components(self) -> int:
        """The most atoms that the fit can have."""
        return self.max_components if self.n_components == "auto" else self.n_components

    @property
    def seed(self) -> int | None:
        """The random state if it is an integer, which is the only kind that can be stored."""
        return int(self.random_state) if isinstance(self.random_state, Integral) else None
