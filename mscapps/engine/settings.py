"""Check the estimator's parameters, and build from them the model that a fit starts with."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from mscapps.engine.atoms import normalise, outside
from mscapps.engine.families import FAMILIES
from mscapps.engine.families.base import Settings
from mscapps.engine.families.correlation import KERNEL_POWERS
from mscapps.engine.families.reduced import ReducedGaussian
from mscapps.engine.model import Model
from mscapps.engine.positions import Positions, laplacian_of, numeric
from mscapps.engine.priors import AtomPrior, CodePrior, ShrinkToMean, SmoothOnGraph
from mscapps.engine.supports.search import PerSignalSearch, Search, SharedSearch
from mscapps.messages import InputError

# The defaults of these limits yield to a fixed value above them.
MAX_COMPONENTS, MAX_SPARSITY = 64, 10

COUNT = ("a positive integer", lambda v: isinstance(v, Integral) and int(v) >= 1)
POSITIVE = ("a positive number", lambda v: isinstance(v, Real) and 0 < float(v) < np.inf)
NOT_NEGATIVE = ("a number of 0 or more", lambda v: isinstance(v, Real) and 0 <= float(v) < np.inf)
_FRACTION = ("a number from 0 to below 1", lambda v: isinstance(v, Real) and 0 <= float(v) < 1)
WHOLE = ("a whole number of 0 or more", lambda v: isinstance(v, Integral) and int(v) >= 0)
SEED = ("a whole number from 0 to below 2**32", lambda v: isinstance(v, Integral) and 0 <= int(v) < 2**32)
GENERATOR = (
    "a NumPy generator",
    lambda v: v is np.random or isinstance(v, np.random.Generator | np.random.RandomState),
)
FLAG = [True, False, None]
_ALLOWED: dict[str, list[Any]] = {
    "n_components": [COUNT, "auto"],
    "max_components": [COUNT],
    "correlation": [None, *KERNEL_POWERS, "auto"],
    "omega": ["shared", "per_signal", POSITIVE],
    "nugget": [None, _FRACTION],
    "noise_variance": [None, POSITIVE],
    "sparsity": ["bic", COUNT],
    "min_sparsity": [COUNT],
    "max_sparsity": [COUNT],
    "positive_code": [True, False],
    "fit_intercept": [True, False],
    "search": ["per_signal", "shared"],
    "beam_width": [COUNT],
    "rejection_threshold": [("a number from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1)],
    "stability": [True, False, COUNT],
    "n_init": [COUNT],
    "max_iter": [COUNT],
    "tol": [NOT_NEGATIVE],
    "sample_size": [None, COUNT],
    "block_size": [None, COUNT],
    "n_jobs": [None, ("an integer other than 0", lambda v: isinstance(v, Integral) and v != 0)],
    "progress": [True, False],
    "random_state": [None, SEED, GENERATOR],
}


def check_arguments(given: dict[str, Any], **allowed: list[Any]) -> dict[str, Any]:
    """Check each value against its `allowed` options, or else those of `MSC`'s parameter of that name.

    An option is a constant, or a description and a test. Returns the values with NumPy's scalars as Python's,
    which neither overflow nor fail to be stored.
    """
    for name, options in (_ALLOWED | allowed).items():
        if name in given and not _allows(options, given[name]):
            wanted = " or ".join(
                option[0] if isinstance(option, tuple) else repr(option) for option in options
            )
            raise InputError(f"{name} must be {wanted}, not {given[name]!r}.")
    return {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}


def counts_per_axis(*lengths: int) -> tuple[str, Any]:
    """The option of a shape: any sequence of positive integers that has one of these lengths."""

    def test(value: Any) -> bool:
        ordered = isinstance(value, Sequence) or getattr(value, "ndim", 0) == 1
        return ordered and len(value) in lengths and all(_allows([COUNT], entry) for entry in value)

    return f"a sequence of {' or '.join(map(str, lengths))} positive integers", test


def check_settings(settings: Settings) -> Settings:
    """Returns them as `check_arguments` does."""
    settings = check_arguments(settings, family=list(FAMILIES))
    for name in ("n_levels", "correlation", "noise_variance"):
        check_taken(settings["family"], name, settings[name])
    _check_limits(settings)
    if settings["n_components"] == "auto" and settings["dict_init"] is not None:
        raise InputError(
            "dict_init fixes the number of atoms. Leave it out, or give n_components as a number."
        )
    _check_noise(settings)
    return settings


def _check_noise(settings: Settings) -> None:
    estimated_omega = isinstance(settings["omega"], str)
    if settings["correlation"] == "auto" and not (estimated_omega and settings["noise_variance"] is None):
        raise InputError("A known omega or noise_variance needs a known kernel. Name one as correlation.")
    if settings["correlation"] is None:
        if settings["omega"] != "shared" or settings["nugget"] is not None:
            raise InputError(
                "omega and nugget describe correlated noise. Set correlation too, or leave them out."
            )
    elif settings["noise_variance"] is not None and estimated_omega:
        raise InputError(
            "A known noise_variance needs a known omega. Give omega as a number, or estimate both."
        )
    elif settings["correlation"] == "ar1" and not estimated_omega and settings["omega"] <= 1:
        raise InputError("With correlation='ar1', omega is 1/ρ and must exceed 1. For ρ = 0.5 pass omega=2.")


def check_taken(family: str, name: str, value: Any) -> None:
    """Refuse an argument that only other families take."""
    if value is not None and name not in FAMILIES[family].takes:
        takers = " or ".join(repr(other) for other, kind in FAMILIES.items() if name in kind.takes)
        raise InputError(
            f"{name} is for family={takers}, not {family!r}. Set {name}=None, or change the family."
        )


def _check_limits(settings: Settings) -> None:
    """A limit that the user has set is never passed over."""
    n_atoms = "max_components" if settings["n_components"] == "auto" else "n_components"
    highest = "max_sparsity" if settings["sparsity"] == "bic" else "sparsity"
    pairs = [("min_sparsity", highest), ("min_sparsity", n_atoms), ("sparsity", n_atoms)]
    if settings["max_sparsity"] != MAX_SPARSITY:
        pairs.append(("sparsity", "max_sparsity"))
    if settings["max_components"] != MAX_COMPONENTS:
        pairs.append(("n_components", "max_components"))
    for low, high in pairs:
        if not isinstance(settings[low], str) and settings[low] > settings[high]:
            raise InputError(f"{low}={settings[low]} is more than {high}={settings[high]}. Lower {low}.")


def _allows(options: Sequence[Any], value: Any) -> bool:
    tests = [option[1] for option in options if isinstance(option, tuple)]
    if not isinstance(value, bool | np.bool_) and any(test(value) for test in tests):
        return True
    # By equality, so that 0 and 1 pass for False and True.
    return isinstance(value, str | Integral | np.bool_ | None) and any(
        value == option for option in options if not isinstance(option, tuple)
    )


def omega_from_rate(correlation: str, rate: np.ndarray) -> np.ndarray:
    """The paper writes AR(1) as ω**-Δ, and the other kernels with the rate itself."""
    with np.errstate(over="ignore"):
        return np.exp(rate) if correlation == "ar1" else rate


def build_initial_model(settings: Settings, positions: Positions, graph: Any = None) -> Model:
    """The model at sparsity 1, with atoms of zero unless `dict_init` gives them."""
    n_atoms, n_positions = settings["n_components"], len(positions.coords)
    family = FAMILIES[settings["family"]].build(settings, positions)
    atoms = np.zeros((n_atoms, n_positions))
    if positions.n_discarded:
        family = ReducedGaussian.like(family, positions.n_discarded)
    if settings.get("dict_init") is not None:
        atoms = _given_atoms(settings["dict_init"], atoms.shape, family.covariates.basis)
    atom_prior: AtomPrior = ShrinkToMean(np.zeros(n_atoms), np.zeros(n_atoms))
    if graph is not None:
        atom_prior = SmoothOnGraph(np.zeros(n_atoms), np.zeros(n_atoms), laplacian_of(graph))
    search: Search = PerSignalSearch.uniform(n_atoms, 1, settings["beam_width"])
    if settings["search"] == "shared":
        search = SharedSearch.singletons(n_atoms)
    code_prior = CodePrior.broad(n_atoms, 1.0, bool(settings["positive_code"]))
    return Model(atoms, family, search, code_prior, atom_prior)


def _given_atoms(dict_init: Any, shape: tuple[int, ...], covariate_basis: np.ndarray) -> np.ndarray:
    atoms = numeric(dict_init, "dict_init")
    if atoms.shape != shape:
        raise InputError(f"dict_init has shape {atoms.shape}; give one row per atom: {shape}.")
    remainder = outside(atoms, covariate_basis)
    if (np.linalg.norm(remainder, axis=1) <= 1e-9 * np.linalg.norm(atoms, axis=1)).any():
        raise InputError("dict_init has an atom that is zero or that the covariates explain. Replace it.")
    return normalise(atoms, covariate_basis)
