import csv
import json
import shutil
import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from typer.testing import CliRunner

from napari_neuroreg import Registration
from napari_neuroreg.cli import app
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.simulation import simulate_movie
from napari_neuroreg.workflows import demo
from napari_neuroreg.workflows.register import locating


def neuroreg(*arguments):
    """Run a command. An exception that would reach the user as a traceback fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def files(plane_scene, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_image(folder / "[red]vivo µ.tif", plane_scene.moving)
    write_image(folder / "slab.tif", plane_scene.fixed)
    return folder / "[red]vivo µ.tif", folder / "slab.tif"


@pytest.fixture(scope="module")
def run(files, tmp_path_factory):
    """A result whose inputs have since been deleted, and what the command printed."""
    folder = tmp_path_factory.mktemp("run")
    copies = [shutil.copy(file, folder) for file in files]
    outcome = neuroreg("register", *copies, "--out", folder / "new" / "result")
    for file in files:
        (folder / file.name).unlink()
    return folder / "new" / "result", outcome


def test_register_writes_the_result_folder_and_a_summary(run, plane_scene):
    folder, outcome = run
    assert outcome.exit_code == 0
    assert "Registered [red]vivo µ.tif to slab.tif" in outcome.stdout
    assert "mirrored, turned 7" in outcome.stdout
    report = json.loads((folder / "report.json").read_text())
    assert (report["status"], report["warnings"]) == ("registered", [])
    assert report["matches"] > 80
    assert report["error_um"] < 1.5
    assert report["significance"] > 10
    assert {"read", "locate", "match", "fit"} <= set(report["seconds"])
    columns = "id moving_y moving_x fixed_y fixed_x score consistency state"
    assert list(rows(folder / "matches.csv")[0]) == columns.split()
    assert tifffile.imread(folder / "warped.ome.tif").shape == plane_scene.fixed.data.shape
    overlay = imagecodecs.imread(folder / "overlay.png").reshape(-1, 3)
    assert np.corrcoef(overlay[:, 0], overlay[:, 1])[0, 1] > 0.2


def test_map_points_keeps_rows_and_columns_and_goes_back(run, plane_scene, tmp_path):
    (tmp_path / "in.csv").write_text("note,X,Y,id\nlate,150,20,b\nearly,30.5,100,007\n")
    assert neuroreg("map-points", run[0], tmp_path / "in.csv", "--out", tmp_path / "out.csv").stdout
    mapped = rows(tmp_path / "out.csv")
    assert [(row["note"], row["id"]) for row in mapped] == [("late", "b"), ("early", "007")]
    true = plane_scene.truth(plane_scene.moving.grid.to_um([[20, 150], [100, 30.5]]))
    found = np.array([[row["Y"], row["X"]] for row in mapped], float)
    np.testing.assert_allclose(found, plane_scene.fixed.grid.to_pixels(true), atol=2)
    neuroreg(
        "map-points", run[0], tmp_path / "out.csv", "--inverse", "--out", tmp_path / "back.csv"
    )
    assert float(rows(tmp_path / "back.csv")[1]["X"]) == pytest.approx(30.5, abs=0.01)


def test_points_outside_the_field_are_warned_of(run, tmp_path):
    (tmp_path / "in.csv").write_text("y,x\n5,5\n900,5\n")
    outcome = neuroreg("map-points", run[0], tmp_path / "in.csv", "--out", tmp_path / "out.csv")
    assert "1 of the 2 points in in.csv lie outside" in outcome.stderr


def test_warp_carries_labels_back(run, plane_scene, tmp_path):
    labels = np.zeros(plane_scene.fixed.data.shape, np.uint16)
    labels[150:170, 150:170], labels[170:190, 150:170] = 40_000, 3
    tifffile.imwrite(tmp_path / "labels.tif", labels)
    out = tmp_path / "out.tif"
    neuroreg("warp", run[0], tmp_path / "labels.tif", "--inverse", "--labels", "--out", out)
    warped = tifffile.imread(out)
    assert warped.shape == plane_scene.moving.data.shape
    assert set(np.unique(warped)) == {0, 3, 40_000}


def test_an_input_is_never_overwritten(run, files, tmp_path):
    before = files[0].read_bytes()
    assert neuroreg("warp", run[0], files[0], "--out", files[0]).exit_code == 2
    shutil.copy(files[0], tmp_path / "warped.ome.tif")
    outcome = neuroreg("register", tmp_path / "warped.ome.tif", files[1], "--out", tmp_path)
    assert "would be replaced" in outcome.stderr
    assert files[0].read_bytes() == (tmp_path / "warped.ome.tif").read_bytes() == before


def test_a_movie_is_reduced_over_the_chosen_frames(plane_scene, files, tmp_path):
    movie = simulate_movie(plane_scene, 30, motion_px=1.5)
    movie[20:] = 60_000 * (np.indices(movie.shape[1:]).sum(axis=0) % 17 < 8)
    tifffile.imwrite(tmp_path / "movie.tif", movie, imagej=True, metadata={"axes": "TYX"})
    options = f"--frames :20 --motion-correction --moving-spacing {plane_scene.moving.spacing[0]}"
    neuroreg("register", tmp_path / "movie.tif", files[1], "--out", tmp_path, *options.split())
    cells = plane_scene.moving_cells
    miss = Registration.load(tmp_path).transform(cells) - plane_scene.truth(cells)
    assert np.median(np.linalg.norm(miss, axis=1)) < 1.2


def test_no_match_exits_with_3_and_spares_an_earlier_result(run, files, tmp_path, monkeypatch):
    noise = np.random.default_rng(0).poisson(40, (120, 120)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "noise.tif", noise)
    arguments = "register", tmp_path / "noise.tif", tmp_path / "noise.png", "--out"
    imagecodecs.imwrite(tmp_path / "noise.png", np.random.default_rng(1).permuted(noise))
    outcome = neuroreg(*arguments, tmp_path / "empty")
    assert (outcome.exit_code, "No match" in outcome.stderr) == (3, True)
    assert json.loads((tmp_path / "empty" / "report.json").read_text())["status"] == "no_match"
    assert "found no match" in neuroreg("warp", tmp_path / "empty", files[0], "--out", "x").stderr

    # The whole search has just found nothing, so a short one will do.
    monkeypatch.setattr(locating, "_BUDGET", 2.0)
    earlier = shutil.copytree(run[0], tmp_path / "earlier")
    outcome = neuroreg(*arguments, earlier)
    assert (outcome.exit_code, "still holds an earlier result" in outcome.stderr) == (3, True)
    for file in run[0].iterdir():
        assert (earlier / file.name).read_bytes() == file.read_bytes()


BAD_FILES = {
    "does not exist": lambda path, good: None,
    "is empty": lambda path, good: path.touch(),
    "cut off or damaged": lambda path, good: path.write_bytes(good.read_bytes()[:9000]),
    "not an image": lambda path, good: path.write_bytes(b"\x00\x01 some other format"),
    "is blank": lambda path, good: tifffile.imwrite(path, np.full((99, 99), 5, np.uint8)),
    "at least 16 x 16": lambda path, good: tifffile.imwrite(path, np.eye(400, 6, dtype="f4")),
}


@pytest.mark.parametrize("cause", BAD_FILES)
@pytest.mark.parametrize("side", [0, 1])
def test_a_bad_file_is_named_with_its_cause(files, tmp_path, cause, side):
    inputs = list(files)
    inputs[side] = tmp_path / "bad.tif"
    BAD_FILES[cause](inputs[side], files[side])
    outcome = neuroreg("register", *inputs, "--out", tmp_path / "out")
    assert outcome.exit_code == 2
    assert "bad.tif" in outcome.stderr
    assert cause in outcome.stderr
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--moving-spacing", "big"),
        ("--moving-spacing", "0,91"),
        ("--fixed-spacing", "1,2,3,4"),
        ("--frames", "5"),
        ("--region", "0:10,a:b"),
        ("--moving-channel", "3"),
        ("--method", "magic"),
        ("--device", "abacus"),
    ],
)
def test_a_bad_option_is_named(files, tmp_path, option, value):
    outcome = neuroreg("register", *files, "--out", tmp_path, option, value)
    assert (outcome.exit_code, option in outcome.stderr) == (2, True)


def test_an_output_that_cannot_be_written_is_refused_before_the_work(files):
    outcome = neuroreg("register", *files, "--out", files[1] / "result")
    assert (outcome.exit_code, "is a file, not a folder" in outcome.stderr) == (2, True)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_demo_prints_its_result(tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    scene = demo.sample_scene()
    monkeypatch.setattr(demo, "sample_scene", lambda: scene)
    outcome = neuroreg("demo", "--out", tmp_path)
    assert outcome.exit_code == 0
    assert str(tmp_path / "overlay.png") in outcome.stdout
    miss = Registration.load(tmp_path).transform(scene.moving_cells) - scene.truth(
        scene.moving_cells
    )
    assert np.median(np.linalg.norm(miss, axis=1)) < 2
    assert "there is no display" in neuroreg("view", tmp_path).stderr


def test_help_loads_no_numerical_library():
    code = "import sys, napari_neuroreg.cli; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
    text = subprocess.check_output([sys.executable, "-m", "napari_neuroreg", "--help"], text=True)
    for command in ("register", "map-points", "warp", "export", "batch", "view", "demo", "train"):
        assert f"\n  {command} " in text
