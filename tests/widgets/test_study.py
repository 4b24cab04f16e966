"""The Study dock, used as a person does."""

import pandas as pd
from qtpy.QtCore import QPointF, Qt
from qtpy.QtTest import QTest

from napari_neuroreg import Study, link
from napari_neuroreg.widgets.study.datasets_page import DatasetsPage
from napari_neuroreg.widgets.study.launch import open_study_dock
from napari_neuroreg.widgets.study.study_dock import CONFLICTS, DATASETS, NEURONS
from napari_neuroreg.workflows.review.worker_process import WorkerProcess

from ..workflows.study.conftest import lab  # noqa: F401
from ..workflows.study.laboratory import DAY1, DAY2, DAY3, neuron_of, pairs_in
from .person import LEFT, pause

SHIFT = Qt.KeyboardModifier.ShiftModifier


def go_to(person, tab):
    QTest.mouseClick(person.dock.tabs, LEFT, pos=person.dock.tabs.tabRect(tab).center())
    person.settle()


def type_in(person, row, column, text):
    table = person.dock.datasets.table
    place = table.visualItemRect(table.item(row, column)).center()
    QTest.mouseClick(table.viewport(), LEFT, pos=place)
    QTest.keyClick(table, text[0])
    QTest.keyClicks(editor := table.focusWidget(), text[1:])
    QTest.keyClick(editor, Qt.Key.Key_Return)
    pause(1)
    person.settle()


def click_cell(person, dataset, cell):
    grid = person.dock.neurons.crops
    square, (y, x) = grid.square(dataset), grid.crops[dataset].outlines[cell].mean(axis=0)
    QTest.mouseClick(grid, LEFT, pos=(square.topLeft() + square.width() * QPointF(x, y)).toPoint())
    person.settle()


def test_from_dropped_files_to_a_table(person, answer, lab, tmp_path, monkeypatch):  # noqa: F811
    # Starting the workers' own processes would take longer than the registration.
    monkeypatch.setattr(WorkerProcess, "call", lambda _, work, progress: work(progress))
    dock = person.dock = person.open("Study")
    page, layers = dock.datasets, person.viewer.layers
    person.drop(lab.folder / DAY2, dock)
    assert not page.link.isEnabled()
    person.drop(lab.folder / DAY1, person.viewer.window._qt_viewer)
    assert len(layers["cell outlines"].data) == 24 * len(lab.datasets[DAY1].cells)
    person.press(page.up)
    type_in(person, 0, 2, "fine")
    assert "'fine' is no size" in person.message
    type_in(person, 0, 2, "1,2")
    assert [(row.name, row.spacing) for row in page.listed] == [("day1", (1.2,)), ("day2", (1.2,))]

    answer(tmp_path / "study")
    person.press(page.link, settle=False)
    person.press(dock.progress.cancel)
    assert isinstance(dock.page, DatasetsPage) and not (tmp_path / "study/study.json").exists()
    person.press(page.link)
    assert dock.neurons.active and page.tally.text() == "1 of 1 pairs are registered."
    found = neuron_of(Study.load(tmp_path / "study"))
    made = pairs_in({(f"{name}.csv", cell): neuron for (name, cell), neuron in found.items()})
    true = {pair for pair in pairs_in(lab.truth) if (pair[0][0], pair[1][0]) == (DAY1, DAY2)}
    assert len(made & true) > 0.9 * max(len(made), len(true))
    assert len(layers["cell outlines"].data) == 24 * len(found)

    go_to(person, DATASETS)
    listed = page.listed
    person.press(page.clear)
    person.drop(tmp_path / "study", dock)
    assert page.listed == listed and dock.tabs.currentIndex() == NEURONS


def test_deciding_on_neurons_and_conflicts(person, lab, tmp_path):  # noqa: F811
    # The first pair wrongly calls a cell absent, which the other two contradict.
    results = [lab.fit(*pair) for pair in ((DAY1, DAY2), (DAY2, DAY3), (DAY1, DAY3))]
    whole = pd.DataFrame(link(results).neurons).dropna().sort_values("probability").iloc[-2:]
    results[0] = results[0].with_cell_decisions({whole[DAY1].iloc[0]: None})
    table, whole = pd.DataFrame(link(results, tmp_path / "study").neurons), whole.iloc[1]
    person.viewer.open(tmp_path / "study" / "study.json", plugin="napari-neuroreg")
    register, dock = person.dock, open_study_dock(person.viewer)
    person.dock, page = dock, dock.neurons
    person.settle()

    def saved():
        neurons = pd.read_csv(tmp_path / "study" / "neurons.csv", dtype=str)
        return neurons.set_index(DAY1).loc[whole[DAY1], DAY3]

    several = table[table[[DAY1, DAY2, DAY3]].notna().sum(axis=1) > 1].sort_values("probability")
    assert page.neuron == several.neuron.iloc[0]
    assert [crop.title for crop in page.crops.crops] == [DAY1, DAY2, DAY3]
    person.key("K")
    assert page.neuron == several.neuron.iloc[1]
    assert Study.load(tmp_path / "study").neurons["probability"][several.neuron.iloc[0]] == 1
    person.key("Ctrl+Z")

    QTest.keyClicks(page.search, f"day2 {whole[DAY2]}")
    person.key("Return", page.search)
    assert all(whole[crop.title] in crop.note for crop in page.crops.crops)
    cells, centres = page.cells, page.review.frame.centres[:, 1:]
    click_cell(person, 2, cells[2])
    person.key("J")
    assert page.cells == cells[:2] and pd.isna(saved()) and "are up to date" in page.saved.text()
    click_cell(person, 2, cells[2])
    person.key("M")
    assert page.cells == cells and saved() == whole[DAY3]
    for _ in range(3):
        person.key("D")
    other = min(set(page.crops.crops[2].outlines) - {cells[2]})
    person.click(centres[other], modifiers=SHIFT)
    person.key("U")
    assert page.cells == [*cells[:2], other] and saved() != whole[DAY3]
    person.key("Ctrl+Z")
    assert saved() == whole[DAY3]
    person.click(centres[other])
    assert other in page.cells

    go_to(person, CONFLICTS)
    before, conflict = dock.tabs.tabText(CONFLICTS), page.review.study.conflict_rows[page.conflict]
    person.key("P")
    assert register.page is register.cells and str(person.state.folder) == conflict.result
    moving = person.state.registration.moving.cells
    assert moving.ids[register.cells.current] == conflict.cell_id
    person.state.edit(lambda review: review.pair_cell(conflict.cell_id, None))
    person.state.save(person.state.folder)
    person.settle()
    open_study_dock(person.viewer)
    person.settle()
    assert conflict[:6] not in [row[:6] for row in page.review.study.conflict_rows]
    assert dock.tabs.tabText(CONFLICTS) != before

    dock.open(tmp_path)
    person.settle()
    assert "has no study.json" in person.message and page.review is not None
