"""Keep count of which runs have data where, so that a run that costs the mask can be named."""

import numpy as np

_MOST_NAMED = 5


class Coverage:
    """It holds no map for each run, so that a large study takes no more memory."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.names: list[str] = []
        self._sizes: list[int] = []
        self.count = np.zeros(shape, np.int32)
        self._first_without = np.full(shape, -1, np.int32)

    def add(self, name: str, present: np.ndarray) -> None:
        self._first_without[~present & (self._first_without < 0)] = len(self.names)
        self.count += present
        self.names.append(name)
        self._sizes.append(int(present.sum()))

    @property
    def in_all(self) -> np.ndarray:
        return self.count == len(self.names)

    @property
    def in_most(self) -> np.ndarray:
        return 2 * self.count >= len(self.names)

    @property
    def in_any(self) -> np.ndarray:
        return self.count > 0

    @property
    def incomplete(self) -> list[str]:
        """The runs that lack something that another has."""
        whole = self.in_any.sum()
        return [name for name, size in zip(self.names, self._sizes, strict=True) if size < whole]

    def lacking(self, within: np.ndarray) -> str:
        """The runs that lack most of `within`. A location counts against the first run that lacks it."""
        counts = np.bincount(self._first_without[within & ~self.in_all], minlength=len(self.names))
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        text = ", ".join(f"{counts[run]} in {self.names[run]}" for run in worst[:_MOST_NAMED])
        if rest := counts[worst[_MOST_NAMED:]].sum():
            text += f" and {rest} in {len(worst) - _MOST_NAMED} other run(s)"
        return text
