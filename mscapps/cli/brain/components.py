"""What ``mscapps brain`` does with its components: judge and name them, and write runs less the artefacts."""

from collections import Counter
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from mscapps.brain.networks import BrainNetworks
from mscapps.brain.read.bids import parse_name
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.results.clusters import read_atlas
from mscapps.brain.results.verdicts import read_verdicts
from mscapps.brain.spaces import Regions
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.run import CommandRun
from mscapps.messages import InputError, with_progress


def check_component_flags(options: BrainOptions) -> pd.DataFrame | None:
    """Check the flags and their files before the fit, and return the table of ``--artefacts``, if any."""
    if options.guided and not options.templates:
        raise InputError("--guided makes the fit follow --templates. Give both.")
    if options.keep_artefacts and (options.artefacts or options.clean):
        raise InputError(
            "--keep-artefacts flags none, so it cannot go with --artefacts or --clean. Choose one."
        )
    if options.cluster_atlas is not None:
        read_atlas(options.cluster_atlas, options.cluster_names)
    elif options.cluster_names is not None:
        raise InputError("--cluster-names names the labels of --cluster-atlas. Give both.")
    return None if options.artefacts is None else read_verdicts(options.artefacts)


def write_cleaned_runs(nets: BrainNetworks, study: StudyFiles, run: CommandRun) -> None:
    """Write each run less its artefacts into the folder ``cleaned``, one at a time, under its own name."""
    firsts = [Path(files_of(source)[0]).name.casefold() for source in study.runs]
    # Runs whose files have the same name, as in HCP's folders, get a folder each.
    is_numbered = max(Counter(name.split(".")[0] for name in firsts).values()) > 1
    for number, source in enumerate(with_progress(study.runs, "Removing artefacts", "runs", run.progress)):
        confounds, kept = (
            None if own is None else [own[number]] for own in (study.confounds, study.sample_masks)
        )
        (cleaned,) = nets.clean([source], confounds, sample_mask=kept)
        folder = run.folder / "cleaned" / (f"run{number}" if is_numbered else "")
        folder.mkdir(parents=True, exist_ok=True)
        parts = [cleaned[side] for side in source] if isinstance(source, dict) else [cleaned]
        for part, path in zip(parts, files_of(source), strict=False):
            _write(part, Path(path), folder)


def _write(cleaned: Any, source: Path, folder: Path) -> None:
    path = folder / source.name
    if isinstance(cleaned, pd.DataFrame):
        if source.suffix.lower() == ".npy":
            np.save(path, cleaned.to_numpy())
        else:
            has_names = not Regions(list(map(str, cleaned.columns))).is_unnamed
            separator = "," if ".csv" in source.name.lower() else "\t"
            cleaned.to_csv(path, sep=separator, header=has_names, index=False, na_rep="n/a")
    elif type(cleaned) is nib.Nifti1Image and ".nii" not in source.name.lower():
        cleaned.to_filename(folder / f"{parse_name(source).stem.removesuffix('.BRIK')}.nii.gz")
    else:
        cleaned.to_filename(path)
