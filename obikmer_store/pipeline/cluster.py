"""Runs tasks on Dask distributed. Only descriptions of tasks and of their files pass through it."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from obikmer_store.errors import SetupError

Result = TypeVar("Result")

MAX_TASKS = 256  # for each stage; a task writes up to four segments, and readers map them all
_CONNECT_SECONDS = 10


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A Client for an address. A Client, or None, is passed through."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise SetupError("--scheduler needs Dask; install obikmer-store with its `cluster` extra") from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SetupError(f"{scheduler}: cannot reach a Dask scheduler ({error}); check the address") from None
    with contextlib.closing(client):
        yield client


def run(client: Any, tasks: Sequence[Callable[[], Result]]) -> Generator[Result, None, None]:
    """The tasks' results, in order. Dask repeats the tasks of a worker that dies."""
    import distributed

    futures = [client.submit(task, pure=False) for task in tasks]
    futures.reverse()
    try:
        while futures:
            yield futures[-1].result()
            futures.pop()
    except (distributed.KilledWorker, CancelledError, ConnectionError) as error:
        raise SetupError(
            f"the cluster lost a task ({error!r:.200}); see its logs, or lower --memory"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            client.cancel(futures)
