"""From cleaned runs to maps, noise and time courses: runs are joined whole, or reduced as they are read."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mscapps.brain.fit import courses
from mscapps.brain.fit.maps import fit_maps, most_networks, problem_of
from mscapps.brain.prepare import reduction
from mscapps.brain.prepare.runs import Runs
from mscapps.brain.prepare.series import Signals, joined, unbroken
from mscapps.brain.prepare.survey import Study
from mscapps.engine import KERNEL_POWERS, choose_kernel, start_em
from mscapps.estimator import MSC, record_of
from mscapps.messages import InputError

# The Gaussian kernel needs several dense matrices with a row and a column for each volume.
_MOST_VOLUMES_FOR_DENSE_KERNEL = 6000
# A group keeps this many components, or so many for each network if that is more.
_KEPT, _KEPT_PER_NETWORK = 64, 4


@dataclass(frozen=True, eq=False)
class Networks:
    """`maps` are as `fit_maps` gives them, and `record` has what a methods paragraph needs to add."""

    maps: dict[str, np.ndarray]
    time_courses: list[np.ndarray]
    record: dict[str, Any]


def count_kept(n_reduced: int | str | None, model: MSC) -> int | None:
    """How many components a group is reduced to."""
    most = most_networks(model)
    if isinstance(n_reduced, str):
        return max(_KEPT, _KEPT_PER_NETWORK * most)
    if n_reduced is not None and n_reduced <= most:
        raise InputError(
            f"n_reduced={n_reduced} leaves no room beside {most} networks. Raise it, or keep 'auto'."
        )
    return n_reduced


def fit_joined(model: MSC, runs: Runs, study: Study, start: np.ndarray | None, checkpoint: Any) -> Networks:
    """The engine sees every modelled volume, and estimates the noise itself."""
    signals = join(runs, study.t_r[0])
    if model.correlation == "gaussian" and signals.n_volumes > _MOST_VOLUMES_FOR_DENSE_KERNEL:
        raise InputError(
            f"correlation='gaussian' is limited to {_MOST_VOLUMES_FOR_DENSE_KERNEL} volumes, and these runs "
            f"have {signals.n_volumes}. Use correlation='ar1', or fewer runs."
        )
    maps, omega = fit_maps(model, signals, study.cleaner, start, checkpoint)
    maps["noise_correlation"] = _correlation(model.correlation_, omega, signals)
    regress = partial(courses.time_courses, maps=maps["components"])
    return Networks(maps, list(runs.map(regress, "Regressing")), {})


def fit_reduced(
    model: MSC, runs: Runs, study: Study, start: np.ndarray | None, checkpoint: Any, n_kept: int
) -> Networks:
    """The engine sees whitened components. The noise maps come from what the networks leave of the runs."""
    chosen = model.correlation == "auto"
    kernel, test = _kernel_of_longest(model, runs, study) if chosen else (model.correlation, None)
    group = reduce(runs, n_kept, most_networks(model), kernel, model.n_jobs)
    signals = reduction.as_signals(group)
    is_shared = model.omega == "shared"
    # The tolerance is for each entry, and a column stands for many.
    model.set_params(correlation=None, omega="shared", tol=model.tol * signals.n_volumes / signals.x.shape[1])
    maps = fit_maps(model, signals, study.cleaner, start, checkpoint)[0]
    model.correlation_, model.correlation_test_ = kernel, test
    model._record = replace(
        record_of(model),
        correlation=kernel,
        correlation_chosen=chosen,
        omega_set_by="per_run",
        n_positions=signals.n_volumes,
    )

    given = {"maps": maps["components"], "deviation": np.sqrt(maps["noise_variance"], dtype=np.float32)}
    found = runs.total(partial(courses.regress, **given), courses.add, "Regressing", given)
    variance, correlation = courses.noise_of(found)
    maps["noise_variance"] = np.where(variance > 0, variance, maps["noise_variance"])
    if kernel is None:
        correlation[:] = 0
    elif is_shared:
        correlation[:] = correlation[variance > 0].mean()
    maps["noise_correlation"] = correlation
    done = {
        "n_modelled": signals.n_volumes,
        "n_components": signals.x.shape[1] - 1,
        "run_correlation": group["run_correlation"],
    }
    return Networks(maps, found["time_courses"], {"reduction": done})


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


def _kernel_of_longest(model: MSC, runs: Runs, study: Study) -> tuple[str | None, dict[str, Any]]:
    longest = int(np.argmax([len(volumes) for volumes in study.volumes]))
    signals = joined(runs.map(lambda run: run, "Cleaning", slice(longest, longest + 1)), study.t_r[longest])
    # Enough must be left beside the networks to show the noise.
    n_networks = min(most_networks(model), max(min(signals.x.shape) // 3, 1))
    problem = problem_of(model, signals).changed(n_components=n_networks, sparsity="bic")
    with start_em(problem) as em:
        return choose_kernel(problem, em)


def _correlation(kernel: str | None, omega: Any, signals: Signals) -> np.ndarray:
    """Between successive modelled volumes."""
    if kernel is None:
        return np.zeros(len(signals.x))
    gaps = np.diff(signals.positions.coords[:, 0])[np.diff(signals.positions.segments) == 0]
    gap = gaps[unbroken(gaps)].mean()
    if kernel == "ar1":
        return omega**-gap
    return np.exp(-omega * gap ** KERNEL_POWERS[kernel])
