"""Learn atoms from patches that have gaps, and predict the gaps."""

from typing import Any

import numpy as np

from mscapps.compute.blocks import Block
from mscapps.engine import Model, predictor
from mscapps.image.patches.coding import PatchSpace, cosine_atoms, expected_counts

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

    @classmethod
    def learn(
        cls, space: PatchSpace, patches: np.ndarray, gaps: np.ndarray, n_atoms: int, **settings: Any
    ) -> "PatchFiller":
        """`settings` are parameters of `MSC`."""
        # The cosines take only their mixes of channels from the patches, so gaps are given the patch's mean.
        design = space.positions.design
        means = (patches @ design.T) / np.maximum(~gaps @ design.T, 1) @ design
        atoms = cosine_atoms(space, np.where(gaps, means, patches), n_atoms)
        fit = space.learn(patches, atoms, gaps, noise_variance=None, block_size=PATCHES_AT_ONCE, **settings)
        return cls(space, fit.model)

    def estimate(self, patches: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The expected patches."""
        parts = self._family.hide(Block(patches, np.arange(len(patches))), gaps).split(PATCHES_AT_ONCE)
        fitted = np.concatenate([self._predict(part)["coefficients"] for part in parts]) @ self._design
        return expected_counts(fitted) if self.space.family == "poisson" else fitted
