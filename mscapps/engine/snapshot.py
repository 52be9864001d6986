"""A fitted model as plain named arrays, and back. These names are part of the saved format."""

from dataclasses import replace

import numpy as np

from mscapps.engine.em import Fit, Model, with_unit_atoms
from mscapps.engine.search import PerSignalSearch, SharedSearch

_FAMILY_FIELDS = ("node", "pooled_variance", "pooled_weight", "centre")
_SEARCH_FIELDS = ("size_probability", "popularity", "table", "within_size")


def in_standard_form(fit: Fit) -> Model:
    """Order atoms by the signal they carry and fix their signs.

    An atom whose coefficients lean clearly one way points that way; otherwise its largest entry is positive.
    """
    model = with_unit_atoms(fit).model
    prior = model.code_prior
    largest = np.take_along_axis(model.atoms, np.abs(model.atoms).argmax(axis=1)[:, None], axis=1)[:, 0]
    leans = np.abs(prior.mean) > 0.5 * np.sqrt(prior.variance)
    sign = np.ones(len(largest)) if prior.positive else np.sign(np.where(leans, prior.mean, largest))
    order = np.argsort(-fit.sums["code_squared"] * np.sum(fit.model.atoms**2, axis=1), kind="stable")
    return replace(
        model,
        atoms=(model.atoms * sign[:, None])[order],
        search=model.search.relabelled(order),
        code_prior=replace(prior, mean=(prior.mean * sign)[order], variance=prior.variance[order]),
        atom_prior=replace(model.atom_prior, weight=model.atom_prior.weight[order]),
    )


def to_arrays(model: Model) -> dict[str, np.ndarray]:
    """What coding needs beside the atoms, the settings and the positions."""
    arrays = {"code_mean": model.code_prior.mean, "code_variance": model.code_prior.variance}
    for part, names in ((model.family, _FAMILY_FIELDS), (model.search, _SEARCH_FIELDS)):
        arrays |= {name: np.asarray(getattr(part, name)) for name in names if hasattr(part, name)}
    return arrays


def from_arrays(template: Model, atoms: np.ndarray, arrays: dict[str, np.ndarray], width: int) -> Model:
    search = (
        SharedSearch(arrays["size_probability"], arrays["table"], arrays["within_size"])
        if "table" in arrays
        else PerSignalSearch(arrays["size_probability"], arrays["popularity"], width)
    )
    return replace(
        template,
        atoms=atoms.astype(np.float64),
        family=replace(
            template.family, **{name: arrays[name].item() for name in _FAMILY_FIELDS if name in arrays}
        ),
        search=search,
        code_prior=replace(template.code_prior, mean=arrays["code_mean"], variance=arrays["code_variance"]),
    )
