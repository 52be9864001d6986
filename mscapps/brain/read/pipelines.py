"""Find the masks, confounds, censored volumes and atlases that fMRIPrep, XCP-D and HCP keep with runs."""

import shutil
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nilearn.interfaces.fmriprep import load_confounds_strategy

from mscapps.brain.read.bids import Name, parse_name
from mscapps.brain.read.copies import is_denoised
from mscapps.brain.read.coverage import Coverage
from mscapps.brain.read.folders import VOLUME_EXTENSIONS, pipeline_of
from mscapps.brain.read.runs import MIN_VOLUMES, paired_hemispheres
from mscapps.brain.read.scans import read_scan
from mscapps.brain.read.sidecars import beside
from mscapps.brain.read.study import RunFiles, StudyFiles, files_of
from mscapps.brain.read.tables import read_outliers, read_unsteady
from mscapps.messages import Advice, InputError, examples, note, warn
from mscapps.text.files import without_twins

_STRATEGY_DESCRIPTIONS = {
    "simple": "cosine drifts, 24 motion terms and the mean white matter and cerebrospinal fluid signals",
    "scrubbing": "cosine drifts, 24 motion terms and 8 white matter and cerebrospinal fluid terms",
    "compcor": "cosine drifts, 24 motion terms and anatomical CompCor components, after Behzadi et al. 2007",
}
# The masks of runs differ at the rim. Losing more voxels than this takes another cause, or very many runs.
_USUAL_SHARE_LOST = 0.05
# Successive versions of XCP-D have put their atlases in these places.
_ATLAS_PATTERNS = ("sourcedata/atlases/**/*_dseg.*", "atlases/**/*_dseg.*", "*_dseg.*")


def read_study(folder: Path, names: list[Name], strategy: str | None, settings: dict[str, Any]) -> StudyFiles:
    """Collect what a pipeline's folder holds for the runs that `find_runs` chose.

    `strategy` is one of nilearn's confound strategies, or "none". `settings` are arguments of
    `BrainNetworks`; a mask or an atlas that is among them is not looked for.
    """
    first = names[0]
    sources = paired_hemispheres([name.path for name in names])
    if lone := [source for source in sources if first.extension == ".func.gii" and isinstance(source, Path)]:
        raise InputError(
            f"{lone[0]} lacks its other hemisphere. Restore that, or name the images themselves."
        )
    runs = [parse_name(files_of(source)[0]) for source in sources]
    found = [RunFiles.of(source, _confounds_file(run)) for source, run in zip(sources, runs, strict=True)]
    study = StudyFiles(found, dict(settings), pipeline=pipeline_of(first), folder=folder)
    if "smooth" in first.entities.get("desc", "").lower():
        study.settings["smoothing_fwhm"] = None
    if first.extension == ".tsv" and "labels_img" not in settings and (atlas := _atlas_file(first)):
        study.settings["labels_img"] = atlas
    if first.extension in VOLUME_EXTENSIONS and "mask" not in settings and study.pipeline != "XCP-D":
        study = _with_mask(study, runs)
    if strategy == "none":
        return study
    if is_denoised(first):
        return _with_outliers_censored(study, runs, strategy)
    if missing := [run for run in found if run.confounds_file is None]:
        raise InputError(
            f"Cannot load the confounds of {files_of(missing[0].source)[0]}: no table beside it is named for "
            "that run.",
            Advice("restore it", "leave the run out with `exclude`", "pass `strategy='none'`"),
        )
    tables = [run.confounds_file for run in found]
    with_confounds = _with_hcp_motion if first.is_hcp else _with_fmriprep_confounds
    return with_confounds(study, tables, strategy or "simple")


def _confounds_file(run: Name) -> Path | None:
    if run.is_hcp:
        path = run.path.with_name("Movement_Regressors.txt")
        return path if path.exists() else None
    tables = beside(run, "timeseries", ".tsv") + beside(run, "regressors", ".tsv")
    tables = [table for table in tables if table.entities.get("desc") == "confounds"]
    return next((table.path for table in tables or beside(run, "motion", ".tsv")), None)


def _with_mask(study: StudyFiles, runs: list[Name]) -> StudyFiles:
    masks = [_mask_file(run) for run in runs]
    if None in masks:
        warn(f"{runs[masks.index(None)].path} has no brain mask, so the mask is computed from the data.")
        return study
    masking = f"The mask held the voxels that were in {study.pipeline}'s brain mask of every run. "
    return replace(study, settings=study.settings | {"mask": _common_mask(masks)}, masking=masking)


def _common_mask(paths: list[Any]) -> Any:
    """Make an image of the voxels that are in the brain mask of every run."""
    grid = read_scan(paths[0]).space
    masks = Coverage(grid.shape)
    for path in paths:
        masks.add(str(path), grid.take(read_scan(path), "nearest")[..., 0] > 0)
        if not masks.in_all.any():
            raise InputError(
                f"{path} shares no voxel with the masks before it.",
                Advice("leave that run out", "pass `mask`"),
            )
    usual = masks.in_most
    if n_lost := np.sum(usual & ~masks.in_all):
        tell = warn if n_lost > _USUAL_SHARE_LOST * usual.sum() else note
        tell(
            f"The common mask lacks {n_lost} of the {usual.sum()} voxels that most runs have: "
            f"{masks.lacking(usual)}.",
            Advice("to keep them, leave those runs out with `exclude`", "pass `mask`"),
        )
    return grid.image(masks.in_all.astype(np.uint8))


def _mask_file(run: Name) -> Path | None:
    if run.is_hcp:
        return next(run.path.parent.glob("brainmask_fs.*.nii*"), None)
    masks = [
        mask
        for ending in VOLUME_EXTENSIONS
        for mask in beside(run, "mask", ending)
        if mask.space == run.space
    ]
    return next((mask.path for mask in masks if mask.entities.get("desc") == "brain"), None)


def _atlas_file(run: Name) -> Path | None:
    if run.subject_folder is None:
        return None
    extensions = (".dlabel.nii",) if run.space.startswith("fsLR") else VOLUME_EXTENSIONS
    root = run.subject_folder.parent
    paths = without_twins(path for pattern in _ATLAS_PATTERNS for path in sorted(root.glob(pattern)))
    atlases = [
        name
        for name in map(parse_name, paths)
        if name.extension in extensions and name.key(["atlas"]) == run.key(["atlas"])
    ]
    if not atlases:
        return None
    template = ["space", "cohort"]
    best = min(atlases, key=lambda name: (name.key(template) != run.key(template), run.n_differences(name)))
    if "space" in best.entities and "space" in run.entities and best.key(template) != run.key(template):
        warn(
            f"The runs are in {run.space}, but their atlas was found only in {best.space}, where the "
            f"networks will be drawn: {best.path}.",
            Advice("to draw them on another, pass `labels_img`"),
        )
    return best.path


def _with_outliers_censored(study: StudyFiles, runs: list[Name], strategy: str | None) -> StudyFiles:
    if strategy is not None:
        raise InputError(
            f"{runs[0].path} is denoised already, and confounds would put noise back.",
            Advice("leave `strategy` out"),
        )
    cleaning = f"The runs had been denoised by {study.pipeline}. "
    if study.pipeline == "fMRIPrep":
        # ICA-AROMA leaves the first volumes out, and fMRIPrep then puts them back as they were.
        files = [run.confounds_file for run in study.found]
        read, kind = read_unsteady, "non-steady-state"
    else:
        files = [next((name.path for name in beside(run, "outliers", ".tsv")), None) for run in runs]
        read, kind = read_outliers, "outliers"
    if not any(files):
        return replace(study, cleaning=cleaning)
    if None in files:
        warn(f"{runs[files.index(None)].path} has no table of outliers, so none of its volumes are censored.")
    return replace(
        study,
        sample_masks=[None if path is None else ~read(path) for path in files],
        cleaning=f"{cleaning}The volumes that it marked as {kind} were censored.",
        tables=list(filter(None, files)),
    )


def _with_hcp_motion(study: StudyFiles, tables: list[Any], strategy: str) -> StudyFiles:
    if strategy != "simple":
        raise InputError(
            f"HCP's runs have only motion parameters, which are too few for {strategy}.",
            Advice("leave `strategy` out"),
        )
    cleaning = "These were HCP's six motion parameters and their derivatives."
    return replace(study, confounds=tables, cleaning=cleaning, tables=tables)


def _with_fmriprep_confounds(study: StudyFiles, tables: list[Any], strategy: str) -> StudyFiles:
    loaded = [_load_confounds(table, strategy) for table in tables]
    confounds = [own for own, _ in loaded]
    sample_masks = [kept for _, kept in loaded]
    cleaning = f"These came from fMRIPrep (Esteban et al. 2019): {_STRATEGY_DESCRIPTIONS[strategy]}. "
    cleaning += "Any volumes flagged as non-steady-state"
    if strategy == "scrubbing":
        cleaning += " or by nilearn's scrubbing for motion (after Power et al. 2012)"
    cleaning += " were censored."
    return replace(study, confounds=confounds, sample_masks=sample_masks, cleaning=cleaning, tables=tables)


def _load_confounds(table: Path, strategy: str) -> tuple[Any, Any]:
    # nilearn accepts any table that shares some entities with an image, so it is shown only the right one.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        # It also tries to centre columns that are empty, which are dealt with below.
        warnings.filterwarnings("ignore", "Mean of empty slice|Numerical issues")
        try:
            for path in (table, table.with_suffix(".json")):
                if path.exists():
                    shutil.copyfile(path, Path(folder, f"sub-0_desc-confounds_timeseries{path.suffix}"))
            image = Path(folder, "sub-0_desc-preproc_bold.nii.gz")
            confounds, kept = load_confounds_strategy(str(image), strategy)
        except (ValueError, LookupError, TypeError, OSError) as error:
            raise InputError(
                f"Cannot load the confounds in {table} ({error}).",
                Advice("restore it and its JSON file as fMRIPrep wrote them", "pass `strategy='none'`"),
            ) from error
    # fMRIPrep writes n/a for a tissue in whose mask it found no voxel.
    empty = [name for name in confounds.filter(regex="^(csf|white_matter)") if confounds[name].isna().all()]
    if empty and len(confounds) >= MIN_VOLUMES:
        warn(
            f"{table} has no values for {examples(empty)}, so its run is cleaned without them.",
            Advice("to leave the run out, pass `exclude`"),
        )
        confounds = confounds.drop(columns=empty)
    return confounds, kept
