"""Say how far regions, and the labels that guide them, carry over from one section to another."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics.cluster import contingency_matrix

from mscapps.messages import Advice, counted, examples, note, warn
from mscapps.tissue.regions.fields import RegionRecord
from mscapps.tissue.regions.guided import Propagated
from mscapps.tissue.spots.neighbours import Spots

# A region with over this share in one section keeps to it. Such regions may hold this share of the spots.
_SECTION_BOUND_SHARE, _MAX_SECTION_BOUND_SPOTS = 0.9, 0.25
_MIN_SECTION_ACCURACY = 0.5


def count_section_bound(regions: pd.Categorical, sections: np.ndarray) -> int | None:
    """Count the regions that keep to one section of several, and warn if they are many or large."""
    n_spots = contingency_matrix(regions.codes, sections)
    if n_spots.shape[1] < 2:
        return None
    # Shares of each section are compared, so that a large section does not own every region.
    shares = n_spots / n_spots.sum(axis=0)
    bound = shares.max(axis=1) > _SECTION_BOUND_SHARE * shares.sum(axis=1)
    covered = n_spots[bound].sum() / n_spots.sum()
    if covered > _MAX_SECTION_BOUND_SPOTS or bound.mean() >= 0.5:
        warn(
            f"{bound.sum()} of the {len(bound)} regions ({examples(regions.categories[bound])}), with "
            f"{covered:.0%} of the spots, lie almost wholly in one section each. They may mark patients or "
            "batches, as tumours often do, and not tissue that the sections share.",
            Advice("guide the regions with `labels`", "give an integrated embedding as `use_rep`"),
        )
    return int(bound.sum())


def with_accuracy(record: RegionRecord, found: Propagated, given: np.ndarray, spots: Spots) -> RegionRecord:
    """Record the accuracy on held-out labels: on whole sections, if there are sections without labels."""
    n_unlabelled = len(np.setdiff1d(spots.sections, spots.sections[given]))
    others = counted(n_unlabelled, "section")
    if spots.found is not None and not np.isnan(found.in_sections).all():
        by_section = pd.Series(found.in_sections[given]).groupby(spots.sections[given])
        table = pd.DataFrame({"n_labelled": by_section.size(), "accuracy": by_section.mean()})
        record = replace(record, section_accuracy=table.set_axis(np.array(spots.found.names)[table.index]))
        if n_unlabelled:
            accuracy = table["accuracy"]
            (warn if accuracy.mean() < _MIN_SECTION_ACCURACY else note)(
                f"When a section's labels were held out, {accuracy.mean():.0%} of them were recovered on "
                f"average ({accuracy.min():.0%} to {accuracy.max():.0%}).",
                f"Expect as much in the {others} without labels.",
                "A few labels in every section help most.",
            )
            return replace(record, held_out="sections", held_out_accuracy=float(accuracy.mean()))
    elif n_unlabelled:
        note(
            f"Only one section has labels, so the accuracy in the {others} without any is unknown, and may "
            "be far lower. Label a second section to measure it."
        )
    if np.isnan(found.in_strips).all():
        return record
    return replace(record, held_out="strips", held_out_accuracy=float(np.nanmean(found.in_strips)))
