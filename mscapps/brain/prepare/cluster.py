"""Process runs on the workers of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from distributed import Client, Future

from mscapps.messages import InputTypeError

T = TypeVar("T")


def mapper(client: Any) -> Callable[..., Iterator[Any]]:
    """Return a replacement for `map` that runs on the workers, which must be able to open the runs' paths."""
    if not isinstance(client, Client):
        raise InputTypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return partial(_map, client)


def _map(client: Client, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yield results in the order of the items. Workers get only a little ahead, so results cannot pile up."""
    # The function is sent only once. A partial keeps Dask from mistaking the arguments for tasks.
    shared = client.submit(partial(_identity, function), pure=False)
    running: deque[Future] = deque()
    for item in items:
        running.append(client.submit(partial(_apply, item), shared, pure=False))
        if len(running) > 2 * sum(client.nthreads().values()):
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _identity(value: T) -> T:
    return value


def _apply(item: Any, function: Callable[[Any], T]) -> T:
    return function(item)
