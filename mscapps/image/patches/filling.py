"""Learn atoms from patches that have gaps, and predict the gaps."""

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine import Model, predictor
from mscapps.image.patches.coding import PatchSpace, expected_counts

# Each patch has its own Gram matrix, so few are scored at once.
PATCHES_AT_ONCE = 256


class PatchFiller:
    """Patches are zero at their `gaps`. One filler may be shared between threads.

    Each Gaussian patch has its own variance, which stands for noise and for detail too fine to code.
    """

    def __init__(self, space: PatchSpace, model: Model) -> None:
        self.space = space
        self._family = model.family
        self._predict = predictor(model, np.dtype(np.float32))
        self._design = np.vstack([model.atoms, space.positions.design])

    def estimate(self, patches: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The expected patches."""
        parts = self._family.hide(Block(patches, np.arange(len(patches))), gaps).split(PATCHES_AT_ONCE)
        fitted = np.concatenate([self._predict(part)["coefficients"] for part in parts]) @ self._design
        return expected_counts(fitted) if self.space.family == "poisson" else fitted
