import csv
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import Cancelled, InputError, Progress, Registration
from napari_neuroreg.result.files.storage import reopen_volume

SAMPLES = Path(__file__).parent / "data" / "registration-v1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def edited(result):
    return result.with_matches(result.matches.with_state(result.matches.ids[:20], "rejected"))


@pytest.fixture(scope="module")
def saved_once(plane_result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    plane_result.save(folder)
    return folder


@pytest.fixture
def saved(saved_once, tmp_path):
    return Path(shutil.copytree(saved_once, tmp_path / "result"))


@pytest.mark.parametrize("name", ["plane_result", "block_result"])
def test_a_result_comes_back_whole(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path)
    loaded = Registration.load(tmp_path)
    assert loaded.report() == result.report()
    assert loaded.settings == result.settings
    for column, values in vars(result.matches).items():
        np.testing.assert_array_equal(getattr(loaded.matches, column), values)
    pixels = [[3.0, 4.0], [150.0, 99.0]]
    np.testing.assert_array_equal(loaded.map_points(pixels), result.map_points(pixels))
    np.testing.assert_array_equal(loaded.warp(), result.warp())


def test_a_result_from_a_gpu_opens_for_any_device(plane_result, tmp_path):
    replace(plane_result, settings=replace(plane_result.settings, device="cuda")).save(tmp_path)
    assert Registration.load(tmp_path).settings.device == "auto"


def test_the_match_table_is_in_pixels(block_result, tmp_path):
    block_result.save(tmp_path)
    with (tmp_path / "matches.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["state"] == "proposed"]
    moving = np.array([[row["moving_y"], row["moving_x"]] for row in rows], float)
    fixed = np.array([[row[f"fixed_{axis}"] for axis in "zyx"] for row in rows], float)
    assert len(rows) == json.loads((tmp_path / "report.json").read_text())["matches"]
    assert np.median(np.abs(block_result.map_points(moving) - fixed)) < 0.5


def test_the_json_alone_maps_and_warps(plane_scene, plane_result, saved, tmp_path):
    shutil.move(saved / "registration.json", tmp_path / "copy.json")
    loaded = Registration.load(tmp_path / "copy.json")
    image = plane_scene.moving.data
    np.testing.assert_array_equal(loaded.warp(image), plane_result.warp(image))
    with pytest.raises(InputError, match="not at hand"):
        loaded.warp()


@pytest.mark.parametrize("name", ["plane", "volume"])
def test_what_format_1_saved_still_opens_and_maps_alike(name):
    expected = json.loads((SAMPLES / "expected.json").read_text())[name]
    loaded = Registration.load(SAMPLES / name)
    np.testing.assert_allclose(loaded.map_points(expected["moving"]), expected["fixed"], atol=1e-6)
    assert loaded.matches.state.tolist() == expected["states"]
    assert loaded.matches.manual.sum() == 1
    assert loaded.warp().any()


def test_a_volume_that_has_moved_is_named():
    with pytest.raises(InputError, match=r"volume\.tif does not exist"):
        reopen_volume(Registration.load(SAMPLES / "volume"))


def test_a_later_format_asks_for_an_upgrade(saved):
    file = saved / "registration.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        Registration.load(saved)


@pytest.mark.parametrize("text", ["", "{", "[1]", '{"format": "other"}', "\0\1\2"])
def test_a_foreign_or_cut_off_file_is_named(tmp_path, text):
    (tmp_path / "registration.json").write_text(text)
    with pytest.raises(InputError, match=r"registration\.json"):
        Registration.load(tmp_path)


@given(st.data())
def test_a_damaged_value_is_an_input_error_or_harmless(tmp_path_factory, data):
    saved = json.loads((SAMPLES / "volume" / "registration.json").read_text())
    part = saved
    key = data.draw(st.sampled_from(sorted(part)))
    while isinstance(part[key], dict) and part[key] and data.draw(st.booleans()):
        part = part[key]
        key = data.draw(st.sampled_from(sorted(part)))
    part[key] = data.draw(st.sampled_from([None, "x", -1, [], [[1]], {}, float("nan"), 1e400]))
    file = tmp_path_factory.mktemp("damaged") / "registration.json"
    file.write_text(json.dumps(saved))
    try:
        assert np.isfinite(Registration.load(file).map_points([[5, 5]])).all()
    except InputError as error:
        assert "registration.json" in str(error)


def test_a_cancelled_save_leaves_the_earlier_result(plane_result, saved):
    before = contents(saved)
    progress = Progress(lambda step, fraction: fraction > 0.2 and progress.cancel())
    with pytest.raises(Cancelled):
        edited(plane_result).save(saved, progress)
    assert contents(saved) == before
    assert len(list(saved.iterdir())) == len(before)


def test_a_full_disk_leaves_the_earlier_result(plane_result, saved, monkeypatch):
    before = contents(saved)
    calls = iter(range(99))

    def fsync(_):
        if next(calls) >= 4:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="the disk is full") as raised:
        edited(plane_result).save(saved)
    assert "staging" not in str(raised.value)
    assert contents(saved) == before


def test_a_kill_while_the_files_are_moved_leaves_one_whole_result(plane_result, saved):
    code = """
import os, pathlib, sys
from napari_neuroreg import Registration

folder, replace = pathlib.Path(sys.argv[1]), pathlib.Path.replace
def dying(self, target):
    replace(self, target)
    if self != target == folder / "matches.csv":
        os._exit(9)
pathlib.Path.replace = dying
old = Registration.load(folder)
old.with_matches(old.matches.with_state(old.matches.ids[:20], "rejected")).save(folder)
"""
    assert subprocess.run([sys.executable, "-c", code, saved], check=False).returncode == 9
    kept = edited(plane_result).matches.kept.sum()
    assert Registration.load(saved).matches.kept.sum() == kept
    assert json.loads((saved / "report.json").read_text())["matches"] == kept
    assert (saved / "matches.csv").read_text().count("proposed") == kept


def test_a_result_without_a_fit_keeps_its_decisions_and_no_stale_outputs(plane_result, saved):
    (saved / "notes.txt").write_text("mine")
    matches = plane_result.matches
    plane_result.with_matches(matches.with_state(matches.ids, "rejected")).save(saved)
    assert set(Registration.load(saved).matches.state) == {"rejected"}
    assert not {"overlay.png", "warped.ome.tif", "report.json"} & set(contents(saved))
    assert (saved / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("content", [b"II*\0\x08\0\0\0", b"name,image\nday 1,a.tif\n"])
def test_a_file_of_another_kind_is_not_called_damaged(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(InputError, match="is not a saved registration"):
        Registration.load(tmp_path / "other")
