"""From cleaned runs to maps, noise and time courses: runs are joined whole, or reduced as they are read."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mscapps.brain.fit import courses
from mscapps.brain.fit.maps import Maps, fit_maps, problem_of
from mscapps.brain.prepare import reduction
from mscapps.brain.prepare.runs import Runs
from mscapps.brain.prepare.series import Signals, joined
from mscapps.brain.prepare.survey import Study
from mscapps.engine import Fitted, Settings, Store, find_kernel
from mscapps.messages import Advice, InputError, Message

# The Gaussian kernel needs several dense matrices with a row and a column for each volume.
_MOST_VOLUMES_FOR_DENSE_KERNEL = 6000
# A group keeps this many components, or so many for each network if that is more.
_KEPT, _KEPT_PER_NETWORK = 64, 4


@dataclass(frozen=True, eq=False)
class Reduction:
    """How a group was reduced. The field names are keys in saved models."""

    n_modelled: int
    n_components: int
    run_correlation: Any


@dataclass(frozen=True, eq=False)
class Networks:
    """A finished fit, with the time courses of each run."""

    fitted: Fitted
    maps: Maps
    time_courses: list[np.ndarray]
    reduction: Reduction | None = None


def count_kept(n_reduced: int | str | None, settings: Settings) -> int | None:
    """Return the number of components that a group is reduced to."""
    most = settings.most_components
    if isinstance(n_reduced, str):
        return max(_KEPT, _KEPT_PER_NETWORK * most)
    if n_reduced is not None and n_reduced <= most:
        raise InputError(
            Message(
                "`n_reduced={n}` leaves no room beside {k} networks. Raise it, or keep 'auto'.",
                n=n_reduced,
                k=most,
            )
        )
    return n_reduced


def fit_joined(
    settings: Settings, runs: Runs, study: Study, start: np.ndarray | None, checkpoint: Store | None
) -> Networks:
    """Fit the runs joined end to end. The engine sees every modelled volume, and estimates the noise itself."""
    signals = join(runs, study.t_r[0])
    if settings.correlation == "gaussian" and signals.n_volumes > _MOST_VOLUMES_FOR_DENSE_KERNEL:
        raise InputError(
            f"The Gaussian kernel is limited to {_MOST_VOLUMES_FOR_DENSE_KERNEL} volumes, and these runs have "
            f"{signals.n_volumes}.",
            Advice("use `correlation='ar1'`", "give fewer runs"),
        )
    fitted, maps = fit_maps(settings, signals, study.cleaner, start, checkpoint)
    regress = partial(courses.time_courses, maps=maps.components)
    return Networks(fitted, maps, list(runs.map(regress, "Regressing")))


def fit_reduced(
    settings: Settings,
    runs: Runs,
    study: Study,
    start: np.ndarray | None,
    checkpoint: Store | None,
    n_kept: int,
) -> Networks:
    """Fit the group's whitened principal components, then measure the noise in what the networks leave."""
    is_chosen = settings.correlation == "auto"
    kernel, test = _kernel_of_longest(settings, runs, study) if is_chosen else (settings.correlation, None)
    group = reduce(runs, n_kept, settings.most_components, kernel, settings.n_jobs)
    signals = reduction.as_signals(group)
    # The tolerance is for each entry, and a column stands for many volumes.
    tol = settings.tol * signals.n_volumes / signals.x.shape[1]
    white = replace(settings, correlation=None, omega="shared", tol=tol)
    fitted, maps = fit_maps(white, signals, study.cleaner, start, checkpoint)
    # The engine saw white noise only because the reduction had applied the kernel.
    findings = replace(fitted.findings, correlation=kernel, correlation_test=test)
    record = replace(
        fitted.record,
        correlation=kernel,
        correlation_chosen=is_chosen,
        omega_set_by="per_run",
        n_positions=signals.n_volumes,
    )

    given = {"maps": maps.components, "deviation": np.sqrt(maps.noise_variance, dtype=np.float32)}
    found = runs.total(partial(courses.regress, **given), courses.add, "Regressing", given)
    variance, correlation = courses.noise_of(found)
    if kernel is None:
        correlation[:] = 0
    elif settings.omega == "shared":
        correlation[:] = correlation[variance > 0].mean()
    return Networks(
        replace(fitted, findings=findings, record=record),
        replace(
            maps,
            noise_variance=np.where(variance > 0, variance, maps.noise_variance),
            noise_correlation=correlation,
        ),
        found["time_courses"],
        Reduction(signals.n_volumes, signals.x.shape[1] - 1, group["run_correlation"]),
    )


def join(runs: Runs, unit: float) -> Signals:
    return joined(runs.map(lambda run: run, "Cleaning"), unit)


def reduce(
    runs: Runs, n_kept: int, n_networks: int, kernel: str | None, n_jobs: int | None
) -> reduction.Reduced:
    return runs.total(
        partial(reduction.reduce_run, n_kept=n_kept, n_networks=n_networks, kernel=kernel, n_jobs=n_jobs),
        partial(reduction.merge, n_kept=n_kept, n_jobs=n_jobs),
        "Reducing",
        [n_kept, n_networks, kernel],
    )


def _kernel_of_longest(settings: Settings, runs: Runs, study: Study) -> tuple[str | None, dict[str, Any]]:
    longest = int(np.argmax([len(volumes) for volumes in study.volumes]))
    signals = joined(runs.map(lambda run: run, "Cleaning", slice(longest, longest + 1)), study.t_r[longest])
    # Enough must be left beside the networks to show the noise.
    n_networks = min(settings.most_components, max(min(signals.x.shape) // 3, 1))
    problem = problem_of(settings, signals).changed(n_components=n_networks, sparsity="bic")
    return find_kernel(problem)
