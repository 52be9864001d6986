"""From fMRI runs to a results folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from nilearn.surface import PolyMesh

from mscapps.brain.compare.permutation import N_PERMUTATIONS, run_tests
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.read.tables import read_events
from mscapps.brain.report.page import add_comparison, add_events, add_templates, brain_page
from mscapps.brain.results.derivatives import Derivatives, check_not_another_data_set
from mscapps.brain.results.fitted import Maps, fitted_maps, template_maps
from mscapps.brain.results.map_files import by_network, write_maps
from mscapps.brain.results.measures import Measures, measure
from mscapps.cli.brain.study import find_study, tables_per_run
from mscapps.cli.brain.subjects import find_subjects
from mscapps.cli.folder import RECORD
from mscapps.cli.options import FOR_ANY_FIT, given
from mscapps.cli.run import CommandRun, start_run
from mscapps.messages import InputError, counted
from mscapps.text.files import reading

_FOR_THE_FIT = f"{FOR_ANY_FIT} correlation high_pass low_pass smoothing_fwhm n_reduced n_init"
_CONNECTIVITY = {"correlation": "correlation", "partial": "partial correlation"}


def analyse(asked: SimpleNamespace) -> None:
    with start_run(asked.mask, asked.names, *(asked.mesh or ())) as run:
        check_not_another_data_set(asked.out.expanduser())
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
        subjects = find_subjects(asked, study, run)

        run.say(f"Fitting {counted(len(study.runs), 'run')}")
        settings = study.settings | given(asked, _FOR_THE_FIT)
        nets = BrainNetworks(asked.n_components, positive_code=not asked.signed, **settings, **run.engine)
        nets.fit(
            study.runs, confounds=study.confounds, sample_mask=study.sample_masks, checkpoint=asked.checkpoint
        )
        _save(nets, run, study)
        measures = measure(nets.time_courses_, subjects.labels, _CONNECTIVITY[asked.connectivity])
        _save_measures(measures, run)
        derivatives = Derivatives(run.folder, nets, study, subjects.entities, measures)
        derivatives.write_tables()
        if not asked.no_subject_maps:
            run.say("Finding each subject's maps")
            with _not_worth_the_fit(run, "Not every subject's maps were written"):
                derivatives.write_maps(run.progress)

        mesh = _suited(mesh, nets, run)
        page = brain_page(nets, _title(asked.runs), mesh, subjects.background, measures)
        if templates:
            with _not_worth_the_fit(run, "--templates was not used"):
                add_templates(page, nets, templates, asked.names, mesh)
        if events:
            with _not_worth_the_fit(run, "--events was not used"):
                add_events(page, nets, events, **given(asked, "hrf_model"))
        if subjects.design is not None:
            with _not_worth_the_fit(run, "--compare was not used"):
                n_permutations = asked.n_permutations or N_PERMUTATIONS
                tests = run_tests(measures, subjects.design, n_permutations, asked.seed, run.progress)
                add_comparison(page, tests)
        run.report(page)
        derivatives.ignore_the_rest(RECORD)
        run.summary |= {"params": page.parameters, "sparsity": nets.sparsity_, "converged": nets.converged_}
        run.summary["n_components"] = len(nets.components_)


@contextmanager
def _not_worth_the_fit(run: CommandRun, loss: str) -> Iterator[None]:
    """An extra that turns out not to suit the fit is dropped, so that hours of work are kept."""
    try:
        yield
    except ValueError as error:
        run.warn(f"{loss}. {error}")


def _check_templates(templates: list[Any], names: Path | None) -> None:
    if templates:
        space = read_scan(templates[0]).space
        template_maps(templates, Maps(space, np.ones(space.shape, bool), np.empty(0), []), names, None)
    elif names is not None:
        raise InputError("--template-names names the images of --templates. Give both.")


def _mesh(paths: tuple[Path, Path] | None) -> PolyMesh | None:
    if paths is None:
        return None
    parts: dict[str, Any] = {}
    for side, path in zip(("left", "right"), paths, strict=True):
        with reading(path, "a surface mesh", Exception):
            parts |= PolyMesh(**{side: path}).parts
    return PolyMesh(**parts)


def _suited(mesh: PolyMesh | None, nets: BrainNetworks, run: CommandRun) -> PolyMesh | None:
    """The mesh, if the maps can be drawn on it."""
    if mesh is not None:
        with _not_worth_the_fit(run, "--mesh was not used"):
            canvas_for(fitted_maps(nets), "surface", None, mesh)
            return mesh
    return None


def _title(runs: tuple[str, ...]) -> str:
    title = f"Networks of {os.path.basename(os.path.abspath(runs[0]))}"
    return f"{title} and {len(runs) - 1} more" if len(runs) > 1 else title


def _save(nets: BrainNetworks, run: CommandRun, study: StudyFiles) -> None:
    nets.save(run.folder / "model.msc")
    for name in ("components", "probability", "overlap", "noise_variance", "noise_correlation", "mask"):
        stem = run.folder / ("networks" if name == "components" else name)
        write_maps(getattr(nets, f"{name}_img_"), nets._cleaner.space, stem, table_ending="_regions")
    run.table("time_courses", _time_courses(nets, study))


def _time_courses(nets: BrainNetworks, study: StudyFiles) -> Iterator[pd.DataFrame]:
    """A table for each run, so that a large study's is never in memory whole."""
    for number, source in enumerate(study.runs):
        labels = pd.DataFrame({"run": number, "file": files_of(source)[0], "volume": nets.volumes_[number]})
        yield labels.join(by_network(nets.time_courses_[number]))


def _save_measures(measures: Measures, run: CommandRun) -> None:
    """A row for each subject, for statistics elsewhere."""
    first, second = np.triu_indices(measures.amplitudes.shape[1], 1)
    pairs = [f"network_{a}_{b}" for a, b in zip(first, second, strict=True)]
    tables = {
        "amplitudes": by_network(measures.amplitudes),
        "connectivity": pd.DataFrame(measures.connectivity[:, first, second], columns=pairs),
    }
    labels = pd.DataFrame({"participant_id": [f"sub-{label}" for label in measures.subjects]})
    for name, table in tables.items():
        run.table(name, labels.join(table))
