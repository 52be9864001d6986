"""Check a user's signals, positions and settings together, and hold them as one value."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from mscapps.compute.blocks import Block
from mscapps.compute.memory import Need, need_for_data, require
from mscapps.compute.threads import default_block_size
from mscapps.engine.checks import check_settings
from mscapps.engine.families.base import Layout
from mscapps.engine.model import Model, initial_model
from mscapps.engine.positions import Positions, check_graph, check_positions
from mscapps.engine.settings import Settings
from mscapps.engine.signals import allowing_gaps, read_signals
from mscapps.messages import Advice, InputError, Message

_MIN_SAMPLE_SIZE, _SAMPLE_SIZE_PER_ATOM = 5000, 50


@dataclass(frozen=True)
class Problem:
    """The signals to fit, with their positions and the settings.

    `asked` holds the settings as the caller gave them, while `settings` changes as each "auto" is resolved.
    `given` holds the offset and the trials from before any entries were marked as missing. Signals with the
    same label in `groups` may share their noise, so `split` keeps them together.
    """

    asked: Settings
    settings: Settings
    signals: Block
    given: Block
    positions: Positions
    layout: Layout
    graph: Any = None
    groups: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        settings: Settings,
        x: Any,
        *,
        coords: Any = None,
        segments: Any = None,
        covariates: Any = None,
        graph: Any = None,
        offset: Any = None,
        trials: Any = None,
        missing: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> "Problem":
        """Check the arguments of `MSC.fit`. `x` must be a matrix of floats, and `missing` a checked mask."""
        settings = asked = check_settings(settings)
        if missing is not None and missing.all():
            raise InputError("missing is True everywhere. It marks the entries to leave out, so invert it.")
        positions = check_positions(x.shape[1], coords, segments, covariates, settings.fit_intercept)
        signals, given, layout = read_signals(settings, x, offset, trials, missing)
        graph = None if graph is None else check_graph(graph, x.shape[1])
        settings = replace(asked, n_levels=layout.n_levels)
        return cls(asked, settings, signals, given, layout.positions(positions), layout, graph, groups)

    @property
    def n_observations(self) -> int:
        """The length of a signal minus the number of covariates."""
        return self.signals.x.shape[1] - len(self.positions.design)

    @property
    def highest_sparsity(self) -> int:
        """The highest d that may be tried. With more atoms, a support would fit any signal exactly."""
        return max(min(self.settings.n_components, self.n_observations - 1), 1)

    @property
    def sparsities(self) -> range:
        """The values of d to choose among."""
        settings = self.settings
        if settings.sparsity != "bic":
            return range(settings.sparsity, settings.sparsity + 1)
        highest = min(settings.max_sparsity, self.highest_sparsity)
        return range(min(settings.min_sparsity, highest), highest + 1)

    @property
    def sample_size(self) -> int:
        """The most signals on which starts, moves and values of d are compared."""
        return max(self.sample_size_for(self.settings.n_components), self.settings.n_components)

    def sample_size_for(self, n_atoms: int) -> int:
        """Return the sample size that the user set, or else the default for this many atoms."""
        return self.settings.sample_size or max(_MIN_SAMPLE_SIZE, _SAMPLE_SIZE_PER_ATOM * n_atoms)

    def check_size(self) -> None:
        """Refuse a model that the signals cannot support, or that memory cannot hold."""
        settings = self.settings
        n = len(self.signals)
        n_atoms = settings.n_components
        lowest = settings.min_sparsity
        if n_atoms - settings.n_fixed > n:
            raise InputError(
                Message(
                    "`n_components={k}` atoms cannot be learned from n_samples={n} signals.", k=n_atoms, n=n
                ),
                Advice("lower `n_components`", "transpose `X` if its signals are columns and not rows"),
            )
        if not lowest <= self.sparsities[0] <= self.n_observations:
            name = "min_sparsity" if settings.sparsity == "bic" else "sparsity"
            raise InputError(
                Message(
                    "`{name}={value}` is too many for so few signals, or for the n_features={m} that a "
                    "signal has beside its covariates. Lower `{name}`.",
                    name=name,
                    value=getattr(settings, name),
                    m=self.n_observations,
                )
            )
        self._check_memory()

    def _check_memory(self) -> None:
        settings = self.settings
        n, m = self.signals.x.shape
        n_atoms = settings.n_components
        n_blocks = math.ceil(n / (settings.block_size or default_block_size(n, m)))
        n_threads = min(effective_n_jobs(settings.n_jobs or -1), n_blocks)
        # Trials keep about three copies of the state, and conjugate gradients about twenty of the atoms.
        state = 3 * 8 * n * (2 * self.sparsities[-1] + 6)
        atoms = 20 * 8 * n_atoms * m
        fewer_signals = Advice("fit a sample of them, and then call `transform` on the rest")
        smaller_atoms = Advice("lower `n_components`", "use fewer columns of `X`")
        needs = [
            need_for_data(self.signals),
            Need(state, f"the state of {n:,} signals", fewer_signals),
            Need(atoms, f"{n_atoms:,} atoms of length {m:,}", smaller_atoms),
            *self.initial_model().family.memory_needs(n_atoms, self.signals.x.dtype.itemsize, n_threads),
        ]
        require("This fit", needs)

    def changed(self, **settings: Any) -> "Problem":
        """Return the problem with some settings replaced."""
        return replace(self, settings=replace(self.settings, **settings))

    def on(self, rows: np.ndarray) -> "Problem":
        """Return the same problem on some of the signals."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, signals=self.signals.take(rows).persisted(), groups=groups)

    def initial_model(self) -> Model:
        """Build the model that a fit of this problem starts from."""
        graph = None if self.graph is None else self.layout.graph(self.graph)
        return allowing_gaps(initial_model(self.settings, self.positions, graph), self.signals)

    def split(self, share: float, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw at most `most` rows at random, and divide them into a `share` and the rest."""
        n = len(self.signals)
        groups = np.arange(n) if self.groups is None else self.groups
        rows = rng.permutation(n)[:most]
        rows = rows[np.argsort(rng.permutation(groups.max() + 1)[groups[rows]], kind="stable")]
        cut = max(round(share * len(rows)), 1)
        return np.sort(rows[:cut]), np.sort(rows[cut:])
