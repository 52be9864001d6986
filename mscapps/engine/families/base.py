"""What the EM loop needs from a noise model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from mscapps.compute.blocks import Block, Sums
from mscapps.compute.memory import Need
from mscapps.engine.atoms import AtomSystem
from mscapps.engine.positions import Covariates, Positions
from mscapps.engine.priors import CodePrior
from mscapps.engine.settings import Settings
from mscapps.engine.supports.candidates import Candidates, Quadratic
from mscapps.engine.supports.search import Search
from mscapps.messages import InputError

State = dict[str, np.ndarray]


class Scorer(ABC):
    """A family bound to one dictionary, holding what all tiles of a pass share."""

    @abstractmethod
    def expand(self, tile: Block) -> Quadratic:
        """The log-likelihood as a quadratic in the codes: exact, or around each signal's present fit."""

    def refine(self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior) -> None:
        """Correct the candidates in place where the quadratic is an approximation."""
        return

    @abstractmethod
    def update_signals(
        self, tile: Block, quadratic: Quadratic, candidates: Candidates, prior: CodePrior, update_noise: bool
    ) -> np.ndarray:
        """Update each signal's own parameters, and return which of them moved much.

        Those that are costly to update wait for a pass with `update_noise`.
        """

    @abstractmethod
    def accumulate(self, tile: Block, candidates: Candidates, sums: Sums, update_noise: bool) -> None:
        """Add the tile's share of what `Family.updated` and `Family.atom_system` need."""

    @abstractmethod
    def residuals(self, tile: Block) -> State:
        """What each signal's present fit leaves, "white" and on the atoms' scale ("raw").

        White rows are independent with unit variance under the model. Raw rows are to the atoms as white
        rows are to the whitened atoms, up to a factor per signal.
        """

    @abstractmethod
    def signal_parameters(self, tile: Block, codes: np.ndarray) -> State:
        """Each signal's own parameters, under the names and in the units that users see."""


class Layout:
    """How the user's columns become the engine's. Here they are the same; a family may spread them out."""

    n_levels: np.ndarray | None = None

    def positions(self, positions: Positions) -> Positions:
        return positions

    def graph(self, graph: Any) -> Any:
        return graph

    def signals(self, x: Any, mask: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        return x, mask

    def entries(self, expected: np.ndarray) -> np.ndarray:
        """The best guess of the user's entries, from the expected values of the engine's."""
        return expected


@dataclass(frozen=True)
class Family(ABC):
    """A noise model with the parameters that signals share. Each signal's own are in `Block.state`."""

    covariates: Covariates

    # How far below the best a support's log score in the quadratic can be and still matter.
    window: ClassVar[float]
    # The shared parameters that are learned, by their keys in saved models and checkpoints.
    stored: ClassVar[dict[str, str]] = {}
    # The arguments that it takes, of those that only some families do.
    takes: ClassVar[tuple[str, ...]] = ()
    # Whether X may be negative, and the largest offset that makes sense on the scale of the link.
    signed: ClassVar[bool] = True
    largest_offset: ClassVar[float] = np.inf

    @classmethod
    def build(cls, settings: Settings, positions: Positions) -> "Family":
        return cls(Covariates(positions.design))

    @classmethod
    def layout(cls, x: Any, n_levels: Any) -> Layout:
        return Layout()

    @classmethod
    def check_values(cls, signals: Block, lowest: float) -> None:
        """Refuse finite values that the family cannot give. `lowest` is the least of them."""
        if lowest < 0 and not cls.signed:
            raise InputError(
                f"Negative values in data: this family needs counts, but X goes down to {lowest:g}. Pass raw "
                "counts, or use family='gaussian' for normalised data."
            )

    @classmethod
    def hide(cls, signals: Block, mask: np.ndarray) -> Block:
        """Take the entries at which `mask` is True, which hold zeros, out of the likelihood."""
        return replace(signals, observed=~mask)

    def on_positions(self, positions: Positions) -> "Family":
        """With what has been learned, for signals on other positions."""
        return replace(self, covariates=Covariates(positions.design))

    def quick_coder(
        self, atoms: np.ndarray, prior: CodePrior, search: Search, dtype: np.dtype
    ) -> Callable[[Block], State] | None:
        """Any shortcut to the "codes" of those signals that it marks "clear"."""
        return None

    @abstractmethod
    def scorer(self, atoms: np.ndarray, dtype: np.dtype, uncertainty: np.ndarray | float = 0.0) -> Scorer:
        """Prepare to score signals. See `AtomPrior` for the atoms' `uncertainty`."""

    @abstractmethod
    def initial_state(self, tile: Block) -> State:
        """Each signal's own parameters before it has any atoms.

        A variance or dispersion that is already known comes in the tile's state, as "noise".
        """

    @abstractmethod
    def atom_system(self, sums: Sums, atoms: np.ndarray) -> AtomSystem: ...

    @abstractmethod
    def mean(self, predictor: np.ndarray, trials: np.ndarray | None) -> np.ndarray:
        """The inverse link."""

    @property
    def has_signal_state(self) -> bool:
        """Whether scoring a signal depends on earlier passes over it."""
        return True

    @property
    def n_observations(self) -> int:
        """How many numbers of a signal its likelihood describes."""
        return self.covariates.design.shape[1]

    def started(self, sample: Block) -> "Family":
        """With first guesses of the shared parameters, from a few hundred signals."""
        return self

    def updated(self, sums: Sums) -> "Family":
        return self

    def with_fixed_omega(self) -> "Family":
        """Holding any costly shared parameter, once a large sample has pinned it down."""
        return self

    def with_refitted_priors(self, sums: Sums) -> "Family":
        """With the strength of its priors re-estimated. This changes the objective, unlike `updated`."""
        return self

    def memory_needs(self, n_atoms: int, itemsize: int, n_threads: int) -> list[Need]:
        """Roughly what a pass holds beside the data, the atoms and the signals' state."""
        return []

    def penalty(self, state: State) -> float:
        """Minus the log prior of the signals' own parameters."""
        return 0.0

    def code_unit(self, state: State) -> np.ndarray:
        """The unit in which each signal's coefficients are held, and in which their prior applies."""
        return np.ones(len(state["code"]))


def parabola_minimum(values: np.ndarray) -> np.ndarray:
    """Where the parabola through values[0:3] at -1, 0 and 1 is least; far downhill if it opens downward."""
    gradient, curvature = (values[2] - values[0]) / 2, values[0] - 2 * values[1] + values[2]
    return -gradient / np.maximum(curvature, 0.01 * np.abs(gradient) + 1e-12)
