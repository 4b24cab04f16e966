import gc
import os
import sys

import pytest

from ..workflows.review.conftest import own_folders  # noqa: F401
from ..workflows.review.scenes import truthful, with_wrong

#: Each of these matches lies on a cell, so that a person can judge it.
WRONG = [14, 49, 66]


@pytest.fixture
def screen():
    if sys.platform == "linux" and not (os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")):
        pytest.skip("no display: run `make test`, or pytest under xvfb-run")


@pytest.fixture(autouse=True)
def _quick_collections():
    """napari collects garbage after each viewer, and need not search what was there before it."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def person(screen, make_napari_viewer, monkeypatch):
    """Someone at a real napari window with the dock open."""
    from napari_neuroreg.widgets.scene import warped_layers

    from .person import Person

    # Otherwise each decision would be followed by over a second of waiting for the next.
    monkeypatch.setattr(warped_layers, "_PAUSE_MS", 0)
    viewer = make_napari_viewer()
    person = Person(viewer, hurried=True)
    person.dock.match.expert.method.value = "correlation"
    yield person
    person.look()
    # The test's own frames may hold this object, and napari checks that its viewer is freed.
    vars(person).clear()


@pytest.fixture
def reviewer(person, tmp_path):
    """The same, with a saved result open in which the `WRONG` matches miss by a cell."""
    with_wrong(truthful(), WRONG).save(tmp_path / "result")
    person.drop(tmp_path / "result", person.dock)
    return person


@pytest.fixture
def answer(monkeypatch):
    """Call it with the paths that the next file dialogs are to give."""
    from qtpy.QtWidgets import QFileDialog

    paths = []
    for name in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, name, lambda *_: (str(paths.pop(0)), ""))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(paths.pop(0)))
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: (map(str, paths.pop(0)), ""))
    return lambda *given: paths.extend(given)
