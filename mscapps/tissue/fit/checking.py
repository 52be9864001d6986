"""Check a finished fit or projection against the observed values, and store what they show."""

from dataclasses import dataclass, replace

import numpy as np
from anndata import AnnData

from mscapps.tissue.prepare.signals import TissueSignals
from mscapps.tissue.results.enrichment import Enrichment, measure_enrichment, write_enrichment
from mscapps.tissue.results.observed import Observed
from mscapps.tissue.results.top_values import TopValues, measure_top_values, write_top_values


@dataclass(frozen=True)
class Checked:
    """The fitted genes' enrichment, and the top genes' values in the order of ``obs``."""

    enrichment: Enrichment
    top: TopValues

    def write(self, adata: AnnData, key: str) -> None:
        """Add both to the fit that has just been written."""
        write_enrichment(adata, key, self.enrichment)
        write_top_values(adata, key, self.top)


def check_against_values(
    signals: TissueSignals, maps: np.ndarray, scores: np.ndarray, *, centred: bool,
    reference_means: np.ndarray | None = None,
) -> Checked:  # fmt: skip
    """Measure the genes' enrichment and the top genes' values. `centred` maps were centred in each section.

    With `reference_means`, the top genes are compared with the reference's average spot.
    """
    spots, observed = signals.spots, Observed.of(signals)
    found = measure_enrichment(observed, maps, scores, spots.sections if centred else None)
    # Ranks are rounded as they will be stored, so that ties fall the same way.
    found = replace(found, specificity=found.specificity.astype(np.float32))
    baseline = np.zeros((len(scores), 1)) if signals.baseline is None else signals.baseline
    column = spots.sections if baseline.shape[1] > 1 else np.zeros(len(spots), int)
    found = replace(found, means=found.means + baseline @ np.bincount(column) / len(spots))

    usual = found.means
    if reference_means is not None and np.isfinite(reference_means).all():
        usual = reference_means
        if signals.counts:
            # Each data set has its own unit of depth, which changes all genes alike.
            usual = usual * np.median(found.means[usual > 0] / usual[usual > 0])
    top = measure_top_values(observed, found, usual)
    restored = [baseline[genes].sum(axis=0) / max(len(genes), 1) for genes in found.leading_genes()]
    values = top.values + np.transpose(restored)[column]
    return Checked(found, TopValues(spots.restore(values), spots.restore(top.depth)))
