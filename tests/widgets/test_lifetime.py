"""Opening, closing and crashing."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import tifffile
from qtpy.QtGui import QCloseEvent
from qtpy.QtWidgets import QApplication

from napari_neuroreg.widgets.launch import open_dock
from napari_neuroreg.widgets.reader import get_reader
from napari_neuroreg.workflows.review.autosave import find_recoverable, recover

from ..workflows.review.scenes import truthful, with_wrong
from .conftest import WRONG

_KILLED = """
import os, pathlib, signal, sys
import napari
from napari_neuroreg.workflows.review import autosave
from tests.widgets.person import Person, pause

folder = pathlib.Path(sys.argv[1])
autosave.user_state_path = lambda *_, **__: folder / "state"
person = Person(napari.Viewer(), hurried=True)
person.viewer.open(folder / "result" / "registration.json", plugin="napari-neuroreg")
person.settle()
for key in "JKJ":
    person.key(key, settle=False)
pause(1000)
print("torch" in sys.modules, *person.state.matches.state, flush=True)
if sys.argv[2] == "killed":
    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
"""
_OPTIMISED = """
import napari
from napari_neuroreg import register
from napari_neuroreg.simulation import simulate_pair

scene, viewer = simulate_pair(11, size_um=240), napari.Viewer()
viewer.add_image(scene.fixed.data)
viewer.screenshot()
register(scene.moving, scene.fixed, method="correlation", transform="diffeomorphic")
"""


@pytest.mark.skipif(not find_spec("triton"), reason="only the CUDA build of torch brings Triton")
def test_an_optimiser_can_start_beside_the_graphics_driver(screen):
    done = subprocess.run([sys.executable, "-c", _OPTIMISED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("end", ["killed", "ended"])
def test_a_script_leaves_its_review_to_recover_and_needs_no_torch(end, request, tmp_path):
    with_wrong(truthful(), WRONG).save(tmp_path / "result")
    request.getfixturevalue("screen")
    command = [sys.executable, "-c", _KILLED, str(tmp_path), end]
    killed = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (killed.returncode == 0) == (end == "ended") and killed.stdout, killed.stderr
    had_torch, *states = killed.stdout.split()
    assert had_torch == "False" and states.count("proposed") == 77
    if end == "ended":
        assert "Traceback" not in killed.stderr and find_recoverable()[0].decisions == 3
        return

    person = request.getfixturevalue("person")
    assert "3 decisions" in person.dock.recovery.text.text()
    person.press(person.dock.recovery.recover)
    assert person.state.matches.state.tolist() == states and person.dock.page is person.dock.review


def test_closing_the_dock_or_the_window_loses_nothing(reviewer):
    viewer = reviewer.viewer
    reviewer.key("J", settle=False)
    own = viewer.add_image(np.eye(30), name="own")
    reviewer.go_to("Judge")
    assert not own.visible
    viewer.window.remove_dock_widget(reviewer.dock)
    assert own.visible and {layer.name for layer in viewer.layers} == {"own", "two-photon warped"}
    assert viewer.layers.extent.units is not None
    assert not viewer.keymap and not viewer.canvas.overlays.text.visible
    assert not (viewer.canvas.grid.enabled or viewer.canvas.background_color_override)
    assert viewer.window._qt_viewer.dockLayerList.isVisible()

    reviewer.dock = open_dock(viewer)
    reviewer.settle()
    reviewer.press(reviewer.dock.recovery.recover)
    assert reviewer.dock.recovery.isHidden()
    reviewer.key("J")
    reviewer.key("J", settle=False)
    QApplication.sendEvent(reviewer.window, QCloseEvent())
    (found,) = find_recoverable()
    matches = recover(found.folder).matches
    assert matches.ids[~matches.kept].tolist() == WRONG


def test_one_dock_of_a_kind_and_only_our_own_folders(person, tmp_path):
    viewer = person.viewer
    (tmp_path / "tiffs").mkdir()
    for name in "ab":
        tifffile.imwrite(tmp_path / "tiffs" / f"{name}.tif", np.eye(20, dtype=np.uint8))
    (layer,) = viewer.open(tmp_path / "tiffs", plugin=None)
    viewer.layers.remove(layer)

    # As a script adds it, under another name than the menu's.
    _, person.dock = viewer.window.add_plugin_dock_widget("napari-neuroreg", "Register")
    with_wrong(truthful(), WRONG).save(tmp_path / "result")
    person.settle()
    person.drop(tmp_path / "result", viewer.window._qt_viewer)
    viewer.open(tmp_path / "result" / "registration.json", plugin=None)
    person.settle()
    assert list(viewer.window.dock_widgets.values()) == [person.dock]
    person.key("J")
    assert person.state.matches.decided.sum() == 1


def test_the_reader_takes_results_and_batches_only(tmp_path):
    assert get_reader(str(tmp_path)) is None and get_reader([str(tmp_path)]) is None
    (tmp_path / "registration.json").touch()
    assert get_reader(str(tmp_path)) and get_reader(str(tmp_path / "registration.json"))
    assert get_reader(str(tmp_path / "batch.json")) and not get_reader(str(tmp_path / "a.json"))
