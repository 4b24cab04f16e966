"""Deciding on matches, with the mouse and the keys, and judging the warp."""

import numpy as np
import pytest
import tifffile
from napari.layers import Image, Points, Shapes
from napari.utils.key_bindings import coerce_keybinding
from napari.utils.shortcuts import default_shortcuts
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton

from napari_neuroreg.result.files.exports import export
from napari_neuroreg.widgets.controls.colours import state_colours
from napari_neuroreg.workflows.review.placing import snap_to_peak
from napari_neuroreg.workflows.review.review import confidence

from ..workflows.review.scenes import error_um, small_pair, truthful
from .conftest import WRONG
from .person import LEFT, RIGHT, wait_until


def ids_in(person, state):
    return person.state.matches.ids[person.state.matches.state == state].tolist()


def test_the_queue_leads_to_the_wrong_matches_and_each_decision_can_be_undone(reviewer):
    dock, layers = reviewer.dock, reviewer.viewer.layers
    page, before = dock.review, layers["overlay"].data
    kinds = {
        "in vivo matches": Points,
        "ex vivo matches": Points,
        "links": Shapes,
        "ex vivo": Image,
    }
    assert all(isinstance(layers[n], kind) and layers[n].visible for n, kind in kinds.items())
    assert "3 left that look wrong" in page.summary.text()
    for _ in WRONG:
        reviewer.key("J")
    assert ids_in(reviewer, "rejected") == WRONG and "None left" in page.summary.text()
    assert error_um(reviewer.state.registration, small_pair()) < 0.5
    assert not np.array_equal(layers["overlay"].data, before)
    expected = state_colours(reviewer.state.matches.state)
    np.testing.assert_allclose(layers["ex vivo matches"].border_color, expected, atol=1e-6)

    (skipped,) = reviewer.state.selection
    reviewer.key("N")
    reviewer.key("Shift+N")
    reviewer.key("K", on=page.table)
    assert ids_in(reviewer, "accepted") == [skipped]
    for _ in range(4):
        reviewer.key("Ctrl+Z")
    assert not reviewer.state.matches.decided.any() and not dock.undo.isEnabled()
    np.testing.assert_array_equal(layers["overlay"].data, before)
    reviewer.key("Ctrl+Shift+Z")
    reviewer.press(dock.redo)
    assert len(ids_in(reviewer, "rejected")) == 2

    taken = {key for keys in default_shortcuts.values() for key in keys}
    for keyed in (dock, *dock.pages.values()):
        for key, button in keyed.keys.items():
            assert coerce_keybinding(key) not in taken and "Key: " in button.toolTip()
    assert all(button.toolTip() for button in dock.findChildren(QPushButton))


def test_canvas_table_lasso_and_slider_select_the_same_matches(reviewer):
    page, state = reviewer.dock.review, reviewer.state
    ends = reviewer.dock.scene.ends
    crops = page.crops.pictures
    reviewer.click(ends("fixed")[30])
    assert state.selection == (30,) and not np.array_equal(page.crops.pictures[0], crops[0])
    assert page.table.shown_ids[page.table.currentIndex().row()] == 30

    header = page.table.horizontalHeader()
    QTest.mouseClick(header.viewport(), LEFT, pos=QPoint(header.sectionPosition(3) + 15, 8))
    reviewer.click_row(page.table, 0)
    assert state.selection == (confidence(state.matches).argmin(),)
    marks = reviewer.viewer.layers["marks"].data[:24, 0]
    assert marks.mean(axis=0) == pytest.approx(ends("moving")[state.current_row], abs=0.01)

    reviewer.click(ends("moving")[31], RIGHT)
    assert ids_in(reviewer, "rejected") == [31]
    reviewer.click(ends("moving")[32], modifiers=Qt.KeyboardModifier.ShiftModifier)
    reviewer.key("H")
    assert state.selection == (31, 32) and ids_in(reviewer, "accepted") == [31]

    reviewer.key("Q")
    centre = reviewer.viewer.scene.camera.center
    reviewer.drag([(5, 5), (5, 65), (65, 65), (65, 5)])
    reviewer.press(page.reject)
    assert ids_in(reviewer, "rejected") == [0, 1, 9, 10]
    assert reviewer.viewer.scene.camera.center == centre

    reviewer.press(page.more.toggle)
    page.threshold.setValue(50)
    low = state.matches.ids[(confidence(state.matches) < 0.5) & ~state.matches.decided]
    assert set(state.selection) == set(low)
    reviewer.press(page.reject_below)
    reviewer.press(page.accept_above)
    assert set(ids_in(reviewer, "rejected")) == {0, 1, 9, 10, *low} and state.matches.decided.all()

    page.options.lines.value, page.options.colour.value = "all", "confidence"
    wait_until(lambda: reviewer.viewer.layers["links"].nshapes == 80)
    lines = np.array(reviewer.viewer.layers["links"].data)
    assert np.sort(lines[:, 1], axis=0) == pytest.approx(np.sort(ends("fixed"), axis=0), abs=0.01)


def test_pairs_are_dragged_and_added_in_unwarped_coordinates(reviewer):
    page, state, scene, truth = (
        reviewer.dock.review,
        reviewer.state,
        reviewer.dock.scene,
        small_pair().truth,
    )
    start = scene.ends("fixed")[40]
    reviewer.click(start)
    right = truth(state.matches.moving[40])
    target = reviewer.on_canvas("fixed", right)
    reviewer.drag([start, (start + target) / 2, target])
    assert state.matches.fixed[40] == pytest.approx(right, abs=1.2) and state.matches.manual[40]

    # The first click on the green copy in the ex-vivo frame, where the in-vivo image is warped.
    reviewer.go_to("Judge")
    reviewer.dock.judge.options.frame.value = "fixed"
    reviewer.go_to("Review")
    reviewer.key("W")
    point = np.array([150.0, 90.0])
    reviewer.click(scene.comparison_panel.to_world(truth(point)))
    reviewer.key("K")
    assert state.matches.moving[-1] == pytest.approx(point, abs=2)
    assert state.matches.fixed[-1] == pytest.approx(truth(state.matches.moving[-1]), abs=1)

    page.options.snap.value, page.options.turned.value = True, False
    reviewer.settle()
    peaks = [
        snap_to_peak(scene.images[r], p) for r, p in (("fixed", (99, 99)), ("moving", (99, 99)))
    ]
    reviewer.click(reviewer.on_canvas("fixed", peaks[0] + 1))
    reviewer.click(reviewer.on_canvas("moving", peaks[1] + 1))
    assert state.matches.fixed[-1] == pytest.approx(peaks[0], abs=0.4)
    assert state.matches.moving[-1] == pytest.approx(peaks[1], abs=0.4)
    assert ids_in(reviewer, "accepted") == [40, 80, 81]


def test_the_views_of_the_warp_and_their_end_with_the_last_match(reviewer, answer, tmp_path):
    dock, layers, options = reviewer.dock, reviewer.viewer.layers, reviewer.dock.judge.options
    reviewer.go_to("Judge")
    comparison = reviewer.state.comparison
    assert dock.judge.verdict.text() == reviewer.state.registration.quality.verdict
    assert dock.judge.histogram.values.sum() == 80
    options.view.value = "swipe"
    (top, left), (_, right) = dock.scene.comparison_panel.grid.bounds
    reviewer.drag([(top + 50, right - 20), (top + 50, left + (right - left) / 4)])
    shown = layers["overlay"].data[..., 0]
    assert np.array_equal(shown[:, :45], comparison.moving[:, :45])
    assert np.array_equal(shown[:, 55:], comparison.fixed[:, 55:])
    options.view.value = "checkerboard"
    unlike = comparison.moving != comparison.fixed
    assert 0.4 < (layers["overlay"].data[..., 0] == comparison.moving)[unlike].mean() < 0.6
    options.view.value = "flicker"
    for picture in (comparison.fixed, comparison.moving):
        wait_until(lambda p=picture: np.array_equal(layers["overlay"].data[..., 0], p))
    reviewer.press(options.errors)
    reviewer.press(options.grid)
    assert layers["expected error"].visible and layers["deformation grid"].visible

    reviewer.go_to("Review")
    reviewer.press(dock.review.more.toggle)
    dock.review.threshold.setValue(100)
    reviewer.press(dock.review.reject_below)
    assert not layers["overlay"].data.any() and "two-photon warped" not in layers
    reviewer.go_to("Judge")
    assert dock.judge.verdict.text().startswith("There is no warp")
    assert not layers["expected error"].visible
    reviewer.go_to("Export")
    assert not dock.export.files["warped"].isEnabled()

    # Other landmarks, and an export before the preview has had time to follow them.
    other = truthful(count=9)
    other.matches.fixed[:] += 20
    export(other, "bigwarp", tmp_path / "other.csv")
    reviewer.key("Ctrl+Z")
    answer(tmp_path / "other.csv", tmp_path / "warped.tif")
    reviewer.press(dock.export.landmarks, settle=False)
    wait_until(lambda: len(reviewer.state.matches) == 9)
    reviewer.press(dock.export.files["warped"])
    np.testing.assert_allclose(tifffile.imread(tmp_path / "warped.tif"), other.warp(), atol=0.5)

    reviewer.go_to("Review")
    assert len(layers["in vivo matches"].data) == layers["links"].nshapes == 9
    reviewer.go_to("Export")

    (tmp_path / "points.csv").write_text("id,x,y\na,30,100\n")
    answer(tmp_path / "points.csv", tmp_path / "mapped.csv", tmp_path / "warped.tif")
    reviewer.press(dock.export.warp_file)
    x, y = map(float, (tmp_path / "mapped.csv").read_text().split(",")[-2:])
    assert (y, x) == pytest.approx(other.map_points([100, 30]), abs=0.01)
    reviewer.press(dock.export.landmarks)
    assert "warped.tif" in reviewer.message and len(reviewer.state.matches) == 9
    (tmp_path / "result" / "matched-fixed.ome.tif").unlink()
    reviewer.drop(tmp_path / "result" / "registration.json", dock)
    assert "lacks its picture" in reviewer.message and len(reviewer.state.matches) == 9
