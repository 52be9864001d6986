"""`tl.regions`: check the request, find the regions with or without labels, and store them."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from threadpoolctl import threadpool_limits

from mscapps.arguments import COUNT, FLAG, GENERATOR, WHOLE, Kind, as_generator, check_arguments
from mscapps.messages import Advice, InputError, Message, counted, examples, note, warn
from mscapps.storage.anndata_record import stored_params
from mscapps.tissue.regions.cohorts import count_section_bound, with_accuracy
from mscapps.tissue.regions.drafts import N_DRAFTS
from mscapps.tissue.regions.features import Features, checked_embedding, selected_share, stored_log_depth
from mscapps.tissue.regions.fields import RegionRecord, Regions, colours_of, stored_scores, write_regions
from mscapps.tissue.regions.guided import multiscale_features, propagate_labels, seed_new_regions
from mscapps.tissue.regions.levels import MAX_TOGETHER, Request, nested_levels, too_few_groups
from mscapps.tissue.regions.neighbourhoods import STATES, Tissue
from mscapps.tissue.results.fields import check_writable, output_adata
from mscapps.tissue.results.tables import checked_labels
from mscapps.tissue.spots.neighbours import Spots

_MAX_DEFAULT_REGIONS = 15
_MIN_SPOTS_PER_REGION = 20
_SEED_SEQUENCE = Kind("a SeedSequence", lambda value: isinstance(value, np.random.SeedSequence))


def regions(
    adata: AnnData,
    n_regions: int | Sequence[int] | None = None,
    *,
    level: int | None = None,
    labels: str | None = None,
    discover: bool = False,
    use_rep: str | None = None,
    key: str = "msc",
    copy: bool = False,
    progress: bool = True,
    random_state: int | None = 0,
) -> AnnData | None:
    """Divide the spots into spatially coherent regions. Sections fitted together share the regions.

    Without `labels`, the regions are the consensus of many clusterings of each spot's surroundings. What
    depth alone explains is removed first. Sections are shifted to match each other, whatever
    `section_effects` was, and a warning says if the regions still keep to single sections.

    Parameters
    ----------
    adata : AnnData
        An object that `fit` or `project` has been run on.
    n_regions : int or sequence of int, optional
        The number of regions. Several numbers give nested levels, and the best supported level becomes the
        regions. By default 1 to 15 are tried, with at most one region for 20 spots. With `labels`, it is the
        total: by default one for each label, and any more are for tissue that resembles none of them.
    level : int, optional
        Take the level with this many regions, as `mscapps.pl.region_levels` shows it, in place of the best
        supported.
    labels : str, optional
        A column of ``obs`` that names the region of some spots and is NaN for the others, such as one from
        `mscapps.io.read_labels`. Those spots keep their labels, and the rest of every section is filled in.
    discover : bool
        With `labels` and no `n_regions`, add a region for any tissue that is far from every label, as judged
        by how much the labels vary and differ.
    use_rep : str, optional
        An entry of ``obsm`` to use in place of the fit's own features, such as an embedding from Harmony or
        scVI. It is taken to be integrated, so its sections are not shifted to match.
    key : str
        The `key_added` of the fit; it replaces "msc" in the fields below.
    copy : bool
        Return a changed copy and leave `adata` as it is.
    progress : bool
        Show a progress bar once the work has taken two seconds.
    random_state : int or None
        The seed.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. The fields written are:

        ``obs["msc_region"]``
            Categories "0", "1", ..., the largest region first; or the labels, then "new 1", "new 2", ...
        ``obs["msc_region_confidence"]``
            From 0 to 1: the probability of the spot's region. With `labels` it is calibrated on labels that
            were held out; otherwise it only ranks the spots.
        ``obsm["msc_region_levels"]``
            If several numbers were tried, a DataFrame with a column of regions for each: "2", "3", ...
        ``uns["msc_region"]``
            "n_regions", "chosen" (whether that number was estimated), "format_version", and the record of
            how they were found. Without `labels`, "stability" has a value from 0 to 1 for each region, and
            "levels" is a table of "n_regions", "stability" and "support". With `labels`,
            "held_out_accuracy" is the share of labels that were recovered when held out. If several sections
            have labels, whole sections are held out, and "section_accuracy" has the share for each.
    """
    params = stored_params(adata, key)
    values = stored_scores(adata, key)
    if use_rep is not None:
        values = checked_embedding(adata, use_rep)
    counts, known = checked_request(adata, n_regions, level, labels, discover)
    others = {"copy": copy, "progress": progress, "random_state": random_state}
    check_arguments(others, copy=FLAG, progress=FLAG, random_state=[None, WHOLE, GENERATOR, _SEED_SEQUENCE])
    spots = Spots.of(adata, params.spatial_key, params.library_key)
    check_writable(adata, key, copy)

    seed = _seed(random_state)
    # scikit-learn's k-means sums across threads, which can change its labels.
    with threadpool_limits(1):
        # Labels may follow depth if they wish, and an embedding is taken to be integrated already.
        log_depth = stored_log_depth(adata, key)[spots.order] if known is None else None
        features = Features.of(values[spots.order], spots, log_depth, align=use_rep is None)
        if known is None:
            request = Request(counts, n_regions is not None, selected_share(adata, key), seed, progress)
            found = _regions_from_drafts(features.values, spots, request, level)
        else:
            n_new = None if discover else counts[0] - len(known.categories)
            found = _regions_from_labels(features.values, spots, known[spots.order], n_new, seed, progress)

    record = replace(
        found.record, labels=labels, use_rep=use_rep, aligned=features.aligned,
        without_depth=features.without_depth,
        seed=int(random_state) if isinstance(random_state, int | np.integer) else None,
    )  # fmt: skip
    colours = colours_of(adata, labels) if labels else {}
    adata = output_adata(adata, copy)
    write_regions(adata, key, spots, replace(found, record=record), colours)
    return adata if copy else None


def _seed(random_state: Any) -> int:
    if random_state is np.random or isinstance(random_state, np.random.RandomState):
        random_state = as_generator(random_state)
    return int(np.random.default_rng(random_state).integers(2**31))


def checked_request(
    adata: AnnData, n_regions: Any, level: Any, labels: str | None, discover: bool
) -> tuple[list[int], pd.Categorical | None]:
    """Check the arguments, and return the increasing numbers of regions to try and the labels.

    This needs no fit, so a command can call it before the long work begins.
    """

    def is_possible(value: Any) -> bool:
        return isinstance(value, Integral) and 1 <= int(value) <= adata.n_obs

    def are_possible(value: Any) -> bool:
        return np.ndim(value) == 1 and len(value) > 0 and all(map(is_possible, value))

    one = Kind(f"a whole number from 1 to {adata.n_obs}", is_possible)
    check_arguments(
        {"n_regions": n_regions, "level": level, "discover": discover},
        n_regions=[None, one, Kind("a list of them", are_possible)], level=[None, COUNT], discover=FLAG,
    )  # fmt: skip
    counts = [] if n_regions is None else np.unique(n_regions).tolist()
    if labels is None:
        if discover:
            raise InputError(Message("`discover` adds regions to those of `labels`. Give both, or neither."))
        most = min(max(adata.n_obs // _MIN_SPOTS_PER_REGION, 1), _MAX_DEFAULT_REGIONS)
        counts = counts or list(range(1, most + 1))
        if level is not None and level not in counts:
            raise InputError(
                f"The level {level} is not among the numbers tried, {counts}.",
                Advice("set `level` to one of those", "ask for that number with `n_regions`"),
            )
        return counts, None

    known = checked_labels(adata, labels, (), argument="labels", compared=False)
    if level is not None or len(counts) > 1:
        raise InputError(
            Message("With `labels` there is one level. Leave `level` out, and give at most one `n_regions`.")
        )
    if discover and counts:
        raise InputError(Message("`discover` and `n_regions` both set how many to add. Give one of them."))
    _check_label_count(known, f"obs[{labels!r}]", counts[0] if counts else None)
    return counts or [len(known.categories)], known


def _check_label_count(known: pd.Categorical, field: str, n_regions: int | None) -> None:
    """Refuse labels that are too few or too many to guide the regions."""
    n_labels = len(known.categories)
    if not n_labels:
        raise InputError(f"{field} labels no spot. Label a few spots of each region.")
    if n_labels == 1 and n_regions in (None, 1):
        raise InputError(
            f"{field} has only the label {examples(known.categories)}, which would fill the whole tissue.",
            Advice("label a second region too", "set `n_regions` to 2 or more"),
        )
    if n_regions is not None and n_regions < n_labels:
        raise InputError(
            f"{field} has {n_labels} labels,",
            Message("so `n_regions` cannot be {count}. Raise it, or leave it out.", count=n_regions),
        )
    if n_labels > max(len(known) / 3, 2):
        raise InputError(
            f"{field} has {n_labels} labels for {len(known)} spots, too many for regions. Use fewer labels."
        )


def _regions_from_drafts(features: np.ndarray, spots: Spots, request: Request, level: int | None) -> Regions:
    """Find the levels, take the requested `level` or else the best supported, and number regions by size."""
    tissue = Tissue.of(features, spots.graph)
    levels = nested_levels(tissue, features, spots, request)
    if level is not None and level not in levels.by_count:
        raise too_few_groups(level)
    count = level or levels.best

    def by_size(labels: np.ndarray) -> np.ndarray:
        return np.argsort(-np.bincount(labels), kind="stable")

    def named(labels: np.ndarray) -> pd.Categorical:
        names = [str(number) for number in range(labels.max() + 1)]
        return pd.Categorical.from_codes(np.argsort(by_size(labels))[labels], names)

    labels, stability, _ = levels.by_count[count]
    table = pd.DataFrame(
        [(number, one.stability.mean(), one.support) for number, one in levels.by_count.items()],
        columns=["n_regions", "stability", "support"],
    )
    patterned = levels.complete != 1
    if not patterned and request.counts != [1]:
        outcome = "the tissue is one region" if count == 1 else f"the {count} regions may be only noise"
        note(f"Apart from depth, neighbouring spots are no more alike than by chance, so {outcome}.")
    record = RegionRecord(
        "consensus", len(table) > 1 and level is None, tissue.rounds, min(STATES, len(labels)),
        stability=stability[by_size(labels)], levels=table.set_axis(table.index.astype(str)),
        n_repeats=N_DRAFTS, most_groups=levels.most_groups, stability_bar=1 - MAX_TOGETHER,
        patterned=patterned, complete=levels.complete, fitted=levels.best,
        n_section_bound=count_section_bound(named(labels), spots.sections),
    )  # fmt: skip
    nested = {str(number): named(one.labels) for number, one in levels.by_count.items()}
    return Regions(named(labels), levels.borders.confidence(labels), record, nested if len(table) > 1 else {})


def _regions_from_labels(
    values: np.ndarray, spots: Spots, known: pd.Categorical, n_new: int | None, seed: int, progress: bool
) -> Regions:
    """Extend the `known` labels to all spots, and add `n_new` regions, or as many as are found if None."""
    tissue, rng = Tissue.of(values, spots.graph), np.random.default_rng(seed)
    features = multiscale_features(tissue, tissue.composition(rng))
    names = list(known.categories)
    codes = known.codes.astype(np.intp)
    seeded = codes if n_new == 0 else seed_new_regions(features, codes, n_new, rng)
    n_added = int(seeded.max()) + 1 - len(names)
    if n_new is not None and n_added < n_new:
        raise InputError(
            f"The unlabelled spots give only {counted(n_added, 'region')} beside the labels, not {n_new}.",
            Advice("lower `n_regions`"),
        )
    simplified = ["".join(str(name).lower().split()) for name in names]
    if alike := [name for name, text in zip(names, simplified, strict=True) if simplified.count(text) > 1]:
        warn(
            f"The labels {examples(alike)} differ only in case or spacing, and are kept as separate regions."
        )
    found = propagate_labels(tissue, features, seeded, codes >= 0, spots.sections, progress)
    # A file cannot hold names of mixed types.
    if n_added or len(set(map(type, names))) > 1:
        names = list(map(str, names))
    numbered = [f"new {number}" for number in range(1, len(names) + n_added + 1)]
    names += [name for name in numbered if name not in names][:n_added]
    record = RegionRecord(
        "guided", n_new is None, tissue.rounds, min(STATES, len(codes)),
        n_labelled=int(np.sum(codes >= 0)), n_new=n_added,
    )  # fmt: skip
    record = with_accuracy(record, found, codes >= 0, spots)
    return Regions(pd.Categorical.from_codes(found.labels, names), found.confidence, record)
