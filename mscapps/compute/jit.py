"""How hot loops are compiled, and elementary functions that the compiler can vectorise."""

import gc
import hashlib
import math
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.options import DefaultOptions
from numba.extending import intrinsic, overload

from mscapps.messages import is_showing_progress, write_line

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
# numba does not promise to keep this option.
_UNCOUNTED = {"_nrt": False} if hasattr(DefaultOptions, "_nrt") else {}
_ALLOCATORS = {"empty", "empty_like", "zeros", "zeros_like", "full", "ones", "copy"}
# This file counts whole: no kernel names the options or the overloads that it is compiled with.
_COMPILER = (numba.__version__, np.__version__, Path(__file__).read_bytes())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial loop that releases the GIL, cached on disk where a folder is writable.

    Another kernel that calls it gets a version without the costly glue that takes arguments from Python.
    """
    # Without arrays of its own it needs no reference counts, which are a fifth of the compiler's work.
    allocates = _ALLOCATORS & set(function.__code__.co_names)
    options = _OPTIONS if allocates else _OPTIONS | _UNCOUNTED
    compiled: Any = numba.njit(nogil=True, **options)(function)
    compiled.compile = _without_collecting()(compiled.compile)
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return compiled(*args, **kwargs)

    overload(call, jit_options=options, strict=False)(lambda *args, **kwargs: function)
    call.compiled = compiled  # type: ignore[attr-defined]
    return call


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes so many objects that Python would search the whole heap for garbage many times."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Notice(event.Listener):
    given = False

    def on_start(self, compilation: event.Event) -> None:
        is_ours = compilation.data["dispatcher"].py_func.__module__.startswith(_PACKAGE)
        if is_ours and not self.given and is_showing_progress():
            _Notice.given = True
            write_line("Compiling for this computer, which a first run does for some seconds.")

    def on_end(self, compilation: event.Event) -> None:
        return


event.register("numba:compile", _Notice())


class _KernelCache(FunctionCache):
    """Names a kernel's files by all that is compiled into it. numba's own cache watches one source file."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba looks here before it compiles, and by then every name that the kernel reads is bound.
        function = self._py_func
        digest = hashlib.sha256(repr([_COMPILER, *_ingredients(function, set())]).encode()).hexdigest()[:16]
        self._stem = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}-"
        self._current = self._stem + digest
        self._cache_file = IndexDataCacheFile(self.cache_path, self._current, digest)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            for path in Path(self.cache_path).glob(f"{self._stem}*"):
                if not path.name.startswith(self._current):
                    path.unlink(missing_ok=True)
            super().save_overload(sig, data)


def _ingredients(value: Any, seen: set[Any], names: tuple[str, ...] = (), scope: Any = None) -> Iterator[Any]:
    """Yield the bytecode and constants that `value` reaches, as loaded: the files may have changed since."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable
        for part in (*value.co_consts, *(scope[name] for name in value.co_names if name in scope)):
            yield from _ingredients(part, seen, value.co_names, scope)
    elif isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__, pickle.dumps(value.__defaults__)
        if value not in seen:
            seen.add(value)
            yield from _ingredients(value.__code__, seen, scope=value.__globals__)
    elif isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.split(".")[0] == _PACKAGE and (value, names) not in seen:
            seen.add((value, names))
            for name in names:
                yield from _ingredients(vars(value).get(name), seen, names)
    else:
        yield pickle.dumps(value), getattr(value, "_fields", None)


def vector_exp(x: Any) -> Any:
    """Return exp(x) for |x| < 80. Compiled, it is a polynomial: libm's exp stops loops from vectorising."""
    return np.exp(x)


def vector_atanh(x: Any) -> Any:
    """Return atanh(x) for |x| <= 1/3; compiled, it is a polynomial too."""
    return np.arctanh(x)


def _polynomial(coefficients: list[float]) -> Any:
    """Horner's rule, highest power first, written out: the compiler does not unroll a long loop."""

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
    """Of each row, summed in double precision."""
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
