"""Rough fits at one sparsity level, from principal components and without moves."""

from dataclasses import replace

from mscapps.engine.blocks import Block
from mscapps.engine.em import EM, Fit, Model
from mscapps.engine.path import at_level
from mscapps.engine.start import broad_code_prior, first_atoms, started_family, without_atoms

# Iterations before the priors are first re-estimated, and in each round after that.
_WARM_UP, _ROUND = 2, 4


def first_fit(template: Model, signals: Block, em: EM) -> Fit:
    """Signals that have no atoms yet, with the template's atoms or else first guesses."""
    model = replace(template, family=started_family(template.family, signals, em.workers))
    blank = without_atoms(model.family, signals, 1, em.workers)
    if not model.atoms.any():
        model = replace(model, atoms=first_atoms(model, blank, em.workers, em.rng, seeded=False))
    return Fit(replace(model, code_prior=broad_code_prior(model, blank)), blank)


def warmed(start: Fit, level: int, em: EM) -> Fit:
    return em.retune(em.run(at_level(start, level), _WARM_UP))


def sketch(template: Model, signals: Block, level: int, em: EM) -> Fit:
    fit = em.run(warmed(first_fit(template, signals, em), level, em), _ROUND)
    return em.run(em.retune(fit), _ROUND)
