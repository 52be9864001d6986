"""Turn a finished fit or projection into its entry of ``uns``. docs/formats.md describes the keys."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from mscapps import __version__
from mscapps.arguments import plain
from mscapps.tissue.fit.inputs import Inputs
from mscapps.tissue.fit.learning import Programmes
from mscapps.tissue.fit.noise import is_noise
from mscapps.tissue.fit.options import FitOptions, ProjectOptions
from mscapps.tissue.prepare.signals import TissueSignals


def stored_record(options: FitOptions, inputs: Inputs, programmes: Programmes) -> dict[str, Any]:
    """Collect the parameters, what was done and what was found, with atoms in the order of the maps."""
    spots, settings = inputs.signals.spots, inputs.settings
    design = _design_entries(inputs.signals, options.size_factors)
    steps = {
        "size_factors": design["size_factors"],
        "section_effects": bool(options.section_effects and settings.fit_intercept),
        "smooth": options.smooth,
        "diffusion": options.diffusion,
        "pool": inputs.route.pool,
    }
    named = {name: getattr(settings, name) for name in options.named_settings}
    params = {
        **{name: value for name, value in named.items() if isinstance(value, str | Real)},
        **steps,
        "preset": options.preset,
        "layer": options.layer,
        "use_raw": options.use_raw or None,
        "covariates": options.covariates or None,
        "spatial_key": options.spatial_key,
        "library_key": options.library_key or spots.library_key,
    }
    details = {
        "genes": inputs.gene_choice.rule,
        "gene_threshold": inputs.gene_choice.threshold,
        **design,
        **steps,
        "count_model_gains": inputs.count_model_gains,
        "patches": bool(inputs.route.patch_spots) or None,
        "dissociated": not spots.placed or None,
        "n_spots": len(spots),
        "n_sections": len(np.unique(spots.sections)),
        "n_measured": len(inputs.gene_choice.used),
        "model": programmes.fitted.record.stored(),
    }
    found = programmes.fitted.findings.reordered(programmes.order)
    scores = programmes.held_out_scores
    return _without_none(
        {
            "params": params,
            "record": _without_none(details),
            "n_components": found.n_components,
            "sparsity": found.sparsity,
            "bic": found.bic,
            "objective": found.objective_trace,
            "converged": found.converged,
            "smoothing_weights": found.atom_penalty if options.smooth else None,
            "selection": found.selection,
            "correlation": found.correlation,
            "correlation_test": found.correlation_test,
            "stability": found.stability,
            "stable": found.stable,
            "held_out_scores": scores,
            "noise": None if scores is None else is_noise(scores),
        }
    )


def projection_record(
    reference_record: Mapping[str, Any], options: ProjectOptions, signals: TissueSignals
) -> dict[str, Any]:
    """Return the reference's record, with the parameters and the record of this projection added."""
    own_params = {
        "layer": plain(options.layer),
        "spatial_key": plain(options.spatial_key),
        "library_key": plain(signals.spots.library_key),
        "section_effects": options.settings.fit_intercept and not options.shifts_sections,
        "use_raw": options.use_raw or None,
    }
    # The number of spots is not stored, since equal numbers would survive anndata.concat and then be wrong.
    projection = _design_entries(signals, options.size_factors)
    projection |= {"n_genes": signals.matrix.shape[0], "version": __version__}
    projection |= {"shifted": options.shifts_sections, "smooth": options.smooth}
    params = {**reference_record["params"], **own_params}
    return {**reference_record, "params": params, "projected": True, "projection": projection}


def _design_entries(signals: TissueSignals, size_factors: Any) -> dict[str, Any]:
    """Return the stored entries that say what was modelled beside the atoms."""
    source = size_factors if isinstance(size_factors, str | bool) else "(array)"
    return _without_none({"size_factors": source, "covariates": list(signals.covariate_names) or None})


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}
