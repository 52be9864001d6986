"""A user's data and settings, checked and in the engine's form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mscapps.engine.blocks import Block, RemoteRows
from mscapps.engine.em import Model
from mscapps.engine.inputs import Positions, check_positions, check_signals
from mscapps.engine.levels import Levels
from mscapps.engine.missing import allowing_gaps, blanked, hidden
from mscapps.engine.path import Plan
from mscapps.engine.settings import Settings, build_plan, build_template


@dataclass(frozen=True)
class Problem:
    """`given` holds the offset and trials as the user passed them, before any entries were hidden.

    Signals with the same label in `groups` may share their noise, so resampling never parts them.
    """

    settings: Settings
    signals: Block
    positions: Positions
    graph: Any = None
    given: Block | None = None
    groups: np.ndarray | None = None

    @classmethod
    def of(
        cls, settings: Settings, x: Any, per_position: dict[str, Any], per_entry: dict[str, Any]
    ) -> "Problem":
        """The dictionaries hold the arguments of `MSC.fit`, with the mask already checked."""
        mask, graph = per_entry["missing"], per_position["graph"]
        if mask is not None and mask.all():
            raise ValueError("missing is True everywhere. It marks the entries to leave out, so invert it.")
        coords, segments, covariates = (per_position[name] for name in ("coords", "segments", "covariates"))
        positions = check_positions(x.shape[1], coords, segments, covariates, settings["fit_intercept"])
        if settings["family"] == "categorical":
            levels = Levels.of(_codes(x, mask), settings["n_levels"])
            settings, positions = settings | {"n_levels": levels.counts}, levels.positions(positions)
            graph = None if graph is None else levels.graph(graph)
        signals, given = read_signals(settings, x, **per_entry)
        return cls(settings, signals, positions, graph, given)

    @property
    def n_observations(self) -> int:
        """How many numbers a signal has beside its covariates."""
        return self.signals.x.shape[1] - len(self.positions.design)

    def changed(self, **settings: Any) -> "Problem":
        return replace(self, settings=self.settings | settings)

    def on(self, rows: np.ndarray) -> "Problem":
        """The same problem on some of the signals."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, signals=self.signals.take(rows).held(), groups=groups)

    def template(self) -> Model:
        return allowing_gaps(build_template(self.settings, self.positions, self.graph), self.signals)

    def plan(self) -> Plan:
        return build_plan(self.settings, len(self.signals), self.n_observations)

    def split(self, share: float, most: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a random `share` of the signals and of the rest, from `most` signals in all."""
        n = len(self.signals)
        groups = np.arange(n) if self.groups is None else self.groups
        rows = rng.permutation(n)[:most]
        rows = rows[np.argsort(rng.permutation(groups.max() + 1)[groups[rows]], kind="stable")]
        cut = max(round(share * len(rows)), 1)
        return np.sort(rows[:cut]), np.sort(rows[cut:])


def read_signals(
    settings: Settings, x: Any, offset: Any, trials: Any, missing: np.ndarray | None
) -> tuple[Block, Block]:
    """The signals that the engine scores, and the same before the `missing` entries were hidden."""
    family = settings["family"]
    if missing is not None and settings["correlation"] is not None:
        raise ValueError(
            f"Missing entries cannot be combined with correlation={settings['correlation']!r}, since each "
            "signal would need its own factorisation. Set correlation=None. If all signals lack the same "
            "positions, drop those columns and give the coords of the rest, which is exact."
        )
    if family != "categorical":
        given = check_signals(blanked(x, missing), family, offset, trials)
        return hidden(given, missing, family), given
    levels = Levels(np.asarray(settings["n_levels"]))
    indicators = levels.indicators(_codes(x, missing))
    if np.ndim(offset) and np.shape(offset)[-1] not in (1, indicators.shape[1]):
        raise ValueError(
            f"offset is added to the log odds, so it needs a column for each of the {indicators.shape[1]} "
            f"columns of the atoms, not {np.shape(offset)[-1]}."
        )
    given = check_signals(indicators, family, offset, trials)
    return hidden(given, None if missing is None else missing[:, levels.position], family), given


def _codes(x: Any, missing: np.ndarray | None) -> Any:
    codes = check_signals(blanked(x, missing), "categorical", None, None).x
    if isinstance(codes, RemoteRows):
        raise ValueError("family='categorical' needs X in memory, dense or sparse. Call X.compute() first.")
    return codes
