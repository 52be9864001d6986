"""The engine's entry points. Each takes a `Problem` and returns a value."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.arguments import as_generator
from mscapps.compute.blocks import Block
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine.apply.calibration import Calibration, calibrate
from mscapps.engine.apply.encode import Encoding, encode_fitted
from mscapps.engine.em import EM, without_atoms
from mscapps.engine.families.base import State
from mscapps.engine.families.correlation import with_omega
from mscapps.engine.fitted import Findings, Fitted
from mscapps.engine.learn.checkpoint import Checkpoint, Store, identity_of
from mscapps.engine.learn.procedure import learn, learn_at_sparsity, learn_roughly
from mscapps.engine.learn.strategies import Result, Strategy
from mscapps.engine.model import Fit, Model, in_standard_form, standardised, to_arrays
from mscapps.engine.problem import Problem
from mscapps.engine.record import FitRecord
from mscapps.engine.select.auto import Choices, check_problem, make_choices
from mscapps.engine.select.kernel import choose_kernel
from mscapps.engine.select.stability import STABLE, atom_stability
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import scatter
from mscapps.messages import progress_bar


def fit(problem: Problem, strategy: Strategy, checkpoint: Store | None = None) -> Fitted:
    """Resolve each "auto" setting, learn the atoms, and calibrate the probabilities that signals use them."""
    return _fit(problem, strategy, checkpoint)[0]


def fit_and_encode(
    problem: Problem, strategy: Strategy, checkpoint: Store | None, n_supports: int
) -> tuple[Fitted, Encoding]:
    """Fit, and encode the same signals from where EM left them, which is quicker than `Fitted.encode`."""
    fitted, state = _fit(problem, strategy, checkpoint)
    calibration = Calibration.from_arrays(fitted.arrays)
    with start_workers(problem.settings.n_jobs, problem.settings.block_size) as workers:
        found = encode_fitted(standardised(state), n_supports, calibration, workers)
    return fitted, Encoding(**with_omega(found, fitted.settings.correlation))


def fit_at_sparsity(problem: Problem) -> Fit:
    """Run EM at the d of the settings, with no search or calibration. This suits a good `dict_init`."""
    with _start_em(problem) as em:
        return learn_at_sparsity(problem, em)


def fit_from(model: Model, problem: Problem) -> Fit:
    """Run EM from a model that the caller has built, with no guesses, moves or search for d."""
    with _start_em(problem) as em:
        signals = without_atoms(model.family, problem.signals.persisted(), model.search.sparsity, em.workers)
        return em.run(Fit(model, signals), problem.settings.max_iter)


def fit_roughly(problem: Problem, sparsity: int) -> Fit:
    """Run a few iterations of EM, which is enough to compare one setting with another."""
    with _start_em(problem) as em:
        return learn_roughly(problem, sparsity, em)


def find_kernel(problem: Problem) -> tuple[str | None, dict[str, Any]]:
    """Return the kernel that ``correlation="auto"`` would choose, and the test behind the choice."""
    with _start_em(problem) as em:
        return choose_kernel(problem, em)


@contextmanager
def _start_em(problem: Problem, store: Store | None = None) -> Iterator[EM]:
    """Set up the threads, the progress bar, the random numbers and the checkpoint of a fit."""
    settings = problem.settings
    with (
        progress_bar("Fitting", "passes", settings.progress) as bar,
        start_workers(settings.n_jobs, settings.block_size) as workers,
    ):

        def report(sparsity: int) -> None:
            bar.set_postfix_str(f"sparsity {sparsity}", refresh=False)
            bar.update()

        rng = as_generator(settings.random_state)
        checkpoint = None if store is None else Checkpoint(store, rng, *identity_of(problem, workers))
        yield EM(workers, rng, settings.rejection_threshold, settings.tol, report, checkpoint=checkpoint)


def _fit(problem: Problem, strategy: Strategy, checkpoint: Store | None) -> tuple[Fitted, Fit]:
    check_problem(problem)
    with _start_em(problem, checkpoint) as em:
        # The automatic choices and the stability refits use a separate generator. The fit is then the same as
        # if the user had passed the chosen values.
        separate_em = replace(em, rng=np.random.default_rng(deepcopy(em.rng).integers(2**62, size=2)))
        choices = make_choices(problem, separate_em)
        result = learn(choices.problem, strategy, em)
        return _as_fitted(choices, result, strategy, separate_em), result.fit


def _as_fitted(choices: Choices, result: Result, strategy: Strategy, em: EM) -> Fitted:
    """Put the result in standard form, measure its stability if asked, and calibrate it."""
    problem, fit = choices.problem, result.fit
    settings = problem.settings
    model = in_standard_form(fit)
    stability = atom_stability(model, problem, strategy, em) if settings.stability else None
    findings = Findings(
        n_components=settings.n_components,
        n_features_in=problem.signals.x.shape[1],
        n_levels=settings.n_levels,
        selection=choices.selection,
        correlation=settings.correlation,
        correlation_test=choices.correlation_test,
        stability=stability,
        stable=None if stability is None else stability >= STABLE,
        sparsity=model.search.sparsity,
        bic=result.bic,
        converged=bool(fit.converged),
        n_iter=len(fit.objective),
        objective_trace=np.array(fit.objective),
        log_likelihood_trace=np.array(fit.log_likelihood),
        size_probabilities=model.search.size_probability,
        atom_penalty=model.atom_prior.weight,
        **_signal_parameters(fit, settings, em.workers),
    )
    calibration = calibrate(fit, problem.sparsities[-1], em.workers)
    return Fitted(
        model.atoms.astype(problem.signals.x.dtype),
        problem.asked,
        replace(settings, dict_init=None, fixed_atoms=None, random_state=None),
        _kept_inputs(problem) | to_arrays(model) | calibration.to_arrays(),
        findings,
        FitRecord.of(problem, result),
    )


def _signal_parameters(fit: Fit, settings: Settings, workers: Workers) -> dict[str, Any]:
    """Collect each training signal's effects and noise parameters."""
    family, atoms = fit.model.family, fit.model.atoms
    scorer = family.scorer(atoms, fit.signals.x.dtype)

    def parameters(tile: Block) -> State:
        codes = scatter(tile.state["support"], tile.state["code"], len(atoms))
        return scorer.signal_parameters(tile, codes * family.code_unit(tile.state)[:, None])

    found: dict[str, Any] = with_omega(workers.stack(parameters, fit.signals), settings.correlation)
    if "omega" in found and settings.omega != "per_signal":
        found["omega"] = float(found["omega"][0]) if settings.omega == "shared" else settings.omega
    return {name: found.get(name) for name in ("effects", "noise_variance", "omega", "dispersion")}


def _kept_inputs(problem: Problem) -> dict[str, np.ndarray]:
    """Collect the inputs that are needed again to code other signals."""
    arrays = problem.positions.to_arrays()
    for name, values in (("offset", problem.given.offset), ("trials", problem.given.trials)):
        if values is not None:
            # Values that differ between signals are not kept. An empty array marks them as required.
            arrays[name] = values.copy() if len(values) == 1 else np.empty((0, 0))
    return arrays
