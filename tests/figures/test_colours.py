import numpy as np
import pytest
from scipy.spatial.distance import pdist

from mscapps.figures.colours import distinct_colours, robust_scale


@pytest.mark.parametrize(
    "projection",
    [
        np.eye(3),
        # Viénot, Brettel and Mollon's protanope and deuteranope: not the model that chose the colours.
        [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
        [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
    ],
)
def test_twenty_colours_stay_apart_for_colour_blind_readers(projection):
    def closest_pair(rgb):
        return pdist(255 * np.clip(rgb**2.2 @ np.transpose(projection), 0, 1) ** (1 / 2.2)).min()

    assert closest_pair(distinct_colours(20)[:, :3]) > 15
    np.testing.assert_array_equal(distinct_colours(20)[:9], distinct_colours(9))


def test_a_rare_programme_stands_out_from_noise():
    values = np.random.default_rng(0).normal(size=5000)
    values[:15] += 50
    shade = robust_scale(values)(values)
    assert shade[:15].min() > 0.9 and shade[15:].max() < 0.3
