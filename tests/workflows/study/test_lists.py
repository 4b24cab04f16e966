"""One command from a list of days and rounds to the table."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import tifffile
from distributed import LocalCluster

from napari_neuroreg import Registration, Study
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.inputs.cell_drawing import draw_blobs
from napari_neuroreg.workflows.batch import batch
from napari_neuroreg.workflows.review.worker_process import WorkerProcess
from napari_neuroreg.workflows.study.plan import Entry, choose_pairs
from tests.simulated.slides import cut_field, scattered

from ...cli.test_commands import neuroreg
from ..batch.test_workers import LOOPBACK, THREADS
from .laboratory import DAY1, DAY2, DAY3, pairs_in


def test_every_chosen_pair_is_checked_by_a_loop():
    kinds = ["day"] * 4 + ["stack"] + ["round"] * 3
    entries = [Entry(str(n), kind, None, None, {}, False) for n, kind in enumerate(kinds)]
    pairs = {a.name + b.name for a, b in choose_pairs(entries)}
    assert " ".join(sorted(pairs)) == "01 02 04 12 13 14 23 24 34 45 46 56 57 67"


def test_a_pair_without_a_match_is_explained_once_and_in_links_own_terms(tmp_path):
    for seed in range(2):
        points = np.random.default_rng(seed).uniform(0, 120, (25, 2))
        np.savetxt(tmp_path / f"{seed}.csv", points, header="y_um x_um")
    (tmp_path / "list.csv").write_text("kind,image\nday,0.csv\nday,1.csv\n")
    run = neuroreg("link", tmp_path / "list.csv", "--out", tmp_path / "out", "--workers", 1)
    assert run.exit_code == 2 and "0.csv-to-1.csv: No match.\n" in run.stdout
    assert run.output.count("was not found") == run.output.count("by hand") == 1
    assert " --" not in run.output


def test_a_region_is_searched_in_and_never_moved(tmp_path):
    rng = np.random.default_rng(0)
    slide = scattered(rng, 500)
    fields = {"day": cut_field(rng, slide, (150, 330), 200)[1], "a": slide, "b": slide[:, ::-1]}
    for name, points in fields.items():
        pd.DataFrame(points, columns=["y_um", "x_um"]).to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "list.csv").write_text(
        'kind,image,region_um\nday,day.csv,\nround,a.csv,"0:300,180:"\nround,b.csv,"180:,0:300"\n'
    )
    with LocalCluster(n_workers=1, **THREADS) as cluster:
        where = "--out", tmp_path / "out", "--scheduler", cluster.scheduler_address
        assert neuroreg("link", tmp_path / "list.csv", *where).exit_code == 0
    assert pd.read_csv(tmp_path / "out" / "pairs.csv").moving.str.endswith("day.csv").all()
    neurons = pd.read_csv(tmp_path / "out" / "neurons.csv")
    assert neurons["a.csv"].count() == ((slide[:, 0] < 300) & (slide[:, 1] >= 180)).sum()
    assert (neurons["a.csv"] == neurons["b.csv"]).sum() > 0.9 * len(fields["day"])


def test_a_list_is_registered_linked_and_resumed(lab, tmp_path):
    day = lab.datasets[DAY2]
    blobs = draw_blobs(day.cells.centres, "day")
    frame = 100 + 1e4 * np.nan_to_num(sample(blobs, day.grid.points()))
    tifffile.imwrite(tmp_path / "movie.tif", np.stack([frame.astype("u2")] * 5), photometric=1)
    stranger = np.random.default_rng(0).uniform(0, 170, (3, 2))
    np.savetxt(tmp_path / "other.csv", stranger, delimiter=",", header="y,x", comments="")
    (tmp_path / "list.csv").write_text(
        "Name;Kind;Image;Cells;Spacing;method\n"
        f"mon;Day;{lab.folder / DAY1};;1,2;\ntue;day;movie.tif;{lab.folder / DAY2};1,2;cells\n"
        "odd;round;other.csv;;1,2;\n"
    )
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        words = (
            tmp_path / "list.csv",
            "--out",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
        )
        run = neuroreg("link", *words)
        assert run.exit_code == 3 and "No registration connects odd" in run.stderr, run.stderr
        assert "mon-to-tue: Registered" in run.stdout
        assert "mon-to-odd: Failed.\n" in run.stdout and run.stderr.count("by hand") == 1
        again = neuroreg("link", *words)
    assert again.exit_code == 3 and "mon-to-tue" not in again.stdout
    links = pd.read_csv(tmp_path / "out" / "links.csv", dtype=str)
    files = links.dataset.map({"mon": DAY1, "tue": DAY2})
    made = pairs_in(dict(zip(zip(files, links.cell_id, strict=True), links.neuron, strict=True)))
    true = {pair for pair in pairs_in(lab.truth) if (pair[0][0], pair[1][0]) == (DAY1, DAY2)}
    assert len(made & true) > 0.9 * max(len(made), len(true))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("week,{0}/day3.csv,", "line 3: kind is 'week'"),
        ("day,gone.tif,", "line 3: .*gone.tif does not exist"),
        ("day,{0}/day3.csv,fine", "line 3: .*spacing"),
        ("round,{0}/day1.csv,", "the same image twice"),
        ("", "fewer than two"),
    ],
)
def test_a_fault_in_the_list_stops_it_before_any_work(lab, tmp_path, row, cause):
    text = "kind,image,spacing\nday,{0}/day1.csv,1.2\n" + row
    (tmp_path / "list.csv").write_text(text.format(lab.folder))
    run = neuroreg("link", tmp_path / "list.csv", "--out", tmp_path / "out")
    assert run.exit_code == 2 and re.search(cause, run.stderr)
    assert not (tmp_path / "out" / "pairs").exists()


def test_a_pair_that_a_connected_study_lacks_sets_the_exit_status(lab, tmp_path, monkeypatch):
    done = lab.results([(DAY1, DAY2), (DAY2, DAY3)])

    def register_site(site, folder, *_):
        if site.name == "a-to-c":
            return "The disk is full."
        Registration.load(done[site.name == "b-to-c"]).save(folder)
        return ""

    monkeypatch.setattr(batch, "register_site", register_site)
    monkeypatch.setattr(WorkerProcess, "call", lambda _, work, progress: work(progress))
    days = zip("abc", (DAY1, DAY2, DAY3), strict=True)
    rows = [f"{name},day,{lab.folder / day},1.2" for name, day in days]
    (tmp_path / "list.csv").write_text("\n".join(["name,kind,image,spacing", *rows]))
    out = tmp_path / "out"
    run = neuroreg("link", tmp_path / "list.csv", "--out", out, "--workers", 1)
    assert run.exit_code == 2 and "incomplete: 1 pair failed or did not run." in run.stdout
    assert "a-to-c is left out. The disk is full." in (out / "study.html").read_text("utf-8")
    assert "The pair a-to-c is left out. The disk is full." in Study.load(out).warnings
    assert {"a", "b", "c"} <= set(pd.read_csv(out / "neurons.csv"))

    report = json.loads((out / "pairs/sites/a-to-b/report.json").read_bytes())
    (unmatched := out / "pairs/sites/a-to-c").mkdir(exist_ok=True)
    (unmatched / "report.json").write_text(json.dumps(report | {"status": "no_match"}))
    run = neuroreg("link", out / "pairs", "--out", tmp_path / "again")
    assert run.exit_code == 3 and "incomplete: 1 pair had no trusted match." in run.stdout
