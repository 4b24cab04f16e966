"""Running the jobs of a batch on an existing dask cluster.

Every job that is ready goes to the scheduler at once, so an adaptive cluster sees the work and
grows, even from no workers.
"""

import json
import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker, Security
from distributed.comm import get_address_host_port

from ...io.failures import reading
from ...model import InputError, Progress
from .workers import KILLS_WORKERS, POLL_SECONDS, Job, describe_crash

_CONNECT_SECONDS = 15
#: dask pauses a worker that nears its memory limit. One that then runs nothing and has not resumed
#: after so long holds memory that it cannot free.
_PAUSE_SECONDS = 20.0
_PAUSED = (
    "dask has paused every worker, as each is near its memory limit. Start the workers with more "
    "memory, or with --memory-limit 0, and run the same command to go on."
)


class ClusterWorkers:
    """The workers of the scheduler at an address, or of the one that wrote a scheduler file."""

    def __init__(self, scheduler: str) -> None:
        self._client = _connect(scheduler)
        self._running: dict[Future, Job] = {}
        self._news = threading.Event()
        # When a worker dies, dask blames the jobs in its queue too. Each is then tried alone.
        self._to_retry: deque[Job] = deque()
        self._retried: set[Job] = set()
        #: By address, since when a worker has been paused with nothing running on it.
        self._paused_since: dict[str, float] = {}
        self._checked_at = time.monotonic()

    def submit(self, job: Job) -> None:
        future = self._client.submit(job.work, key=f"neuroreg-{uuid.uuid4().hex}")
        future.add_done_callback(lambda _: self._news.set())
        self._running[future] = job

    def collect(self, progress: Progress) -> list[tuple[Job, str]]:
        if self._to_retry and not self._running:
            self.submit(self._to_retry.popleft())
        self._news.wait(POLL_SECONDS)
        self._news.clear()
        ended = []
        for future in [future for future in self._running if future.done()]:
            job, failure = self._running.pop(future), _failure(future)
            if failure == KILLS_WORKERS and job not in self._retried:
                self._retried.add(job)
                self._to_retry.append(job)
            else:
                ended.append((job, failure))
        if self._running and not ended:
            self._await_worker(progress)
            # The scheduler logs each such question, so it is asked seldom.
            if time.monotonic() - self._checked_at > _PAUSE_SECONDS / 4:
                self._leave_paused_workers(progress)
        return ended

    def close(self) -> None:
        self._client.close()

    def _await_worker(self, progress: Progress) -> None:
        if not self._ask(self._client.nthreads):
            with progress.step("wait for a worker"):
                while not (self._ask(self._client.nthreads) or self._news.wait(POLL_SECONDS)):
                    progress.check()

    def _leave_paused_workers(self, progress: Progress) -> None:
        """Submit the jobs of workers that stay paused again. Raises `InputError` if all do."""
        answer = self._ask(partial(self._client.run_on_scheduler, _worker_states))
        states = {address: _WorkerState(*state) for address, state in answer.items()}
        now = self._checked_at = time.monotonic()
        self._paused_since = {
            address: self._paused_since.get(address, now)
            for address, state in states.items()
            if state.is_paused_and_idle
        }
        stuck = [name for name, since in self._paused_since.items() if now - since > _PAUSE_SECONDS]
        if stuck and len(stuck) == len(states):
            raise InputError(_PAUSED)
        for address in stuck:
            progress.warn(f"dask has paused the worker {address}, which is near its memory limit.")
            for future in [
                future for future in self._running if future.key in states[address].keys
            ]:
                future.cancel()
                self.submit(self._running.pop(future))

    def _ask(self, question: Callable[[], Any]) -> Any:
        if self._client.status != "running":
            raise _scheduler_lost()
        try:
            return question()
        except (OSError, RuntimeError) as error:
            raise _scheduler_lost() from error


class _WorkerState(NamedTuple):
    is_paused_and_idle: bool
    #: The tasks that the worker has been given.
    keys: list[Any]


def _worker_states(dask_scheduler: Any) -> dict[str, tuple[bool, list[Any]]]:
    """The fields of each worker's `_WorkerState`, by its address. This runs on the scheduler."""
    return {
        address: (
            worker.status.name == "paused" and not worker.executing,
            [task.key for task in worker.processing],
        )
        for address, worker in dask_scheduler.workers.items()
    }


def _connect(scheduler: str) -> Client:
    if os.path.isfile(scheduler):  # noqa: PTH113 - never raises
        with reading(scheduler):
            scheduler = str(json.loads(Path(scheduler).read_bytes())["address"])
    if scheduler.startswith("tls:") and not Security().get_tls_config_for_role("client")["cert"]:
        raise InputError(
            f"{scheduler} needs a certificate. Set distributed.comm.tls in dask's settings."
        )
    try:
        # A client that is given no proper address takes half a minute to close.
        get_address_host_port(scheduler)
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {scheduler} ({error}). Give the address that `dask "
            "scheduler` printed, or leave out --scheduler to work on this computer."
        ) from error


def _failure(future: Future) -> str:
    """The reason why a job that has ended failed, or "" if it did not."""
    try:
        return str(future.result())
    except CancelledError as error:
        raise _scheduler_lost() from error
    except KilledWorker:
        return KILLS_WORKERS
    # Whatever one site runs into, the others must go on.
    except Exception as error:
        return describe_crash(error)


def _scheduler_lost() -> InputError:
    return InputError(
        "The dask scheduler has gone. Finished sites are kept; run the same command to go on."
    )
