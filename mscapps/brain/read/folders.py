"""Choose one version of each run in the folder of a pipeline, and say what is left out."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mscapps.brain.read.bids import VERSION, Name, in_counting_order, parse_name, unaligned
from mscapps.brain.read.copies import is_denoised, joined_runs
from mscapps.messages import Advice, InputError, counted, examples, note, warn

# Subjects' folders lie in one of these. Before version 21, fMRIPrep wrote into a folder of its own name.
_ROOTS = ("", "fmriprep/", "derivatives/fmriprep/", "xcp_d/", "derivatives/xcp_d/")
_LAYOUTS = [
    *((f"{root}sub-*/func/sub-*", f"{root}sub-*/ses-*/func/sub-*") for root in _ROOTS),
    ("func/sub-*", "ses-*/func/sub-*"),
    ("*/MNINonLinear/Results/*/*.nii*", "MNINonLinear/Results/*/*.nii*"),
    ("sub-*",),
]
_REGION_EXTENSIONS = (".ptseries.nii", ".tsv")
_SURFACE_EXTENSIONS = (".dtseries.nii", ".func.gii")
VOLUME_EXTENSIONS = (".nii.gz", ".nii")
# If a run is there in two formats, the one that comes first here is read.
_RUN_EXTENSIONS = (*_REGION_EXTENSIONS, *_SURFACE_EXTENSIONS, *VOLUME_EXTENSIONS)
# These are the usual values of the entity `desc`, in order of preference.
_XCP_D_STEPS = ("denoised", "residual", "denoisedSmoothed", "interpolated")
_USUAL_STEPS = ("preproc", *_XCP_D_STEPS)
_OPTION_OF_ENTITY = {"sub": "subject", "ses": "session", "task": "task", "atlas": "atlas"}


@dataclass(frozen=True)
class Selection:
    """Which runs of a folder to read.

    `wanted` has the labels to keep for each entity, and runs that match an entry of `unwanted` are left out.
    `regions` asks for region time series in place of images.
    """

    wanted: Mapping[str, Sequence[str]] = field(default_factory=dict)
    unwanted: Sequence[Mapping[str, str]] = ()
    space: str | None = None
    regions: bool = False


def find_runs(folder: Path, selection: Selection) -> list[Name]:
    """Find one file for each run or hemisphere, all in one space and from one step of processing."""
    found = _all_series(folder)
    joined = set(joined_runs(found))
    empty = _subjects_without_runs(found, folder)
    for entities in selection.unwanted:
        if not any(name.has(entities) for name in found + empty):
            text = "_".join(map("-".join, entities.items()))
            raise InputError(
                f"No run has {text}; the subjects are {examples(_labels(found, 'sub'))}.",
                Advice("check `exclude`"),
            )
    asked = _asked_for([name for name in found if name not in joined], selection)
    kept = _one_version(asked, selection)
    if (reason := unaligned(kept)) and len(_labels(kept, "sub")) > 1:
        raise InputError(reason, Advice("choose one subject with `subject`", "pass another `space`"))
    if joined:
        note(f"Runs that were joined end to end are read one by one, not as {_listed(joined)}.")
    _warn_of_lost(asked, kept)
    if "sub" not in selection.wanted and (failed := _not_excluded(empty, selection)):
        warn(f"No run was found for {_listed(failed)}.")
    return kept


def pipeline_of(name: Name) -> str:
    """Return the name of the pipeline that wrote a run."""
    if name.is_hcp:
        return "HCP"
    return "XCP-D" if name.suffix == "timeseries" or _step(name) in _XCP_D_STEPS else "fMRIPrep"


def _all_series(folder: Path) -> list[Name]:
    for patterns in _LAYOUTS:
        paths = sorted((path for pattern in patterns for path in folder.glob(pattern)), key=in_counting_order)
        if found := [name for name in map(parse_name, paths) if _is_series(name)]:
            return found
    raise InputError(
        f"{folder} holds no fMRIPrep output (sub-*/func/*_desc-preproc_bold.nii.gz), nor that of XCP-D or "
        "HCP. Give the folder that has the subjects' folders in it, or name the images themselves."
    )


def _is_series(name: Name) -> bool:
    if name.extension not in _RUN_EXTENSIONS:
        return False
    if name.extension in _REGION_EXTENSIONS:
        return name.suffix == "timeseries" and "atlas" in name.entities
    # A volume without the entity `desc` has not been preprocessed.
    return name.words == ("bold",) and ("desc" in name.entities or name.extension in _SURFACE_EXTENSIONS)


def _asked_for(found: list[Name], selection: Selection) -> list[Name]:
    """Keep the files of the selected acquisitions, in all their versions."""
    wanted = _with_labels(
        found, {key: labels for key, labels in selection.wanted.items() if key not in VERSION}
    )
    kept = _not_excluded(wanted, selection)
    if not kept:
        raise InputError("Every run is excluded.", Advice("check `exclude`"))
    if excluded := set(wanted) - set(kept):
        note(f"Excluded as asked: {_listed(excluded)}.")
    subjects = selection.wanted.get("sub", _labels(_not_excluded(found, selection), "sub"))
    if without := sorted(set(subjects) - set(_labels(wanted, "sub"))):
        warn(f"No run of sub-{', sub-'.join(without)} is among those selected.")
    return kept


def _with_labels(found: list[Name], wanted: Mapping[str, Sequence[str]]) -> list[Name]:
    for key, labels in wanted.items():
        if missing := [label for label in labels if not any(name.has({key: label}) for name in found)]:
            raise InputError(
                f"No run has {key}-{missing[0]}; the folder has "
                f"{examples(_labels(found, key)) or 'no such label'}.",
                Advice("check `{option}`", option=_OPTION_OF_ENTITY.get(key, "select")),
            )
        found = [name for name in found if any(name.has({key: label}) for label in labels)]
    return found


def _not_excluded(found: list[Name], selection: Selection) -> list[Name]:
    return [name for name in found if not any(map(name.has, selection.unwanted))]


def _one_version(found: list[Name], selection: Selection) -> list[Name]:
    found = _with_labels(found, {key: labels for key, labels in selection.wanted.items() if key in VERSION})
    found = _of_one_echo(_of_one_kind(found, selection.regions or "atlas" in selection.wanted))
    if "hash" not in selection.wanted and len(hashes := _labels(found, "hash")) > 1:
        raise InputError(
            f"XCP-D made the runs with {len(hashes)} sets of settings: hash-{', hash-'.join(hashes)}.",
            Advice("pass `select` with one of these"),
        )
    usual = [name for name in found if _step(name) in _USUAL_STEPS or name.is_hcp]
    # Some spaces are written only for another step, such as ICA-AROMA.
    if not usual or not _fitting_spaces(usual, selection.space):
        usual = found
    usual = _in_one_space(usual, selection.space)
    best = min({_step(name) for name in usual}, key=_preference)
    if others := sorted({_step(name) for name in found if name.space == usual[0].space} - {best}):
        note(
            f"The runs are read as desc-{best}, not {', '.join(others)}.",
            Advice("to change that, pass `select`"),
        )
    return _in_one_format([name for name in usual if _step(name) == best])


def _of_one_kind(found: list[Name], regions: bool) -> list[Name]:
    """Keep the images, unless there are none or `regions` is set; then keep the tables of one atlas."""
    tables = [name for name in found if name.suffix == "timeseries"]
    if not regions and len(tables) < len(found):
        return [name for name in found if name.suffix != "timeseries"]
    if not tables:
        raise InputError(
            "The folder has no region time series, as XCP-D writes them.", Advice("leave `labels_img` out")
        )
    if len(atlases := _labels(tables, "atlas")) > 1:
        raise InputError(
            f"There are regions of {', '.join(atlases)}.", Advice("pass `atlas` with one of these")
        )
    # XCP-D writes the regions of a CIFTI run twice, and only the ptseries says where they lie.
    placed = {name.key(["space"]) for name in tables if name.extension == ".ptseries.nii"}
    return [name for name in tables if name.extension != ".tsv" or name.key(["space"]) not in placed]


def _of_one_echo(found: list[Name]) -> list[Name]:
    """Drop the single echoes and phase images that lie beside a combined run.

    Older versions of fMRIPrep name the combined run for its first echo, so an echo that stands alone is kept.
    """
    found = [name for name in found if name.entities.get("part", "mag") == "mag"] or found
    echoes: dict[Hashable, set[Hashable]] = {}
    for name in found:
        echoes.setdefault((name.key(), name.space), set()).add(name.key(["echo"]))
    whole = [n for n in found if "echo" not in n.entities or len(echoes[n.key(), n.space]) == 1]
    if not whole:
        raise InputError(
            "The runs are single echoes.", Advice("combine them first", "choose one with `select`")
        )
    return whole


def _fitting_spaces(found: list[Name], asked: str | None) -> list[str]:
    """List the spaces that `asked` may mean or, if it is None, those that are equally usual."""
    present = sorted({name.space for name in found})
    if asked is None:
        usual = ("fsLR",) if found[0].is_hcp else ("MNI152NLin2009cAsym", "MNI")
        choices = ([space for space in present if space.startswith(start)] for start in usual)
        return next(filter(None, choices), present)
    asked = asked.removeprefix("space-").replace(":", "_")
    return [asked] if asked in present else [space for space in present if space.startswith(f"{asked}_")]


def _in_one_space(found: list[Name], asked: str | None) -> list[Name]:
    if len(fitting := _fitting_spaces(found, asked)) != 1:
        present = sorted({name.space for name in found})
        raise InputError(
            f"The runs are in {counted(len(present), 'space')}: {', '.join(present)}.",
            Advice("pass `space` with one of these"),
        )
    return [name for name in found if name.space == fitting[0]]


def _step(name: Name) -> str:
    return name.entities.get("desc", "denoised" if is_denoised(name) else "preproc")


def _preference(step: str) -> tuple[bool, bool, int, int, str]:
    """Return a key that sorts the preferred step first. For HCP, cleaning counts most, and then MSMAll."""
    place = _USUAL_STEPS.index(step) if step in _USUAL_STEPS else len(_USUAL_STEPS)
    return "clean" not in step, "MSMAll" not in step, place, -len(step), step


def _in_one_format(found: list[Name]) -> list[Name]:
    """Keep one format of each run, since an unzipped copy may lie beside its original."""
    best: dict[Hashable, Name] = {}
    for name in found:
        run = (name.stem, name.path.parent)
        best[run] = min(best.get(run, name), name, key=lambda other: _RUN_EXTENSIONS.index(other.extension))
    return list(best.values())


def _warn_of_lost(asked: list[Name], kept: list[Name]) -> None:
    form = kept[0].text(["atlas"]) or f"desc-{_step(kept[0])}"
    version = f"as {form} in the space {kept[0].space}"
    subjects = _labels(kept, "sub")
    runs = {name.key() for name in kept}
    if lost := [label for label in _labels(asked, "sub") if label not in subjects]:
        warn(
            f"With no run {version}, {counted(len(lost), 'subject')} had to be left out: "
            f"{', '.join(map(repr, lost))}."
        )
    if others := [name for name in asked if name.key() not in runs and name.entities["sub"] in subjects]:
        warn(f"Some runs do not exist {version}, and are left out: {_listed(others)}.")


def _subjects_without_runs(found: list[Name], folder: Path) -> list[Name]:
    """Find the folders of subjects who have no run, as when the pipeline failed for them."""
    subject_folders = {name.subject_folder for name in found if name.subject_folder}
    roots = {home.parent for home in subject_folders if Path(os.path.abspath(folder)) in home.parents}
    return [
        parse_name(path)
        for root in roots
        for path in root.glob("sub-*")
        if path.is_dir() and path not in subject_folders
    ]


def _labels(names: Iterable[Name], key: str) -> list[str]:
    return sorted({name.entities[key] for name in names if key in name.entities}, key=in_counting_order)


def _listed(names: Iterable[Name]) -> str:
    return ", ".join(sorted({name.text() for name in names}, key=in_counting_order))
