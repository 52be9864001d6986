"""One-dimensional minimisation from three probes, for parameters whose derivatives are costly."""

import numpy as np


def parabola_minimum(values: np.ndarray) -> np.ndarray:
    """Where the parabola through values[0:3] at -1, 0 and 1 is least; far downhill if it opens downward."""
    slope, bend = (values[2] - values[0]) / 2, values[0] - 2 * values[1] + values[2]
    return -slope / np.maximum(bend, 0.01 * np.abs(slope) + 1e-12)
