"""The graph of neighbouring spots, and averaging over it."""

import numpy as np
import pytest
from scipy import sparse

from mscapps.tissue.spots.neighbours import average_neighbours, spot_graph


@pytest.mark.parametrize(("stagger", "height", "degree"), [(0, 1, 4), (0.5, np.sqrt(0.75), 6)])
def test_neighbours_on_grids_stay_within_sections(stagger, height, degree):
    row, column = np.mgrid[:9, :9].reshape(2, -1)
    grid = np.column_stack([column + stagger * (row % 2), row * height])
    graph = spot_graph(np.vstack([grid, grid]), np.repeat([0, 1], 81)).toarray()
    assert graph[40].sum() == degree
    assert not graph[:81, 81:].any()


def test_whole_numbers_are_averaged_as_fractions():
    path = sparse.csr_array(np.eye(3, k=1) + np.eye(3, k=-1))
    np.testing.assert_allclose(average_neighbours(path, np.array([1, 0, 0]), 1), [1 / 2, 1 / 3, 0])
