"""Compile inner loops with numba, and provide the compiled arithmetic that they share.

This is the only module that imports numba. With ``NUMBA_DISABLE_JIT=1`` the loops run as plain Python, which
is slow but lets a debugger step through them.
"""

import gc
import hashlib
import math
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property, wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload

from mscapps.messages import announce, is_showing_progress

_PACKAGE = __name__.split(".")[0]
_OPTIONS: Any = {
    # Sums may be reordered, but infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    # A callee that is not inlined exists in several copies, each with its sums in another order. Which one
    # ran, and so the last bits of a fit, would depend on whether its caller came from the cache.
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
# The option that turns reference counting off is private, so it is used only if numba still has it.
_KNOWN_OPTIONS = getattr(sys.modules.get("numba.core.options"), "DefaultOptions", None)
_NO_REFERENCE_COUNTS = {"_nrt": False} if hasattr(_KNOWN_OPTIONS, "_nrt") else {}
_ALLOCATORS = {"empty", "empty_like", "zeros", "zeros_like", "full", "ones", "copy"}
# The cache key includes this whole file, since no kernel refers to the options or overloads defined here.
_COMPILER = (numba.__version__, np.__version__, Path(__file__).read_bytes())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, and cache it on disk if possible.

    Kernels may call each other. Such a call skips the wrapper that converts arguments from Python, which is
    slow to compile.
    """
    # A kernel that allocates no arrays needs no reference counts, which take a fifth of the time to compile.
    allocates = _ALLOCATORS & set(function.__code__.co_names)
    options = _OPTIONS if allocates else _OPTIONS | _NO_REFERENCE_COUNTS
    compiled: Any = numba.njit(nogil=True, **options)(function)
    if compiled is function:  # numba returns the function itself when NUMBA_DISABLE_JIT is set.
        return _interpreted(function)
    with suppress(AttributeError):
        compiled.compile = _garbage_collection_paused()(compiled.compile)
        compiled._cache = _KernelCache(function, compiled._cache)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return compiled(*args, **kwargs)

    overload(call, jit_options=options, strict=False)(lambda *args, **kwargs: function)
    call.compiled = compiled  # type: ignore[attr-defined]
    return call


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a kernel as plain Python, without the floating-point warnings that compiled code never gives."""

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the garbage collector, which the compiler's many small objects would trigger repeatedly."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@cache
def _announce_compiling_once() -> None:
    announce("Compiling for this computer, which a first run does for some seconds.")


class _KernelCache:
    """A disk cache whose key covers all the code and constants that are compiled into a kernel.

    numba's public ``cache=True`` watches only the kernel's own file, so it would keep running old code after
    an upgrade that changed another file. This class therefore uses numba's private cache. If any step of that
    fails, because numba has changed or no folder is writable, the kernel is compiled afresh. Methods that
    are not defined here go to `no_cache`, the object that numba uses when caching is off.
    """

    def __init__(self, function: Any, no_cache: Any) -> None:
        self._function = function
        self._no_cache = no_cache
        self._prefix = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}-"

    def __getattr__(self, name: str) -> Any:
        return getattr(self._no_cache, name)

    @cached_property
    def _key(self) -> str:
        """The hash of the kernel's dependencies, taken at the first call, when all of them are defined."""
        described = repr([_COMPILER, *_referenced(self._function, set())])
        return hashlib.sha256(described.encode()).hexdigest()[:16]

    def _open(self) -> Any:
        from numba.core.caching import FunctionCache, IndexDataCacheFile

        files = FunctionCache(self._function)
        # If numba kept its index elsewhere, it would silently go on using its own, weaker key.
        if not isinstance(files._cache_file, IndexDataCacheFile):
            raise TypeError("numba's cache has changed.")
        files._cache_file = IndexDataCacheFile(files.cache_path, self._prefix + self._key, self._key)
        return files

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Return the compiled code from the disk, or None to have numba compile it."""
        with suppress(Exception):
            if (loaded := self._open().load_overload(*args, **kwargs)) is not None:
                return loaded
        if is_showing_progress():
            _announce_compiling_once()
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Write the compiled code to the disk, and delete that of earlier versions of the kernel."""
        with suppress(Exception):
            files = self._open()
            for path in Path(files.cache_path).glob(f"{self._prefix}*"):
                if not path.name.startswith(self._prefix + self._key):
                    path.unlink(missing_ok=True)
            files.save_overload(*args, **kwargs)


def _referenced(value: Any, seen: set[Any], names: tuple[str, ...] = (), scope: Any = None) -> Iterator[Any]:
    """Yield the bytecode and the constants that `value` refers to, directly or indirectly.

    They are read from memory, since the source files may have changed after they were imported.
    """
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        for part in (*value.co_consts, *(scope[name] for name in value.co_names if name in scope)):
            yield from _referenced(part, seen, value.co_names, scope)
    elif isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__, pickle.dumps(value.__defaults__)
        if value not in seen:
            seen.add(value)
            yield from _referenced(value.__code__, seen, scope=value.__globals__)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.split(".")[0] == _PACKAGE and (value, names) not in seen:
            seen.add((value, names))
            for name in names:
                yield from _referenced(vars(value).get(name), seen, names)
    else:
        yield pickle.dumps(value), getattr(value, "_fields", None)


def vector_exp(x: Any) -> Any:
    """Return exp(x) for |x| < 80. It compiles to a polynomial, since libm's exp prevents vectorisation."""
    return np.exp(x)


def vector_atanh(x: Any) -> Any:
    """Return atanh(x) for |x| ≤ 1/3. It compiles to a polynomial, as `vector_exp` does."""
    return np.arctanh(x)


def _polynomial(coefficients: list[float]) -> Any:
    """Build Horner's rule, highest power first. It is unrolled here, since the compiler would not do so."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, *rest = (context.get_constant(signature.return_type, term) for term in coefficients)
        for term in rest:
            total = builder.fadd(builder.fmul(total, args[0], flags=["contract"]), term, flags=["contract"])
        return total

    return intrinsic(lambda context, x: (x(x), emit))


@overload(vector_exp, jit_options=_OPTIONS | {"fastmath": {"contract"}})
def _vector_exp(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba matches the signatures)
    real, whole, degree = (np.float32, np.int32, 6) if x.bitwidth == 32 else (np.float64, np.int64, 13)
    series = _polynomial([1 / math.factorial(power) for power in range(degree, -1, -1)])
    log2, per_log2, mantissa = real(math.log(2)), real(1 / math.log(2)), np.finfo(real).nmant
    # Adding this leaves a biased exponent in the lowest bits. AVX2 cannot convert doubles to integers.
    rounder = real(2**mantissa + np.finfo(real).maxexp - 1)

    def compute(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        doublings = np.floor(x * per_log2 + real(0.5))
        power = whole(real(doublings + rounder).view(whole) << mantissa).view(real)
        return series(x - doublings * log2) * power

    return compute


@overload(vector_atanh, jit_options=_OPTIONS | {"fastmath": {"contract"}})
def _vector_atanh(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    series = _polynomial([1 / (2 * power + 1) for power in reversed(range(7 if x.bitwidth == 32 else 16))])
    return lambda x: series(x * x) * x


@kernel
def invert_positive(matrix: np.ndarray, size: int) -> float:
    """Invert the leading `size` rows and columns of a positive definite matrix in place.

    Returns the log determinant, or NaN if the matrix is singular to working precision.
    """
    log_determinant, determinant = 0.0, 1.0
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 0:
            return np.nan
        determinant *= pivot
        if not 1e-100 < determinant < 1e100:
            log_determinant, determinant = log_determinant + math.log(determinant), 1.0
        matrix[k, k] = 1.0
        scale = 1 / pivot
        for j in range(size):
            matrix[k, j] *= scale
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant + math.log(determinant)


def squared_norms(rows: np.ndarray) -> np.ndarray:
    """Return the sum of squares of each row, accumulated in double precision."""
    totals = np.empty(len(rows))
    _squared_norms(np.ascontiguousarray(rows), totals)
    return totals


@kernel
def _squared_norms(rows: np.ndarray, totals: np.ndarray) -> None:
    for i in range(len(rows)):
        total = 0.0
        for j in range(rows.shape[1]):
            value = np.float64(rows[i, j])
            total += value * value
        totals[i] = total
