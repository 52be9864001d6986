"""Find the programmes that are only noise, because they do not predict held-out reads.

All the reads of a gene in a spot are held out together. If they were split, both parts would share that
gene's own noise there, and an atom that had merely copied it would seem to predict.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mscapps.compute.blocks import each_part, stack_rows
from mscapps.engine import Fit, Fitted, Problem, fit_roughly
from mscapps.messages import counted, note, warn
from mscapps.tissue.fit.patches import spots_in_patches
from mscapps.tissue.prepare.signals import TissueSignals

N_FOLDS = 4
# A programme must improve the prediction by this many standard errors, which is a one-sided test at 5%.
MIN_HELD_OUT_SCORE = 1.645
# The test is made on patches with about the first number of entries. If a programme fails there, it is
# repeated on the second, since a weak or rare programme needs more spots.
_TEST_ENTRIES = (10**6, 3 * 10**7)
# Small data have little power, so further folds are held out while their entries add up to no more than this.
_FOLD_ENTRIES = 2 * 10**6
# With fewer spots, no programme could reach the score.
_MIN_SPOTS = 30
_GENES_PER_BATCH = 64
ALL_NOISE = (
    "No programme predicts held-out reads, so all are marked as noise. Do not interpret their maps or genes. "
    "Check that the data have enough spots and reads, and that the right values were fitted."
)


def held_out_scores(signals: TissueSignals, graph: Any, fitted: Fitted) -> np.ndarray | None:
    """Score each atom by the gain in held-out log-likelihood that it brings, over its standard error.

    `signals` and `graph` are those that were fitted. Return None if there are too few spots to tell.
    """
    n_genes, n_spots = signals.matrix.shape
    if n_spots < _MIN_SPOTS:
        return None
    scores = np.full(len(fitted.atoms), -np.inf)
    for n_entries in _TEST_ENTRIES:
        chosen = np.arange(n_spots)
        if n_spots * n_genes > 1.5 * n_entries:
            chosen = spots_in_patches(signals.spots, fitted.atoms.T, n_entries // n_genes)
        edges = None if graph is None else graph[chosen][:, chosen]
        found = _cross_validate(signals.on_spots(chosen)[0], edges, fitted.atoms[:, chosen], fitted)
        scores = np.maximum(scores, found)
        if len(chosen) == n_spots or not is_noise(scores).any():
            break
    return scores


def is_noise(scores: np.ndarray) -> np.ndarray:
    """Mark the atoms whose held-out scores are too low."""
    return scores < MIN_HELD_OUT_SCORE


def tell_of_noise(scores: np.ndarray | None, progress: bool) -> None:
    """Warn if every programme is noise. If only some are, name them, unless `progress` is hidden."""
    noise = [] if scores is None else np.flatnonzero(is_noise(scores)).tolist()
    if scores is not None and len(noise) == len(scores):
        warn(ALL_NOISE)
    elif noise and progress:
        note(
            f"Marked {counted(len(noise), 'programme')} as noise, for not predicting held-out reads: {noise}."
        )


def _cross_validate(signals: TissueSignals, graph: Any, atoms: np.ndarray, fitted: Fitted) -> np.ndarray:
    """Hold out one fold of the entries after another, until every atom has passed or no fold is left."""
    # The seed is fixed, so that the verdict depends on the data alone.
    rng = np.random.default_rng(0)
    values = stack_rows(each_part(lambda genes, _: genes, signals.matrix)).toarray()
    if not signals.counts and fitted.settings.fit_intercept:
        values = signals.residualise(values.T).T.astype(np.float32)
    folds = rng.integers(N_FOLDS, size=values.shape, dtype=np.int8)
    # A little noise keeps an atom from being constant on these spots.
    start = atoms + 1e-4 * (atoms.std() or 1) * rng.standard_normal(atoms.shape)
    gains = np.zeros(atoms.shape)
    for fold in range(np.clip(_FOLD_ENTRIES // values.size, 1, N_FOLDS)):
        hidden = folds == fold
        gains += _gains(_refit(signals, values, hidden, graph, start, fitted), signals, values, hidden)
        scores = gains.sum(axis=1) / (gains.std(axis=1) * np.sqrt(len(signals.spots)) + 1e-12)
        if not is_noise(scores).any():
            break
    return scores


def _refit(
    signals: TissueSignals, values: np.ndarray, hidden: np.ndarray, graph: Any, start: np.ndarray,
    fitted: Fitted,
) -> Fit:  # fmt: skip
    """Fit the entries that are not `hidden` for a few iterations, from the atoms in `start`."""
    # Whatever was fitted, the negative binomial predicts entries that it has not seen at all better.
    family = "negative_binomial" if signals.counts else "gaussian"
    settings = replace(
        fitted.settings, n_components=len(start), family=family, dict_init=start, correlation=None,
        omega="shared", nugget=None, stability=False, random_state=0,
    )  # fmt: skip
    offset = None if signals.depth is None else np.log(signals.depth)
    problem = Problem.of(
        settings, values, covariates=signals.covariates, graph=graph, offset=offset, missing=hidden
    )
    return fit_roughly(problem, min(fitted.findings.sparsity, problem.highest_sparsity))


def _gains(fit: Fit, signals: TissueSignals, values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Compute by how much each atom raises the log-likelihood of the hidden entries, as atoms × spots."""
    model, state = fit.model, fit.signals.state
    unit = model.family.code_unit(state)[:, None]

    gains = np.zeros(model.atoms.shape)
    for first in range(0, len(values), _GENES_PER_BATCH):
        batch = slice(first, first + _GENES_PER_BATCH)
        observed, codes = values[batch] / unit[batch], fit.codes[batch]
        predictor = codes @ model.atoms
        if signals.counts:
            predictor += state["effects"][batch] @ model.family.covariates.design
            predictor += np.log(signals.depth_or_ones)
        score = _count_scores if signals.counts else _gaussian_scores
        with_all = score(observed, predictor, hidden[batch])
        for atom, gain in enumerate(gains):
            users = np.flatnonzero(codes[:, atom])
            without = predictor[users] - np.outer(codes[users, atom], model.atoms[atom])
            gain += np.sum(with_all[users] - score(observed[users], without, hidden[batch][users]), axis=0)
    return gains


def _count_scores(counts: np.ndarray, predictor: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Compute the hidden entries' log-likelihoods, after scaling each gene to its visible total.

    The density is the geometric, whose long tail keeps a few unexpected counts from deciding.
    """
    means = np.exp(np.maximum(predictor - predictor.max(axis=1, keepdims=True), -50))
    means *= (np.sum(counts * ~hidden, axis=1, keepdims=True) + 0.5) / (
        np.sum(means * ~hidden, axis=1, keepdims=True) + 1e-30
    )
    return (counts * np.log(means) - (counts + 1) * np.log1p(means)) * hidden


def _gaussian_scores(values: np.ndarray, predictor: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Compute the hidden entries' log-likelihoods, for values in units of their noise."""
    return -0.5 * (values - predictor) ** 2 * hidden
