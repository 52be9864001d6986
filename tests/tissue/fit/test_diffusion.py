"""Averaging of the maps after the fit."""

import numpy as np

from mscapps.tissue.fit.diffusion import diffuse
from mscapps.tissue.spots.neighbours import average_neighbours, spot_graph


def test_diffusion_keeps_edges_and_leaves_scattered_maps():
    rng = np.random.default_rng(0)
    x, y = np.mgrid[:30, :30].reshape(2, -1).astype(float)
    graph, step = spot_graph(np.column_stack([x, y]), np.zeros(900, int)), 4.0 * (x >= 15)
    maps = np.column_stack([step, np.zeros(900)]) + rng.normal(0, 0.5, (900, 2))
    diffused = diffuse(maps, graph, 8)
    assert np.std(diffused[:, 0] - step) < 0.7 * min(
        0.5, np.std(average_neighbours(graph, maps, 8)[:, 0] - step)
    )
    assert np.corrcoef(diffused[:, 1], maps[:, 1])[0, 1] > 0.99
