"""Per-position regressors, on which every signal has its own unpenalised coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Covariates:
    """A p × m design of full rank; p may be zero."""

    design: np.ndarray

    def __len__(self) -> int:
        return len(self.design)

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal rows with the design's span."""
        return np.ascontiguousarray(np.linalg.qr(self.design.T)[0].T)

    @cached_property
    def solver(self) -> np.ndarray:
        """The m × p matrix that takes rows to their least squares coefficients on the design."""
        return np.linalg.solve(self.basis @ self.design.T, self.basis).T
