"""The interface between the EM loop and a noise model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mscapps.compute.blocks import Block, Sums
from mscapps.compute.memory import Need
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.positions import Covariates, Positions, laplacian_of
from mscapps.engine.priors import AtomPrior, CodePrior, ShrinkToMean, SmoothOnGraph
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic
from mscapps.engine.supports.search import Search
from mscapps.messages import Advice, InputError

State = dict[str, np.ndarray]


class Scorer(ABC):
    """A family bound to one set of atoms. It caches what all tiles of a pass share."""

    @abstractmethod
    def expand(self, tile: Block) -> Quadratic:
        """Write each log-likelihood as a quadratic in the codes, exactly or around the current estimate."""

    def baseline(self, tile: Block) -> np.ndarray:
        """Compute the log-likelihood of signals without atoms, against which the atoms' gain is measured."""
        return self.expand(tile).constant

    def screening_prior(self, prior: CodePrior) -> CodePrior:
        """Return the prior under which supports are proposed. A family with a prior of its own widens it."""
        return prior

    def refine(self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior) -> None:
        """Correct the candidates in place where the quadratic is an approximation."""
        return

    @abstractmethod
    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        """Update each signal's own parameters, and return a mask of the signals that changed much.

        Parameters that are slow to fit are updated only if `update_noise` is set.
        """

    @abstractmethod
    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        """Add the tile's share of what `Family.updated` and `Family.atom_system` need."""

    @abstractmethod
    def residuals(self, tile: Block) -> State:
        """Compute the residuals of each signal's current fit, both "white" and "raw".

        Under the model, white residuals are independent with unit variance. Raw residuals are on the scale of
        the atoms, up to a factor for each signal, so a combination of them can serve as a new atom.
        """

    @abstractmethod
    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        """Return each signal's own parameters, under the names and in the units that users see."""


class Layout:
    """The map from the user's columns to the engine's. It is the identity, except in `Categories`."""

    n_levels: np.ndarray | None = None

    def positions(self, positions: Positions) -> Positions:
        return positions

    def graph(self, graph: Any) -> Any:
        return graph

    def signals(self, x: Any, mask: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        return x, mask

    def entries(self, expected: np.ndarray) -> np.ndarray:
        """Convert expected values of the engine's columns to predictions of the user's entries."""
        return expected


@dataclass(frozen=True)
class Family(ABC):
    """A noise model, with the parameters that signals share. Each signal's own are in `Block.state`.

    Attributes
    ----------
    window : float
        How far a support's log score under the quadratic can be below the best, and still matter.
    stored : dict
        The keys of the learned parameters in saved models and checkpoints, and the fields that they fill.
    takes : tuple of str
        The family-specific arguments that it accepts, such as "trials".
    signed : bool
        Whether the signals may be negative.
    positive_code : bool
        Whether the coefficients are always non-negative.
    largest_offset : float
        The largest offset that is plausible on the scale of the link.
    """

    covariates: Covariates

    window: ClassVar[float]
    stored: ClassVar[dict[str, str]] = {}
    takes: ClassVar[tuple[str, ...]] = ()
    signed: ClassVar[bool] = True
    positive_code: ClassVar[bool] = False
    largest_offset: ClassVar[float] = np.inf

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "Family":
        """Build the family from the settings, before it has seen any signals."""
        return cls(Covariates(positions.design))

    @classmethod
    def layout(cls, x: Any, n_levels: Any) -> Layout:
        """Return the map from the columns of `x` to those that the family models."""
        return Layout()

    @classmethod
    def check_values(cls, signals: Block, lowest: float) -> None:
        """Refuse values that the family cannot produce. They are all finite, and `lowest` is the smallest."""
        if lowest < 0 and not cls.signed:
            raise InputError(
                f"Negative values in data: this family needs counts, but X goes down to {lowest:g}.",
                Advice("pass raw counts", "use `family='gaussian'` for normalised data"),
            )

    @classmethod
    def hide(cls, signals: Block, mask: np.ndarray) -> Block:
        """Take the entries at which `mask` is True, which hold zeros, out of the likelihood."""
        return replace(signals, observed=~mask)

    def atom_prior(self, settings: Settings, graph: Any) -> AtomPrior:
        """Build the prior on the atoms, which has no weight until it is estimated."""
        weight, uncertainty = np.zeros((2, settings.n_components))
        if graph is None:
            return ShrinkToMean(weight, uncertainty)
        return SmoothOnGraph(weight, uncertainty, laplacian_of(graph))

    def on_positions(self, positions: Positions) -> "Family":
        """Return the family with the same learned parameters, for signals on other positions."""
        return replace(self, covariates=Covariates(positions.design))

    def quick_coder(
        self, atoms: np.ndarray, prior: CodePrior, search: Search, dtype: np.dtype
    ) -> Callable[[Block], State] | None:
        """Build a fast coder, if there is one. It returns "codes", and marks the reliable ones "clear"."""
        return None

    @abstractmethod
    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        """Prepare to score signals. See `AtomPrior` for the atoms' `uncertainty`."""

    @abstractmethod
    def initial_state(self, tile: Block) -> State:
        """Estimate each signal's own parameters without any atoms.

        A variance or dispersion that is already known is passed in the tile's state, as "noise".
        """

    @abstractmethod
    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem:
        """Compute the gradient and the curvature of the expected log-likelihood in the atoms."""

    @abstractmethod
    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """Apply the inverse link, which gives the expected values of the signals."""

    @property
    def has_signal_state(self) -> bool:
        """Whether scoring a signal depends on earlier passes over it."""
        return True

    @property
    def n_observations(self) -> int:
        """The number of independent observations in a signal's likelihood."""
        return self.covariates.design.shape[1]

    def started(self, sample: Block) -> "Family":
        """Make first guesses of the shared parameters, from a few hundred signals."""
        return self

    def updated(self, sums: Sums) -> "Family":
        """Run the M-step for the shared noise parameters."""
        return self

    def with_fixed_omega(self) -> "Family":
        """Stop estimating a shared ω, which is slow, once a large sample has determined it."""
        return self

    def with_refitted_priors(self, sums: Sums) -> "Family":
        """Re-estimate the strength of the family's priors. Unlike `updated`, this changes the objective."""
        return self

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        """Estimate the memory that a pass needs beside the data, the atoms and the signals' state."""
        return []

    def penalty(self, state: State) -> float:
        """Return minus the log prior of the signals' own parameters, up to a constant."""
        return 0.0

    def code_unit(self, state: State) -> np.ndarray:
        """Return the unit in which each signal's coefficients are held, and in which their prior applies."""
        return np.ones(len(state["code"]))


def parabola_minimum(values: np.ndarray) -> np.ndarray:
    """Locate the minimum of the parabola through three values at -1, 0 and 1.

    If the parabola has no minimum, the result lies far in the downhill direction.
    """
    gradient, curvature = (values[2] - values[0]) / 2, values[0] - 2 * values[1] + values[2]
    return -gradient / np.maximum(curvature, 0.01 * np.abs(gradient) + 1e-12)
