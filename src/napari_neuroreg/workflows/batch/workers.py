"""Running the jobs of a batch in order, and the worker processes of this computer.

Those workers are child processes that talk through pipes. They open no port, so no other user of
the computer can reach them.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Protocol

from ...model import Progress
from ..review.worker_process import WorkerDied, WorkerProcess

#: How soon a request to cancel, or a change in a cluster, is noticed.
POLL_SECONDS = 0.5
KILLS_WORKERS = (
    "Each worker that tried it died, most likely for lack of memory. Use fewer --workers, or give "
    "the site a region."
)
#: A registration stays under 2 GB; the rest is for everything else that the computer does.
_BYTES_PER_WORKER = 2.5 * 2**30
#: A job is tried on so many processes, since the first may have died through another's fault.
_TRIES = 3
_ONE_CORE = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
#: The variable that tells a local worker its number, from 0.
_NUMBER = "NEUROREG_WORKER"


@dataclass(frozen=True, eq=False)
class Job:
    """A piece of work for one worker."""

    name: str
    #: Runs on a worker, and returns the reason for a failure, or "".
    work: Callable[[], str]
    #: The jobs that wait for this one. They fail with it.
    then: Sequence["Job"] = ()


class Workers(Protocol):
    """The processes of this computer, or a cluster."""

    def submit(self, job: Job) -> None:
        """Have the job run as soon as a worker is free."""

    def collect(self, progress: Progress) -> list[tuple[Job, str]]:
        """Wait briefly, and return each job that has ended, with the reason if it failed."""

    def close(self) -> None:
        """Drop the jobs that have not ended."""


def run_jobs(
    workers: Workers, jobs: Sequence[Job], progress: Progress
) -> Iterator[tuple[Job, str]]:
    """Yield each job, and each that follows one, as it ends, with the reason if it failed."""
    total, ended = len(jobs) + sum(len(job.then) for job in jobs), 0
    for job in jobs:
        workers.submit(job)
    while ended < total:
        progress.update(ended / total)
        for job, failure in workers.collect(progress):
            for later in () if failure else job.then:
                workers.submit(later)
            for one in (job, *(job.then if failure else ())):
                ended += 1
                yield one, failure


def describe_crash(error: Exception) -> str:
    """The reason to give for a job that raised an unforeseen error."""
    return f"{type(error).__name__}: {error}. Run `neuroreg register` on it to see more."


class LocalWorkers:
    """`count` processes of this computer, each of which uses one core."""

    def __init__(self, count: int) -> None:
        self._processes = [WorkerProcess(_ONE_CORE | {_NUMBER: str(n)}) for n in range(count)]
        self._idle: SimpleQueue[WorkerProcess] = SimpleQueue()
        for process in self._processes:
            self._idle.put(process)
        self._threads, self._calls = ThreadPoolExecutor(count), Progress()
        self._running: dict[Future[str], Job] = {}

    def submit(self, job: Job) -> None:
        self._running[self._threads.submit(self._run, job.work)] = job

    def collect(self, progress: Progress) -> list[tuple[Job, str]]:
        ended = wait(self._running, POLL_SECONDS, FIRST_COMPLETED).done
        return [(self._running.pop(future), future.result()) for future in ended]

    def close(self) -> None:
        self._calls.cancel()
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
        self._threads.shutdown()
        for process in self._processes:
            process.end()

    def _run(self, work: Callable[[], str]) -> str:
        process = self._idle.get()
        try:
            for _ in range(_TRIES):
                self._calls.check()
                with suppress(WorkerDied):
                    return process.call(lambda _: work(), self._calls)
            return KILLS_WORKERS
        # Whatever one site runs into, the others must go on.
        except Exception as error:
            return describe_crash(error)
        finally:
            self._idle.put(process)


def default_workers() -> int:
    """One worker for each core, as far as the memory of the computer or the SLURM job allows."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    def slurm(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    cores = min(CPU_COUNT, slurm("CPUS_ON_NODE") or CPU_COUNT)
    granted_mb = slurm("MEM_PER_NODE") or slurm("MEM_PER_CPU") * cores
    memory = min(MEMORY_LIMIT, granted_mb * 2**20 or MEMORY_LIMIT)
    return max(1, min(cores, int(memory // _BYTES_PER_WORKER)))


def worker_device(name: str) -> str:
    """The device for a job on this worker. The workers of a computer take its GPUs in turn."""
    from ...methods.nets.devices import cuda_count

    count = cuda_count() if name in ("auto", "cuda") else 0
    return f"cuda:{_worker_number() % count}" if count > 1 else name


def _worker_number() -> int:
    """This worker's number among those of its computer, from 0."""
    if _NUMBER in os.environ:
        return int(os.environ[_NUMBER])
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    try:
        own = get_worker().address
    except ValueError:
        return 0
    host = get_address_host(own)
    return sum(other < own for other in get_client().nthreads() if get_address_host(other) == host)
