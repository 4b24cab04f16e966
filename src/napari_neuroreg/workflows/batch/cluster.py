"""Running jobs on dask.distributed: in processes of this computer, or on an existing cluster."""

import gc
import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster, Security, get_client, get_worker
from distributed.comm import get_address_host, get_address_host_port
from distributed.system import MEMORY_LIMIT

from ...model import InputError, Progress

#: A registration stays under 2 GB; the rest is for everything else that the computer does.
_BYTES_PER_WORKER = 2.5 * 2**30
_CONNECT_SECONDS = 15
#: How soon a cancel request, or a worker that has just joined, is noticed.
_POLL_SECONDS = 0.5
#: With no dashboard, dask's watch on itself would only take time from the workers.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
}
#: dask has glibc hand back all freed memory above 64 kB at once. Each of the search's arrays is
#: then mapped and cleared anew, which keeps the workers in the kernel for two fifths of their time.
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"


@dataclass(frozen=True, eq=False)
class Job:
    name: str
    #: Runs on a worker, and gives the reason for a failure, or "".
    work: Callable[[], str]
    #: The jobs that wait for this one. They fail with it.
    then: Sequence["Job"] = ()


def default_workers() -> int:
    """One for each core, as far as the memory allows."""
    return max(1, min(CPU_COUNT, int(MEMORY_LIMIT // _BYTES_PER_WORKER)))


@contextmanager
def connect(scheduler: str | None, workers: int) -> Iterator[Client]:
    """A client of the cluster at `scheduler`, or else of `workers` new processes of one core."""
    if scheduler is not None:
        if (
            scheduler.startswith("tls:")
            and not Security().get_tls_config_for_role("client")["cert"]
        ):
            raise InputError(
                f"{scheduler} needs a certificate. Set distributed.comm.tls in dask's settings."
            )
        try:
            # A client that is given no proper address takes half a minute to close.
            get_address_host_port(scheduler)
            client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {scheduler} ({error}). Give the address that `dask "
                "scheduler` printed, or leave out --scheduler to work on this computer."
            ) from error
        with client:
            yield client
        return
    with (
        dask.config.set(_UNWATCHED),
        dask.config.set({_WORKER_ENVIRONMENT: dask.config.get(_WORKER_ENVIRONMENT) | _MALLOC}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            # With a limit, dask would pause a worker for good over memory that it cannot free.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
        # Or each worker would search all of torch for garbage as it ends, for half a second.
        client.run(gc.freeze, on_error="ignore")


def worker_device(name: str) -> str:
    """The device for a job on this worker: the workers of a computer take its GPUs in turn."""
    import torch

    count = torch.cuda.device_count() if name in ("auto", "cuda") else 0
    return f"cuda:{_turn() % count}" if count > 1 else name


def _turn() -> int:
    """This worker's number among those of its computer."""
    try:
        worker = get_worker()
    except ValueError:
        return 0
    # A local cluster numbers its workers, and one that is restarted keeps its number.
    if isinstance(worker.name, int):
        return worker.name
    host = get_address_host(worker.address)
    others = (other for other in get_client().nthreads() if get_address_host(other) == host)
    return sum(other < worker.address for other in others)


def run_jobs(client: Client, jobs: Sequence[Job], progress: Progress) -> Iterator[tuple[Job, str]]:
    """Yield each job, and each that follows one, as it ends, with the reason if it failed.

    dask runs a job again when its worker dies, and gives up on one that keeps killing workers.
    No more jobs are handed out than can run, since it would also blame those that wait behind it.
    """
    ready = deque(jobs)
    running: dict[Future, Job] = {}
    news = threading.Event()
    total, ended = len(jobs) + sum(len(job.then) for job in jobs), 0
    while ready or running:
        progress.update(ended / total)
        slots = _slots(client, progress)
        while ready and len(running) < slots:
            job = ready.popleft()
            future = client.submit(job.work, key=f"neuroreg-{uuid.uuid4().hex}")
            future.add_done_callback(lambda _: news.set())
            running[future] = job
        news.wait(_POLL_SECONDS)
        news.clear()
        for future in [future for future in running if future.done()]:
            job, failure = running.pop(future), _failure(future)
            for one in (job, *(job.then if failure else ())):
                ended += 1
                yield one, failure
            ready += () if failure else job.then


def _slots(client: Client, progress: Progress) -> int:
    """How many jobs can run at once. While that is none, as in a cluster's queue, this waits."""
    if not (slots := _threads(client)):
        with progress.step("wait for a worker"):
            while not (slots := _threads(client)):
                time.sleep(_POLL_SECONDS)
                progress.check()
    return slots


def _threads(client: Client) -> int:
    if client.status != "running":
        raise _scheduler_lost()
    try:
        return sum(client.nthreads().values())
    except (OSError, RuntimeError) as error:
        raise _scheduler_lost() from error


def _failure(future: Future) -> str:
    try:
        return str(future.result())
    except CancelledError as error:
        raise _scheduler_lost() from error
    except KilledWorker:
        return (
            "Each worker that tried it died, most likely for lack of memory. Use fewer --workers, "
            "or give the site a region."
        )
    # Whatever one site runs into, the others must go on.
    except Exception as error:
        return f"{type(error).__name__}: {error}. Run `neuroreg register` on it to see more."


def _scheduler_lost() -> InputError:
    return InputError(
        "The dask scheduler has gone. Finished sites are kept; run the same command to go on."
    )
