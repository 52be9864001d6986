"""Identify networks by matching their maps with templates, or their time courses with events."""

import os
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor
from scipy.optimize import linear_sum_assignment
from sklearn.metrics.pairwise import cosine_similarity

from mscapps.arguments import Kind, check_arguments
from mscapps.brain.read.images import LONGEST_T_R
from mscapps.brain.read.opening import per_run
from mscapps.brain.read.tables import read_events
from mscapps.brain.results.fitted import SHARE_OF_PEAK, Maps, check_threshold, fitted_maps, template_maps
from mscapps.messages import Advice, InputError, Message
from mscapps.text.tables import write_table

# One-to-one pairing gives every template a network, so a pair below this correlation is called no match.
MIN_CORRELATION = 0.25
_ALL_EVENTS = "(all events)"
# By default, nilearn ignores events that start earlier than this.
_DEFAULT_MIN_ONSET_SECONDS = -24.0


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
    table = pair_maps(networks, template_maps(templates, networks, names, labels), threshold, min_correlation)
    if save is not None:
        write_table(table, save)
    return table


def pair_maps(networks: Maps, templates: Maps, threshold: float, min_correlation: float) -> pd.DataFrame:
    """Make the table of `match_networks` from maps at the same locations.

    The pairs solve the linear assignment problem. Dice is 2 |A ∩ B| / (|A| + |B|) for the locations A and B
    that are above the threshold.
    """
    check_threshold(threshold)
    if not -1 <= min_correlation <= 1:
        raise InputError(Message("`min_correlation` must be from -1 to 1, not {got!r}.", got=min_correlation))
    varying = np.flatnonzero(np.ptp(templates.values, axis=1) > 0)
    correlation = correlations(templates.values[varying], networks.values)
    # A sign is arbitrary only if a map has negative values. Anticorrelated non-negative maps do not match.
    signed = (templates.values[varying].min(axis=1) < 0)[:, None] | (networks.values.min(axis=1) < 0)
    signs = np.where((correlation < 0) & signed, -1, 1)
    rows, columns = linear_sum_assignment(correlation * signs, maximize=True)
    sign = signs[rows, columns]
    in_template, in_network = (
        maps > threshold * np.maximum(maps.max(axis=1, keepdims=True), 0)
        for maps in (templates.values[varying[rows]], networks.values[columns] * sign[:, None])
    )
    pairs = {
        "network": pd.array(columns, "Int64"),
        "correlation": correlation[rows, columns] * sign,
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
        if np.sum(table["onset"] <= times[-1]) <= len(table) / 4:
            raise InputError(
                f"Run {run} lasts {times[-1]:g} s, and few or none of its {len(table)} events start by then.",
                Message("Give onsets in seconds from the first volume, and check `t_r`."),
            )
        groups = {_ALL_EVENTS: table} | dict(iter(table.groupby("condition")))
        expected[run] = pd.DataFrame({n: _response(g, hrf_model, times)[kept] for n, g in groups.items()})
    if not expected:
        raise InputError("No run has events. Give a BIDS events file for at least one.")
    return expected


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


def correlations(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Compute Pearson's r between each of `rows` and each of `others`. It is 0 for a constant row."""
    centred = [x - x.mean(axis=1, keepdims=True, dtype=np.float64) for x in (rows, others)]
    return np.clip(cosine_similarity(*centred), -1, 1)
