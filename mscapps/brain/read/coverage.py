"""Count which runs have data where, so that a message can name the runs that shrink the mask."""

import numpy as np

from mscapps.messages import counted

_MAX_RUNS_NAMED = 5


class Coverage:
    """How many runs have data at each location. No map is kept for each run, so memory stays constant."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.names: list[str] = []
        self._sizes: list[int] = []
        self.count = np.zeros(shape, np.int32)
        self._first_without = np.full(shape, -1, np.int32)

    def add(self, name: str, present: np.ndarray) -> None:
        """Count a run that has data where `present` is true."""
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
        """The names of the runs that lack a location which another run has."""
        whole = self.in_any.sum()
        return [name for name, size in zip(self.names, self._sizes, strict=True) if size < whole]

    def lacking(self, within: np.ndarray) -> str:
        """Describe the runs that lack the most locations of `within`, as in "16 in a.nii, 2 in b.nii".

        A location counts against the first run that lacks it.
        """
        counts = np.bincount(self._first_without[within & ~self.in_all], minlength=len(self.names))
        worst = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        text = ", ".join(f"{counts[run]} in {self.names[run]}" for run in worst[:_MAX_RUNS_NAMED])
        if rest := counts[worst[_MAX_RUNS_NAMED:]].sum():
            text += f" and {rest} in {counted(len(worst) - _MAX_RUNS_NAMED, 'other run')}"
        return text
