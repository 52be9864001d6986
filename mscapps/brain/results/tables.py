"""Identify networks by matching their maps with templates, or their time courses with events."""

import os
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor
from scipy.optimize import linear_sum_assignment

from mscapps.arguments import Kind, check_arguments
from mscapps.brain.fit.courses import correlations
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.fit.templates import MIN_CORRELATION
from mscapps.brain.read.images import LONGEST_T_R
from mscapps.brain.read.opening import per_run
from mscapps.brain.read.tables import read_events
from mscapps.brain.results.fitted import SHARE_OF_PEAK, Maps, check_threshold, fitted_maps, template_maps
from mscapps.brain.results.verdicts import check_own_fit
from mscapps.messages import Advice, InputError, Message, counted, examples, note, warn
from mscapps.text.tables import write_table

_ALL_EVENTS = "(all events)"
# By default, nilearn ignores events that start earlier than this.
_DEFAULT_MIN_ONSET_SECONDS = -24.0
# A run that was stopped early, or censored at its end, may miss this share of its events.
_USUAL_SHARE_OUTSIDE = 0.2
# No design has events that last this many times as long as the time between their onsets.
_MAX_DURATION_IN_GAPS = 10


def match_networks(
    nets: Any,
    templates: Any,
    *,
    names: Any = None,
    labels: bool | None = None,
    threshold: float = SHARE_OF_PEAK,
    min_correlation: float = MIN_CORRELATION,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Pair templates and networks one to one, for the greatest total spatial correlation.

    Artefacts are left out. To name the networks, of which several may share a template, use `name_networks`.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one, or nilearn's ``DictLearning`` or ``CanICA``.
    templates : image, path, pattern, or a list of them
        Maps or labels. Volumes may be on any grid, and are sampled at the vertices of a SurfaceImage fit.
    names : list, path or dict, optional
        The templates' names: a list, a text file with one on each line, or a dictionary by label.
    labels : bool, optional
        Whether the templates are labels. By default a single volume of whole numbers is taken for them.
    threshold : float
        For Dice, a map covers the voxels above this share of its peak.
    min_correlation : float
        A pair that correlates less than this is no match.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per template: ``template``, ``network``, ``correlation`` (within the mask), ``sign``
        (-1 if either has negative values and they match once one is negated) and ``dice``. They are missing
        for a template that is left without a network. ``matched`` is whether it reaches ``min_correlation``.
    """
    networks = fitted_maps(nets)
    references = template_maps(templates, networks, names, labels)
    table = pair_maps(networks, references, threshold, min_correlation, labels_of(nets).networks)
    if save is not None:
        write_table(table, save)
    return table


def name_networks(
    nets: Any,
    templates: Any,
    *,
    names: Any = None,
    labels: bool | None = None,
    min_correlation: float = MIN_CORRELATION,
) -> pd.DataFrame:
    """Name each network for the template that it correlates with most, in ``nets.names_``.

    Several networks may get the same name. Artefacts get none, and a network that has a name keeps it; to
    start afresh, set ``nets.names_ = [None] * nets.n_components_``.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one.
    templates, names, labels, min_correlation
        As in `match_networks`.

    Returns
    -------
    pandas.DataFrame
        One row per network: ``network``, its ``name``, its closest ``template`` and their ``correlation``.
    """
    check_own_fit(nets)
    networks, own = fitted_maps(nets), labels_of(nets)
    references = template_maps(templates, networks, names, labels)
    correlation = _signed_correlations(references.values, networks.values, min_correlation)[0][
        :, own.networks
    ]
    closest = [references.names[row] for row in correlation.argmax(axis=0)]
    best = correlation.max(axis=0)
    for k, template, r in zip(own.networks, closest, best, strict=True):
        if r >= min_correlation and not own.is_named(k):
            own.names[k] = template
    nets.names_ = own.names
    given = [own.names[k] for k in own.networks]
    return pd.DataFrame({"network": own.networks, "name": given, "template": closest, "correlation": best})


def _signed_correlations(
    templates: np.ndarray, networks: np.ndarray, min_correlation: float
) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each template with each network, once the network has the sign that is returned too."""
    if not -1 <= min_correlation <= 1:
        raise InputError(Message("`min_correlation` must be from -1 to 1, not {got!r}.", got=min_correlation))
    correlation = correlations(templates, networks)
    # A sign is arbitrary only if a map has negative values. Anticorrelated non-negative maps do not match.
    signed = (templates.min(axis=1) < 0)[:, None] | (networks.min(axis=1) < 0)
    signs = np.where((correlation < 0) & signed, -1, 1)
    return correlation * signs, signs


def pair_maps(
    networks: Maps, templates: Maps, threshold: float, min_correlation: float, candidates: np.ndarray
) -> pd.DataFrame:
    """Make the table of `match_networks` from maps at the same locations, pairing only the `candidates`.

    The pairs solve the linear assignment problem. Dice is 2 |A ∩ B| / (|A| + |B|) for the locations A and B
    that are above the threshold.
    """
    check_threshold(threshold)
    varying = np.flatnonzero(np.ptp(templates.values, axis=1) > 0)
    correlation, signs = _signed_correlations(templates.values[varying], networks.values, min_correlation)
    rows, columns = linear_sum_assignment(correlation[:, candidates], maximize=True)
    columns = candidates[columns]
    sign = signs[rows, columns]
    in_template, in_network = (
        maps > threshold * np.maximum(maps.max(axis=1, keepdims=True), 0)
        for maps in (templates.values[varying[rows]], networks.values[columns] * sign[:, None])
    )
    pairs = {
        "network": pd.array(columns, "Int64"),
        "correlation": correlation[rows, columns],
        "sign": pd.array(sign, "Int64"),
        "dice": 2
        * np.sum(in_template & in_network, axis=1)
        / np.maximum(in_template.sum(axis=1) + in_network.sum(axis=1), 1),
    }
    table = pd.DataFrame({"template": templates.names}).join(pd.DataFrame(pairs, index=varying[rows]))
    return table.assign(matched=table["correlation"] >= min_correlation)


def match_events(
    nets: Any,
    events: Any,
    *,
    column: str | None = None,
    hrf_model: str | None = "spm",
    t_r: float | None = None,
    slice_time_ref: float | None = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Correlate the time courses of the fitted runs with the response expected for each kind of event.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one.
    events : path or DataFrame for each run
        BIDS events, with ``onset`` and ``duration`` in seconds; None for a run to leave out.
    column : str, optional
        The column that names the conditions; by default ``trial_type``, if there is one.
    hrf_model : {"spm", "glover", None}
        The haemodynamic response. None compares with the events themselves, for onsets that have been
        shifted already.
    t_r : float, optional
        Seconds between volumes, if the fit does not know.
    slice_time_ref : float, optional
        When in a volume's acquisition it counts as taken, from 0 to 1; 0.5 after fMRIPrep's slice timing.
        By default each run's sidecar tells, by its ``StartTime``; without one it is 0.
    save : path-like, optional
        Also write the table to this CSV or TSV file, with names that a spreadsheet will not run.

    Returns
    -------
    pandas.DataFrame
        One row per condition and network: ``condition``, ``rank`` (from 1, by absolute correlation),
        ``network`` and ``correlation``. The first condition is ``"(all events)"``.
    """
    expected = _expected_responses(nets, events, column, hrf_model, t_r, slice_time_ref)
    courses = np.vstack([nets.time_courses_[run] for run in expected])
    responses = pd.concat([run - run.mean() for run in expected.values()]).fillna(0)
    correlation = correlations(responses.to_numpy().T, courses.T)
    order = np.argsort(-np.abs(correlation), axis=1, kind="stable")
    table = pd.DataFrame(
        {
            "condition": np.repeat(responses.columns, order.shape[1]),
            "rank": np.tile(np.arange(1, order.shape[1] + 1), len(order)),
            "network": order.ravel(),
            "correlation": np.take_along_axis(correlation, order, axis=1).ravel(),
        }
    )
    if save is not None:
        write_table(table, save)
    return table


def repetition_times(nets: Any, t_r: float | None) -> np.ndarray:
    """Return each fitted run's repetition time, which is NaN if unknown. A given `t_r` overrides them."""
    if not hasattr(nets, "time_courses_"):
        raise InputError(f"This {type(nets).__name__} has no time courses. Pass a fitted msc.BrainNetworks.")
    if t_r is not None and not 0 < t_r <= LONGEST_T_R:
        raise InputError(Message("`t_r` must be a repetition time in seconds, not {got!r}.", got=t_r))
    return nets.t_r_ if t_r is None else np.full(len(nets.t_r_), float(t_r))


def check_events_have_t_r(t_r: float) -> None:
    """Refuse to place events in a run whose repetition time is unknown."""
    if np.isnan(t_r):
        raise InputError(
            "Events are timed in seconds, but the repetition time is unknown.", Advice("pass `t_r`")
        )


def _expected_responses(
    nets: Any,
    events: Any,
    column: str | None,
    hrf_model: str | None,
    t_r: float | None,
    slice_time_ref: float | None,
) -> dict[int, pd.DataFrame]:
    """Return a kept volumes × conditions table of regressors for each run that has events."""
    t_rs = repetition_times(nets, t_r)
    share = Kind(
        "a share of the repetition time, from 0 to 1", lambda v: isinstance(v, Real) and 0 <= float(v) <= 1
    )
    given = {"hrf_model": hrf_model, "slice_time_ref": slice_time_ref}
    check_arguments(given, hrf_model=["spm", "glover", None], slice_time_ref=[None, share])
    expected = {}
    for run, source in enumerate(per_run(events, len(t_rs), "events")):
        if source is None:
            continue
        check_events_have_t_r(t_rs[run])
        table = read_events(source, column)
        kept = nets.volumes_[run]
        start = nets.start_times_[run] if slice_time_ref is None else slice_time_ref * t_rs[run]
        times = start + np.arange(kept[-1] + 1) * t_rs[run]
        check_events_fit(table, run, times[-1])
        groups = {_ALL_EVENTS: table} | dict(iter(table.groupby("condition")))
        expected[run] = pd.DataFrame({n: _response(g, hrf_model, times)[kept] for n, g in groups.items()})
    if not expected:
        raise InputError("No run has events. Give a BIDS events file for at least one.")
    _warn_of_spellings([name for table in expected.values() for name in table])
    return expected


def check_events_fit(events: pd.DataFrame, run: int, seconds: float) -> None:
    """Refuse events that hardly touch a run whose last volume is at `seconds`, and tell of any outside it."""
    onset, duration = events["onset"], events["duration"]
    advice = Message("Give onsets in seconds from the first volume, and check `t_r`.")
    # The response to an event outlasts it.
    is_early, is_late = onset + duration < _DEFAULT_MIN_ONSET_SECONDS, onset > seconds
    n_outside = np.sum(is_early | is_late)
    if n_outside >= 0.75 * len(events):
        how = "start by then" if is_late.sum() >= is_early.sum() else "last until its start"
        raise InputError(
            f"Run {run} lasts {seconds:g} s, and few or none of its {len(events)} events {how}.", advice
        )
    if n_outside:
        found = (
            f"Of the {counted(len(events), 'event')} of run {run}, {n_outside} lie outside its {seconds:g} s."
        )
        if n_outside > _USUAL_SHARE_OUTSIDE * len(events):
            warn(found, advice)
        else:
            note(found)
    gaps = np.diff(np.unique(onset))
    longest = min(2 * seconds, max(_MAX_DURATION_IN_GAPS * np.median(gaps), 60) if len(gaps) > 2 else np.inf)
    if (typical := duration[duration > 0].median()) > longest:
        warn(
            f"The events of run {run} typically last {typical:g} s, so they cover each other or the run. "
            "Give each duration in seconds, not in milliseconds."
        )


def _warn_of_spellings(conditions: list[str]) -> None:
    """Warn of conditions that differ only in case or spacing. They stay apart, since they may be meant so."""
    spellings: dict[str, list[str]] = {}
    for name in dict.fromkeys(conditions):
        spellings.setdefault("".join(name.casefold().split()), []).append(name)
    if alike := [examples(names) for names in spellings.values() if len(names) > 1]:
        warn(
            f"These conditions differ only in case or spacing, and are kept apart: {'; '.join(alike)}. If "
            "they are one, spell them alike."
        )


def _response(events: pd.DataFrame, hrf_model: str | None, times: np.ndarray) -> np.ndarray:
    """Return the regressor of these events at `times`: a boxcar, convolved with any haemodynamic model."""
    onset, duration = events["onset"].to_numpy(), events["duration"].to_numpy()
    if hrf_model is None:
        # An event shorter than a volume counts for the volume that it starts in.
        step = times[1] - times[0]
        start = np.where(duration < step, onset - (onset - times[0]) % step, onset) - 1e-6
        end = start + np.maximum(duration, step)
        return np.sum((times[:, None] >= start) & (times[:, None] < end), axis=1)
    earliest = min(_DEFAULT_MIN_ONSET_SECONDS, onset.min() - times[0] - 1)
    design = (onset, duration, np.ones(len(onset)))
    return compute_regressor(design, hrf_model, times, min_onset=earliest)[0][:, 0]
