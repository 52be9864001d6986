"""What signals share, its standard form, and the named arrays in which it is stored."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mscapps.engine.compute.blocks import Block, Sums
from mscapps.engine.families.base import Family
from mscapps.engine.positions import Positions
from mscapps.engine.priors import AtomPrior, CodePrior
from mscapps.engine.supports.search import Search

# Stored keys, and the fields that they fill. A field may be renamed; a key is part of the formats.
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
    """Everything that signals share."""

    atoms: np.ndarray
    family: Family
    search: Search
    code_prior: CodePrior
    atom_prior: AtomPrior

    def penalty(self) -> float:
        return self.atom_prior.penalty(self.atoms) + self.code_prior.penalty() + self.search.penalty()

    @property
    def cells_per_signal(self) -> int:
        """Scratch space that scoring one signal can need."""
        return self.search.most_candidates * (self.search.sparsity + 2) ** 2 // 4

    def with_signs(self, signs: np.ndarray) -> "Model":
        """The same model with each atom, and so its coefficients, multiplied by 1 or -1."""
        prior = replace(self.code_prior, mean=self.code_prior.mean * signs)
        return replace(self, atoms=self.atoms * signs[:, None], code_prior=prior)

    def reordered(self, order: np.ndarray) -> "Model":
        """The same model with its atoms in another order."""
        prior = self.code_prior
        return replace(
            self,
            atoms=self.atoms[order],
            search=self.search.relabelled(order),
            code_prior=replace(prior, mean=prior.mean[order], variance=prior.variance[order]),
            atom_prior=replace(self.atom_prior, weight=self.atom_prior.weight[order]),
        )

    def with_atoms(self, atoms: np.ndarray, positions: Positions) -> "Model":
        """The same priors, for other atoms on other positions."""
        return replace(self, atoms=atoms.astype(np.float64), family=self.family.on_positions(positions))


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


def with_unit_atoms(fit: Fit) -> Fit:
    """The same fit with atoms of unit norm. Norms drift a little within a run."""
    model, signals = fit.model, fit.signals.copy_state()
    norm = np.linalg.norm(model.atoms, axis=1)
    signals.state["code"] *= norm[signals.state["support"]]
    model = replace(
        model,
        atoms=model.atoms / norm[:, None],
        code_prior=model.code_prior.rescaled(norm),
        atom_prior=model.atom_prior.rescaled(norm),
    )
    return Fit(model, signals)


def in_standard_form(fit: Fit) -> Model:
    return standardised(fit).model


def standardised(fit: Fit) -> Fit:
    """Order atoms by the signal they carry and fix their signs.

    An atom whose coefficients lean clearly one way points that way; otherwise its largest entry is positive.
    """
    unit = with_unit_atoms(fit)
    model, state = unit.model, unit.signals.state
    prior = model.code_prior
    largest = np.take_along_axis(model.atoms, np.abs(model.atoms).argmax(axis=1)[:, None], axis=1)[:, 0]
    leans = np.abs(prior.mean) > 0.5 * np.sqrt(prior.variance)
    sign = np.ones(len(largest)) if prior.positive else np.sign(np.where(leans, prior.mean, largest))
    order = np.argsort(-fit.sums["code_squared"] * np.sum(fit.model.atoms**2, axis=1), kind="stable")
    support, code = np.append(np.argsort(order), -1)[state["support"]], state["code"] * sign[state["support"]]
    ascending = np.argsort(np.where(support < 0, len(order), support), axis=1)
    state["support"], state["code"] = (np.take_along_axis(one, ascending, axis=1) for one in (support, code))
    return Fit(model.with_signs(sign).reordered(order), unit.signals)


def learned(model: Model) -> dict[str, Any]:
    """All that EM changes, as a checkpoint holds it."""
    found: dict[str, Any] = {"atoms": model.atoms}
    for name, keys in (_STORED | {"family": model.family.stored}).items():
        part = getattr(model, name)
        found[name] = {key: getattr(part, field) for key, field in keys.items() if hasattr(part, field)}
    return found


def with_learned(model: Model, found: dict[str, Any]) -> Model:
    """Undo `learned`, given a model with the same settings. What `found` lacks stays as it is."""
    parts = {}
    for name, keys in (_STORED | {"family": model.family.stored}).items():
        own = found.get(name, {})
        parts[name] = replace(getattr(model, name), **{keys[key]: own[key] for key in keys if key in own})
    return Model(found["atoms"], **parts)


def to_arrays(model: Model) -> dict[str, np.ndarray]:
    """What a saved model needs for coding, beside the atoms, the settings and the positions."""
    found = learned(model)
    codes = {"code_mean": model.code_prior.mean, "code_variance": model.code_prior.variance}
    return {key: np.asarray(value) for key, value in (codes | found["family"] | found["search"]).items()}


def from_arrays(initial_model: Model, atoms: np.ndarray, arrays: dict[str, np.ndarray]) -> Model:
    found = {
        "atoms": atoms.astype(np.float64),
        "family": {key: value.item() if not value.ndim else value for key, value in arrays.items()},
        "search": arrays,
        "code_prior": {"mean": arrays["code_mean"], "variance": arrays["code_variance"]},
    }
    return with_learned(initial_model, found)
