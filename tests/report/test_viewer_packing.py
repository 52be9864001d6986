"""What the tissue viewer keeps of a section that is too large for its file."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from mscapps.report.viewers import Viewer
from mscapps.tissue.plot.sections import Section
from mscapps.tissue.report import viewer_packing
from mscapps.tissue.report.viewer_packing import Division, Measure, pack


def packed(n_cells, n_measures):
    """Scattered cells named as Xenium's are, with values of noise, which compresses worst."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1000, (n_cells, 2))
    numbers = rng.choice(2**32, n_cells, replace=False)
    names = pd.Index([f"{number:08x}-1" for number in numbers.tolist()])
    window = np.array([[0.0, 0], [1000, 1000]])
    tree = KDTree(xy, leafsize=n_cells)
    section = Section("", np.arange(n_cells), tree, 1, 1, False, None, 1, window)
    halves = Division("Regions", "", (xy[:, 0] > 500).astype(int), ["left", "right"], ["#000000"] * 2)
    values = rng.uniform(0, 100, n_cells).astype(np.float32)
    data = pack(names, [section], [halves], [Measure("Genes", "", values, 0, 100, "")] * n_measures)
    return data, names.get_indexer(json.loads(data["names"].tobytes())), xy, values


def test_half_a_million_cells_are_all_kept_and_leave_room_for_the_figures():
    data, shown, _, _ = packed(500_000, 30)
    assert len(set(shown)) == 500_000
    assert len(Viewer("tissue", "", lambda: data).packed()) < 18.5e6


@pytest.mark.parametrize(("budget", "keeps_all"), [(100_000, True), (30_000, False)])
def test_spots_keep_their_places_and_get_the_mean_of_their_neighbours(monkeypatch, budget, keeps_all):
    monkeypatch.setattr(viewer_packing, "MAX_PACKED_BYTES", budget)
    data, shown, xy, values = packed(5000, 40)
    assert (len(shown) == 5000) == keeps_all
    assert "were pooled" in data["remarks"][-1]
    assert (f"{len(shown):,} of the 5,000 spots" in data["remarks"][0]) != keeps_all
    np.testing.assert_allclose(np.c_[data["x"], data["y"]] / 65.535, xy[shown], atol=0.01)
    np.testing.assert_array_equal(data["divisions"][0]["codes"], xy[shown, 0] > 500)

    pools = pd.DataFrame({"x": xy[shown, 0], "y": xy[shown, 1], "value": values[shown]})
    pools = pools.groupby(data["startsPool"].cumsum())
    assert (pools[["x", "y"]].max() - pools[["x", "y"]].min()).max(axis=None) < 130
    stored = data["measures"][0]
    read = stored["low"] + (stored["bytes"] / 255) ** stored["power"] * (stored["top"] - stored["low"])
    np.testing.assert_allclose(read, pools["value"].mean(), atol=0.4)
