"""The one way to run independent items of work. No result depends on where its item ran.

A verb sets the executor with ``on_executor``, and the code under it calls ``spread``. An item holds
its own seed or random numbers, and runs with one BLAS thread wherever it is.
"""

import contextlib
import functools
import itertools
import numbers
import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextvars import ContextVar
from typing import Any

from threadpoolctl import threadpool_limits

from bayesddc.errors import InputError, warn
from bayesddc.workers.payload import packed
from bayesddc.workers.pools import Cluster, Pool, Processes

type Executor = Any  # None, a number of cores, a scheduler's address, or a Dask client
WORTH_PROCESSES = 40.0  # seconds of work still to do, since a new process takes some to start
_CHOSEN: ContextVar[int | Cluster | None] = ContextVar("executor", default=None)


@contextlib.contextmanager
def using(executor: Executor) -> Iterator[None]:
    """Set the executor for a block. None keeps the one in force."""
    with contextlib.ExitStack() as stack:
        if isinstance(executor, str):
            executor = stack.enter_context(Cluster.at(executor))
        elif hasattr(executor, "get_executor"):
            executor = Cluster(executor)
        elif executor is not None and not (
            isinstance(executor, numbers.Integral) and executor is not True and int(executor) > 0
        ):
            raise InputError(
                f"'executor' is {executor!r}. Give a number of cores, a dask.distributed Client, "
                "or a scheduler's address."
            )
        stack.callback(_CHOSEN.reset, _CHOSEN.set(executor or _CHOSEN.get()))
        yield


def on_executor[**P, R](verb: Callable[P, R]) -> Callable[P, R]:
    """Put a verb's keyword ``executor`` in force while it runs."""

    @functools.wraps(verb)
    def placed(*arguments: P.args, **keywords: P.kwargs) -> R:
        with using(keywords.get("executor")):
            return verb(*arguments, **keywords)

    return placed


def cores() -> int:
    """How many of this machine's may be used, or 0 if the work belongs on a cluster."""
    if (chosen := _CHOSEN.get()) is not None:
        return 0 if isinstance(chosen, Cluster) else int(chosen)
    if text := os.environ.get("BAYESDDC_CORES"):
        if not (text.isdecimal() and int(text)):
            raise InputError(f"BAYESDDC_CORES is '{text}'. Set it to a whole number, 1 or more.")
        return int(text)
    import loky

    return loky.cpu_count()


def alone[T, R](task: Callable[[T], R], item: T) -> R:
    """One item's result, in this process."""
    with threadpool_limits(1):
        return task(item)


def spread[T, R](
    task: Callable[[T], R], items: Iterable[T], count: int
) -> Generator[tuple[int, R]]:
    """Each of ``count`` items' place and result, as they finish. Items are made only when needed.

    Without a cluster they run here, until their pace shows that more processes would pay.
    """
    waiting, paces = enumerate(items), list[float]()
    if isinstance(cluster := _CHOSEN.get(), Cluster):
        yield from _on(cluster, task, packed(task), waiting) if count else ()
        return
    most = cores()
    for place, item in waiting:
        start = time.perf_counter()
        result = alone(task, item)
        paces.append(time.perf_counter() - start)
        yield place, result
        # The first item may have been compiling, so a short one says little of the rest.
        left, known = count - len(paces), len(paces) > 1 or paces[0] > 2 * WORTH_PROCESSES
        if min(most, left) > 1 and known and min(paces[-3:]) * left > WORTH_PROCESSES:
            try:
                payload, most = packed(task), min(most, left, _room())
            except InputError:
                most = 1
            if most > 1:
                yield from _on(Processes(most), task, payload, waiting)


def gathered[T, R](task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Each item's result, in order."""
    results = dict(spread(task, items, len(items)))
    return [results[place] for place in range(len(items))]


def _room() -> int:
    """How many processes like this one the free memory would hold."""
    import psutil

    return int(0.8 * psutil.virtual_memory().available / psutil.Process().memory_info().rss)


def _on[T, R](
    pool: Pool, task: Callable[[T], R], payload: bytes, waiting: Iterator[tuple[int, T]]
) -> Iterator[tuple[int, R]]:
    running: dict[Future[R], tuple[int, T]] = {}
    orphans: list[tuple[int, T]] = []
    with pool.opened(payload) as submit:
        while True:
            for entry in itertools.islice(waiting, max(2 * pool.size() + 2 - len(running), 0)):
                try:
                    running[submit(entry[1])] = entry
                except pool.lost:
                    orphans.append(entry)
                    break
            if not running:
                break
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                entry = running.pop(future)
                if isinstance(future.exception(), pool.lost):
                    orphans.append(entry)
                else:
                    yield entry[0], future.result()
    if orphans:
        warn(["A worker died, perhaps for lack of memory. Its work is done in this process."])
    for place, item in itertools.chain(orphans, waiting):
        yield place, alone(task, item)
