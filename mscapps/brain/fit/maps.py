"""Fit the engine to a study's signals, and read its codes as maps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps import engine
from mscapps.brain.fit.courses import unmixing
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.series import Signals, is_regular_gap
from mscapps.brain.spaces import Grid, parcels
from mscapps.compute.blocks import evenly_spaced
from mscapps.engine import KERNEL_POWERS, Fitted, Problem, Settings
from mscapps.messages import Advice, warn

# EM first converges on a sample of this many voxels, or of so many for each network if that is more,
# provided that there are over twice as many in all.
_SAMPLE_VOXELS, _SAMPLE_VOXELS_PER_NETWORK = 30_000, 500
_NEIGHBOUR_PAIRS = 500


@dataclass(frozen=True, eq=False)
class Maps:
    """The fitted values of each voxel. The field names are keys in saved models.

    `components` and `probability` are K × voxels. `deviation` is each atom's standard deviation over time,
    which files of version 1 lack. `noise_extent` is the number of voxels that share their noise, which only
    volumes from version 3 on have.
    """

    components: np.ndarray
    probability: np.ndarray
    noise_variance: np.ndarray
    noise_correlation: np.ndarray
    deviation: np.ndarray | None = None
    noise_extent: np.ndarray | None = None

    def stored(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if values is not None}

    def astype(self, dtype: np.dtype) -> "Maps":
        return Maps(**{name: values.astype(dtype, copy=False) for name, values in self.stored().items()})

    def reordered(self, order: np.ndarray) -> "Maps":
        names = self.stored().keys() & {"components", "probability", "deviation"}
        return replace(self, **{name: getattr(self, name)[order] for name in names})

    def warn_if_empty(self) -> None:
        if n_empty := np.sum(~self.components.any(axis=1)):
            warn(
                f"{n_empty} of the {len(self.components)} maps are empty, since the runs do not hold so many "
                "networks.",
                Advice("lower `n_components`", "give more volumes"),
            )


def _strategy(settings: Settings, n_voxels: int) -> engine.Strategy:
    """Fit each sparsity level separately.

    With thousands of voxels the start is near a good optimum, so climbing from one level to the next would
    only add time and randomness.
    """
    n_sampled = max(_SAMPLE_VOXELS, _SAMPLE_VOXELS_PER_NETWORK * settings.most_components)
    return engine.SeparateFits(n_sampled if n_voxels > 2 * n_sampled else n_voxels)


def problem_of(settings: Settings, signals: Signals, groups: np.ndarray | None = None) -> Problem:
    """State the engine's problem, in which a voxel is a signal and a volume is a position."""
    return replace(Problem.of(settings, signals.x, groups=groups), positions=signals.positions)


def fit_maps(
    settings: Settings,
    signals: Signals,
    cleaner: Cleaner,
    start: np.ndarray | None,
    checkpoint: engine.Store | None,
) -> tuple[Fitted, Maps]:
    """Fit the model, from the maps in `start` if given. Maps come strongest first, with a positive skew."""
    if start is not None:
        settings = replace(settings, dict_init=unmixing(start).T @ signals.x)
    resamples = settings.stability or settings.n_components == "auto"
    problem = problem_of(settings, signals, parcels(cleaner.space, cleaner.mask) if resamples else None)
    fitted = engine.fit(problem, _strategy(settings, len(signals.x)), checkpoint)
    maps = encoded_maps(fitted, signals, problem)
    signs = skew_signs(maps.components)
    maps.components[:] *= signs[:, None]
    order = np.argsort(-np.einsum("kv,kv->k", maps.components, maps.components), kind="stable")
    return fitted.with_signs(signs).reordered(order), maps.reordered(order)


def encoded_maps(fitted: Fitted, signals: Signals, problem: Problem) -> Maps:
    """Code every voxel, and read the codes as maps in the order of the atoms."""
    encoding = fitted.encode(problem.signals, n_supports=1)
    deviation = signals.deviations(fitted.atoms)
    probability, variance = encoding.atom_probabilities.T, encoding.noise_variance
    assert variance is not None
    correlation = _successive_correlation(fitted.settings.correlation, encoding.omega, signals)
    maps = _in_noise_units(encoding.mean_codes, variance, deviation)
    return Maps(maps, probability, variance, correlation, deviation)


def with_noise_extent(fitted: Fitted, maps: Maps, signals: Signals, cleaner: Cleaner) -> Maps:
    """Measure the sum of the noise's correlations between a voxel and all others, if the data are volumes.

    With r the correlation of neighbours' residuals along an axis, smoothing gives r^(h²) at a distance of h.
    """
    if not isinstance(cleaner.space, Grid) or maps.deviation is None:
        return maps
    columns = slice(-1 if signals.positions.n_discarded else None)
    atoms = fitted.atoms[:, columns] / np.maximum(maps.deviation, 1e-30)[:, None]

    def residuals(voxels: np.ndarray) -> np.ndarray:
        scaled = signals.x[voxels, columns] / np.sqrt(maps.noise_variance[voxels])[:, None]
        return scaled - np.einsum("kv,kt->vt", maps.components[:, voxels], atoms)

    numbers = np.full(cleaner.mask.shape, -1)
    numbers[cleaner.mask] = np.arange(len(signals.x))
    extent = 1.0
    for axis in range(3):
        along = np.moveaxis(numbers, axis, 0)
        pairs = np.column_stack([along[1:].ravel(), along[:-1].ravel()])
        if len(pairs := pairs[pairs.min(axis=1) >= 0]):
            first, second = map(residuals, evenly_spaced(pairs, at_most=_NEIGHBOUR_PAIRS).T)
            r = 2 * np.sum(first * second) / max(np.sum(first**2 + second**2), 1e-30)
            extent *= 1 + 2 * np.sum(np.clip(r, 0, 0.99) ** (np.arange(1, len(along)) ** 2))
    return replace(maps, noise_extent=np.array(extent))


def _successive_correlation(kernel: str | None, omega: Any, signals: Signals) -> np.ndarray:
    """Compute each voxel's noise correlation between successive modelled volumes."""
    if kernel is None:
        return np.zeros(len(signals.x))
    gaps = np.diff(signals.positions.coords[:, 0])[np.diff(signals.positions.segments) == 0]
    gap = gaps[is_regular_gap(gaps)].mean()
    if kernel == "ar1":
        return omega**-gap
    return np.exp(-omega * gap ** KERNEL_POWERS[kernel])


def skew_signs(maps: np.ndarray) -> np.ndarray:
    """Return the sign that gives each map a positive sum of cubes, so that its peaks are positive."""
    return np.where(np.einsum("kv,kv,kv->k", maps, maps, maps) < 0, -1, 1).astype(maps.dtype)


def _in_noise_units(codes: np.ndarray, variance: Any, deviation: np.ndarray) -> np.ndarray:
    """Turn codes into maps: the standard deviation of an atom in a voxel, over that of the voxel's noise."""
    maps = np.multiply(codes.T, deviation[:, None], dtype=np.float32, order="C")
    maps /= np.sqrt(variance)
    return maps
