"""Have the workers of a Dask cluster go through runs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from distributed import Client, Future

from mscapps.messages import InputTypeError

T = TypeVar("T")


def mapper(client: Any) -> Callable[..., Iterator[Any]]:
    """What stands in for `map`. Each run is read by a worker, so its path must be valid there."""
    if not isinstance(client, Client):
        raise InputTypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return partial(_map, client)


def _map(client: Client, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Results in the order of the items. Workers get only a little ahead, so that results cannot pile up."""
    # Sent once. Within a partial, Dask does not take arguments for tasks of its own.
    shared = client.submit(partial(_same, function), pure=False)
    running: deque[Future] = deque()
    for item in items:
        running.append(client.submit(partial(_apply, item), shared, pure=False))
        if len(running) > 2 * sum(client.nthreads().values()):
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def _same(value: T) -> T:
    return value


def _apply(item: Any, function: Callable[[Any], T]) -> T:
    return function(item)
