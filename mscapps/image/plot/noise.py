"""Plot the noise's variance against brightness, and its spectrum, both as modelled and as removed."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import fft, linalg

from mscapps.figures.colours import distinct_colours
from mscapps.figures.output import Drawn, Output
from mscapps.image.noise.model import Noise
from mscapps.image.noise.sampling import sample_pair
from mscapps.image.pixels.picture import Picture

_MAX_CHANNELS = 6
_N_BINS = 16
_MIN_PIXELS_PER_BIN = 50


def draw_noise(noise: Noise, picture: Picture, result: np.ndarray, **display: Any) -> Drawn:
    """Draw the modelled noise as lines, and what was removed as dots. `display` holds `show` and `save`."""
    output = Output("noise", ax=None, **display)
    panels = output.panels([(0, 0), (0, 1), (0, 2)], (3.4, 2.8))
    before, after = sample_pair(picture, result)
    channels = np.flatnonzero(noise.sigma)[:_MAX_CHANNELS]
    for channel, colour in zip(channels, distinct_colours(len(channels)), strict=True):
        clean, removed = after[..., channel], before[..., channel] - after[..., channel]
        _draw_variance(panels[0], noise, channel, clean.ravel(), removed.ravel(), colour)
        variance = noise.variance(channel, clean).mean()
        _draw_spectra(panels[1:], noise, channel, removed / np.sqrt(variance or 1), colour)
    panels[0].set(xlabel="Brightness", ylabel="Variance", ylim=(0, None))
    for panel, direction in zip(panels[1:], ("along rows", "down columns"), strict=True):
        panel.set(xlabel=f"Cycles per pixel, {direction}", ylabel="Relative power", yscale="log")
        low, high = panel.get_ylim()
        panel.set_ylim(max(min(low, 0.1), 1e-3), max(high, 10))
    if picture.volume.shape[3] > 1:
        panels[1].legend(*panels[0].get_legend_handles_labels(), frameon=False, fontsize="small")
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return output.finish(panels)


def _draw_variance(
    axes: Axes, noise: Noise, channel: int, clean: np.ndarray, removed: np.ndarray, colour: Any
) -> None:
    """Draw one channel's variance against its denoised brightness."""
    low, high = np.quantile(clean, [0.001, 0.999])
    edges = np.linspace(low, high, _N_BINS + 1)
    bins = np.digitize(clean, edges[1:-1])
    count = np.bincount(bins)
    full = count >= _MIN_PIXELS_PER_BIN
    brightness, variance = (np.bincount(bins, values)[full] / count[full] for values in (clean, removed**2))
    axes.plot(edges, noise.variance(channel, edges), color=colour, label=f"Channel {channel}")
    axes.plot(brightness, variance, ".", color=colour)


def _draw_spectra(panels: list[Axes], noise: Noise, channel: int, removed: np.ndarray, colour: Any) -> None:
    """Draw one channel's spectra along the rows and columns of patches, relative to the modelled variance."""
    side = removed.shape[1]
    shares = (noise.mixing[:, channel] / noise.sigma[channel]) ** 2
    table = np.tensordot(shares, noise.kernel.lags(len(shares), side), 1)
    basis = fft.dct(np.eye(side), norm="ortho")
    frequency = np.arange(side) / (2 * side)
    for axes, lines, correlation in zip(
        panels, (removed, removed.swapaxes(1, 2)), (table[0], table[:, 0]), strict=True
    ):
        axes.plot(frequency, np.diag(basis.T @ linalg.toeplitz(correlation) @ basis), color=colour)
        axes.plot(frequency, np.mean((lines @ basis) ** 2, axis=(0, 1)) + 1e-12, ".", color=colour)
