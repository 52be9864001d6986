"""Fit maps that follow templates, beside free components that take what the templates leave.

Each voxel's series is xᵢ = Dᵀaᵢ plus noise, and its codes have the prior aᵢₖ ~ N(tₖᵢ, τₖ²). The centre tₖ is
template k, scaled to unit standard deviation, as in template ICA (Mejia et al. 2020). For a free component it
is a sparse map of the unguided fit.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from mscapps import engine
from mscapps.brain.fit import artefacts
from mscapps.brain.fit.courses import correlations
from mscapps.brain.fit.maps import Maps, encoded_maps, problem_of
from mscapps.brain.fit.templates import MIN_CORRELATION
from mscapps.brain.prepare.cleaning import Cleaner
from mscapps.brain.prepare.series import Signals
from mscapps.compute.threads import start_workers
from mscapps.engine import Fitted, Settings

# This is τ: a map may depart from its template by as much as the template varies. It is fixed, since a free τ
# would let the component of a weak template take an artefact.
_DEPARTURE = 1.0
# While a map is closer to another template than to its own, its τ is halved, up to this many times.
_MAX_TIGHTENINGS = 4
_MAX_ITERATIONS, _SETTLED_CHANGE = 30, 0.005
_SWEEPS = 3


def guide(
    settings: Settings, signals: Signals, cleaner: Cleaner, templates: np.ndarray, fitted: Fitted, maps: Maps
) -> tuple[Fitted, Maps]:
    """Turn an unguided fit into one whose first components follow the `templates`, in order."""
    n_guided = len(templates)
    free = _free_components(maps.components, templates, cleaner)
    # An empty map has nothing to centre a prior on, so its component keeps its atom.
    is_used = np.r_[np.ones(n_guided, bool), maps.components[free].any(axis=1)]
    first = np.maximum(templates, 0) if settings.positive_code else templates
    centres = np.vstack([first, maps.components[free]], dtype=np.float32)[is_used]
    centres /= np.maximum(centres.std(axis=1, keepdims=True), 1e-30)
    x = signals.x / np.sqrt(maps.noise_variance, dtype=np.float32)[:, None]
    if signals.positions.n_discarded:
        x[:, -1] = 0
    # This holds BLAS to one thread, so that the number of cores cannot change the rounding.
    with start_workers(1, None):
        codes, courses = _follow(x, centres, templates, settings.positive_code)
    del x
    atoms = np.vstack([np.zeros((n_guided, courses.shape[1])), fitted.atoms[free]])
    atoms[is_used] = courses
    fitted = _with_atoms(settings, signals, fitted, atoms)
    maps = encoded_maps(fitted, signals, problem_of(settings, signals))
    maps.components[:n_guided] = codes[:n_guided] * signals.deviations(courses[:n_guided])[:, None]
    strength = np.einsum("kv,kv->k", maps.components, maps.components)
    order = np.r_[:n_guided, n_guided + np.argsort(-strength[n_guided:], kind="stable")]
    return fitted.reordered(order), maps.reordered(order)


def _free_components(components: np.ndarray, templates: np.ndarray, cleaner: Cleaner) -> np.ndarray:
    """Choose the components that stay. Those that are most like a template make way, and then the weakest."""
    likeness = correlations(components, templates).max(axis=1)
    evidence = artefacts.in_space(components, cleaner.space, cleaner.mask, None)
    likeness[(likeness < MIN_CORRELATION) | list(map(evidence.is_artefact, range(len(components))))] = 0
    return np.argsort(likeness, kind="stable")[: len(components) - len(templates)]


def _follow(
    x: np.ndarray, centres: np.ndarray, templates: np.ndarray, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the K × voxels codes and the K × time courses, with each template best matched by its own."""
    departure = np.full(len(centres), _DEPARTURE)
    for _ in range(_MAX_TIGHTENINGS + 1):
        codes, courses = _em(x, centres, departure, positive)
        r = correlations(codes[: len(templates)], templates)
        strays = np.flatnonzero(r.diagonal() < np.maximum(r.max(axis=0), r.max(axis=1)) - 1e-9)
        if not len(strays):
            break
        departure[strays] /= 2
    return codes, courses


def _em(x: np.ndarray, centres: np.ndarray, departure: np.ndarray, positive: bool) -> tuple[np.ndarray, ...]:
    """Alternate between the time courses D and the codes A, for n voxels with the noise variance σ².

    The M-step is D = (AAᵀ + nP⁻¹)⁻¹AX. The E-step has the precision P = DDᵀ/σ² + diag(τ⁻²), and takes the
    mode of A: P⁻¹B with B = DXᵀ/σ² + T/τ², or, for non-negative maps, a few sweeps of coordinate descent.
    """
    codes, covariance = centres.copy(), np.zeros((len(centres), len(centres)))
    sum_of_squares = np.einsum("vt,vt->", x, x, dtype=np.float64)
    for _ in range(_MAX_ITERATIONS):
        products = (codes @ x).astype(np.float64)
        courses = np.linalg.pinv(codes @ codes.T + len(x) * covariance, 1e-6, hermitian=True) @ products
        variance = max(sum_of_squares - np.vdot(courses, products), 1e-4 * sum_of_squares) / x.size
        precision = courses @ courses.T / variance + np.diag(departure**-2)
        covariance = np.linalg.inv(precision)
        linear = (courses / variance).astype(np.float32) @ x.T
        linear += centres / departure[:, None].astype(np.float32) ** 2
        before = codes.copy()
        if positive:
            for k in np.tile(np.arange(len(codes)), _SWEEPS):
                step = (linear[k] - precision[k].astype(np.float32) @ codes) / float(precision[k, k])
                codes[k] = np.maximum(codes[k] + step, 0)
        else:
            codes = covariance.astype(np.float32) @ linear
        if np.linalg.norm(codes - before) < _SETTLED_CHANGE * np.linalg.norm(codes):
            break
    return codes, courses


def _with_atoms(settings: Settings, signals: Signals, unguided: Fitted, atoms: np.ndarray) -> Fitted:
    """Give the sparse model these atoms, with priors from a few iterations of EM that start at them."""
    atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)
    brief = replace(settings, dict_init=atoms, sparsity=unguided.findings.sparsity, max_iter=1, n_init=1)
    brief = replace(brief, correlation=unguided.settings.correlation)
    fitted = engine.fit(problem_of(brief, signals), engine.SeparateFits())
    cosines = atoms @ fitted.atoms.T
    rows, order = linear_sum_assignment(np.abs(cosines), maximize=True)
    fitted = fitted.reordered(order)
    if not settings.positive_code:
        fitted = fitted.with_signs(np.where(cosines[rows, order] < 0, -1, 1))
    return replace(unguided, atoms=atoms.astype(fitted.atoms.dtype), arrays=fitted.arrays)
