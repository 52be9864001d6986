"""Give the reasons for which components count as artefacts, and read back a table that overrules them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mscapps.brain.fit.anatomy import TISSUES
from mscapps.brain.fit.artefacts import SIGNS, Evidence, in_space, with_time
from mscapps.brain.fit.labels import default_name, labels_of
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.motion import Motion, read_motion
from mscapps.brain.read.opening import per_run
from mscapps.brain.results.fitted import fitted_maps
from mscapps.brain.results.quality import run_lengths, run_qualities
from mscapps.brain.spaces import Grid
from mscapps.messages import Advice, InputError, InputTypeError, Message, counted, note
from mscapps.text.files import existing_path
from mscapps.text.tables import TextTable, squeezed_name, write_table

OVERRULED = "set by the user"
_TRUTH = dict.fromkeys(["true", "yes", "1"], True) | dict.fromkeys(["false", "no", "0"], False)
# A table is of the same fit if its peaks are this close. Spreadsheets round them.
_PEAK_TOLERANCE = 0.02


def find_artefacts(
    nets: BrainNetworks,
    *,
    confounds: Any = None,
    tissues: Mapping[str, Any] | None = None,
    save: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Judge which components are artefacts, set ``nets.artefacts_``, and give the reasons.

    The fit has done so already with what it was given. Verdicts that you have overruled stay as they are.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one.
    confounds : path, DataFrame or array for each run, optional
        Tables with the head's motion, such as fMRIPrep's or SPM's; by default those of the fit.
    tissues : dict, optional
        Probability maps of "white_matter" and "csf" in the space of the runs, each an image or a list to
        average. By default they are fMRIPrep's, if those lie beside the runs, or else the MNI template's.
    save : path-like, optional
        Also write the table to this CSV or TSV file, which ``mscapps brain --artefacts`` can read.

    Returns
    -------
    pandas.DataFrame
        One row per component: ``network``, ``name``, ``artefact``, ``reason``, the map's ``peak``, and the
        features, which are NaN if they could not be measured.
    """
    check_own_fit(nets)
    sources = zip(per_run(confounds, len(nets.volumes_), "confounds"), run_lengths(nets), strict=True)
    judge(nets, [None if table is None else read_motion(table, length) for table, length in sources], tissues)
    if unmeasured := nets._evidence.unmeasured:
        note(unmeasured)
    table = verdict_table(nets)
    if save is not None:
        write_table(table, save)
    return table


def check_own_fit(nets: Any) -> None:
    """Refuse anything but a fitted `BrainNetworks`."""
    fitted_maps(nets)
    if not isinstance(nets, BrainNetworks):
        raise InputTypeError(f"Expected a fitted msc.BrainNetworks, not {type(nets).__name__}.")


def judge(nets: BrainNetworks, motions: Sequence[Motion | None], tissues: Any = None) -> None:
    """Add each run's motion and any tissue maps to the evidence, and update the verdicts not overruled."""
    space, mask = nets._cleaner.space, nets._cleaner.mask
    if tissues is not None:
        if not isinstance(tissues, Mapping) or not tissues or not tissues.keys() <= set(TISSUES):
            raise InputError(Message('`tissues` must be a dictionary of "white_matter" and "csf" images.'))
        if not isinstance(space, Grid):
            raise InputError(
                Message("`tissues` are for volumes, not {unit}. Leave them out.", unit=space.unit)
            )
    evidence = nets._evidence
    # Models from before version 3 have no features.
    if tissues or not evidence.features:
        found = in_space(nets.components_, space, mask, tissues)
        evidence = replace(found, features=evidence.features | found.features)
    runs = run_qualities(nets, [f"run {number}" for number in range(len(motions))], motions)
    evidence = with_time(evidence, nets.time_courses_, runs, nets.t_r_)
    is_overruled = nets.artefacts_ != _by_rule(nets, nets._evidence)
    nets.artefacts_ = np.where(is_overruled, nets.artefacts_, _by_rule(nets, evidence))
    nets._evidence = evidence


def _by_rule(nets: BrainNetworks, evidence: Evidence) -> np.ndarray:
    return evidence.verdicts(len(nets.components_), nets._record.get("n_guided", 0))


def verdict_table(nets: BrainNetworks) -> pd.DataFrame:
    """Tabulate the verdicts as they stand, with their reasons and features."""
    labels, evidence = labels_of(nets), nets._evidence
    reasons = []
    for k, by_rule in enumerate(_by_rule(nets, evidence)):
        signs = evidence.described(k)
        if by_rule != labels.artefacts[k]:
            reasons.append(OVERRULED + (f" (signs: {signs})" if signs else ""))
        elif by_rule:
            reasons.append(signs)
        elif k < nets._record.get("n_guided", 0):
            reasons.append("follows a template" + (f" (signs: {signs})" if signs else ""))
        else:
            unremarkable = "no sign of an artefact" if evidence.features else "not judged"
            reasons.append(f"too little evidence ({signs})" if signs else unremarkable)
    columns = {"network": range(len(reasons)), "name": labels.names, "artefact": labels.artefacts}
    columns |= {"reason": reasons, "peak": np.abs(nets.components_).max(axis=1)}
    return pd.DataFrame(columns | {name: evidence.features.get(name, np.nan) for name in SIGNS})


def read_verdicts(path: Path) -> pd.DataFrame:
    """Read an edited table, indexed by component. Only ``network`` and ``artefact`` are required."""
    text = TextTable(existing_path(path, "artefacts"))
    header, *rows = text.all_rows()
    headings = list(map(squeezed_name, header.cells))
    if lacking := [name for name in ("network", "artefact") if name not in headings]:
        raise InputError(f"{path} has no column {lacking[0]!r}. Edit the artefacts.tsv of an earlier run.")
    cells = pd.DataFrame([row.cells for row in rows], columns=headings, dtype=object)
    cells = cells.loc[:, ~cells.columns.duplicated()]
    numbers = text.numbers(rows, [headings.index("network")]).iloc[:, 0].to_numpy()
    if not (numbers >= 0).all() or (numbers % 1).any() or len(set(numbers)) < len(numbers):
        raise InputError(f"The column 'network' of {path} must give each component's number once, from 0.")
    flags = [_TRUTH.get(cell.strip().lower()) for cell in cells["artefact"]]
    if None in flags:
        row = flags.index(None)
        raise InputError(
            f"{path} has {cells['artefact'][row]!r} as the verdict on network {numbers[row]:g}. Write True "
            "or False."
        )
    table = pd.DataFrame({"artefact": flags}, numbers.astype(int))
    if "name" in headings:
        # `write_table` puts a quote before what a spreadsheet would run.
        table["name"] = cells["name"].str.replace(r"^'(?=[=+\-@])", "", regex=True).str.strip().to_numpy()
    if "peak" in headings:
        table["peak"] = text.numbers(rows, [headings.index("peak")]).iloc[:, 0].to_numpy()
    return table


def apply_verdicts(nets: BrainNetworks, table: pd.DataFrame) -> None:
    """Set the verdicts and names of a table from `read_verdicts`, provided that it is of this fit."""
    peaks = np.abs(nets.components_).max(axis=1)
    advice = Advice("repeat the earlier command exactly", "leave `artefacts` out")
    if len(table) and table.index.max() >= len(peaks):
        size = counted(len(peaks), "component")
        raise InputError(f"The table lists network {table.index.max()}, but this fit has {size}.", advice)
    if "peak" in table and (np.abs(table["peak"] - peaks[table.index]) > _PEAK_TOLERANCE * peaks.max()).any():
        raise InputError("By its peaks, the table is of another fit, whose numbers mean other maps.", advice)
    nets.artefacts_[table.index] = table["artefact"]
    for k, name in table.get("name", {}).items():
        nets.names_[k] = name or default_name(k)
