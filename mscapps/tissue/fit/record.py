"""Turn a finished fit into its entry of ``uns``. docs/formats.md describes the keys."""

from numbers import Real
from typing import Any

import numpy as np

from mscapps.tissue.fit.inputs import Inputs
from mscapps.tissue.fit.learning import Programmes
from mscapps.tissue.fit.options import FitOptions
from mscapps.tissue.results.fields import design_of


def stored_record(options: FitOptions, inputs: Inputs, programmes: Programmes) -> dict[str, Any]:
    """Collect the parameters, what was done and what was found, with atoms in the order of the maps."""
    spots, settings = inputs.signals.spots, inputs.settings
    design = design_of(inputs.signals, options.size_factors)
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
    done = {
        **inputs.gene_choice,
        **design,
        **steps,
        "count_model_gains": inputs.count_model_gains,
        "patches": bool(inputs.route.patch_spots) or None,
        "n_spots": len(spots),
        "n_sections": len(np.unique(spots.sections)),
        "n_measured": len(inputs.used),
        "model": programmes.fitted.record.stored(),
    }
    found = programmes.fitted.findings.reordered(programmes.order)
    return _without_none(
        {
            "params": params,
            "record": _without_none(done),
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
        }
    )


def _without_none(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value is not None}
