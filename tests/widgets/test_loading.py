"""Opening results, starting anew, and changing the inputs under Load."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import tifffile
from qtpy.QtCore import QPoint, QTimer
from qtpy.QtTest import QTest
from scipy import ndimage

from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.result.files.exports import export
from napari_neuroreg.workflows.review import recent, worker_process

from ..io.images.test_plain_arrays import tissue
from ..workflows.review.scenes import error_um, small_pair, truthful
from .person import LEFT, wait_until


def choose(person, pressed, text):
    """Click a button that has a menu, and then the entry that ends in `text`."""
    menu, entries = pressed.menu(), []

    def click():
        if not menu.isVisible():
            QTimer.singleShot(50, click)
            return
        entries.extend(action for action in menu.actions() if action.text().endswith(text))
        for action in entries[:1]:
            # Some versions of Qt ignore a click in a menu that the pointer has not moved in.
            place = menu.actionGeometry(action).center()
            for step in range(8, -1, -1):
                QTest.mouseMove(menu.windowHandle(), place - QPoint(2 * step, 0))
            QTest.mouseClick(menu, LEFT, pos=place)
        menu.close()

    QTimer.singleShot(50, click)
    QTest.mousePress(pressed, LEFT)
    wait_until(lambda: entries)
    person.settle()


def test_a_result_opens_from_any_open_button_and_from_the_recent_ones(person, answer, tmp_path):
    dock, load, state = person.dock, person.dock.load, person.state
    moving, fixed = load.sides.values()
    for name, count in (("first", 9), ("second", 16)):
        truthful(count=count).save(tmp_path / name)
    answer(tmp_path / "first", tmp_path / "second", tmp_path)
    choose(person, fixed.chooser.open, "Folder…")
    assert dock.page is dock.review and len(state.matches) == 9
    person.go_to("Load")
    person.press(load.results.open)
    assert len(state.matches) == 16
    state.edit(lambda review: review.add_pair((50, 50), small_pair().truth((50, 50))))
    person.go_to("Load")
    person.press(load.results.new)
    assert state.review is None and moving.source is None and fixed.source is None
    assert "1 decision" in dock.recovery.text.text() and not dock.tabs.isTabEnabled(3)
    person.press(load.results.open)
    assert str(tmp_path) in person.message and state.review is None
    assert recent.recent_results() == [tmp_path / "second", tmp_path / "first"]
    choose(person, load.results.recent, "first")
    assert len(state.matches) == 9 and state.folder == tmp_path / "first"


def test_the_list_of_recent_results_of_version_1_is_read(tmp_path):
    sample = Path(__file__).parents[1] / "workflows" / "review" / "recent-v1.json"
    (tmp_path / "state").mkdir()
    shutil.copy(sample, tmp_path / "state" / "recent.json")
    recent.remember(tmp_path)
    assert recent.recent_results() == [tmp_path, Path("mouse 1/R&D")]


def test_cells_stay_with_their_image_and_landmarks_come_from_bigwarp(
    person, answer, tmp_path, monkeypatch
):
    monkeypatch.setattr(worker_process, "call_in_process", lambda work, progress: work(progress))
    scene, load = small_pair(), person.dock.load
    moving, fixed = load.sides.values()
    for name, image in (("a", scene.moving), ("b", scene.moving), ("slice", scene.fixed)):
        write_image(tmp_path / f"{name}.ome.tif", image)
        (tmp_path / f"{name}.csv").write_text("x,y\n20,30\n90,40\n50,120\n")
    for dropped, kept in (
        ("a.csv a.ome.tif", "a.csv"),
        ("b.csv b.ome.tif", "b.csv"),
        ("a.ome.tif", None),
        ("a.csv b.ome.tif", None),
    ):
        for name in dropped.split():
            person.drop(tmp_path / name, moving)
        assert (moving.cells.source and moving.cells.source.name) == kept
    assert "a.csv" in person.message and moving.cells.list.findText("a.csv") > 0

    person.drop(tmp_path / "slice.ome.tif", fixed)
    export(truthful(count=4), "bigwarp", tmp_path / "landmarks.csv")
    answer(tmp_path / "landmarks.csv")
    choose(person, load.bigwarp, "Register from its landmarks…")
    result = person.state.registration
    assert result.matches.manual.sum() == 4 and error_um(result, scene) < 1.5
    person.reopen()
    assert f"b.ome.tif and slice.ome.tif in {tmp_path}" in person.dock.recovery.text.text()


def test_the_dock_asks_what_the_command_would_ask(person, tmp_path):
    load, rng = person.dock.load, np.random.default_rng(0)
    moving, fixed = load.sides.values()
    stack = ndimage.gaussian_filter(rng.random((40, 64, 64), np.float32), 2)
    tifffile.imwrite(tmp_path / "stack.tif", stack)
    with h5py.File(tmp_path / "block.h5", "w") as file:
        file["block"] = tissue((64, 64, 20))
    person.drop(tmp_path / "stack.tif", moving)
    person.drop(tmp_path / "block.h5", fixed)
    for side, field, value, words in (
        (moving, moving.fields.movie, False, "Choose what the stack is"),
        (fixed, fixed.fields.scene, 0, "Choose its Scene"),
    ):
        person.press(load.register)
        assert words in person.message and words in side.about.text()
        assert person.dock.page is load and field.current_choice == "choose…"
        field.value = value
        person.settle()
        assert not side.question and "Choose" not in side.about.text()
    assert load.settings()["fixed_scene"] == 0
