"""Plot a denoiser's atoms, where they are used, and what it removed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.lib.stride_tricks import sliding_window_view
from skimage.util import montage

from mscapps.arguments import COUNT, check_arguments
from mscapps.figures.output import Drawn, GivenAxes, Output, Save
from mscapps.image.denoise import Denoiser, fitted_state
from mscapps.image.pixels.defects import repair
from mscapps.image.pixels.picture import ChannelAxis, Picture
from mscapps.image.series import open_pair, open_shown
from mscapps.messages import InputError

_PANEL_INCHES = 3.0
_TITLE_INCHES = 0.3
_MAX_COLUMNS = 4
_DEFAULT_N_ATOMS = 8


def mosaic(
    model: Denoiser,
    *,
    atoms: int | Sequence[int] | None = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Show a denoiser's atoms as tiles, strongest first.

    To find an atom's number, add the labels of its row and its column.

    Parameters
    ----------
    model : Denoiser
        A fitted denoiser. Atoms of a stack show their planes side by side.
    atoms : int or sequence of int, optional
        The numbers of the atoms to show; by default all.
    ax : Axes, optional
        Where to draw.
    show : bool, optional
        Whether to show the figure; by default as Scanpy's settings say.
    save : bool, str or path, optional
        A path to save to; or, as in Scanpy, True or an ending for a file in its figure folder.

    Returns
    -------
    Axes or None
        None if the figure is shown.
    """
    output = Output("mosaic", ax=ax, show=show, save=save)
    chosen = _atom_numbers(model, atoms, None)
    tiles = np.array([_tile(model.components_[atom]) for atom in chosen])
    # A tile's size includes the white line that separates it from the next.
    height, width = np.add(tiles.shape[1:3], 1)
    n_columns = max(round((len(tiles) * height / width) ** 0.5), 1)
    n_rows = math.ceil(len(tiles) / n_columns)
    canvas = montage(tiles, fill=(1, 1, 1), grid_shape=(n_rows, n_columns), padding_width=1, channel_axis=-1)
    (axes,) = output.panels([(0, 0)], (6, 6))
    axes.imshow(canvas, interpolation="nearest")
    axes.set_yticks(np.arange(n_rows) * height + height / 2, map(str, chosen[::n_columns]))
    numbered = np.arange(n_columns if (np.diff(chosen) == 1).all() else 0)
    axes.set_xticks(numbered * width + width / 2, [f"+{column}" for column in numbered])
    axes.tick_params(length=0, labelsize="x-small")
    axes.spines[:].set_visible(False)
    sides = [str(side) for side in model.components_.shape[1:4] if side > 1]
    axes.set_title(
        f"{len(chosen)} of {len(model.components_)} atoms, {' × '.join(sides)} pixels", size="medium"
    )
    return output.finish([axes])


def atom_usage(
    model: Denoiser,
    image: Any,
    *,
    atoms: int | Sequence[int] | None = None,
    plane: int | None = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Colour the image where each atom is used, with the atom itself in the corner.

    Parameters
    ----------
    model : Denoiser
        A fitted denoiser.
    image : array or path
        The noisy image.
    atoms : int or sequence of int, optional
        The numbers of the atoms to show; by default the first eight. Each has its own colour scale, and
        :meth:`mscapps.tl.Denoiser.usage` gives the values.
    plane : int, optional
        The plane of a stack, by default the middle one.
    ax, show, save
        As in :func:`~mscapps.pl.mosaic`, with one Axes for each atom.

    Returns
    -------
    Axes, list of Axes or None
        One for each atom; None if the figure is shown.
    """
    output = Output("atom_usage", ax=ax, show=show, save=save)
    chosen = _atom_numbers(model, atoms, _DEFAULT_N_ATOMS)
    picture = open_shown(image, model.channel_axis, model.alpha)
    plane = _plane_number(picture, plane)
    grey = repair(picture, outliers=False).picture.volume[plane].mean(axis=2)
    maps = model.usage(picture, chosen)[:, plane]
    cells = [divmod(number, _MAX_COLUMNS) for number in range(len(chosen))]
    panels = output.panels(cells, _panel_size(grey))
    for axes, atom, usage in zip(panels, chosen, maps, strict=True):
        _draw(axes, stretched(grey[..., None], grey) * 0.7, f"Atom {atom}")
        strength = np.clip(usage / (np.quantile(usage, 0.999) or usage.max() or 1), 0, 1)
        axes.imshow(strength, cmap="autumn", vmin=0, vmax=1, alpha=strength)
        corner = axes.inset_axes((0.01, 0.79, 0.2, 0.2), anchor="NW", xticks=[], yticks=[])
        corner.imshow(_tile(model.components_[atom]), interpolation="nearest")
        corner.spines[:].set_color("white")
    return output.finish(panels)


def denoised(
    noisy: Any,
    clean: Any,
    *,
    plane: int | None = None,
    zoom: int | None = None,
    channel_axis: ChannelAxis = "auto",
    alpha: bool | None = None,
    ax: GivenAxes = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Show the noisy image, the denoised one and their difference, which should hold no structure.

    Parameters
    ----------
    noisy, clean : array or path
        The input and the result of :func:`~mscapps.tl.denoise`. They share one scale. Two or three channels
        are shown in colour, and more as their mean.
    plane : int, optional
        The plane of a stack, by default the middle one.
    zoom : int, optional
        Add a second row that enlarges a square of this side, in pixels, where the result varies most.
    channel_axis, alpha
        As in :class:`~mscapps.tl.Denoiser`.
    ax, show, save
        As in :func:`~mscapps.pl.mosaic`, with one Axes for each panel.

    Returns
    -------
    list of Axes or None
        Three, or six with ``zoom``; None if the figure is shown.
    """
    output = Output("denoised", ax=ax, show=show, save=save)
    check_arguments({"zoom": zoom}, zoom=[None, COUNT])
    picture, result = open_pair(noisy, clean, channel_axis, alpha)
    plane = _plane_number(picture, plane)
    before = repair(picture, outliers=False).picture.volume[plane].astype(float)
    after = picture.as_volume(result)[plane].astype(float)
    after = np.where(np.isfinite(after), after, before)
    residual = before - after
    # A few hot pixels must not set the scale.
    limit = np.quantile(np.abs(residual), 0.997, axis=(0, 1))
    limit = np.where(limit > 0, limit, np.abs(residual).max() / 2 or 1)
    shown = {
        "Noisy": stretched(before, after),
        "Denoised": stretched(after, after),
        f"Residual (RMS {np.sqrt(np.mean(residual**2)):.3g})": as_rgb(0.5 + residual / (2 * limit)),
    }
    cells = [(row, column) for row in range(2 if zoom else 1) for column in range(3)]
    panels = output.panels(cells, _panel_size(before))
    for axes, (title, rgb) in zip(panels, shown.items(), strict=False):
        _draw(axes, rgb, title)
    if zoom:
        rows, columns = _most_varied_square(shown["Denoised"].mean(axis=2), zoom)
        for whole, axes, rgb in zip(panels[:3], panels[3:], shown.values(), strict=True):
            crop = rgb[rows, columns]
            axes.imshow(crop, interpolation="nearest")
            axes.set_axis_off()
            corner = (columns.start - 0.5, rows.start - 0.5)
            whole.add_patch(Rectangle(corner, crop.shape[1], crop.shape[0], fill=False, color="#E69F00"))
    return output.finish(panels)


def _most_varied_square(grey: np.ndarray, side: int) -> tuple[slice, ...]:
    """Find the square with the highest variance, among squares that overlap by half."""
    sides, step = np.minimum(side, grey.shape), max(side // 2, 1)
    variance = np.array([row.var(axis=(1, 2)) for row in sliding_window_view(grey, sides)[::step, ::step]])
    corner = step * np.array(np.unravel_index(variance.argmax(), variance.shape))
    return tuple(map(slice, corner, corner + sides))


def _atom_numbers(model: Denoiser, atoms: int | Sequence[int] | None, default: int | None) -> list[int]:
    """Check the numbers of the atoms to show. If there are none, take the first `default`, or all."""
    known = range(len(fitted_state(model).atoms))
    if not known:
        raise InputError("This denoiser found no noise, so it has no atoms. Fit it again, and give `sigma`.")
    chosen = list(known[:default]) if atoms is None else np.ravel(atoms).tolist()
    if not chosen or not all(isinstance(atom, int) and atom in known for atom in chosen):
        raise InputError(f"atoms must be numbers from 0 to {known[-1]}, not {atoms!r}.")
    return chosen


def _plane_number(picture: Picture, plane: int | None) -> int:
    n_planes = len(picture.volume)
    if plane is not None and plane not in range(-n_planes, n_planes):
        raise InputError(f"plane must be from 0 to {n_planes - 1}, not {plane!r}.")
    return n_planes // 2 if plane is None else int(plane)


def _panel_size(image: np.ndarray) -> tuple[float, float]:
    aspect = float(np.clip(image.shape[0] / image.shape[1], 0.25, 2))
    return _PANEL_INCHES, _PANEL_INCHES * aspect + _TITLE_INCHES


def as_rgb(values: np.ndarray) -> np.ndarray:
    """Convert channels to RGB. Two become magenta and green, which colour-blind readers can tell apart."""
    if values.shape[2] > 3:
        values = values.mean(axis=2, keepdims=True)
    return np.clip(values[..., np.arange(3) % values.shape[2]], 0, 1)


def stretched(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Scale values for display by the range of `like`.

    Channels share a scale, which keeps colours true, unless that would leave one of them nearly black.
    """
    low, high = np.quantile(np.atleast_3d(like), [0.001, 0.999], axis=(0, 1))
    if (high - low).min() > 0.1 * (high.max() - low.min()):
        low, high = low.min(), high.max()
    return as_rgb((values - low) / np.where(high > low, high - low, np.ptp(like) or 1))


def _tile(atom: np.ndarray) -> np.ndarray:
    """Draw an atom's planes side by side, with zero as mid grey."""
    return as_rgb(0.5 + np.concatenate(atom, axis=1) / (2 * np.abs(atom).max()))


def _draw(axes: Axes, rgb: np.ndarray, title: str) -> None:
    axes.imshow(rgb)
    axes.set_title(title, size="medium")
    axes.set_axis_off()
