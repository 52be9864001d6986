"""Fit networks to cleaned runs, which are either joined whole or reduced in time as they are read."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from mscapps.brain.fit import courses
from mscapps.brain.fit.guided import guide
from mscapps.brain.fit.guides import Guides
from mscapps.brain.fit.maps import Maps, fit_maps, problem_of, with_noise_extent
from mscapps.brain.fit.options import FitOptions
from mscapps.brain.fit.prior import Prior, learn_prior, regress_with_moments
from mscapps.brain.prepare import reduction
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.runs import Runs
from mscapps.brain.prepare.series import Signals, concatenate_runs
from mscapps.brain.prepare.survey import Study
from mscapps.brain.spaces import Regions
from mscapps.engine import Fitted, Settings, Store, find_kernel
from mscapps.messages import Advice, InputError, note
from mscapps.storage.checkpoints import CheckpointFolder

# The Gaussian kernel needs several dense matrices with a row and a column for each volume.
_MAX_GAUSSIAN_VOLUMES = 6000
# A region's noise has collapsed if its signal over noise is this many times the usual.
_COLLAPSED = 20
# The pooled variance then counts for this share of each region's volumes.
_FIRM_POOLING = 0.5


@dataclass(frozen=True, eq=False)
class Reduction:
    """How a group was reduced. The field names are keys in saved models."""

    n_modelled: int
    n_components: int
    run_correlation: list[float]


@dataclass(frozen=True, eq=False)
class Networks:
    """A finished fit, with the time courses of each run."""

    fitted: Fitted
    maps: Maps
    time_courses: list[np.ndarray]
    reduction: Reduction | None = None
    prior: Prior | None = None


def fit_networks(
    options: FitOptions, runs: Runs, study: Study, guides: Guides, store: CheckpointFolder | None
) -> Networks:
    """Fit the networks that the runs share, with any `guides`, and regress each run on them."""
    if len(study.runs) == 1 or options.n_reduced is None or _began_joined(store):
        return _fit_joined(options.settings, runs, study, guides, store)
    return _fit_reduced(options.settings, options.n_reduced, runs, study, guides, store)


def _began_joined(store: CheckpointFolder | None) -> bool:
    """Return whether a checkpoint holds a fit of whole runs, which must resume as it began."""
    if store is None or not store.holds("fit") or store.holds("reducing-*"):
        return False
    note(f"The fit in {store} began with its runs joined whole, and resumes in the same way.")
    return True


def _fit_joined(
    settings: Settings, runs: Runs, study: Study, guides: Guides, store: Store | None
) -> Networks:
    """Fit the runs joined end to end. The engine sees every modelled volume, and estimates the noise."""
    signals = joined_signals(runs, study.runs[0].t_r)
    if settings.correlation == "gaussian" and signals.n_volumes > _MAX_GAUSSIAN_VOLUMES:
        raise InputError(
            f"The Gaussian kernel is limited to {_MAX_GAUSSIAN_VOLUMES} volumes, and these runs have "
            f"{signals.n_volumes}.",
            Advice("use `correlation='ar1'`", "give fewer runs"),
        )
    fitted, maps = _fit_maps(settings, signals, study.cleaner, guides, store)
    if len(study.runs) == 1:
        regress_one = partial(courses.time_courses, maps=maps.components)
        return Networks(fitted, maps, list(runs.map(regress_one, "Regressing")))
    deviation = np.sqrt(maps.noise_variance, dtype=np.float32)
    regress = partial(regress_with_moments, maps=maps.components, deviation=deviation)
    regressed = reduce(courses.merge, runs.map(regress, "Regressing"))
    return Networks(fitted, maps, regressed.time_courses, prior=learn_prior(regressed, maps.components))


def _fit_reduced(
    settings: Settings,
    n_reduced: int,
    runs: Runs,
    study: Study,
    guides: Guides,
    store: Store | None,
) -> Networks:
    """Fit the group's whitened principal components, then measure the noise in what the networks leave."""
    is_chosen = settings.correlation == "auto"
    kernel, test = _choose_kernel(settings, runs, study) if is_chosen else (settings.correlation, None)
    group = reduce_runs(runs, n_reduced, settings.most_components, kernel, settings.n_jobs)
    signals = reduction.as_signals(group)
    # The tolerance applies to each entry, and each column now stands for many volumes.
    tol = settings.tol * signals.n_volumes / signals.x.shape[1]
    white = replace(settings, correlation=None, omega="shared", tol=tol)
    fitted, maps = _fit_maps(white, signals, study.cleaner, guides, store)
    # The engine saw white noise only because the reduction had applied the kernel.
    findings = replace(fitted.findings, correlation=kernel, correlation_test=test)
    record = replace(
        fitted.record,
        correlation=kernel,
        correlation_chosen=is_chosen,
        omega_set_by="per_run",
        n_positions=signals.n_volumes,
    )

    deviation = np.sqrt(maps.noise_variance, dtype=np.float32)
    regress = partial(regress_with_moments, maps=maps.components, deviation=deviation)
    regressed = runs.accumulate(regress, courses.merge, courses.Regressed, "Regressing", regress.keywords)
    variance, correlation = courses.residual_noise(regressed)
    if kernel is None:
        correlation[:] = 0
    elif settings.omega == "shared":
        correlation[:] = correlation[variance > 0].mean()
    variance = np.where(variance > 0, variance, maps.noise_variance)
    return Networks(
        replace(fitted, findings=findings, record=record),
        replace(maps, noise_variance=variance, noise_correlation=correlation),
        regressed.time_courses,
        Reduction(signals.n_volumes, signals.x.shape[1] - 1, group.run_correlation),
        learn_prior(regressed, maps.components),
    )


def _copies_a_region(maps: Maps, cleaner: Cleaner) -> bool:
    """Return whether a region's noise variance has collapsed, which factor analysis calls a Heywood case.

    Among few regions with long runs, a network can gain more by copying one than by explaining several.
    Pooling the variances prevents that, but is right only if the regions have one scale.
    """
    if not isinstance(cleaner.space, Regions) or cleaner.settings.standardize in (None, False, "psc"):
        return False
    signal_over_noise = np.sum(maps.components**2, axis=0)
    return bool(signal_over_noise.max() > _COLLAPSED * max(np.median(signal_over_noise), 1))


def _fit_maps(
    settings: Settings, signals: Signals, cleaner: Cleaner, guides: Guides, store: Store | None
) -> tuple[Fitted, Maps]:
    fitted, maps = fit_maps(settings, signals, cleaner, guides.start, store)
    if _copies_a_region(maps, cleaner):
        note(
            "A network copied one region, noise and all, so the fit is repeated with noise levels more alike."
        )
        settings = replace(settings, min_pooling=_FIRM_POOLING)
        fitted, maps = fit_maps(settings, signals, cleaner, guides.start, None)
    if guides.templates is not None:
        fitted, maps = guide(settings, signals, cleaner, guides.templates, fitted, maps)
    return fitted, with_noise_extent(fitted, maps, signals, cleaner)


def joined_signals(runs: Runs, t_r: float) -> Signals:
    """Clean the runs and put them end to end, with time measured in units of `t_r` seconds."""
    return concatenate_runs(runs.map(lambda run: run, "Cleaning"), t_r)


def reduce_runs(
    runs: Runs, n_reduced: int, n_networks: int, kernel: str | None, n_jobs: int | None
) -> reduction.Reduced:
    """Clean, whiten and reduce each run, and merge them into `n_reduced` components."""
    reduce_run = partial(
        reduction.reduce_run, n_reduced=n_reduced, n_networks=n_networks, kernel=kernel, n_jobs=n_jobs
    )
    merge = partial(reduction.merge, n_reduced=n_reduced, n_jobs=n_jobs)
    return runs.accumulate(reduce_run, merge, reduction.Reduced, "Reducing", [n_reduced, n_networks, kernel])


def _choose_kernel(settings: Settings, runs: Runs, study: Study) -> tuple[str | None, dict[str, Any]]:
    """Choose the kernel of the noise on the longest run, and return it with the test that chose it."""
    longest = int(np.argmax([len(run.kept) for run in study.runs]))
    cleaned = runs.map(lambda run: run, "Cleaning", slice(longest, longest + 1))
    signals = concatenate_runs(cleaned, study.runs[longest].t_r)
    # The networks must leave enough dimensions over to show the noise.
    n_networks = min(settings.most_components, max(min(signals.x.shape) // 3, 1))
    problem = problem_of(settings, signals).changed(n_components=n_networks, sparsity="bic")
    return find_kernel(problem)
