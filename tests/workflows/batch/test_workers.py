"""Real worker processes: those of this computer, and dask clusters on loopback."""

import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import dask
import distributed
import psutil
import pytest
from distributed import LocalCluster

from napari_neuroreg import Cancelled, InputError, Progress
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.workflows.batch import cluster as cluster_module
from napari_neuroreg.workflows.batch.batch import run_batch
from napari_neuroreg.workflows.batch.cluster import ClusterWorkers
from napari_neuroreg.workflows.batch.state import list_sites
from napari_neuroreg.workflows.batch.workers import (
    Job,
    LocalWorkers,
    default_workers,
    run_jobs,
    worker_device,
)

LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
#: Workers that are threads of this process start at once.
THREADS = {"processes": False, "protocol": "tcp", "threads_per_worker": 1, **LOOPBACK}
COMMAND = [sys.executable, "-m", "napari_neuroreg", "batch", "sites.csv", "--out", "out"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, bash and openssl")


@pytest.fixture
def sites(plane_scene, tmp_path):
    """A table of the sites a, b and c, which register the same two cell lists."""
    for name, cells in (("m", plane_scene.moving_cells), ("f", plane_scene.fixed_cells)):
        write_table(tmp_path / f"{name}.csv", ["y_um", "x_um"], cells)
    rows = [(name, "m.csv", "f.csv") for name in "abc"]
    write_table(tmp_path / "sites.csv", ["site", "moving", "fixed"], rows)
    return tmp_path / "sites.csv"


@pytest.fixture(scope="module")
def processes():
    """A cluster of two worker processes."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        # Otherwise a worker is dropped if it takes over 15 s to restart, as on a busy computer.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
    ):
        yield cluster


@pytest.fixture(params=["local", "dask"])
def two_workers(request):
    if request.param == "local":
        workers = LocalWorkers(2)
    else:
        cluster = request.getfixturevalue("processes")
        cluster.wait_for_workers(2)
        workers = ClusterWorkers(cluster.scheduler_address)
    with closing(workers):
        yield workers


def outcomes(workers, jobs, progress=None):
    return {job.name: said for job, said in run_jobs(workers, jobs, progress or Progress())}


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def sockets_of(process):
    """The network sockets of a process that a test started, and of its children."""
    found, parent = [], psutil.Process(process.pid)
    for member in (parent, *parent.children(recursive=True)):
        with suppress(psutil.Error):
            found += (getattr(member, "net_connections", None) or member.connections)("inet")
    return found


def test_workers_take_the_gpus_in_turn(two_workers, tmp_path):
    def devices_among_two_gpus():
        # Each job waits for the other, so they run on different workers.
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        devices = SimpleNamespace(cuda_count=lambda: 2)
        with mock.patch.dict(sys.modules, {"napari_neuroreg.methods.nets.devices": devices}):
            return f"{worker_device('auto')} {worker_device('cuda:1')}"

    said = outcomes(two_workers, [Job(name, devices_among_two_gpus) for name in "ab"])
    assert sorted(said.values()) == ["cuda:0 cuda:1", "cuda:1 cuda:1"]


def test_a_job_that_crashes_or_kills_workers_takes_no_other_with_it(two_workers, tmp_path):
    def killed_once():
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            psutil.Process().kill()
        return ""

    waiting = Job("waiting", str)
    jobs = [Job("killer", partial(os._exit, 1), [waiting]), Job("bug", partial(int, "x"))]
    jobs += [Job("unlucky", killed_once), *(Job(f"sound {number}", str) for number in range(3))]
    failures = outcomes(two_workers, jobs)
    assert "lack of memory" in failures["killer"] and failures["waiting"] == failures["killer"]
    assert failures["bug"].startswith("ValueError")
    assert (tmp_path / "killed").exists() and failures["unlucky"] == ""
    assert [failures[f"sound {number}"] for number in range(3)] == [""] * 3


@linux_only
def test_the_command_opens_no_socket_survives_a_kill_and_ends_quietly_on_ctrl_c(sites):
    folder, seen = sites.parent, []

    def is_done(name):
        seen.extend(sockets_of(run))
        return (folder / "out" / "sites" / name / "report.json").exists()

    with subprocess.Popen(
        [*COMMAND, "--workers", "1"],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as run:
        wait_for(lambda: is_done("a") and (folder / "out" / "sites" / "b").exists(), run)
        (victim,) = psutil.Process(run.pid).children()
        victim.kill()
        wait_for(partial(is_done, "b"), run)
        (worker,) = psutil.Process(run.pid).children()
        os.killpg(run.pid, signal.SIGINT)
        said = run.communicate(timeout=60)
    assert (run.returncode, said[1], seen) == (130, "Interrupted.\n", [])
    assert "a: Registered" in said[0] and not worker.is_running()
    waiting, first, second = list_sites(folder / "out")
    assert (waiting.status, first.status, second.status) == ("pending", "registered", "registered")
    assert first.error_um == second.error_um


def test_a_cancelled_batch_resumes(sites):
    progress, out, finished = Progress(), sites.with_name("out"), []
    with LocalCluster(n_workers=1, **THREADS) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(Cancelled):
            run_batch(sites, out, progress, address, on_site=lambda result: progress.cancel())
        summary = (out / "summary.csv").read_text("utf-8")
        assert ",pending," in summary and ",registered," in summary
        # A site that was being saved just then is finished, after the summary.
        while any(worker.active_threads for worker in cluster.workers.values()):
            time.sleep(0.02)
        pending = {result.name for result in list_sites(out) if result.status == "pending"}
        assert pending and all(f"\n{name},pending," in summary for name in pending)
        results = run_batch(sites, out, Progress(), address, on_site=finished.append)
    assert {result.name for result in finished} == pending
    assert {result.status for result in results} == {"registered"}


def test_an_adaptive_cluster_grows_from_no_workers(tmp_path):
    def count_busy_workers():
        (tmp_path / distributed.get_worker().id).touch()
        deadline = time.monotonic() + 5
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        return str(len(list(tmp_path.iterdir())))

    with LocalCluster(n_workers=0, **THREADS) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms", target_duration="100ms")
        with closing(ClusterWorkers(cluster.scheduler_address)) as workers:
            jobs = [Job(str(number), count_busy_workers) for number in range(8)]
            assert "2" in outcomes(workers, jobs).values()


def test_a_paused_worker_holds_no_job(monkeypatch):
    def pause_own_worker():
        distributed.get_worker().status = distributed.core.Status.paused
        return ""

    monkeypatch.setattr(cluster_module, "_PAUSE_SECONDS", 1.0)
    settings = {"distributed.scheduler.work-stealing": False}
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=2, memory_limit=0, **THREADS) as cluster,
        closing(ClusterWorkers(cluster.scheduler_address)) as workers,
    ):
        progress = Progress()
        jobs = [Job(str(number), lambda: time.sleep(0.2) or "") for number in range(3)]
        first = Job("pause", lambda: time.sleep(0.2) or pause_own_worker())
        assert set(outcomes(workers, [first, *jobs], progress).values()) == {""}
        assert "has paused the worker" in progress.warnings[0]
        with pytest.raises(InputError, match="paused every worker"):
            outcomes(workers, [Job("pause", pause_own_worker, jobs)])


@linux_only
@pytest.mark.skipif(sys.version_info >= (3, 14), reason="dask's encrypted connections drop there")
def test_the_manuals_slurm_script_runs_and_lets_no_stranger_in(sites):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = sites.parent
    sites.write_text("site,moving,fixed\na,m.csv,f.csv\n")
    manual = (Path(__file__).parents[3] / "docs" / "batch.md").read_text("utf-8")
    script = re.search(r"#!/bin/bash.*?(?=```)", manual, re.S)[0]
    one_node = """
        hostname() { echo 127.0.0.1; }
        srun() { exec "$@" --host 127.0.0.1; }
        neuroreg() { "$PYTHON" -m napari_neuroreg "$@" > said.txt 2> errors.txt; }
    """
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"HOME": str(folder), "PATH": path, "PYTHON": sys.executable}
    with subprocess.Popen(["bash", "-c", one_node + script], cwd=folder, env=variables) as run:
        wait_for((folder / "results" / "sites").exists, run)
        (private,) = folder.glob(".neuroreg-cluster-*")
        assert private.stat().st_mode & 0o077 == 0
        ports = [found.laddr for found in sockets_of(run) if found.status == psutil.CONN_LISTEN]
        answers = [answer_to_a_stranger(port) for port in ports]
    # The scheduler, the worker and its nanny ask for the key, and the web servers have no page.
    assert answers.count("needs a certificate") == 3
    assert set(answers) == {"needs a certificate", "404"}
    assert (run.returncode, (folder / "errors.txt").read_text()) == (0, "")
    said = (folder / "said.txt").read_text("utf-8")
    assert "a: Registered" in said and "1 of 1 sites registered." in said
    assert not private.exists()


def answer_to_a_stranger(address):
    """What a port of the test's own cluster says to a client that has no key."""
    assert address.ip == "127.0.0.1"
    with socket.create_connection(address, timeout=30) as plain, suppress(ConnectionError):
        plain.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        if (said := plain.recv(12)).startswith(b"HTTP"):
            return said[-3:].decode()
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        socket.create_connection(address, timeout=30) as plain,
        suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(plain) as encrypted,
    ):
        # dask greets whoever it lets in.
        if encrypted.recv(1):
            return "lets anyone in"
    return "needs a certificate"


def test_a_slurm_job_keeps_to_its_memory(monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2**40)
    for variables, count in (
        ({}, 64),
        ({"SLURM_MEM_PER_NODE": "8192"}, 3),
        ({"SLURM_MEM_PER_NODE": "0", "SLURM_CPUS_ON_NODE": "4"}, 4),
        ({"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "10"}, 4),
    ):
        with mock.patch.dict(os.environ, variables, clear=True):
            assert default_workers() == count


def test_a_scheduler_that_is_not_there(sites, monkeypatch):
    monkeypatch.setattr(cluster_module, "_CONNECT_SECONDS", 0.3)
    run = partial(run_batch, sites, sites.with_name("out"), Progress())
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        for given in (address, address.replace("tcp", "pct"), "127.0.0.1"):
            with pytest.raises(InputError, match=f"No dask scheduler answers at {given}"):
                run(given)
        with pytest.raises(InputError, match="needs a certificate"):
            run(address.replace("tcp", "tls"))


def test_a_scheduler_that_goes_while_workers_are_awaited(sites):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:

        def stop_it(step, fraction):
            if step == "wait for a worker":
                cluster.close()

        with pytest.raises(InputError, match="scheduler has gone"):
            run_batch(sites, sites.with_name("out"), Progress(stop_it), cluster.scheduler_address)
