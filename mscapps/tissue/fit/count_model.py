"""Choose between the Poisson and the negative binomial, by how well each predicts held-out reads.

Their likelihoods cannot decide. The negative binomial always has the higher one, even when it mistakes a cell
type for noise, as it does with a few abundant genes such as the immunoglobulins. But where reads are few and
vary for no shared reason, the Poisson overfits.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mscapps.compute.blocks import each_part, stack_rows
from mscapps.engine import Problem, Settings, fit_roughly
from mscapps.messages import Message, note
from mscapps.storage.checkpoints import CheckpointFolder
from mscapps.tissue.prepare.signals import TissueSignals

COUNT_MODELS = ("poisson", "negative_binomial")
_FITTED_SHARE = 0.8
# The trial fits the genes with the most reads, in a strip of one section with about this many entries.
_TRIAL_GENES, _TRIAL_ENTRIES = 400, 500_000
# The trial uses these where the fit itself is to choose the number of atoms or the sparsity.
_ATOMS_IF_AUTO, _SPARSITY_IF_BIC = 10, 4
# Each prediction has this weight of the null model, so that a few unexpected reads cannot decide.
_NULL_WEIGHT = 0.01
# A programme that the negative binomial has taken for noise shows as a few abundant genes whose dispersions
# are far above the rest. This many genes are compared, and this ratio to their median counts as far.
_ABUNDANT_GENES, _MAX_DISPERSION_RATIO = 50, 3.0
# Without that sign, a lead of up to this share is put down to the genes' own noise, which both parts of the
# reads share. A Poisson fit of such noise splits true programmes.
_LEAD_FROM_NOISE = 0.1


def choose_count_model(
    settings: Settings, signals: TissueSignals, smooth: bool, folder: CheckpointFolder | None
) -> tuple[str, dict[str, float] | None]:
    """Return the better family and each family's gain. A fit resumed from a checkpoint keeps its family."""
    if folder is not None and (begun := folder.read("fit")) and begun["identity"]["family"] in COUNT_MODELS:
        family = begun["identity"]["family"]
        trial = folder.read("count_model")
        # Release 0.2.0 did not record its choice, which followed from the gains alone.
        if trial and family == trial.get("family", better_count_model(trial["gains"])):
            return family, trial["gains"]
        note(Message("The checkpoint was made with `family={family}`, so the fit keeps that.", family=family))
        return family, None
    gains, dispersion_ratio = _try_both(settings, signals, smooth)
    family = better_count_model(gains, dispersion_ratio)
    if folder is not None and not folder.holds("fit"):
        folder.write("count_model", {"gains": gains, "family": family})
    return family, gains


def split_reads(counts: Any, share: float, rng: np.random.Generator) -> tuple[Any, Any]:
    """Give each read of a CSR matrix to the first part with this probability. Fractions are shared out."""
    whole = np.floor(counts.data)
    taken = rng.binomial(whole.astype(np.int64), share) + share * (counts.data - whole)
    first = counts.copy()
    first.data = taken.astype(counts.dtype)
    second = counts - first
    first.eliminate_zeros()
    return first, second


def held_out_gain(means: np.ndarray, depth: np.ndarray, held_out: Any) -> float:
    """Compute the log-likelihood per 1,000 held-out reads, above that of genes following depth alone.

    `means` and `held_out` are genes × spots. Each gene's total is taken as known, so only its pattern counts.
    """
    reads = sparse.coo_array(held_out)
    totals = np.maximum(means.sum(axis=1, dtype=np.float64), 1e-300)
    predicted = means[reads.row, reads.col] / totals[reads.row]
    ratio = (1 - _NULL_WEIGHT) * predicted * depth.sum() / depth[reads.col] + _NULL_WEIGHT
    return float(1000 * reads.data @ np.log(ratio) / max(reads.data.sum(), 1))


def _try_both(settings: Settings, signals: TissueSignals, smooth: bool) -> tuple[dict[str, float], float]:
    """Fit each count model roughly to part of the reads, and return its gain on the rest.

    Also return the ratio of the highest dispersion to the median, among the most abundant genes.
    """
    n_atoms = _ATOMS_IF_AUTO if isinstance(settings.n_components, str) else settings.n_components
    most_read = np.argsort(-signals.reads_per_gene, kind="stable")[: max(_TRIAL_GENES, 4 * n_atoms)]
    strip = _strip(signals.spots.sections, _TRIAL_ENTRIES // min(len(most_read), _TRIAL_GENES))
    counts = stack_rows(each_part(lambda genes, _: genes[:, strip], signals.matrix[np.sort(most_read)]))
    # The seed is fixed, so that the choice depends on the data alone.
    fitted, held_out = split_reads(counts, _FITTED_SHARE, np.random.default_rng(0))
    depth = signals.depth_or_ones[strip]
    graph = signals.spots.graph[strip, strip] if smooth else None
    sparsity = _SPARSITY_IF_BIC if isinstance(settings.sparsity, str) else settings.sparsity
    shared = ("positive_code", "fit_intercept", "rejection_threshold", "n_jobs", "progress")
    trial = Settings(n_atoms, random_state=0, **{name: getattr(settings, name) for name in shared})
    gains = {}
    for family in COUNT_MODELS:
        problem = Problem.of(replace(trial, family=family), fitted, graph=graph, offset=np.log(depth))
        fit = fit_roughly(problem, min(sparsity, problem.highest_sparsity))
        change = fit.codes @ fit.model.atoms
        means = depth * np.exp(change - change.max(axis=1, keepdims=True))
        gains[family] = held_out_gain(means, depth, held_out)
    # The negative binomial was fitted last.
    log_sizes = fit.signals.state["log_size"][
        np.argsort(-fitted.sum(axis=1), kind="stable")[:_ABUNDANT_GENES]
    ]
    return gains, float(np.exp(np.median(log_sizes) - log_sizes.min()))


def better_count_model(gains: dict[str, float], dispersion_ratio: float = 1.0) -> str:
    """Return "poisson" if it predicts better, unless the genes' own noise may account for its lead."""
    from_noise = 0 if dispersion_ratio > _MAX_DISPERSION_RATIO else _LEAD_FROM_NOISE
    lead = gains["poisson"] - gains["negative_binomial"]
    return "poisson" if lead > from_noise * abs(gains["negative_binomial"]) else "negative_binomial"


def _strip(sections: np.ndarray, most: int) -> slice:
    """Select at most `most` spots from the middle of the largest section.

    The canonical order runs across a section row by row, so consecutive spots form a strip.
    """
    spots = np.flatnonzero(sections == np.bincount(sections).argmax())
    if len(spots) < 3:
        spots = np.arange(len(sections))
    first = spots[0] + max(len(spots) - most, 0) // 2
    return slice(first, first + min(len(spots), most))
