"""Whole batches. Their jobs run in this process; test_workers.py has real worker processes."""

import csv
import itertools
import json
import os
import pickle
import re
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from napari_neuroreg import InputError, Progress, Registration, register
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.io.tables.tables import write_table
from napari_neuroreg.simulation import simulate_block, simulate_pair
from napari_neuroreg.workflows.batch.batch import run_batch
from napari_neuroreg.workflows.batch.jobs import register_site
from napari_neuroreg.workflows.batch.sites import Site
from napari_neuroreg.workflows.batch.state import is_batch, list_sites
from napari_neuroreg.workflows.batch.summary import write_summary

from ...cli.test_commands import neuroreg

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


class InThisProcess:
    """Workers that start at once, since they share this process's imports."""

    def __init__(self, count):
        self.waiting = []

    def submit(self, job):
        self.waiting.append(job)

    def collect(self, progress):
        job = self.waiting.pop(0)
        return [(job, pickle.loads(pickle.dumps(job.work))())]

    def close(self):
        pass


@pytest.fixture(scope="module", autouse=True)
def in_this_process():
    with mock.patch("napari_neuroreg.workflows.batch.batch.LocalWorkers", InThisProcess):
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with a batch's inputs, its table, and its results in `out`."""
    folder = tmp_path_factory.mktemp("batch")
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
    # The unrelated site would use up a whole search, and the others need far less.
    with mock.patch("napari_neuroreg.workflows.register.locating._BUDGET", 8.0):
        run_batch(table(folder, ROWS), folder / "out", Progress())
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    """A copy of it, with new dates, as on another disk."""
    return shutil.copytree(finished, tmp_path / "copy", copy_function=shutil.copyfile)


@pytest.fixture
def rerun(copy):
    """Runs the batch with the given rows, and gives the names of the sites that it finished."""

    def run(rows, progress=None):
        settled = []
        arguments = table(copy, rows), copy / "out", progress or Progress()
        run_batch(*arguments, on_site=settled.append)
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
    assert "index volume" in alone.seconds and "index volume" not in in_batch.seconds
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


def test_a_rerun_tries_only_what_failed(copy, rerun):
    assert rerun(ROWS) == {"cut", "missing"}
    shutil.copy(copy / "field.tif", copy / "gone.tif")
    assert rerun({"missing": "gone.tif,slab.tif,correlation"}) == {"missing"}
    assert [result.status for result in list_sites(copy / "out")] == ["registered"]
    assert rerun({"deep": ROWS["deep"]}) == set()
    (copy / "block.tif").unlink()
    assert rerun({"deep": ROWS["deep"]}) == set()
    assert {row["site"] for row in rows_of(copy / "out" / "cells.csv")} == {"deep"}


def test_a_review_counts_and_is_never_overwritten(copy, rerun):
    out, site = copy / "out", copy / "out" / "sites" / "plane"
    registration = Registration.load(site)
    cell = registration.cells.moving_ids[0]
    registration.with_cell_decisions({cell: None}).save(site)
    write_summary(out, Progress())
    absent = [row for row in rows_of(out / "cells.csv") if row["state"] == "absent"]
    assert [(row["site"], row["moving_id"]) for row in absent] == [("plane", cell)]

    rerun({"plane": "typo.tif,slab.tif,correlation"})
    assert list_sites(out)[0].status == "failed" and not rows_of(out / "cells.csv")
    assert rerun({"plane": ROWS["plane"]}) == set()

    shutil.copy(copy / "cut.tif", copy / "field.tif")
    progress = Progress()
    assert rerun({"plane": ROWS["plane"]}, progress) == {"plane"}
    assert list_sites(out)[0].status == "failed"
    assert "plane-1" in progress.warnings[0]
    assert Registration.load(out / "earlier" / "plane-1").cell_decisions == {cell: None}


def test_a_review_outlives_new_rows_a_new_name_and_other_options(copy, rerun):
    out, row = copy / "out", ROWS["plane"]
    registration = Registration.load(out / "sites" / "plane")
    decisions = {registration.cells.moving_ids[0]: None}
    registration.with_cell_decisions(decisions).save(out / "sites" / "plane")
    assert rerun({"field": row}) == set()
    # Beside a second field.tif, the first would get a longer default name.
    (copy / "sites.csv").write_text(f"{HEADER}\n,gone/field.tif,slab.tif\n,{row}\n")
    results = run_batch(copy / "sites.csv", out, Progress())
    assert [(r.name, r.status) for r in results] == [
        ("gone-field", "failed"),
        ("field", "registered"),
    ]
    assert rerun({"": row.replace(",,,", ",,affine,")}) == {"field"}
    result = Registration.load(out / "sites" / "field")
    assert (result.settings.transform, result.cell_decisions) == ("affine", decisions)


def test_an_input_in_a_sites_folder_stays_where_it_is(copy, rerun):
    (copy / "cut.tif").rename(copy / "out" / "sites" / "plane" / "cut.tif")
    assert rerun({"plane": "out/sites/plane/cut.tif,slab.tif"}) == {"plane"}
    assert [path.name for path in copy.glob("out/sites/plane/*")] == ["cut.tif"]
    assert Registration.load(copy / "out" / "earlier" / "plane-1").fitted


@pytest.mark.parametrize("name", ["summary.csv", "index.html", "batch.json", "sites/a/cells.csv"])
def test_someone_elses_file_stops_the_batch_at_once(copy, name):
    own = copy / "own" / name
    own.parent.mkdir(parents=True)
    own.write_text("mine")
    arguments = (
        table(copy, {"a": ROWS["cut"]}),
        copy / "own",
        Progress(),
    )
    with pytest.raises(InputError, match=f"{own.name}, which NeuroReg did not write"):
        run_batch(*arguments)
    assert [path for path in (copy / "own").rglob("*") if path.is_file()] == [own]
    assert [result.status for result in run_batch(*arguments, overwrite=True)] == ["failed"]


def test_a_copied_batch_names_its_own_files(copy):
    assert {result.fixed.parent for result in list_sites(copy / "out")} == {copy}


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


def test_a_failed_site_that_was_paired_by_hand_is_done(copy, rerun):
    sites = copy / "out" / "sites"
    Registration.load(sites / "plane").save(sites / "cut")
    assert rerun({"cut": ROWS["cut"]}) == set()
    assert list_sites(copy / "out")[0].status == "registered"


def test_the_command_exits_with_3_for_a_site_with_no_match(copy):
    sites = table(copy, {name: ROWS[name] for name in ("plane", "unrelated")})
    run = neuroreg("batch", sites, "--out", copy / "out")
    assert (run.exit_code, run.stderr) == (3, "")
    assert "1 of 2 sites registered, 1 no match." in run.stdout


def test_a_result_that_shows_late_is_awaited_and_one_that_never_does_fails(copy, monkeypatch):
    saved, folder = copy / "out" / "sites" / "plane", copy / "new" / "sites" / "plane"
    module = "napari_neuroreg.workflows.batch.batch"
    monkeypatch.setattr(InThisProcess, "collect", lambda self, _: [(self.waiting.pop(0), "")])
    command = "batch", table(copy, {"plane": ROWS["plane"]}), "--out", copy / "new"
    with mock.patch(f"{module}._REPORT_WAIT_SECONDS", -1):
        run = neuroreg(*command)
    assert run.exit_code == 2 and "no result has appeared" in run.stdout
    with mock.patch(f"{module}._await_report", return_value=""):
        run = neuroreg(*command)
    assert run.exit_code == 2 and "1 not run" in run.stdout
    with mock.patch(f"{module}.time.sleep", lambda _: shutil.copytree(saved, folder)):
        assert neuroreg(*command).exit_code == 0
    assert {row["site"] for row in rows_of(copy / "new" / "cells.csv")} == {"plane"}


def test_a_site_whose_save_is_held_up_by_an_open_file_is_listed(copy):
    site = copy / "out" / "sites" / "plane"
    (site / ".neuroreg-ready").mkdir()
    (site / "report.json").rename(site / ".neuroreg-ready" / "report.json")
    with mock.patch.object(Path, "replace", side_effect=PermissionError(13, "In use")):
        assert {r.name: r.status for r in list_sites(copy / "out")}["plane"] == "registered"


def test_a_huge_input_with_a_new_date_is_changed_until_the_user_says_otherwise(copy, monkeypatch):
    module = "napari_neuroreg.io.protection.fingerprints"
    monkeypatch.setattr(f"{module}.user_cache_path", lambda *_, **__: copy / "cache")
    for limit in ("_SMALL_BYTES", "_HUGE_BYTES"):
        monkeypatch.setattr(f"{module}.{limit}", (copy / "slab.tif").stat().st_size - 1)
    command = "batch", table(copy, {"plane": ROWS["plane"]}), "--out", copy / "new"
    assert "plane: Registered" in neuroreg(*command).stdout
    os.utime(copy / "slab.tif", (1, 1))
    site, out = copy / "new" / "sites" / "plane", copy / "back.tif"
    warp = "warp", site, copy / "slab.tif", "--inverse", "--out", out
    assert "neuroreg unchanged" in neuroreg(*warp).stderr
    assert "slab.tif now counts as unchanged" in neuroreg("unchanged", copy / "new").stdout
    assert neuroreg(*warp).exit_code == 0
    assert "plane: Registered" not in neuroreg(*command).stdout


def test_a_job_whose_run_has_ended_writes_nothing(copy):
    site = Site("late", copy / "field.tif", copy / "slab.tif")
    answers = itertools.chain([True] * 5, itertools.repeat(False))
    marker = SimpleNamespace(exists=answers.__next__, parent=copy)
    failure = register_site(site, copy / "late", copy / "prepared", marker)
    assert "does not see" in failure and not list(copy.glob("late/*"))


def test_folders_that_would_lose_something_are_refused(copy):
    with pytest.raises(InputError, match="holds a single registration"):
        run_batch(copy / "sites.csv", copy / "out" / "sites" / "plane", Progress())
    (copy / "sites.csv").rename(copy / "summary.csv")
    with pytest.raises(InputError, match=r"summary\.csv is an input"):
        run_batch(copy / "summary.csv", copy, Progress())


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
