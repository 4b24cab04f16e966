"""The study's dock, used as a person does."""

import pandas as pd
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest

from napari_neuroreg import Study, link
from napari_neuroreg.widgets.study.launch import open_study_dock

from ..workflows.study.conftest import lab  # noqa: F401
from ..workflows.study.laboratory import DAY1, DAY2, DAY3, neuron_of
from .person import LEFT, NO_KEY, pause, wait_until


def test_confirming_and_splitting_with_undo(screen, make_napari_viewer, lab, tmp_path):  # noqa: F811
    study = link(lab.results()[:2], tmp_path / "study")
    viewer = make_napari_viewer(show=True)
    viewer.open(tmp_path / "study" / "study.json", plugin="napari-neuroreg")
    dock = open_study_dock(viewer)

    def settle():
        pause(1)
        wait_until(lambda: dock.settled)

    def press(button):
        QTest.mouseClick(button, LEFT)
        settle()

    def saved():
        return pd.read_csv(tmp_path / "study" / "neurons.csv", dtype=str).set_index(DAY1)

    settle()
    table = pd.DataFrame(study.neurons)
    several = table[table[[DAY1, DAY2, DAY3]].notna().sum(axis=1) > 1].sort_values("probability")
    assert dock.neuron == several.neuron.iloc[0]
    assert [crop.title for crop in dock.crops.crops] == [DAY1, DAY2, DAY3]
    press(dock.confirm)
    assert dock.neuron == several.neuron.iloc[1]
    assert Study.load(tmp_path / "study").neurons["probability"][several.neuron.iloc[0]] == 1

    whole = several.dropna().iloc[-1]
    QTest.keyClicks(dock.search, f"day2 {whole[DAY2]}")
    QTest.keyClick(dock.search, Qt.Key.Key_Return)
    settle()
    assert dock.neuron == whole.neuron and not dock.split.isEnabled()
    for crop in dock.crops.crops:
        assert crop.pixels[36, 36] > 0 and whole[crop.title] in crop.note
    place = dock.crops.visualItemRect(dock.crops.item(2)).center()
    QTest.mouseClick(dock.crops.viewport(), LEFT, NO_KEY, place)
    press(dock.split)
    assert [crop.found for crop in dock.crops.crops] == [True, True, False]
    assert pd.isna(saved()[DAY3][whole[DAY1]]) and "are up to date" in dock.saved.text()
    press(dock.undo)
    assert saved()[DAY3][whole[DAY1]] == whole[DAY3]
    press(dock.redo)
    found = neuron_of(Study.load(tmp_path / "study"))
    assert found[DAY1, whole[DAY1]] != found[DAY3, whole[DAY3]]

    dock.open(tmp_path)
    settle()
    assert "has no study.json" in dock.message.label.text() and dock.undo.isEnabled()
