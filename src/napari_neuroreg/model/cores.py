"""Using every core for one job.

NumPy's filters run on one core, and torch's own threads gain little on small arrays and stall each
other on a busy computer. So a job hands whole pieces of work to threads, and divides torch's
threads among those. How the work is cut never depends on timing, so a run on the CPU repeats
exactly.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: How many threads this one may keep busy; 0 outside a job.
_cores: ContextVar[int] = ContextVar("cores", default=0)
#: In a helping thread: the signals that its work, or the work that started it, is not wanted.
stop_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop signals", default=())
#: All threads share the limit on NumPy's, so the last job to end lifts it.
_lock, _numpy_limit, _jobs = threading.Lock(), ExitStack(), set[object]()


@contextmanager
def all_cores() -> Iterator[None]:
    """Let the work inside use as many cores as torch may, which `OMP_NUM_THREADS` limits.

    Meanwhile NumPy has one thread, since its idle ones spin and take the cores from the others.
    """
    from threadpoolctl import threadpool_limits

    job = object()
    with _lock:
        if not _jobs:
            _numpy_limit.enter_context(threadpool_limits(1, "blas"))
        _jobs.add(job)
    try:
        with limited_to(_cores.get() or _allowed()):
            yield
    finally:
        with _lock:
            _jobs.remove(job)
            if not _jobs:
                _numpy_limit.close()


@contextmanager
def limited_to(cores: int) -> Iterator[None]:
    """Let the work inside keep so many threads busy."""
    token = _cores.set(cores)
    try:
        yield
    finally:
        _cores.reset(token)


def spread(
    work: Callable[[T], R],
    items: Sequence[T],
    report: Callable[[float], None] = lambda fraction: None,
    most: int | None = None,
) -> list[R]:
    """`work` for each item, on up to `most` cores. `report` is told the share that has begun."""
    workers = max(min(_cores.get(), len(items), most or len(items)), 1)
    waiting, results = deque(enumerate(items)), dict[int, R]()

    def take_items(report: Callable[[float], None]) -> None:
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                report(number / len(items))
                results[number] = work(item)
        finally:
            waiting.clear()

    if workers == 1:
        take_items(report)
    else:
        with limited_to(_cores.get() // workers), _helpers(workers - 1) as start:
            others = [start(partial(take_items, report)) for _ in range(workers - 1)]
            take_items(report)
            for other in others:
                other.result()
    return [results[number] for number in range(len(items))]


@contextmanager
def beside(work: Callable[[], R]) -> Iterator[Callable[[], R]]:
    """Do `work` while the block runs. Yields a function that waits for its result."""
    if _cores.get() < 2:
        yield cache(work)
        return
    with _helpers(1) as start:
        yield start(work).result


@contextmanager
def ahead(items: Iterator[T], depth: int) -> Iterator[Iterator[T]]:
    """The same items, of which up to `depth` are made while the block works on an earlier one.

    Both may spread over every core, since either can have several times the other's work.
    """
    if _cores.get() < 2:
        yield items
        return
    end: Any = object()
    with _helpers(1) as start:
        coming = deque(start(partial(next, items, end)) for _ in range(depth))

        def take() -> T:
            coming.append(start(partial(next, items, end)))
            item: T = coming.popleft().result()
            return item

        yield iter(take, end)


@contextmanager
def _helpers(count: int) -> Iterator[Callable[[Callable[[], Any]], Future[Any]]]:
    """Yields a function that starts work on one of so many threads. They stop with the block."""
    torch = _loaded_torch()
    threads = torch.get_num_threads() if torch else 1
    stop, pool = threading.Event(), ThreadPoolExecutor(count, "neuroreg-core")

    def use(threads: int) -> None:
        # Asking first makes torch set this thread up, which would otherwise undo the change.
        if torch and torch.get_num_threads() != threads:
            torch.set_num_threads(threads)

    def helping(work: Callable[[], Any]) -> Any:
        stop_signals.set((*stop_signals.get(), stop))
        use(max(threads // (count + 1), 1))
        return work()

    use(max(threads // (count + 1), 1))
    try:
        yield lambda work: pool.submit(copy_context().run, helping, work)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        use(threads)


def _loaded_torch() -> Any:
    """Torch, or None until it has been imported, which another thread may be doing."""
    torch = sys.modules.get("torch")
    return torch if hasattr(torch, "nn") else None


def _allowed() -> int:
    if torch := _loaded_torch():
        return int(torch.get_num_threads())
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) else os.cpu_count() or 1
