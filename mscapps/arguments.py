"""Check the values of arguments, with the same words wherever the same argument is taken."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from mscapps.messages import InputError, Message, counted


class Kind(NamedTuple):
    """A kind of value that an argument accepts: how a message describes it, and a test for it."""

    description: str
    accepts: Callable[[Any], bool]


COUNT = Kind("a positive integer", lambda v: isinstance(v, Integral) and int(v) >= 1)
WHOLE = Kind("a whole number of 0 or more", lambda v: isinstance(v, Integral) and int(v) >= 0)
POSITIVE = Kind("a positive number", lambda v: isinstance(v, Real) and 0 < float(v) < np.inf)
NOT_NEGATIVE = Kind("a number of 0 or more", lambda v: isinstance(v, Real) and 0 <= float(v) < np.inf)
GENERATOR = Kind(
    "a NumPy generator",
    lambda v: v is np.random or isinstance(v, np.random.Generator | np.random.RandomState),
)
FLAG = [True, False, None]
_SEED = Kind(
    "a whole number from 0 to below 2**32", lambda v: isinstance(v, Integral) and 0 <= int(v) < 2**32
)
_BELOW_ONE = Kind("a number from 0 to below 1", lambda v: isinstance(v, Real) and 0 <= float(v) < 1)
_NOT_ZERO = Kind("an integer other than 0", lambda v: isinstance(v, Integral) and v != 0)

# The arguments that several functions and estimators take.
_COMMON: dict[str, list[Any]] = {
    "n_components": [COUNT, "auto"],
    "max_components": [COUNT],
    "nugget": [None, _BELOW_ONE],
    "sparsity": ["bic", COUNT],
    "max_sparsity": [COUNT],
    "positive_code": [True, False],
    "stability": [True, False, COUNT],
    "n_init": [COUNT],
    "max_iter": [COUNT],
    "tol": [NOT_NEGATIVE],
    "sample_size": [None, COUNT],
    "n_jobs": [None, _NOT_ZERO],
    "progress": [True, False],
    "random_state": [None, _SEED, GENERATOR],
}


def check_arguments(values: Mapping[str, Any], **allowed: list[Any]) -> dict[str, Any]:
    """Refuse any value that its argument does not accept, and return the values with plain scalars.

    `allowed` lists, for each name, the constants and the `Kind`s that it accepts. Common arguments such as
    ``n_jobs`` need no entry. NumPy's scalars become Python's, which do not overflow and can be stored.
    """
    for name, choices in (_COMMON | allowed).items():
        if name in values and not _is_among(values[name], choices):
            wanted = " or ".join(each[0] if isinstance(each, tuple) else repr(each) for each in choices)
            raise InputError(
                Message("`{name}` must be {wanted}, not {got!r}.", name=name, wanted=wanted, got=values[name])
            )
    return {name: plain(value) for name, value in values.items()}


def plain(value: Any) -> Any:
    """Return a NumPy scalar as Python's, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def _is_among(value: Any, choices: Sequence[Any]) -> bool:
    tests = [choice[1] for choice in choices if isinstance(choice, tuple)]
    if not isinstance(value, bool | np.bool_) and any(test(value) for test in tests):
        return True
    # Constants are compared by equality, so that 0 and 1 pass for False and True.
    return isinstance(value, str | Integral | np.bool_ | None) and any(
        value == choice for choice in choices if not isinstance(choice, tuple)
    )


def counts_per_axis(*lengths: int) -> Kind:
    """Describe a shape: a sequence of positive integers that has one of these lengths."""

    def accepts(value: Any) -> bool:
        ordered = isinstance(value, Sequence) or getattr(value, "ndim", 0) == 1
        return ordered and len(value) in lengths and all(_is_among(entry, [COUNT]) for entry in value)

    return Kind(f"a sequence of {' or '.join(map(str, lengths))} positive integers", accepts)


def numeric(values: Any, name: str, dtype: Any = np.float64) -> np.ndarray:
    """Convert the argument called `name` to a dense array of finite numbers, or refuse it."""
    if hasattr(values, "compute"):
        values = values.compute()
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them in: only X may have a mask.")
    try:
        array = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numeric ({error}). Convert it to an array of numbers.") from None
    if n_bad := int(np.count_nonzero(~np.isfinite(array))):
        raise InputError(
            f"{name} has {counted(n_bad, 'missing (NaN) or infinite value')}. Fill in or drop those entries."
        )
    return array


def as_generator(random_state: Any) -> np.random.Generator:
    """Make a generator from anything that scikit-learn takes as a random state, or from a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31))
