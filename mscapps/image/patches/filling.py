"""Predict the missing values of patches from their known ones."""

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine import Model, predictor
from mscapps.image.patches.coding import PatchSpace, expected_counts

# Each patch has its own Gram matrix, so few are scored at once.
PATCHES_AT_ONCE = 256


class PatchFiller:
    """Predicts patches with a model that was learned from patches with gaps. It may be shared by threads.

    Each Gaussian patch has its own variance, which stands for noise and for detail too fine to code.
    """

    def __init__(self, space: PatchSpace, model: Model) -> None:
        self.space = space
        self._family = model.family
        self._predict = predictor(model, np.dtype(np.float32))
        self._design = np.vstack([model.atoms, space.positions.design])

    def estimate(self, patches: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the expected value of whole patches, which are given with zeros at their `gaps`."""
        parts = self._family.hide(Block(patches, np.arange(len(patches))), gaps).split(PATCHES_AT_ONCE)
        fitted = np.concatenate([self._predict(part)["coefficients"] for part in parts]) @ self._design
        return expected_counts(fitted) if self.space.family == "poisson" else fitted
