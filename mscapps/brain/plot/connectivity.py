"""The report's network × network matrices. `destination` holds the `show` and `save` of a figure."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mscapps.brain.compare.contrasts import SIGNIFICANCE_LEVEL, contrast_title
from mscapps.brain.fit.labels import Labels, default_name
from mscapps.brain.plot.panels import COLOUR_MAP
from mscapps.figures.output import Drawn, Output
from mscapps.figures.text import LITERAL, shorten

_MAX_TICK_LABELS = 50
_NAME_INCHES = 1.6


def connectivity(matrix: np.ndarray, kind: str, labels: Labels, **destination: Any) -> Drawn:
    """Plot a K × K connectivity matrix without its diagonal and artefacts. `kind` labels the colour bar."""
    output = Output("connectivity", ax=None, **destination)
    shown = labels.networks
    matrix = matrix[np.ix_(shown, shown)]
    side = _side_inches(len(matrix))
    (panel,) = output.panels([(0, 0)], (side + 1 + _NAME_INCHES * any(map(labels.is_named, shown)), side))
    _draw_matrix(panel, np.where(np.eye(len(matrix)), np.nan, matrix), kind.capitalize())
    ticks = panel.get_yticks().astype(int)
    panel.set_xticks(ticks, list(map(str, shown[ticks])))
    panel.set_yticks(ticks, [shorten(labels.tick(k), _NAME_INCHES, 9) for k in shown[ticks]], **LITERAL)
    return output.finish([panel])


def differences(table: pd.DataFrame, **destination: Any) -> Drawn:
    """Plot a matrix of t for each contrast of a comparison, with the amplitudes on its diagonal."""
    output = Output("comparison", ax=None, **destination)
    names = table.dropna(subset="name").groupby("network")["name"].first()
    ticks = [
        str(k) if name == default_name(k) else f"{k} {shorten(name, 1.2, 8)}" for k, name in names.items()
    ]
    contrasts = list(table.groupby(table.apply(contrast_title, axis=1)))
    side = _side_inches(len(names))
    margin = 0.06 * max(map(len, ticks))
    n_columns = 2 if side + margin < 4.2 else 1
    cells = [divmod(i, n_columns) for i in range(len(contrasts))]
    panels = output.panels(cells, (side + 1 + margin, side + 0.2))
    for panel, (title, tests) in zip(panels, contrasts, strict=True):
        first = names.index.get_indexer(tests["network"])
        second = names.index.get_indexer(tests["other_network"].fillna(tests["network"]))
        t = np.full((len(names), len(names)), np.nan)
        t[first, second] = t[second, first] = tests["t"]
        _draw_matrix(panel, t, "t", min_limit=4)
        shown = panel.get_xticks().astype(int)
        panel.set_xticks(shown, names.index[shown])
        panel.set_yticks(shown, [ticks[i] for i in shown], **LITERAL)
        significant = (tests["p_corrected"] <= SIGNIFICANCE_LEVEL).to_numpy()
        marks = np.r_[first[significant], second[significant]], np.r_[second[significant], first[significant]]
        panel.scatter(*marks, s=22, color="black", edgecolors="white", linewidths=0.8)
        panel.set_title(shorten(title, side + 0.8, 10), size=10, **LITERAL)
    return output.finish(panels)


def _side_inches(n_networks: int) -> float:
    return float(np.clip(1.2 + 0.17 * n_networks, 3, 7.2))


def _draw_matrix(panel: Axes, values: np.ndarray, label: str, min_limit: float = 0.1) -> None:
    limit = max(np.nan_to_num(np.abs(values)).max(), min_limit)
    cells = panel.imshow(values, COLOUR_MAP, vmin=-limit, vmax=limit, interpolation="nearest")
    ticks = np.arange(0, len(values), 1 if len(values) <= _MAX_TICK_LABELS else 5)
    panel.set(xticks=ticks, yticks=ticks, xlabel="Network", ylabel="Network", facecolor="0.8")
    panel.tick_params(labelsize=9 if len(ticks) <= 30 else 8, length=2)
    panel.tick_params(axis="x", rotation=90 if len(ticks) > 25 else 0)
    panel.figure.colorbar(cells, ax=panel, label=label, shrink=0.7)
