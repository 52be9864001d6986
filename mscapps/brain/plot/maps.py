"""Plot networks on slices, a glass brain or a surface."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from nilearn import plotting

from mscapps.arguments import COUNT, check_arguments
from mscapps.brain.fit.labels import labels_of
from mscapps.brain.plot.panels import COLOUR_MAP, Canvas, add_colour_bar, canvas_for, write_across
from mscapps.brain.results.clusters import significant
from mscapps.brain.results.fitted import (
    SHARE_OF_PEAK,
    check_threshold,
    chosen_networks,
    fitted_maps,
    template_maps,
)
from mscapps.brain.results.tables import MIN_CORRELATION, pair_maps
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.figures.text import LITERAL, shorten
from mscapps.messages import InputError

_TITLE_POINTS = 10


def networks(
    nets: Any,
    which: Any = None,
    *,
    kind: str | None = None,
    threshold: float = SHARE_OF_PEAK,
    fdr: float | None = None,
    bg_img: Any = None,
    mesh: Any = None,
    ncols: int = 3,
    colorbar: bool = True,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot networks, one to a panel. Red is positive, blue negative, and the darkest is the map's peak.

    Parameters
    ----------
    nets : BrainNetworks
        A fitted one, or nilearn's ``DictLearning`` or ``CanICA``.
    which : int or list of int, optional
        The number of a network, or a list of them; by default all, with the artefacts last.
    kind : {"slices", "glass", "surface", "profile"}, optional
        By default slices for volumes, else the surface. A volume is projected on fsaverage5 or ``mesh``.
        Slices and glass brains of CIFTI maps show the subcortex. A profile has the values in the order of
        the file, and is the default for regions without an atlas.
    threshold : float
        Hide what is below this share of the map's peak.
    fdr : float, optional
        Cut the maps at this false discovery rate instead, as `mscapps.tl.network_clusters` does.
    bg_img : image or path, optional
        The background. For slices the default is the MNI template if the mask lies in it, else its outline.
    mesh : PolyMesh or dict, optional
        A nilearn PolyMesh, or ``{"left": path, "right": path}``. GIFTI and CIFTI maps need one, unless
        they have the size of fsaverage5, fsaverage6 or fs_LR 32k, which are shown on fsaverage5.
    ncols : int
        Panels in a row.
    colorbar : bool
        Whether each panel has one.
    ax, show, save
        As in `mscapps.pl.atoms`.

    Returns
    -------
    Axes, list of Axes or None
        One for each network; None if the figure is shown.
    """
    output = Output("networks", ax=ax, show=show, save=save)
    maps = fitted_maps(nets)
    chosen = labels_of(nets).order if which is None else chosen_networks(which, len(maps.values))
    peaks = np.abs(maps.values).max(axis=1)
    if fdr is not None:
        maps = replace(maps, values=maps.values * significant(nets, fdr))
    canvas = canvas_for(replace(maps, values=maps.values[chosen]), kind, bg_img, mesh)
    panels = map_panels(output, canvas, len(chosen), ncols, threshold)
    for panel, k, row in zip(panels, chosen, canvas.maps.values, strict=True):
        cut = threshold if fdr is None else _lowest_share(maps.values[k])
        draw_map(panel, canvas, row, maps.values[k], canvas.centre(row), cut, colorbar)
        _title(panel, canvas, f"{_heading(nets, k)}, peak {peaks[k]:.2g}")
    return output.finish(panels)


def _lowest_share(row: np.ndarray) -> float:
    """Return a share of the peak that is just below all values of a map that has been cut."""
    sizes = np.abs(row[row != 0])
    return 0.999 * float(sizes.min() / sizes.max()) if len(sizes) else 0.0


def _heading(nets: Any, number: int) -> str:
    """Title a component, with the signs of an unnamed artefact, or else any split-half stability."""
    labels = labels_of(nets)
    title = labels.title(number)
    if labels.artefacts[number] and not labels.is_named(number) and (signs := nets._evidence.signs(number)):
        return f"{title} ({', '.join(signs[:2]).replace('_', ' ').replace('csf', 'CSF')})"
    # Half of one run's voxels seldom reach the threshold of `stable_`, so the value says more than the flag.
    stability = getattr(nets, "stability_", None)
    return title if stability is None else f"{title}, stability {stability[number]:.2f}"


def network_matches(
    nets: Any,
    templates: Any,
    *,
    names: Any = None,
    labels: bool | None = None,
    min_correlation: float = MIN_CORRELATION,
    kind: str | None = None,
    threshold: float = SHARE_OF_PEAK,
    bg_img: Any = None,
    mesh: Any = None,
    ncols: int = 2,
    colorbar: bool = True,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot each template with its network on its right, cut at the same place, as in the paper.

    Parameters
    ----------
    nets, templates, names, labels, min_correlation
        As in `mscapps.tl.match_networks`, which makes the pairs. A network that is no match is not drawn.
    kind, threshold, bg_img, mesh, colorbar, ax, show, save
        As in `mscapps.pl.networks`.
    ncols : int
        Pairs in a row.

    Returns
    -------
    list of Axes or None
        Each template's and then its network's; None if the figure is shown.
    """
    output = Output("network_matches", ax=ax, show=show, save=save)
    maps = fitted_maps(nets)
    references = template_maps(templates, maps, names, labels)
    pairs = pair_maps(maps, references, threshold, min_correlation, labels_of(nets).networks).dropna()
    if pairs.empty:
        raise InputError("Every component is flagged as an artefact, so none is matched. Check artefacts_.")
    paired = maps.values[pairs["network"].to_numpy(int)] * pairs["sign"].to_numpy(int)[:, None]
    rows = np.stack([references.values[pairs.index], paired], axis=1).reshape(2 * len(pairs), -1)
    canvas = canvas_for(replace(maps, values=rows), kind, bg_img, mesh)
    panels = map_panels(output, canvas, len(rows), 2 * ncols, threshold)
    for i, pair in enumerate(pairs.itertuples()):
        template, network = canvas.maps.values[2 * i : 2 * i + 2]
        centre = canvas.centre(np.maximum(template, 0) * np.maximum(network, 0) if pair.matched else template)
        left, right = panels[2 * i : 2 * i + 2]
        draw_map(left, canvas, template, rows[2 * i], centre, threshold, colorbar)
        _title(left, canvas, str(pair.template))
        if pair.matched:
            draw_map(right, canvas, network, rows[2 * i + 1], centre, threshold, colorbar)
            name = f"Network {pair.network}" + (", negated" if pair.sign == -1 else "")
            _title(right, canvas, f"{name}: r = {pair.correlation:.2f}, Dice = {pair.dice:.2f}")
        else:
            write_across(right, f"No match (r below {min_correlation:g})")
    return output.finish(panels)


def view_networks(
    nets: Any,
    network: int = 0,
    *,
    kind: str | None = None,
    threshold: float = SHARE_OF_PEAK,
    bg_img: Any = None,
    mesh: Any = None,
) -> Any:
    """Make an interactive view of one network.

    Parameters
    ----------
    nets, threshold, bg_img, mesh
        As in `mscapps.pl.networks`.
    network : int
        Its number.
    kind : {"slices", "surface"}, optional
        By default slices for volumes, else the surface.

    Returns
    -------
    HTMLDocument
        nilearn's view. It shows itself in a notebook, and has ``open_in_browser`` and ``save_as_html``.
    """
    maps = fitted_maps(nets)
    chosen = chosen_networks(network, len(maps.values))
    if len(chosen) > 1 or kind in ("glass", "profile") or not maps.has_anatomy:
        raise InputError("A view shows one network, on slices or a surface. For more, use msc.pl.networks.")
    check_threshold(threshold)
    canvas = canvas_for(replace(maps, values=maps.values[chosen]), kind, bg_img, mesh)
    row = canvas.maps.values[0]
    style = {
        "threshold": float(threshold * np.abs(row).max()),
        "cmap": COLOUR_MAP,
        "title": labels_of(nets).title(chosen[0]),
    }
    if canvas.mesh is None:
        cuts = canvas.centre(row) if canvas.display_mode == "ortho" else None
        return plotting.view_img(canvas.image(row), canvas.background, cuts, black_bg=False, **style)
    side = "both" if len(canvas.mesh.parts) == 2 else next(iter(canvas.mesh.parts))
    return plotting.view_surf(
        canvas.mesh, canvas.image(row), canvas.background, hemi=side, engine="niivue", **style
    )


def map_panels(output: Output, canvas: Canvas, count: int, ncols: int, threshold: float) -> list[Axes]:
    """Lay out `count` panels at fixed positions, leaving room for titles and colour bars."""
    check_threshold(threshold)
    check_arguments({"ncols": ncols}, ncols=[COUNT])
    panels = output.panels([divmod(i, ncols) for i in range(count)], canvas.size)
    if output.given is None:
        # nilearn places its cuts from where a panel is now, so the layout must not move afterwards.
        figure = panels[0].figure.figure
        figure.set_layout_engine("none")
        n_rows, n_columns = panels[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
        for i, panel in enumerate(panels):
            row, column = divmod(i, ncols)
            left, bottom = (0.08, 0.2) if canvas.kind == "profile" else (0.02, 0.02)
            box = np.array([column + left, n_rows - row - 1 + bottom, 0.86, 0.82 - bottom])
            panel.set_position(tuple(box / [n_columns, n_rows, n_columns, n_rows]))
            panel.set_in_layout(True)
    return panels


def draw_map(
    panel: Axes, canvas: Canvas, row: np.ndarray, whole: np.ndarray, centre: Any, threshold: float, bar: bool
) -> None:
    """Draw `row`, the map on the canvas. Colours follow the `whole` map, whose peak the canvas may miss."""
    if bar and canvas.kind != "profile":
        add_colour_bar(panel, whole, threshold)
    canvas.draw(panel, row, np.abs(whole).max(), threshold, centre)


def _title(panel: Axes, canvas: Canvas, text: str) -> None:
    panel.set_title(shorten(text, canvas.size[0], _TITLE_POINTS), size=_TITLE_POINTS, pad=2, **LITERAL)
