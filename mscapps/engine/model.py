"""The parameters that all signals share, their standard form, and the arrays in which they are stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mscapps.arguments import numeric
from mscapps.compute.blocks import Block, Sums
from mscapps.engine.atoms import normalise, outside
from mscapps.engine.families import FAMILIES
from mscapps.engine.families.base import Family
from mscapps.engine.families.reduced import ReducedGaussian
from mscapps.engine.positions import Positions
from mscapps.engine.priors import AtomPrior, CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import scatter
from mscapps.engine.supports.search import PerSignalSearch, Search, SharedSearch
from mscapps.messages import InputError

# This maps stored keys to fields. A field may be renamed, but a key is part of the file formats.
_STORED = {
    "search": {
        "size_probability": "size_probability",
        "popularity": "popularity",
        "table": "table",
        "within_size": "within_size",
    },
    "code_prior": {"mean": "mean", "variance": "variance", "anchor": "anchor"},
    "atom_prior": {"weight": "weight", "uncertainty": "uncertainty"},
}


@dataclass(frozen=True)
class Model:
    """The parameters that all signals share: the atoms, the noise, π, and the priors on codes and atoms."""

    atoms: np.ndarray
    family: Family
    search: Search
    code_prior: CodePrior
    atom_prior: AtomPrior

    def penalty(self) -> float:
        """Return minus the log prior of the shared parameters, up to a constant."""
        return self.atom_prior.penalty(self.atoms) + self.code_prior.penalty() + self.search.penalty()

    @property
    def cells_per_signal(self) -> int:
        """The most entries of scratch space that scoring one signal can need."""
        return self.search.most_candidates * (self.search.sparsity + 2) ** 2 // 4

    def with_signs(self, signs: np.ndarray) -> "Model":
        """Multiply each atom, and so its coefficients, by 1 or -1."""
        prior = replace(self.code_prior, mean=self.code_prior.mean * signs)
        return replace(self, atoms=self.atoms * signs[:, None], code_prior=prior)

    def reordered(self, order: np.ndarray) -> "Model":
        """Return the model whose atom k is this one's atom ``order[k]``."""
        codes, atoms = self.code_prior, self.atom_prior
        return replace(
            self,
            atoms=self.atoms[order],
            search=self.search.relabelled(order),
            code_prior=replace(codes, mean=codes.mean[order], variance=codes.variance[order]),
            atom_prior=replace(atoms, weight=atoms.weight[order], uncertainty=atoms.uncertainty[order]),
        )

    def normalised(self) -> "Model":
        """Rescale the atoms to unit norm, from which they drift in a run, and the priors to match."""
        norm = np.linalg.norm(self.atoms, axis=1)
        return replace(
            self,
            atoms=self.atoms / norm[:, None],
            code_prior=self.code_prior.rescaled(norm),
            atom_prior=self.atom_prior.rescaled(norm),
        )


@dataclass(frozen=True)
class Fit:
    """A model with the signals' state, and the sums and traces of the EM run that led to it.

    `steps` are the mean squared moves of the atoms, in standard errors, if the run was a polish.
    """

    model: Model
    signals: Block
    sums: Sums = field(default_factory=dict)
    objective: tuple[float, ...] = ()
    log_likelihood: tuple[float, ...] = ()
    converged: bool = False
    steps: tuple[float, ...] = ()

    @property
    def codes(self) -> np.ndarray:
        """The n × K coefficients on each signal's present support, in the family's `code_unit`."""
        return scatter(self.signals.state["support"], self.signals.state["code"], len(self.model.atoms))


def initial_model(settings: Settings, positions: Positions, graph: Any = None) -> Model:
    """Build the model that a fit starts with: d is 1, and the atoms are the given ones or zero."""
    n_atoms, n_positions = settings.n_components, len(positions.coords)
    family = FAMILIES[settings.family].build(settings, positions)
    atoms = np.zeros((n_atoms, n_positions))
    if positions.n_discarded:
        family = ReducedGaussian.like(family, positions.n_discarded)
    atom_prior = family.atom_prior(settings, graph)
    if settings.dict_init is not None:
        atoms = atom_prior.allowed(_given_atoms(settings.dict_init, atoms.shape, family.covariates.basis))
    if settings.n_fixed:
        if (n_columns := settings.fixed_atoms.shape[1]) != n_positions:
            raise InputError(
                f"fixed_atoms has {n_columns} columns, but X has {n_positions}. Give one row per atom."
            )
        atoms[: settings.n_fixed] = normalise(settings.fixed_atoms, family.covariates.basis)
    search: Search = PerSignalSearch.uniform(n_atoms, 1, settings.beam_width)
    if settings.search == "shared":
        search = SharedSearch.singletons(n_atoms)
    code_prior = CodePrior.broad(n_atoms, 1.0, bool(settings.positive_code or family.positive_code))
    return Model(atoms, family, search, code_prior, atom_prior)


def _given_atoms(dict_init: Any, shape: tuple[int, ...], covariate_basis: np.ndarray) -> np.ndarray:
    """Check the user's first atoms, and normalise them."""
    atoms = numeric(dict_init, "dict_init")
    if atoms.shape != shape:
        raise InputError(f"dict_init has shape {atoms.shape}; give one row per atom: {shape}.")
    remainder = outside(atoms, covariate_basis)
    if (np.linalg.norm(remainder, axis=1) <= 1e-9 * np.linalg.norm(atoms, axis=1)).any():
        raise InputError("dict_init has an atom that is zero or that the covariates explain. Replace it.")
    return normalise(atoms, covariate_basis)


def with_unit_atoms(fit: Fit) -> Fit:
    """Rescale the atoms to unit norm, and the signals' codes to match."""
    signals = fit.signals.copy_state()
    signals.state["code"] *= np.linalg.norm(fit.model.atoms, axis=1)[signals.state["support"]]
    return Fit(fit.model.normalised(), signals)


def in_standard_form(fit: Fit) -> Model:
    """Return the model with atoms of unit norm and fixed sign, in decreasing order of Σᵢ E[aᵢₖ²]."""
    model = fit.model.normalised()
    return model.with_signs(_standard_signs(model)).reordered(_standard_order(fit))


def standardised(fit: Fit) -> Fit:
    """Put the model `in_standard_form`, and change the signals' state to match."""
    unit = with_unit_atoms(fit)
    unit.signals.state["code"] *= _standard_signs(unit.model)[unit.signals.state["support"]]
    return relabelled(unit, in_standard_form(fit), _standard_order(fit))


def _standard_signs(model: Model) -> np.ndarray:
    """Find signs that make each atom's mean coefficient positive or, if that is small, its largest entry."""
    atoms, prior = model.atoms, model.code_prior
    if prior.positive:
        return np.ones(len(atoms))
    largest = atoms[np.arange(len(atoms)), np.abs(atoms).argmax(axis=1)]
    has_clear_mean = np.abs(prior.mean) > 0.5 * np.sqrt(prior.variance)
    return np.sign(np.where(has_clear_mean, prior.mean, largest))


def _standard_order(fit: Fit) -> np.ndarray:
    strength = fit.sums["code_squared"] * np.sum(fit.model.atoms**2, axis=1)
    strength[: fit.model.atom_prior.n_fixed] = np.inf
    return np.argsort(-strength, kind="stable")


def relabelled(fit: Fit, model: Model, order: np.ndarray) -> Fit:
    """Move the signals to a `model` whose atom k was atom ``order[k]``, dropping any other atoms."""
    state = fit.signals.state
    # The last entry maps the padding to itself.
    new_label = np.full(len(fit.model.atoms) + 1, -1)
    new_label[order] = np.arange(len(order))
    support = new_label[state["support"]]
    places = np.argsort(np.where(support < 0, len(order), support), axis=1)[:, : model.search.sparsity]
    changed = {"support": support, "code": np.where(support < 0, 0, state["code"])}
    changed = {name: np.take_along_axis(values, places, axis=1) for name, values in changed.items()}
    return Fit(model, replace(fit.signals, state=state | changed))


def learned(model: Model) -> dict[str, Any]:
    """Collect the parameters that EM changes, under the keys of a checkpoint."""
    found: dict[str, Any] = {"atoms": model.atoms}
    for name, keys in (_STORED | {"family": model.family.stored}).items():
        part = getattr(model, name)
        found[name] = {key: getattr(part, field) for key, field in keys.items() if hasattr(part, field)}
    return found


def with_learned(model: Model, found: dict[str, Any]) -> Model:
    """Put `learned` parameters into a model with the same settings. Those that are absent are unchanged."""
    parts = {}
    for name, keys in (_STORED | {"family": model.family.stored}).items():
        own = found.get(name, {})
        parts[name] = replace(getattr(model, name), **{keys[key]: own[key] for key in keys if key in own})
    return Model(found["atoms"], **parts)


def to_arrays(model: Model) -> dict[str, np.ndarray]:
    """Collect the learned parameters, other than the atoms, that a saved model needs to code signals."""
    found = learned(model)
    codes = {"code_mean": model.code_prior.mean, "code_variance": model.code_prior.variance}
    return {key: np.asarray(value) for key, value in (codes | found["family"] | found["search"]).items()}


def from_arrays(blank: Model, atoms: np.ndarray, arrays: Mapping[str, np.ndarray]) -> Model:
    """Put the atoms and the result of `to_arrays` into a `blank` model from `initial_model`."""
    found = {
        "atoms": atoms.astype(np.float64),
        "family": {key: value if value.ndim else value.item() for key, value in arrays.items()},
        "search": arrays,
        "code_prior": {"mean": arrays["code_mean"], "variance": arrays["code_variance"]},
    }
    return with_learned(blank, found)
