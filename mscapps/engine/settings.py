"""Check the estimator's parameters, and build from them the model that a fit starts with."""

from numbers import Real
from typing import Any

import numpy as np

from mscapps.arguments import COUNT, POSITIVE, check_arguments, numeric
from mscapps.engine.atoms import normalise, outside
from mscapps.engine.families import FAMILIES
from mscapps.engine.families.base import Settings
from mscapps.engine.families.correlation import KERNEL_POWERS
from mscapps.engine.families.reduced import ReducedGaussian
from mscapps.engine.model import Model
from mscapps.engine.positions import Positions, laplacian_of
from mscapps.engine.priors import AtomPrior, CodePrior, ShrinkToMean, SmoothOnGraph
from mscapps.engine.supports.search import PerSignalSearch, Search, SharedSearch
from mscapps.messages import InputError

# The defaults of these limits yield to a fixed value above them.
MAX_COMPONENTS, MAX_SPARSITY = 64, 10

_ALLOWED: dict[str, list[Any]] = {
    "correlation": [None, *KERNEL_POWERS, "auto"],
    "omega": ["shared", "per_signal", POSITIVE],
    "noise_variance": [None, POSITIVE],
    "min_sparsity": [COUNT],
    "fit_intercept": [True, False],
    "search": ["per_signal", "shared"],
    "beam_width": [COUNT],
    "rejection_threshold": [("a number from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1)],
    "block_size": [None, COUNT],
}


def check_settings(settings: Settings) -> Settings:
    """Returns them as `check_arguments` does."""
    settings = check_arguments(settings, family=list(FAMILIES), **_ALLOWED)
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
