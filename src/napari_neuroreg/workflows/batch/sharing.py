"""Letting the other workers of a cluster take blocks of one job's volume."""

import itertools
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ...methods.search.blocks import Engine
from ...model import Progress

#: The job holds each block that it has handed out, which takes up to some 70 MB.
_MAX_OFFERED = 10
#: The blocks that it works ahead, while an earlier one is out.
_MAX_AHEAD = 2
#: What dask raises when a worker has gone, and how long it may take to send a result.
_WORKER_LOST, _WAIT_SECONDS = (OSError, CancelledError), 60


def cluster_engine() -> Engine | None:
    """The engine for the blocks of a job that runs on a dask worker; elsewhere None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return partial(_shared, distributed.get_worker().address)
    except ValueError:
        return None


@dataclass(eq=False)
class _Task:
    """One block's work, with its future if it was offered, and its result if it was done here."""

    work: Callable[[Progress], Any]
    progress: Progress
    offer: Any = None
    results: list[Any] = field(default_factory=list)

    @property
    def is_done(self) -> bool:
        return bool(self.results) or (self.offer is not None and self.offer.status == "finished")

    def result(self) -> Any:
        """The result, which is worked out here unless it is at hand."""
        self.progress.update(0.0)
        offer, self.offer = self.offer if self.is_done else None, None
        if offer is not None:
            with suppress(*_WORKER_LOST):
                self.results.append(offer.result(_WAIT_SECONDS))
        if not self.results:
            self.results.append(self.work(self.progress))
        return self.results[0]


def _shared(own: str, works: Iterable[tuple[Callable[[Progress], Any], Progress]]) -> Iterator[Any]:
    """Offer blocks to the other workers, and work on further ones while those are out.

    The job takes a block back once it cannot work further ahead. So it never waits for a worker
    that is busy with another site, or has died.
    """
    from distributed import get_client

    client, tasks = get_client(), itertools.starmap(_Task, works)
    others = sorted(set(client.nthreads()) - {own})
    takers, coming = itertools.cycle(others), deque[_Task]()
    while True:
        out = sum(not task.results for task in coming)
        for task in itertools.islice(tasks, min(2 * len(others), _MAX_OFFERED) - out):
            with suppress(*_WORKER_LOST):
                task.offer = _offered(client, task.work, next(takers))
            coming.append(task)
        waiting = not (coming and coming[0].is_done)
        ahead = sum(bool(task.results) for task in coming)
        if waiting and ahead < _MAX_AHEAD and (further := next(tasks, None)):
            further.result()
            coming.append(further)
        elif coming:
            yield coming.popleft().result()
        else:
            return


def _offered(client: Any, work: Callable[[Progress], Any], worker: str) -> Any:
    """A future of the work on a worker, which dask drops along with the last reference to it."""
    [sent] = client.scatter([work], workers=[worker], hash=False)
    return client.submit(_done, sent, workers=[worker], pure=False, priority=1)


def _done(work: Callable[[Progress], Any]) -> Any:
    return work(Progress())
