import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment


@pytest.fixture(scope="session")
def matched():
    """For each true atom, its one-to-one match among the unit atoms found, and their |cosine|."""

    def match(found, true):
        cosine = np.abs(true @ found.T)
        pairs = linear_sum_assignment(-cosine)
        return pairs[1], cosine[pairs]

    return match
