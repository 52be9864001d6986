"""Run ``mscapps brain``: from fMRI runs to a results folder."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nilearn.surface import PolyMesh

from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.panels import canvas_for
from mscapps.brain.read.runs import expand
from mscapps.brain.read.scans import read_scan
from mscapps.brain.read.study import StudyFiles, files_of
from mscapps.brain.read.tables import read_events
from mscapps.brain.report.components import clusters_part
from mscapps.brain.report.page import brain_page, events_part, templates_part
from mscapps.brain.results.derivatives import Derivatives, check_not_another_data_set
from mscapps.brain.results.fitted import Maps, fitted_maps, template_maps
from mscapps.brain.results.map_files import by_network, write_maps
from mscapps.brain.results.measures import Measures, measure
from mscapps.brain.results.tables import name_networks
from mscapps.brain.results.verdicts import apply_verdicts, judge
from mscapps.cli.brain.comparison import compare_maps, compare_measures
from mscapps.cli.brain.components import check_component_flags, write_cleaned_runs
from mscapps.cli.brain.options import BrainOptions
from mscapps.cli.brain.study import find_study, tables_per_run
from mscapps.cli.brain.subjects import find_subjects
from mscapps.cli.folder import RECORD
from mscapps.cli.options import FOR_ANY_FIT, given
from mscapps.cli.run import CommandRun, start_run
from mscapps.messages import InputError, counted, message_of, sentences
from mscapps.text.files import reading

_FIT_OPTIONS = f"{FOR_ANY_FIT} correlation high_pass low_pass smoothing_fwhm n_reduced n_init"
_CONNECTIVITY = {"correlation": "correlation", "partial": "partial correlation"}


def analyse(options: BrainOptions) -> None:
    """Check all inputs, fit the networks, and write the maps, tables, derivatives and report."""
    files = options.mask, options.names, options.artefacts, options.cluster_atlas, options.cluster_names
    with start_run(*files, *(options.mesh or ())) as run:
        check_not_another_data_set(options.out.expanduser())
        study = find_study(options, run)
        events = tables_per_run(options.events, study.runs, "--events")
        templates = [path for pattern in options.templates for path in expand(pattern)]
        # Files that are needed only after the fit are read now, so that a fault in one costs no time.
        for path in events or ():
            read_events(path, None)
        if not events and options.hrf_model != "spm":
            run.warn("--hrf-model is not used without --events.")
        _check_templates(templates, options.names)
        verdicts = check_component_flags(options)
        given_mesh = _read_mesh(options.mesh) if options.mesh else None
        run.reads(*study.files, *(events or ()), *templates)
        subjects = find_subjects(options, study, run)

        run.say(f"Fitting {counted(len(study.runs), 'run')}")
        settings = study.settings | given(options, _FIT_OPTIONS)
        if options.guided:
            settings |= {"templates": templates, "template_names": options.names}
        nets = BrainNetworks(options.n_components, positive_code=not options.signed, **settings, **run.engine)
        masks = study.sample_masks
        nets.fit(study.runs, confounds=study.confounds, sample_mask=masks, checkpoint=options.checkpoint)
        judge(nets, subjects.context.motions)
        if options.keep_artefacts:
            nets.artefacts_[:] = False
        if verdicts is not None:
            apply_verdicts(nets, verdicts)
        if templates:
            with _optional_step(run, "--templates was not used"):
                name_networks(nets, templates, names=options.names)
        _save_fit(nets, run, study)
        if options.clean:
            with _optional_step(run, "Not every run was written less its artefacts"):
                write_cleaned_runs(nets, study, run)
        measures = measure(
            nets.time_courses_, subjects.labels, _CONNECTIVITY[options.connectivity], nets.artefacts_
        )
        _save_measures(measures, run)
        derivatives = Derivatives(run.folder, nets, study, subjects.entities, measures)
        derivatives.write_tables()
        if not options.no_subject_maps:
            run.say("Finding each subject's maps")
            with _optional_step(run, "Not every subject's maps were written"):
                derivatives.write_maps(run.progress)

        mesh = matches = clusters = task = tests = map_tests = None
        if given_mesh is not None:
            with _optional_step(run, "--mesh was not used"):
                canvas_for(fitted_maps(nets), "surface", None, given_mesh)
                mesh = given_mesh
        if templates:
            with _optional_step(run, "--templates was not used"):
                matches = templates_part(nets, templates, options.names, mesh)
        with _optional_step(run, "--cluster-atlas was not used"):
            clusters = clusters_part(nets, options.cluster_atlas, options.cluster_names, options.fdr)
        if events:
            with _optional_step(run, "--events was not used"):
                task = events_part(nets, events, **given(options, "hrf_model"))
        if subjects.design is not None:
            with _optional_step(run, "Amplitudes and connectivity were not compared"):
                tests = compare_measures(nets, subjects.design, measures.kind, options, run)
            if options.compare_maps:
                with _optional_step(run, "--compare-maps was not used"):
                    map_tests = compare_maps(nets, subjects.design, study, options, run)
        title = _title(options.runs)
        page = brain_page(
            nets, title, mesh, subjects.context, measures, matches, clusters, task, tests, map_tests, events
        )
        run.report(page)
        derivatives.write_bidsignore(RECORD)
        run.summary |= {"params": page.parameters, "sparsity": nets.sparsity_, "converged": nets.converged_}
        run.summary["n_components"] = len(nets.components_)
        run.summary |= {"names": nets.names_, "artefacts": nets.artefacts_.tolist()}


@contextmanager
def _optional_step(run: CommandRun, consequence: str) -> Iterator[None]:
    """Turn a refusal after the fit into a warning that starts with `consequence`, so that the fit is kept."""
    try:
        yield
    except ValueError as error:
        run.warn(sentences(f"{consequence}.", message_of(error)))


def _check_templates(templates: list[Any], names: Path | None) -> None:
    """Check that the templates can be read and that their names fit, on the grid of the first one."""
    if templates:
        space = read_scan(templates[0]).space
        template_maps(templates, Maps(space, np.ones(space.shape, bool), np.empty(0), []), names, None)
    elif names is not None:
        raise InputError("--template-names names the images of --templates. Give both.")


def _read_mesh(paths: tuple[Path, Path]) -> PolyMesh:
    parts: dict[str, Any] = {}
    for side, path in zip(("left", "right"), paths, strict=True):
        with reading(path, "a surface mesh", Exception):
            parts |= PolyMesh(**{side: path}).parts
    return PolyMesh(**parts)


def _title(runs: tuple[str, ...]) -> str:
    title = f"Networks of {os.path.basename(os.path.abspath(runs[0]))}"
    return f"{title} and {len(runs) - 1} more" if len(runs) > 1 else title


def _save_fit(nets: BrainNetworks, run: CommandRun, study: StudyFiles) -> None:
    """Write the model, its maps and the time courses of all runs."""
    nets.save(run.folder / "model.msc")
    for name in ("components", "probability", "overlap", "noise_variance", "noise_correlation", "mask"):
        stem = run.folder / ("networks" if name == "components" else name)
        write_maps(getattr(nets, f"{name}_img_"), nets._cleaner.space, stem, table_ending="_regions")
    run.table("time_courses", _time_courses(nets, study))


def _time_courses(nets: BrainNetworks, study: StudyFiles) -> Iterator[pd.DataFrame]:
    """Yield a table for each run, so that a large study's time courses are never all in one table."""
    for number, source in enumerate(study.runs):
        labels = pd.DataFrame({"run": number, "file": files_of(source)[0], "volume": nets.volumes_[number]})
        yield labels.join(by_network(nets.time_courses_[number]))


def _save_measures(measures: Measures, run: CommandRun) -> None:
    """Write amplitudes and connectivity with a row for each subject, for statistics in other programs."""
    labels = pd.DataFrame({"participant_id": [f"sub-{label}" for label in measures.subjects]})
    for name, table in measures.tables.items():
        run.table(name, labels.join(table))
