"""The methods sentences on regions, from their stored record alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mscapps.messages import counted
from mscapps.report.phrases import EM, paragraph, when

_POTTS = "a Potts prior (Besag 1986)"
_BORDERS = f"each spot's own expression and {_POTTS} then settled the borders"
_CLASSIFIER = "logistic regression on each spot's expression and surroundings"


def region_methods(done: Mapping[str, Any]) -> str:
    """Entries are missing where anndata.concat has joined objects that differ in them."""
    if "n_regions" not in done:
        return ""
    sentences = {
        "mixture": _unguided,
        "guided": _guided,
        "classified": _classified,
        "clustered": _drafted,
        "transferred": _transferred,
    }
    try:
        return sentences[done["method"]](done)
    except KeyError:
        return f"Spots were assigned to {counted(done['n_regions'], 'region')}."


def _description(done: Mapping[str, Any]) -> str:
    source = "the maps" if done.get("on_maps") else "principal components of the fitted genes"
    return (
        f"Each spot was described by the mix of {done['n_states']} expression states (k-means clusters of "
        f"{source}; Arthur and Vassilvitskii 2007) around it, over {counted(done['rounds'], 'round')} of "
        "averaging between neighbours"
        f"{when(done['rounds'], ', a scale set by cross-validation')}."
    )


def _seed(done: Mapping[str, Any]) -> str:
    return when("seed" in done, f", with random seed {done.get('seed')}")


def _unguided(done: Mapping[str, Any]) -> str:
    tried = np.asarray(done["levels"]["n_regions"])
    count = done["n_regions"]
    among = f"{len(tried)} nested levels from {tried.min()} to {tried.max()}"
    number = "a number set in advance" if len(tried) == 1 else f"a number picked from {among}"
    if done["chosen"] and done["patterned"]:
        number = (
            f"the best supported of {among} (by stability above {done['stability_bar']}, summed over regions)"
        )
    elif done["chosen"]:
        number = "the fewest tried, since neighbours did not predict each other's expression"
    if count == 1:
        return f"Spots were left in one region, {number}."
    nested = when(done["fitted"] != count, f", made by merging or splitting a fit of {done['fitted']}")
    return paragraph(
        _description(done),
        f"A Gaussian mixture with one covariance, fitted by {EM}{_seed(done)}, divided these mixes, with "
        f"spare components for any that only blurred a border; {_BORDERS}. "
        f"This gave {counted(count, 'region')}, {number}{nested}; their stability, the mean "
        f"Jaccard overlap with the best match in refits to {done['n_repeats']} parts of the tissue "
        "(Hennig 2007), was "
        f"{np.mean(done['stability']):.2f}.",
    )


def _guided(done: Mapping[str, Any]) -> str:
    labels = counted(done["n_regions"] - done["n_new"], "label")
    added = f"This included {counted(done['n_new'], 'new region')}, seeded by clusters far from every label."
    if not done["n_new"]:
        added = when(done["chosen"], "No cluster was far enough from every label to become a new region.")
    return paragraph(
        _description(done),
        f"The {labels} given to {counted(done['n_labelled'], 'spot')} in “{done['labels']}” were kept, and "
        f"the other spots assigned by {_CLASSIFIER}{_seed(done)}; {_BORDERS}.",
        added,
        when(
            "held_out_accuracy" in done,
            "Confidence was lowered with distance from the labels, and calibrated by temperature scaling "
            "(Guo et al. 2017) on held-out labels, of which "
            f"{done.get('held_out_accuracy', 0):.0%} were recovered.",
        ),
    )


def _classified(done: Mapping[str, Any]) -> str:
    return paragraph(
        _description(done) if {"rounds", "n_states"} <= set(done) else "",
        f"Regions were transferred from the reference, which had {done['n_regions']}, by {_CLASSIFIER}; "
        f"{_BORDERS}.",
    )


def _transferred(done: Mapping[str, Any]) -> str:
    """Earlier releases stored this method, and the next."""
    return (
        f"Regions were transferred from the reference, which had {done['n_regions']}, by a Gaussian mixture "
        f"with {_POTTS}."
    )


def _drafted(done: Mapping[str, Any]) -> str:
    number = (
        "a number estimated from the strength of the borders" if done["chosen"] else "a number set in advance"
    )
    if done["chosen"] and done["n_regions"] == done.get("most_chosen"):
        number = "the most that the estimate of their number allows"
    if done["n_regions"] == 1:
        return f"Spots were left in one region, {number}."
    return (
        f"Spots were divided into {counted(done['n_regions'], 'region')}, {number}, by a consensus of "
        "k-means clusterings (Arthur and Vassilvitskii 2007) merged across their weakest borders, refined by "
        f"a Gaussian mixture with {_POTTS}{_seed(done)}."
    )
