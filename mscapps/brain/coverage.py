"""Keep count of which runs have data where, so that a run that costs the mask can be named."""

import numpy as np

_MOST_NAMED = 5


class Coverage:
    """Its size does not grow with the number of runs."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.names: list[str] = []
        self.count = np.zeros(shape, np.int32)
        self._first_without = np.full(shape, -1, np.int32)

    def add(self, name: str, present: np.ndarray) -> None:
        self._first_without[~present & (self._first_without < 0)] = len(self.names)
        self.count += present
        self.names.append(name)

    @property
    def in_all(self) -> np.ndarray:
        return self.count == len(self.names)

    @property
    def in_most(self) -> np.ndarray:
        return 2 * self.count >= len(self.names)

    @property
    def in_any(self) -> np.ndarray:
        return self.count > 0

    def lacking(self, within: np.ndarray) -> str:
        """The runs that lack most of `within`. A location counts against the first run that lacks it."""
        counts = np.bincount(self._first_without[within & ~self.in_all], minlength=len(self.names))
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        text = ", ".join(f"{counts[run]} in {self.names[run]}" for run in worst[:_MOST_NAMED])
        if rest := counts[worst[_MOST_NAMED:]].sum():
            text += f" and {rest} in {len(worst) - _MOST_NAMED} other run(s)"
        return text
