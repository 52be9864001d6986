"""Write the methods sentences on regions, from their stored record alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mscapps.messages import counted
from mscapps.report.phrases import EM, paragraph, when

_POTTS = "a Potts prior (Besag 1986)"
_BORDERS = f"each spot's own expression and {_POTTS} then settled the borders"
_CLASSIFIER = "logistic regression on each spot's expression and surroundings"


def region_methods(record: Mapping[str, Any]) -> str:
    """Describe how the regions were found, from their record in ``uns``.

    `anndata.concat` drops the entries in which the joined objects differ. If any that the description needs
    is missing, only the number of regions is stated.
    """
    if "n_regions" not in record:
        return ""
    describers = {
        "consensus": _consensus,
        "mixture": _mixture,
        "guided": _guided,
        "classified": _classified,
        "clustered": _clustered,
        "transferred": _transferred,
    }
    try:
        return describers[record["method"]](record)
    except KeyError:
        return f"Spots were assigned to {counted(record['n_regions'], 'region')}."


def _source(record: Mapping[str, Any]) -> str:
    if "use_rep" in record:
        return f"the embedding “{record['use_rep']}”"
    return "the maps" if record.get("on_maps") else "principal components of the fitted genes"


def _corrections(record: Mapping[str, Any]) -> str:
    return paragraph(
        when(record.get("without_depth"), "A cubic in log depth was first removed from the features."),
        when(record.get("aligned"), "Each section was shifted to match the others' expression states."),
    )


def _neighbourhoods(record: Mapping[str, Any]) -> str:
    """Describe the features that summarise each spot's neighbourhood."""
    return (
        f"Each spot was described by the mix of {record['n_states']} expression states (k-means clusters of "
        f"{_source(record)}; Arthur and Vassilvitskii 2007) around it, over "
        f"{counted(record['rounds'], 'round')} of averaging between neighbours"
        f"{when(record['rounds'], ', a scale set by cross-validation')}."
    )


def _seed_clause(record: Mapping[str, Any]) -> str:
    return when("seed" in record, f", with random seed {record.get('seed')}")


def _consensus(record: Mapping[str, Any]) -> str:
    """Describe regions that were found without labels."""
    tried, n_regions = np.asarray(record["levels"]["n_regions"]), record["n_regions"]
    among = f"{len(tried)} nested levels from {tried.min()} to {tried.max()}"
    if not record["chosen"]:
        number = "a number set in advance" if len(tried) == 1 else f"a number picked from {among}"
    elif not record["patterned"]:
        number = "the fewest tried, since neighbours were no more alike than by chance"
    elif record.get("complete") == n_regions:
        number = f"the best supported of {among} (the fewest that left no spatial pattern)"
    else:
        bar = record["stability_bar"]
        number = f"the best supported of {among} (by splits that about {bar:.0%} of the drafts or more made)"
    if n_regions == 1:
        return f"Spots were left in one region, {number}."
    nested = when(
        record["fitted"] != n_regions, f", made by merging or splitting a fit of {record['fitted']}"
    )
    n_bound = record.get("n_section_bound", 0)
    return paragraph(
        _neighbourhoods(record),
        _corrections(record),
        f"Gaussian mixtures of these mixes and of averaged spatial components (Dray et al. 2008), and a "
        f"clustering of the graph of similar spots (Bonald et al. 2018), made {record['n_repeats']} drafts "
        f"of 3 to {record['most_groups']} groups{_seed_clause(record)}. These were combined by average "
        f"linkage (Fred and Jain 2005) and refitted by {EM}; {_BORDERS}.",
        f"This gave {counted(n_regions, 'region')}, {number}{nested}; their stability, the mean Jaccard "
        f"overlap with their matches in the drafts (Hennig 2007), was {np.mean(record['stability']):.2f}.",
        when(n_bound, f"Of these regions, {n_bound} lay almost wholly in one section."),
    )


def _mixture(record: Mapping[str, Any]) -> str:
    """Describe regions that release 0.2 found without labels."""
    tried = np.asarray(record["levels"]["n_regions"])
    n_regions = record["n_regions"]
    among = f"{len(tried)} nested levels from {tried.min()} to {tried.max()}"
    number = "a number set in advance" if len(tried) == 1 else f"a number picked from {among}"
    if record["chosen"] and record["patterned"]:
        bar = record["stability_bar"]
        number = f"the best supported of {among} (by stability above {bar}, summed over regions)"
    elif record["chosen"]:
        number = "the fewest tried, since neighbours did not predict each other's expression"
    if n_regions == 1:
        return f"Spots were left in one region, {number}."
    n_fitted = record["fitted"]
    nested = when(n_fitted != n_regions, f", made by merging or splitting a fit of {n_fitted}")
    return paragraph(
        _neighbourhoods(record),
        f"A Gaussian mixture with one covariance, fitted by {EM}{_seed_clause(record)}, divided these "
        f"mixes, with spare components for any that only blurred a border; {_BORDERS}. "
        f"This gave {counted(n_regions, 'region')}, {number}{nested}; their stability, the mean "
        f"Jaccard overlap with the best match in refits to {record['n_repeats']} parts of the tissue "
        f"(Hennig 2007), was {np.mean(record['stability']):.2f}.",
    )


def _guided(record: Mapping[str, Any]) -> str:
    """Describe regions that were grown from the user's labels."""
    labels = counted(record["n_regions"] - record["n_new"], "label")
    spots = counted(record["n_labelled"], "spot")
    new_regions = counted(record["n_new"], "new region")
    added = f"This included {new_regions}, seeded by clusters far from every label."
    held = "the labels of held-out sections" if record.get("held_out") == "sections" else "held-out labels"
    if not record["n_new"]:
        added = when(record["chosen"], "No cluster was far enough from every label to become a new region.")
    return paragraph(
        _neighbourhoods(record),
        _corrections(record),
        f"The {labels} given to {spots} in “{record['labels']}” were kept, "
        f"and the other spots assigned by {_CLASSIFIER}{_seed_clause(record)}; {_BORDERS}.",
        added,
        when(
            "held_out_accuracy" in record,
            "Confidence was lowered with distance from the labels, and calibrated by temperature scaling "
            f"(Guo et al. 2017) on {held}, of which {record.get('held_out_accuracy', 0):.0%} were recovered.",
        ),
    )


def _classified(record: Mapping[str, Any]) -> str:
    """Describe regions that a classifier transferred from a reference."""
    return paragraph(
        _neighbourhoods(record) if {"rounds", "n_states"} <= set(record) else "",
        f"Regions were transferred from the reference, which had {record['n_regions']}, by {_CLASSIFIER}; "
        f"{_BORDERS}.",
    )


def _transferred(record: Mapping[str, Any]) -> str:
    """Describe regions that an earlier release transferred from a reference."""
    return (
        f"Regions were transferred from the reference, which had {record['n_regions']}, by a Gaussian "
        f"mixture with {_POTTS}."
    )


def _clustered(record: Mapping[str, Any]) -> str:
    """Describe regions that an earlier release found by consensus clustering."""
    if not record["chosen"]:
        number = "a number set in advance"
    elif record["n_regions"] == record.get("most_chosen"):
        number = "the most that the estimate of their number allows"
    else:
        number = "a number estimated from the strength of the borders"
    if record["n_regions"] == 1:
        return f"Spots were left in one region, {number}."
    return (
        f"Spots were divided into {counted(record['n_regions'], 'region')}, {number}, by a consensus of "
        "k-means clusterings (Arthur and Vassilvitskii 2007) merged across their weakest borders, refined by "
        f"a Gaussian mixture with {_POTTS}{_seed_clause(record)}."
    )
