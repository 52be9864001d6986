"""Read the labels that guide ``mscapps tissue``, and write its regions for Loupe Browser and QuPath."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from mscapps import io
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun
from mscapps.cli.tissue.options import TissueOptions
from mscapps.messages import Advice, InputError, Option, counted, examples, message_of, note, spelled
from mscapps.tissue.regions.divide import checked_request
from mscapps.tissue.regions.features import checked_embedding
from mscapps.tissue.spots.sections import find_sections

_COLUMN_FOR_FILE_LABELS = "drawn_labels"


def checked_region_arguments(adata: AnnData, options: TissueOptions, run: CommandRun) -> dict[str, Any]:
    """Check and return the arguments of `mscapps.tl.regions`. Labels from files are added to ``obs``."""
    n_regions = None if options.n_regions == "auto" else options.n_regions
    if (n_regions or 0) > adata.n_obs:
        raise InputError(f"The input has only {counted(adata.n_obs, 'spot')}.", Advice("lower `n_regions`"))
    column = None
    if len(options.labels) == 1 and options.labels[0] in adata.obs:
        column = options.labels[0]
    elif options.labels:
        column = _COLUMN_FOR_FILE_LABELS
        while column in adata.obs:
            column += "_"
        adata.obs[column] = pd.Categorical(_read_label_files(adata, options, run))
    if options.label_column is not None and column in (None, *options.labels):
        raise InputError(
            "--label-column names a column of the file given as --labels. Give both, or neither."
        )
    checked_request(adata, n_regions, options.level, column, options.discover)
    if options.use_rep is not None:
        checked_embedding(adata, options.use_rep)
    arguments = {"n_regions": n_regions, "level": options.level, "labels": column}
    return arguments | {"discover": options.discover, "use_rep": options.use_rep}


def _read_label_files(adata: AnnData, options: TissueOptions, run: CommandRun) -> pd.Series:
    """Combine the files of --labels into one label for each spot, which is missing where none gives one."""
    names = find_sections(adata, options.joint_library_key).names
    labels = pd.Series(None, adata.obs_names, object)
    arguments = given(options, "label_column pixels_per_unit")
    arguments["library_key"] = options.joint_library_key
    for entry in options.labels:
        section = next((name for name in names if entry.startswith(f"{name}=")), None)
        # Unlike Path.expanduser, this leaves an unknown "~name" as it is, to be refused below.
        path = Path(os.path.expanduser(entry if section is None else entry.removeprefix(f"{section}=")))
        if not path.is_file():
            raise InputError(
                f"--labels {entry} is no file, nor a single column of obs ({examples(adata.obs.columns)}). "
                f"With several sections, write SECTION=FILE, where SECTION is one of {examples(names)}."
            )
        run.reads(path)
        try:
            found = io.read_labels(adata, path, library_id=section, **arguments)
        except InputError as error:
            raise _with_section_remedy(error, run) from error
        if n_differing := int((labels.notna() & found.notna() & (labels != found)).sum()):
            spots = counted(n_differing, "spot")
            raise InputError(f"{path} and an earlier file disagree on {spots}. Label each spot once.")
        labels = labels.where(labels.notna(), found)
    return labels


def _with_section_remedy(error: InputError, run: CommandRun) -> InputError:
    """Replace advice to set `library_id`, since --library-id names sections and does not choose one."""

    def flag_for(option: Option) -> str | None:
        return None if option.name == "library_id" else run.command.flag_for(option)

    text = spelled(message_of(error), flag_for)
    is_changed = text != spelled(message_of(error), run.command.flag_for)
    return InputError(text, "Write --labels SECTION=FILE." if is_changed else "")


def write_for_viewers(adata: AnnData, options: TissueOptions, run: CommandRun) -> None:
    """Write each section's regions as CSV for Loupe Browser and as GeoJSON for QuPath."""
    params = adata.uns["msc"]["params"]
    names = find_sections(adata, params.get("library_key"), params["spatial_key"]).names
    # Windows reserves these names for devices.
    stems = {"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(1, 10))}
    (run.folder / "regions").mkdir()
    # A name that needs no change goes first, so that it keeps its file.
    for name in sorted(names, key=lambda name: not re.fullmatch(r"[\w-]{1,60}", name)):
        stem = re.sub(r"[^\w-]", "_", name)[:60] or "section"
        # Some file systems ignore case.
        while stem.lower() in stems:
            stem += "_"
        stems.add(stem.lower())
        if name and stem != name:
            note(f"The regions of {name!r} are in regions/{stem}.csv and .geojson.")
        for suffix in ("csv", "geojson"):
            path = run.folder / "regions" / f"{stem}.{suffix}"
            io.write_regions(adata, path, library_id=name, pixels_per_unit=options.pixels_per_unit)
