"""From fMRI runs to a results folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.surface import PolyMesh

from mscapps.brain.fitted import Maps, fitted_maps, template_maps
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.read.tables import read_events
from mscapps.brain.report import add_events, add_templates, brain_page
from mscapps.cli.brain_study import find_study, tables_per_run
from mscapps.cli.options import given
from mscapps.cli.run import CommandRun, start_run
from mscapps.report.phrases import counted
from mscapps.text.files import reading

_FOR_THE_FIT = (
    "max_components stability sparsity max_sparsity max_iter correlation high_pass low_pass smoothing_fwhm"
)


def analyse(asked: SimpleNamespace) -> None:
    with start_run(asked.mask, asked.names, *(asked.mesh or ())) as run:
        study = find_study(asked, run)
        events = tables_per_run(asked.events, study.runs, "--events")
        templates = [path for pattern in asked.templates for path in expand(pattern)]
        # What is used only after the fit is read before it.
        for path in events or ():
            read_events(path, None)
        if not events and asked.hrf_model != "spm":
            run.warn("--hrf-model is not used without --events.")
        _check_templates(templates, asked.names)
        mesh = _mesh(asked.mesh)
        run.reads(*study.files, *(events or ()), *templates)

        run.say(f"Fitting {counted(len(study.runs), 'run')}")
        settings = study.settings | given(asked, _FOR_THE_FIT)
        nets = BrainNetworks(asked.n_components, positive_code=not asked.signed, **settings, **run.engine)
        nets.fit(
            study.runs, confounds=study.confounds, sample_mask=study.sample_masks, checkpoint=asked.checkpoint
        )
        _save(nets, run, study)

        if mesh is not None:
            drawn_on, mesh = mesh, None
            with _not_worth_the_fit(run, "--mesh"):
                canvas_for(fitted_maps(nets), "surface", None, drawn_on)
                mesh = drawn_on
        title = f"Networks of {os.path.basename(os.path.abspath(asked.runs[0]))}"
        if len(asked.runs) > 1:
            title += f" and {len(asked.runs) - 1} more"
        page = brain_page(nets, title, mesh, study.cleaning)
        if templates:
            with _not_worth_the_fit(run, "--templates"):
                add_templates(page, nets, templates, asked.names, mesh)
        if events:
            with _not_worth_the_fit(run, "--events"):
                add_events(page, nets, events, **given(asked, "hrf_model"))
        run.report(page)
        run.summary |= {"params": page.parameters, "sparsity": nets.sparsity_, "converged": nets.converged_}
        run.summary["n_components"] = len(nets.components_)


@contextmanager
def _not_worth_the_fit(run: CommandRun, option: str) -> Iterator[None]:
    """An extra that turns out not to suit the fit is dropped, so that hours of work are kept."""
    try:
        yield
    except ValueError as error:
        run.warn(f"{option} was not used. {error}")


def _check_templates(templates: list[Any], names: Path | None) -> None:
    if templates:
        space = read_scan(templates[0]).space
        template_maps(templates, Maps(space, np.ones(space.shape, bool), np.empty(0), []), names, None)
    elif names is not None:
        raise ValueError("--template-names names the images of --templates. Give both.")


def _mesh(paths: tuple[Path, Path] | None) -> PolyMesh | None:
    if paths is None:
        return None
    parts: dict[str, Any] = {}
    for side, path in zip(("left", "right"), paths, strict=True):
        with reading(path, "a surface mesh", Exception):
            parts |= PolyMesh(**{side: path}).parts
    return PolyMesh(**parts)


def _save(nets: BrainNetworks, run: CommandRun, study: StudyFiles) -> None:
    nets.save(run.folder / "model.msc")
    for name in ("components", "probability", "overlap", "noise_variance", "noise_correlation", "mask"):
        image = getattr(nets, f"{name}_img_")
        parts = (
            {f"_hemi-{side[0].upper()}": image[side] for side in image}
            if isinstance(image, dict)
            else {"": image}
        )
        for side, part in parts.items():
            ending = {nib.Cifti2Image: "dscalar.nii", nib.GiftiImage: "func.gii"}.get(type(part), "nii.gz")
            part.to_filename(run.folder / f"{'networks' if name == 'components' else name}{side}.{ending}")
    tables = [
        pd.DataFrame({"run": number, "file": files_of(source)[0], "volume": volumes}).join(
            pd.DataFrame(courses).add_prefix("network_")
        )
        for number, (source, volumes, courses) in enumerate(
            zip(study.runs, nets.volumes_, nets.time_courses_, strict=True)
        )
    ]
    run.table("time_courses", pd.concat(tables))
