"""The parts of the report that say what the components are: artefacts with their reasons, and clusters."""

from functools import partial
from typing import Any

from mscapps.brain.fit import time_features
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.networks import BrainNetworks
from mscapps.brain.plot.maps import networks
from mscapps.brain.plot.quality import artefacts
from mscapps.brain.results.clusters import DEFAULT_FDR, DEFAULT_MIN_SIZE_MM3, network_clusters
from mscapps.brain.results.fitted import fitted_maps
from mscapps.brain.results.verdicts import OVERRULED, verdict_table
from mscapps.brain.spaces import Grid
from mscapps.messages import counted
from mscapps.report.page import Part, Plot, Section, Table
from mscapps.report.phrases import listed, paragraph, when

_CLUSTERS_SHOWN, _PEAKS_LISTED = 3, 3


def artefacts_part(nets: BrainNetworks, checks: time_features.NetworkQuality, style: dict[str, Any]) -> Part:
    """Show the verdicts with their reasons, the artefacts' maps, and every component's spectrum."""
    labels, evidence, table = labels_of(nets), nets._evidence, verdict_table(nets)
    flagged = table[table["artefact"]]
    count = f"{len(flagged) or 'none'} of the {counted(len(table), 'component')}"
    items: Section = [
        paragraph(
            f"The artefacts are {count}. They get no template's name, and are left out of connectivity and "
            "group tests. A component is an artefact if one sign is decisive, or if it is suspect both in "
            "space and in time, so some artefacts remain among the networks.",
            when(evidence.tissue_source, f"White matter and CSF are from {evidence.tissue_source}."),
            evidence.unmeasured,
            "To overrule a verdict, edit artefacts.tsv and give it to the command's --artefacts, or set "
            "artefacts_ in Python.",
        ),
        Table(
            "The verdicts, and their reasons.",
            table.loc[labels.order, ["network", "name", "artefact", "reason"]],
        ),
    ]
    if len(flagged):
        draw = partial(networks, nets, flagged["network"].tolist(), ncols=2, **style)
        items.append(Plot("artefact_maps", "The artefacts' maps, above a quarter of their peak.", draw))
    caption = "Each component's power spectrum, averaged over runs. Artefacts are orange."
    if not checks.confound_r.empty:
        caption += (
            " Beside it, the size of its correlation with each confound. Motion is the movement at each "
            "volume, and Jumps relates that to the component's own change; Position or Other is the closest "
            "of the remaining columns. What was regressed out has a correlation near 0."
        )
    items.append(Plot("artefacts", caption, partial(artefacts, checks, labels)))
    n_overruled = table["reason"].str.startswith(OVERRULED).sum()
    judged_by = listed(
        [
            when("stripes" in evidence.features or evidence.tissue_source, "where their maps lay"),
            when("fast" in evidence.features, "their spectra"),
            when(evidence.features.keys() & {"motion", "confounds"}, "their relation to confounds"),
        ]
    )
    sentence = paragraph(
        when(judged_by, f"Components were screened for artefacts by {judged_by} (after Pruim et al. 2015)."),
        when(n_overruled, f"The verdict on {counted(n_overruled, 'component')} was set manually."),
        when(len(flagged), f"As artefacts, {count} were left out of connectivity and group tests."),
    )
    # The last columns are those of release 0.2.0.
    return Part(items, {"artefacts": table.merge(checks.table, on="network")}, sentence)


def clusters_part(nets: BrainNetworks, atlas: Any, names: Any, fdr: float = DEFAULT_FDR) -> Part:
    """Tabulate the networks' clusters. Maps that lie in no volume have none, and refuse an `atlas`."""
    if atlas is None and not isinstance(fitted_maps(nets).space, Grid):
        return Part()
    table = network_clusters(nets, atlas, names=names, fdr=fdr, n_peaks=_PEAKS_LISTED)
    cut = f"cut at a false discovery rate of {fdr:g} by the model's probabilities"
    size = f"clusters of at least {DEFAULT_MIN_SIZE_MM3:,} mm³"
    if table.empty:
        return Part([f"Once {cut}, the maps have no {size}."], {"clusters": table})
    shown = table[table["cluster"] <= _CLUSTERS_SHOWN].round(dict.fromkeys("xyz", 0))
    shown = shown.astype(dict.fromkeys("xyz", int)).drop(columns=["label"] if atlas is None else [])
    caption = (
        f"Up to {_CLUSTERS_SHOWN} {size} in each network, {cut}, with up to {_PEAKS_LISTED} peaks each. "
        "Sizes are in mm³, and places in the image's millimetres."
    )
    sentence = f"Maps were {cut} (Newton et al. 2004), and {size} were listed."
    return Part([Table(caption, shown)], {"clusters": table}, sentence)
