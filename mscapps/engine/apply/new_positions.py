"""Find the atoms on new positions, and the covariate effects, for signals whose codes are already known."""

from dataclasses import replace

import numpy as np

from mscapps.compute.blocks import Block, Sums, add_sums
from mscapps.compute.threads import Workers
from mscapps.engine.atoms import AtomSystem, step_atoms
from mscapps.engine.families.base import Family, State
from mscapps.engine.problem import Problem
from mscapps.engine.supports.candidates import Candidates
from mscapps.messages import with_progress

# These are the most Newton steps from atoms of zeros, and from a close guess.
_STEPS_FROM_ZERO, _STEPS_FROM_GUESS = 20, 2
# The iteration ends once a step is below this share of the atoms' norm.
_RELATIVE_STEP_TOL = 0.01


def fit_atoms(
    problem: Problem,
    codes: np.ndarray,
    noise: np.ndarray | None,
    spread: np.ndarray,
    workers: Workers,
    guess: np.ndarray | None = None,
    progress: bool = False,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Estimate the K × m atoms from known codes, by Newton steps. Covariate effects are fitted too.

    The `problem` gives the family and the kind of prior, whose `weights` are estimated unless they are given.
    `noise` is each signal's variance or dispersion, where the family has one. `spread` is the standard
    deviation of a weak prior on each atom's entries, which keeps a rarely used atom from diverging.
    """
    model = problem.initial_model()
    family = model.family
    prior = model.atom_prior if weights is None else replace(model.atom_prior, weight=weights)
    atoms = model.atoms if guess is None else guess
    n_steps = _STEPS_FROM_ZERO if guess is None else _STEPS_FROM_GUESS
    signals = _with_codes(problem.signals, codes, noise)
    if not len(family.covariates):
        # Without effects to refit, the state does not depend on the atoms.
        signals = replace(signals, state=signals.state | workers.stack(family.initial_state, signals))
    for _ in with_progress(range(n_steps), "Mapping", "steps", progress):
        system = _with_ridge(family.atom_system(_sums(family, atoms, signals, workers), atoms), atoms, spread)
        if weights is None:
            prior = prior.with_refitted_priors(atoms, system)
        before = atoms
        atoms = step_atoms(atoms, system, prior, family.covariates.basis)
        if np.linalg.norm(atoms - before) <= _RELATIVE_STEP_TOL * np.linalg.norm(atoms):
            break
    return atoms


def _with_ridge(system: AtomSystem, atoms: np.ndarray, spread: np.ndarray) -> AtomSystem:
    """Add to the system a normal prior on each atom's entries, with standard deviation `spread`."""
    ridge = spread[:, None] ** -2.0
    return replace(
        system,
        gradient=system.gradient - ridge * atoms,
        curvature=lambda direction: system.curvature(direction) + ridge * direction,
        diagonal=system.diagonal + ridge,
    )


def _sums(family: Family, atoms: np.ndarray, signals: Block, workers: Workers) -> Sums:
    """Compute the sufficient statistics for the atoms, treating the codes as known exactly."""
    scorer = family.scorer(atoms, signals.x.dtype)
    n_atoms = len(atoms)
    atoms = atoms.astype(signals.x.dtype)

    def sums_of(block: Block) -> Sums:
        sums: Sums = {}
        for tile in block.tiles(n_atoms**2):
            codes = tile.state["code"]
            state = _given_codes(family, atoms, tile).state if len(family.covariates) else tile.state
            known = Candidates.certain(codes / family.code_unit(state)[:, None], state.get("effects"))
            add_sums(sums, known.usage(n_atoms) | {"signals": len(tile)})
            scorer.accumulate(replace(tile, state=state), known, sums, update_noise=False)
        return sums

    return workers.sum(sums_of, signals)


def fit_effects(
    problem: Problem, atoms: np.ndarray, codes: np.ndarray, noise: np.ndarray | None, workers: Workers
) -> np.ndarray:
    """Estimate each signal's intercept and covariate effects. The arguments are as in `fit_atoms`."""
    family = problem.initial_model().family
    scorer = family.scorer(atoms, problem.signals.x.dtype)
    atoms = atoms.astype(problem.signals.x.dtype)

    def effects(tile: Block) -> State:
        no_codes = np.zeros_like(tile.state["code"])
        return {"effects": scorer.signal_parameters(_given_codes(family, atoms, tile), no_codes)["effects"]}

    return workers.stack(effects, _with_codes(problem.signals, codes, noise))["effects"]


def _with_codes(signals: Block, codes: np.ndarray, noise: np.ndarray | None) -> Block:
    return replace(signals, state={"code": codes} | ({} if noise is None else {"noise": noise}))


def _given_codes(family: Family, atoms: np.ndarray, tile: Block) -> Block:
    """Move the atoms' contribution into the offset, and fit each signal's own parameters to the rest."""
    fitted = tile.state["code"].astype(tile.x.dtype) @ atoms
    if tile.offset is not None:
        fitted += tile.offset
    tile = replace(tile, offset=fitted)
    return replace(tile, state={"code": tile.state["code"]} | family.initial_state(tile))
