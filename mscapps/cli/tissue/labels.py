"""The labels that guide ``mscapps tissue``, and the regions that it writes for Loupe and QuPath."""

import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd
from anndata import AnnData

from mscapps import io
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun
from mscapps.messages import InputError, examples
from mscapps.tissue.regions.divide import checked_request
from mscapps.tissue.spots.sections import LibraryKey, find_sections

_COLUMN = "drawn_labels"


def joint_library_key(asked: SimpleNamespace) -> LibraryKey:
    """What tells sections apart once the inputs are joined. With --one-section, each file is one."""
    return False if asked.one_section and len(asked.sections) == 1 else asked.library_key


def region_settings(adata: AnnData, asked: SimpleNamespace, run: CommandRun) -> dict[str, Any]:
    """The arguments of `regions`, checked before the fit. Labels from files go into ``obs``."""
    n_regions = None if asked.n_regions == "auto" else asked.n_regions
    if (n_regions or 0) > adata.n_obs:
        raise InputError(f"There are only {adata.n_obs} spots. Lower n_regions.")
    column = None
    if len(asked.labels) == 1 and asked.labels[0] in adata.obs:
        column = asked.labels[0]
    elif asked.labels:
        column = _COLUMN
        while column in adata.obs:
            column += "_"
        adata.obs[column] = pd.Categorical(_from_files(adata, asked, run))
    if asked.label_column is not None and column in (None, *asked.labels):
        raise InputError(
            "--label-column names a column of the file given as --labels. Give both, or neither."
        )
    checked_request(adata, n_regions, asked.level, column, asked.discover)
    return {"n_regions": n_regions, "level": asked.level, "labels": column, "discover": asked.discover}


def _from_files(adata: AnnData, asked: SimpleNamespace, run: CommandRun) -> pd.Series:
    library_key = joint_library_key(asked)
    names = find_sections(adata, library_key).names
    labels = pd.Series(None, adata.obs_names, object)
    options = given(asked, "label_column pixels_per_unit")
    for entry in asked.labels:
        section = next((name for name in names if entry.startswith(f"{name}=")), None)
        path = Path(entry if section is None else entry.removeprefix(f"{section}=")).expanduser()
        if not path.is_file():
            raise InputError(
                f"--labels {entry} is no file, nor a single column of obs ({examples(adata.obs.columns)}). "
                f"With several sections, write SECTION=FILE, where SECTION is one of {examples(names)}."
            )
        run.reads(path)
        try:
            found = io.read_labels(adata, path, library_id=section, library_key=library_key, **options)
        except ValueError as error:
            remedy = "Write --labels SECTION=FILE"
            raise InputError(str(error).replace("Set library_id to one of them", remedy)) from error
        if n_changed := int((labels.notna() & found.notna() & (labels != found)).sum()):
            raise InputError(f"{path} and an earlier file disagree on {n_changed:,} spots. Label each once.")
        labels = labels.where(labels.notna(), found)
    return labels


def write_for_viewers(adata: AnnData, asked: SimpleNamespace, run: CommandRun) -> None:
    params = adata.uns["msc"]["params"]
    stems = set()
    (run.folder / "regions").mkdir()
    for name in find_sections(adata, params.get("library_key"), params["spatial_key"]).names:
        stem = re.sub(r"[^\w-]", "_", name)[:60] or "section"
        # Some file systems ignore case.
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        for suffix in ("csv", "geojson"):
            path = run.folder / "regions" / f"{stem}.{suffix}"
            io.write_regions(adata, path, library_id=name, pixels_per_unit=asked.pixels_per_unit)
