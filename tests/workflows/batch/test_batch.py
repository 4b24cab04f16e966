"""Whole studies, on real worker processes on loopback."""

import csv
import itertools
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

from napari_neuroreg import Cancelled, InputError, Progress, Registration, register
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.simulation import simulate_block, simulate_pair
from napari_neuroreg.workflows.batch.batch import run_batch
from napari_neuroreg.workflows.batch.cluster import Job, run_jobs, worker_device
from napari_neuroreg.workflows.batch.jobs import register_site
from napari_neuroreg.workflows.batch.sites import Site
from napari_neuroreg.workflows.batch.state import is_batch, list_sites
from napari_neuroreg.workflows.batch.summary import write_summary

LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}
HOSTILE = "=<b>1</b>"
HEADER = "site,moving,fixed,method,max_tilt_deg,transform,moving_cells,fixed_cells"
ROWS = {
    "plane": "field.tif,slab.tif,correlation,,,field.csv,slab.csv",
    "deep": "deep.tif,block.tif,correlation,0",
    HOSTILE: "deep.tif,block.tif,correlation,0,affine",
    "unrelated": "deep.tif,slab.tif,correlation",
    "cut": "cut.tif,block.tif,correlation,0",
    "missing": "gone.tif,block.tif",
}


def table(folder, rows):
    lines = [HEADER, *(f"{name},{row}" for name, row in rows.items())]
    (folder / "sites.csv").write_text("\n".join(lines))
    return folder / "sites.csv"


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as handle:
        return list(csv.DictReader(handle))


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def finished(tmp_path_factory, client):
    """A folder with a study's inputs, its table, and its results in `out`."""
    folder = tmp_path_factory.mktemp("study")
    pair = simulate_pair(1, size_um=240, moving_spacing=1.3, fixed_spacing=1.0)
    block = simulate_block(
        1, field_um=260, shape=(30, 220, 220), spacing=(2.5, 1.3, 1.3), tilt_deg=2, sag_um=2,
        missing=0.05, moving_spacing=1.3,
    )  # fmt: skip
    images = {"field": pair.moving, "slab": pair.fixed, "deep": block.moving, "block": block.fixed}
    for name, image in images.items():
        write_image(folder / f"{name}.tif", image)
    for name, centres in (("field", pair.moving_cells), ("slab", pair.fixed_cells)):
        pixels = images[name].grid.to_pixels(centres)
        rows = [(f"{name}-{row}", y, x) for row, (y, x) in enumerate(pixels)]
        write_table(folder / f"{name}.csv", ["id", "y", "x"], rows)
    (folder / "cut.tif").write_bytes((folder / "field.tif").read_bytes()[:5000])
    run_batch(table(folder, ROWS), folder / "out", Progress(), client.scheduler.address)
    return folder


@pytest.fixture
def study(finished, tmp_path):
    """A copy of it, with new dates, as on another disk."""
    return shutil.copytree(finished, tmp_path / "study", copy_function=shutil.copyfile)


@pytest.fixture
def rerun(study, client):
    """Runs the study with the given rows, and gives the names of the sites that it settled."""

    def run(rows, progress=None):
        settled = []
        arguments = table(study, rows), study / "out", progress or Progress()
        run_batch(*arguments, client.scheduler.address, on_site=settled.append)
        return {result.name for result in settled}

    return run


def test_failures_stop_nothing_and_come_first(finished):
    assert is_batch(finished / "out") and not is_batch(finished)
    cut, missing, unrelated, *registered = list_sites(finished / "out")
    assert (cut.status, missing.status, unrelated.status) == ("failed", "failed", "no_match")
    assert "cut.tif is cut off" in cut.message and "gone.tif does not exist" in missing.message
    assert {result.name for result in registered} == {"plane", "deep", HOSTILE}
    errors = [Registration.load(result.folder).quality.error_um for result in registered]
    assert [result.error_um for result in registered] == pytest.approx(errors, abs=1e-3)
    order = [("doubtful", "partial", "good").index(result.grade) for result in registered]
    ranks = [(grade, -error) for grade, error in zip(order, errors, strict=True)]
    assert ranks == sorted(ranks)


def test_the_volume_is_prepared_once_and_changes_no_result(finished):
    assert len(list((finished / "out").rglob("*.npz"))) == 1
    alone = register(
        finished / "deep.tif", finished / "block.tif", method="correlation", max_tilt_deg=0
    )
    in_batch = Registration.load(finished / "out" / "sites" / "deep")
    assert "read volume" in alone.seconds and "read volume" not in in_batch.seconds
    assert in_batch.map_points([[90, 90]]) == pytest.approx(alone.map_points([[90, 90]]), abs=0.05)


def test_the_tables_and_the_contact_sheet(finished):
    results, out = list_sites(finished / "out"), finished / "out"
    names = [result.name for result in results]
    assert [row["site"].lstrip("'") for row in rows_of(out / "summary.csv")] == names
    (row,) = (row for row in rows_of(out / "summary.csv") if row["site"] == "plane")
    report = json.loads((out / "sites" / "plane" / "report.json").read_text())
    grade, trusted = report["grade"], report["trusted_fraction"]
    assert (row["grade"], float(row["trusted_fraction"])) == (grade, trusted)
    assert f"Grade: {grade}; {trusted:.0%}" in (out / "index.html").read_text("utf-8")
    cells = rows_of(out / "cells.csv")
    assert {row["site"] for row in cells} == {"plane", "deep", f"'{HOSTILE}"}
    for name in ("plane", "deep"):
        own = rows_of(out / "sites" / name / "cells.csv")
        assert [{key: row[key] for key in own[0]} for row in cells if row["site"] == name] == own
    pairs = [(row["moving_id"], row["fixed_id"]) for row in cells if row["site"] == "plane"]
    assert sum(a.startswith("field-") and b.startswith("slab-") for a, b in pairs) > len(pairs) / 2
    page = (out / "index.html").read_text("utf-8")
    shown = [name.replace("<", "&lt;").replace(">", "&gt;") for name in names]
    assert re.findall("<h2>(.*?)</h2>", page) == shown
    links = re.findall('<a href="(.*?)"><img', page)
    assert len(links) == 3 and all((out / link).is_file() for link in links)


def test_a_rerun_tries_only_what_failed(study, rerun):
    assert rerun(ROWS) == {"cut", "missing"}
    shutil.copy(study / "field.tif", study / "gone.tif")
    assert rerun({"missing": "gone.tif,slab.tif,correlation"}) == {"missing"}
    assert [result.status for result in list_sites(study / "out")] == ["registered"]
    assert rerun({"deep": ROWS["deep"]}) == set()
    (study / "block.tif").unlink()
    assert rerun({"deep": ROWS["deep"]}) == set()
    assert {row["site"] for row in rows_of(study / "out" / "cells.csv")} == {"deep"}


def test_a_review_counts_and_is_never_overwritten(study, rerun):
    out, site = study / "out", study / "out" / "sites" / "plane"
    registration = Registration.load(site)
    cell = registration.cells.moving_ids[0]
    registration.with_cell_decisions({cell: None}).save(site)
    write_summary(out, Progress())
    absent = [row for row in rows_of(out / "cells.csv") if row["state"] == "absent"]
    assert [(row["site"], row["moving_id"]) for row in absent] == [("plane", cell)]

    rerun({"plane": "typo.tif,slab.tif,correlation"})
    assert list_sites(out)[0].status == "failed" and not rows_of(out / "cells.csv")
    assert rerun({"plane": ROWS["plane"]}) == set()

    shutil.copy(study / "cut.tif", study / "field.tif")
    progress = Progress()
    assert rerun({"plane": ROWS["plane"]}, progress) == {"plane"}
    assert list_sites(out)[0].status == "failed"
    assert "plane-1" in progress.warnings[0]
    assert Registration.load(out / "earlier" / "plane-1").cell_decisions == {cell: None}


def test_a_review_outlives_new_rows_a_new_name_and_other_options(study, client, rerun):
    out, row = study / "out", ROWS["plane"]
    registration = Registration.load(out / "sites" / "plane")
    decisions = {registration.cells.moving_ids[0]: None}
    registration.with_cell_decisions(decisions).save(out / "sites" / "plane")
    assert rerun({"field": row}) == set()
    # Beside a second field.tif, the first would get a longer default name.
    (study / "sites.csv").write_text(f"{HEADER}\n,gone/field.tif,slab.tif\n,{row}\n")
    results = run_batch(study / "sites.csv", out, Progress(), client.scheduler.address)
    assert [(r.name, r.status) for r in results] == [
        ("gone-field", "failed"),
        ("field", "registered"),
    ]
    assert rerun({"": row.replace(",,,", ",,affine,")}) == {"field"}
    result = Registration.load(out / "sites" / "field")
    assert (result.settings.transform, result.cell_decisions) == ("affine", decisions)


def test_an_input_in_a_sites_folder_stays_where_it_is(study, rerun):
    (study / "cut.tif").rename(study / "out" / "sites" / "plane" / "cut.tif")
    assert rerun({"plane": "out/sites/plane/cut.tif,slab.tif"}) == {"plane"}
    assert [path.name for path in study.glob("out/sites/plane/*")] == ["cut.tif"]
    assert Registration.load(study / "out" / "earlier" / "plane-1").fitted


@pytest.mark.parametrize("name", ["summary.csv", "index.html", "batch.json", "sites/a/cells.csv"])
def test_someone_elses_file_stops_the_batch_at_once(study, client, name):
    own = study / "own" / name
    own.parent.mkdir(parents=True)
    own.write_text("mine")
    arguments = (
        table(study, {"a": ROWS["cut"]}),
        study / "own",
        Progress(),
        client.scheduler.address,
    )
    with pytest.raises(InputError, match=f"{own.name}, which NeuroReg did not write"):
        run_batch(*arguments)
    assert [path for path in (study / "own").rglob("*") if path.is_file()] == [own]
    assert [result.status for result in run_batch(*arguments, overwrite=True)] == ["failed"]


def test_a_copied_study_names_its_own_files(study):
    assert {result.fixed.parent for result in list_sites(study / "out")} == {study}


def test_sites_of_the_first_release_are_not_registered_again(tmp_path):
    (tmp_path / "a.tif").write_bytes(bytes(range(256)) * 1000)
    (tmp_path / "out" / "sites" / "a").mkdir(parents=True)
    report = {
        "status": "registered",
        "error_um": 1,
        "significance": 9,
        "matches": 9,
        "warnings": [],
    }
    (tmp_path / "out" / "sites" / "a" / "report.json").write_text(json.dumps(report))
    saved = json.loads(Path(__file__).with_name("batch-version-1.json").read_text())
    saved |= {"sites": [], "fingerprints": {"a": "068033fbb94bfc92965e10473ebb8030"}}
    (tmp_path / "out" / "batch.json").write_text(json.dumps(saved))
    (result,) = run_batch(table(tmp_path, {"": "a.tif,a.tif"}), tmp_path / "out", Progress())
    assert (result.name, result.status) == ("a", "registered")


def test_a_batch_of_format_2_finds_its_inputs(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "a.tif").touch()
    shutil.copy(Path(__file__).with_name("batch-version-2.json"), tmp_path / "out" / "batch.json")
    (site,) = list_sites(tmp_path / "out")
    assert (site.status, site.moving) == ("pending", tmp_path / "a.tif")


def test_workers_take_the_gpus_in_turn(client):
    def device_among_two_gpus(name):
        with mock.patch("torch.cuda.device_count", return_value=2):
            return worker_device(name)

    def on_each(name):
        submit = partial(client.submit, device_among_two_gpus, name, pure=False)
        return sorted(submit(workers=[worker]).result() for worker in client.nthreads())

    client.wait_for_workers(2)
    assert (on_each("auto"), on_each("cuda:1")) == (["cuda:0", "cuda:1"], ["cuda:1"] * 2)


def test_a_failed_site_that_was_paired_by_hand_is_done(study, rerun):
    sites = study / "out" / "sites"
    Registration.load(sites / "plane").save(sites / "cut")
    assert rerun({"cut": ROWS["cut"]}) == set()
    assert list_sites(study / "out")[0].status == "registered"


def test_a_cancelled_study_resumes(study, client, rerun):
    rows = dict.fromkeys("abc", ROWS["plane"])
    progress = Progress()
    arguments = table(study, rows), study / "out", progress, client.scheduler.address
    with pytest.raises(Cancelled):
        run_batch(*arguments, on_site=lambda result: progress.cancel())
    before = {row["site"]: row["status"] for row in rows_of(study / "out" / "summary.csv")}
    assert set(before.values()) == {"pending", "registered"}
    # A site that was being saved just then is finished, after the summary.
    while any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values()):
        time.sleep(0.02)
    pending = {result.name for result in list_sites(study / "out") if result.status == "pending"}
    assert "c" in pending and {before[name] for name in pending} == {"pending"}
    assert rerun(rows) == pending
    assert {result.status for result in list_sites(study / "out")} == {"registered"}


def test_a_job_whose_run_has_ended_writes_nothing(study):
    site = Site("late", study / "field.tif", study / "slab.tif")
    answers = itertools.chain([True] * 5, itertools.repeat(False))
    permit = SimpleNamespace(exists=answers.__next__, parent=study)
    failure = register_site(site, study / "late", study / "prepared", permit)
    assert "does not see" in failure and not list(study.glob("late/*"))


def test_a_worker_killed_in_mid_run_costs_no_site(study, client, rerun):
    rows = dict.fromkeys("ab", ROWS["deep"])
    pids = client.run(os.getpid)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(rerun, rows)
        # Both workers are busy only once both sites have started.
        while not all((busy := client.processing()).values()):
            assert not running.done()
            time.sleep(0.02)
        victim = psutil.Process(pids[min(busy)])
        victim.kill()
        assert running.result() == set(rows)
    assert not victim.is_running()
    first, second = list_sites(study / "out")
    assert (first.status, second.status) == ("registered", "registered")
    assert first.error_um == second.error_um


def test_a_job_that_crashes_or_kills_workers_takes_no_other_with_it(client):
    waiting = Job("waiting", str)
    jobs = [Job("killer", partial(os._exit, 1), [waiting]), Job("bug", partial(int, "x"))]
    jobs += [Job(f"sound {number}", str) for number in range(3)]
    client.wait_for_workers(2)
    failures = {job.name: failure for job, failure in run_jobs(client, jobs, Progress())}
    assert "lack of memory" in failures["killer"] and failures["waiting"] == failures["killer"]
    assert failures["bug"].startswith("ValueError")
    assert [failures[f"sound {number}"] for number in range(3)] == [""] * 3


def test_the_command_on_its_own_local_cluster(study):
    table(study, {"new": ROWS["plane"], "unrelated": ROWS["unrelated"]})
    command = [sys.executable, "-m", "napari_neuroreg", "batch", "sites.csv", "--out", "out"]
    done = subprocess.run(command, cwd=study, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (3, "")
    assert "new: Registered" in done.stdout
    assert "1 of 2 sites registered, 1 no match." in done.stdout


def test_a_scheduler_that_is_not_there(study, monkeypatch):
    monkeypatch.setattr("napari_neuroreg.workflows.batch.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        for given in (address, address.replace("tcp", "pct"), "127.0.0.1"):
            with pytest.raises(InputError, match=f"No dask scheduler answers at {given}"):
                run_batch(study / "sites.csv", study / "out", Progress(), given)
        with pytest.raises(InputError, match="needs a certificate"):
            run_batch(study / "sites.csv", study / "out", Progress(), address.replace("tcp", "tls"))


def test_a_scheduler_that_goes_while_workers_are_awaited(study):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:

        def stop_it(step, fraction):
            if step == "wait for a worker":
                cluster.close()

        with pytest.raises(InputError, match="scheduler has gone"):
            address = cluster.scheduler_address
            run_batch(study / "sites.csv", study / "out", Progress(stop_it), address)


def test_folders_that_would_lose_something_are_refused(study):
    with pytest.raises(InputError, match="holds a single registration"):
        run_batch(study / "sites.csv", study / "out" / "sites" / "plane", Progress())
    (study / "sites.csv").rename(study / "summary.csv")
    with pytest.raises(InputError, match=r"summary\.csv is an input"):
        run_batch(study / "summary.csv", study, Progress())


def test_a_batch_saved_by_the_first_release_still_opens(tmp_path):
    sample = Path(__file__).with_name("batch-version-1.json")
    shutil.copy(sample, tmp_path / "batch.json")
    cut, missing, waiting = list_sites(tmp_path)
    assert (cut.status, missing.status, waiting.status) == ("failed", "failed", "pending")
    assert "cut off" in cut.message and "does not exist" in missing.message
    assert waiting.settings.fixed_spacing == (2, 0.65, 0.65)
    assert waiting.moving_cells.name == "RoiSet.zip"

    saved = json.loads(sample.read_text())
    for change, message in (({"version": 99}, "later release"), ({"sites": [7]}, "damaged")):
        (tmp_path / "batch.json").write_text(json.dumps(saved | change))
        with pytest.raises(InputError, match=message):
            list_sites(tmp_path)
