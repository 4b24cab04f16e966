"""Deciding on matches, with the mouse and the keys, and judging the warp."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from napari.utils.key_bindings import coerce_keybinding
from napari.utils.shortcuts import default_shortcuts
from qtpy.QtCore import QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QPushButton
from skimage.draw import disk

from napari_neuroreg.result.files.exports import export
from napari_neuroreg.widgets.controls.colours import state_colours
from napari_neuroreg.widgets.scene import warped_layers
from napari_neuroreg.workflows.review.alignment import snap_to_peak
from napari_neuroreg.workflows.review.review import confidence

from ..workflows.review.scenes import error_um, small_pair, truthful
from .conftest import WRONG
from .person import LEFT, RIGHT, wait_until


def ids_in(person, state):
    return person.state.matches.ids[person.state.matches.state == state].tolist()


def test_the_queue_leads_to_the_wrong_matches_and_each_decision_can_be_undone(reviewer):
    dock, layers = reviewer.dock, reviewer.viewer.layers
    page, before = dock.review, layers["ex vivo"].data
    assert page.progress.text() == "3 matches to check." and len(layers) <= 8
    reviewer.key("N")
    reviewer.key("Shift+N")
    for left in ("2 matches to check.", "1 match to check.", "✓ The review is complete."):
        reviewer.key("J")
        assert page.progress.text() == left
    assert ids_in(reviewer, "rejected") == WRONG and not reviewer.state.selection
    assert error_um(reviewer.state.registration, small_pair()) < 0.5
    assert not np.array_equal(layers["ex vivo"].data, before, equal_nan=True)
    expected = state_colours(reviewer.state.matches.state)[dock.scene.matches.shown["fixed"]]
    np.testing.assert_allclose(layers["ex vivo matches"].border_color, expected, atol=1e-6)

    reviewer.key("N")
    (beyond,) = reviewer.state.selection
    reviewer.key("K", on=page.table)
    assert ids_in(reviewer, "accepted") == [beyond]
    for _ in range(4):
        reviewer.key("Ctrl+Z")
    assert not reviewer.state.matches.decided.any() and not dock.undo.isEnabled()
    np.testing.assert_array_equal(layers["ex vivo"].data, before)
    reviewer.key("Ctrl+Shift+Z")
    reviewer.press(dock.redo)
    assert len(ids_in(reviewer, "rejected")) == 2

    taken = {key for keys in default_shortcuts.values() for key in keys}
    for keyed in (dock.content, *dock.pages.values()):
        for key, button in keyed.keys.items():
            assert coerce_keybinding(key) not in taken and "Key: " in button.toolTip()
    assert all(button.toolTip() for button in dock.findChildren(QPushButton))


def test_two_views_show_the_same_tissue_and_every_channel(person, tmp_path):
    scene, viewer, layers = small_pair(), person.viewer, person.viewer.layers
    spot = np.zeros(scene.fixed.data.shape, np.float32)
    spot[disk(scene.truth((70, 150)) / 0.8, 5)] = 100
    data = np.stack([scene.fixed.data, spot, 2 * spot, 3 * spot])
    names = {"axes": "CYX", "Channel": {"Name": ["GCaMP", "DAPI", "Pvalb", "Sst"]}}
    tifffile.imwrite(tmp_path / "slice.ome.tif", data, metadata=names)
    result = truthful(count=400)
    fixed = replace(result.fixed, path=tmp_path / "slice.ome.tif", channel=0)
    pruned = result.matches.with_state([0, 1], "pruned")
    replace(result, fixed=fixed, matches=pruned).save(tmp_path / "result")
    person.drop(tmp_path / "result", person.dock)

    def view_of(name):
        return viewer.canvas.grid.position(layers.index(name), layers)[1]

    assert viewer.canvas.size[1] > 0.7 * person.window.width()
    assert {view_of(layer.name) for layer in layers if layer.visible and "in v" in layer.name} == {
        0
    }
    assert {view_of(f"ex vivo: {name}") for name in names["Channel"]["Name"]} == {1}
    dapi = layers["ex vivo: DAPI"]
    assert dapi.data_to_world(np.argwhere(dapi.data > 50).mean(0)) == pytest.approx(
        (70, 150), abs=1
    )

    assert 20 < len(layers["in vivo matches"].data) < 100
    person.drag([(120, 120, 1), (140, 110, 1), (170, 90, 1)])
    person.look()
    assert viewer.scene.camera.center[-2:] != pytest.approx((120, 120), abs=15)
    viewer.scene.camera.zoom = 6
    person.settle()
    assert len(layers["in vivo matches"].data) == len(person.dock.review.table.shown_ids) == 398

    # The user's own contrast and choice of channels last, and no layer can be dragged away.
    dapi.contrast_limits, layers["ex vivo: Sst"].visible, dapi.mode = (5, 60), False, "transform"
    close_up = person.dock.view.close_up
    person.state.select([np.linalg.norm(pruned.moving - (70, 150), axis=1).argmin()])
    person.settle()
    titles = [crop.title for crop in close_up.crops]
    assert titles == ["in vivo", "ex vivo", "both", "GCaMP", "DAPI", "Pvalb", "Sst"]
    layers["ex vivo: Pvalb"].contrast_limits = 0, 800
    assert close_up.crops[5].pixels.max() == 64 and close_up.crops[4].pixels.max() == 255
    person.key("Shift+O")
    assert not viewer.canvas.grid.enabled and layers["in vivo"].colormap.name == "green"
    person.key("Shift+O")
    assert dapi.visible and dapi.contrast_limits == [5, 60] and dapi.mode == "pan_zoom"
    assert view_of("ex vivo: Pvalb") == 1 and not layers["ex vivo: Sst"].visible
    viewer.window.remove_dock_widget(person.dock)
    assert [layer.name for layer in layers] == ["two-photon warped"]


def test_canvas_table_lasso_and_slider_select_the_same_matches(reviewer):
    page, state, at = reviewer.dock.review, reviewer.state, reviewer.at_match
    close_up = reviewer.dock.view.close_up
    before = close_up.crops[0].pixels
    row = int(np.flatnonzero(reviewer.dock.scene.matches.shown["fixed"])[20])
    reviewer.click(at("fixed", row))
    assert state.selection == (row,) and not np.array_equal(close_up.crops[0].pixels, before)
    assert page.table.shown_ids[page.table.currentIndex().row()] == row

    header = page.table.horizontalHeader()
    QTest.mouseClick(header.viewport(), LEFT, pos=QPoint(header.sectionPosition(3) + 15, 8))
    reviewer.click_row(page.table, 0)
    assert state.selection == (confidence(state.matches).argmin(),)
    marks = reviewer.viewer.layers["in vivo marks"].data[-24:, 0]
    assert marks.mean(axis=0) == pytest.approx(state.matches.moving[state.current_row], abs=0.01)

    reviewer.viewer.scene.camera.center = tuple(state.matches.moving[31])
    reviewer.click(at("moving", 31), RIGHT)
    assert ids_in(reviewer, "rejected") == [31]
    reviewer.click(at("moving", 32), modifiers=Qt.KeyboardModifier.ShiftModifier)
    reviewer.key("H")
    assert state.selection == (31, 32) and ids_in(reviewer, "accepted") == [31]
    QTest.mouseClick(header.viewport(), LEFT, pos=QPoint(header.sectionPosition(2) + 15, 8))
    reviewer.key("K")
    assert page.table.shown_ids[:2].tolist() == [31, 32]

    reviewer.key("G")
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

    reviewer.press(reviewer.dock.view.layouts["overview"])
    page.options.lines.value, page.options.colour.value = "all", "score"
    wait_until(lambda: reviewer.viewer.layers["links"].nshapes == 80)
    lines = np.array(reviewer.viewer.layers["links"].data)
    assert np.sort(lines[:, 1], axis=0) == pytest.approx(
        np.sort(reviewer.dock.scene.matches.ends["fixed"], axis=0), abs=0.01
    )


def test_pairs_are_dragged_and_added_in_unwarped_coordinates(reviewer):
    page, state, scene, truth = (
        reviewer.dock.review,
        reviewer.state,
        reviewer.dock.scene,
        small_pair().truth,
    )
    reviewer.click(start := reviewer.at_match("fixed", 49))
    right = truth(state.matches.moving[49])
    target = reviewer.on_canvas("fixed", right)
    reviewer.drag([start, (start + target) / 2, target])
    assert state.matches.fixed[49] == pytest.approx(right, abs=1.2) and state.matches.manual[49]

    # The first click on the ex-vivo view, which is warped.
    reviewer.key("W")
    point = np.array([150.0, 90.0])
    reviewer.click(reviewer.on_canvas("fixed", truth(point)))
    reviewer.key("K")
    assert state.matches.moving[-1] == pytest.approx(point, abs=2)
    assert state.matches.fixed[-1] == pytest.approx(truth(state.matches.moving[-1]), abs=1)

    reviewer.press(reviewer.dock.view.layouts["overview"])
    page.options.snap.value, page.options.turned.value = True, False
    reviewer.settle()
    peaks = [
        snap_to_peak(scene.picture.images[r], p)
        for r, p in (("fixed", (99, 99)), ("moving", (99, 99)))
    ]
    reviewer.click(reviewer.on_canvas("fixed", peaks[0] + 1))
    reviewer.click(reviewer.on_canvas("moving", peaks[1] + 1))
    assert state.matches.fixed[-1] == pytest.approx(peaks[0], abs=0.4)
    assert state.matches.moving[-1] == pytest.approx(peaks[1], abs=0.4)
    assert ids_in(reviewer, "accepted") == [49, 80, 81]


def test_the_views_of_the_warp_and_their_end_with_the_last_match(
    reviewer, answer, tmp_path, monkeypatch
):
    dock, layers, options = reviewer.dock, reviewer.viewer.layers, reviewer.dock.judge.options
    reviewer.go_to("Judge")
    own, other = layers["in vivo"], layers["ex vivo"]
    assert (own.colormap.name, other.colormap.name, other.blending) == (
        "green",
        "magenta",
        "additive",
    )
    assert dock.judge.figures.text().startswith(reviewer.state.fitted.quality.verdict)
    assert dock.judge.histogram.values.sum() == 80
    options.view.value = "swipe"
    reviewer.drag([(50, 200), (50, 60)])

    def shown(point):
        return [bool(np.isfinite(layer.get_value(point, world=True))) for layer in (own, other)]

    assert shown((100, 55)) == [True, False] and shown((100, 65)) == [False, True]
    options.view.value = "checkerboard"
    assert 0.4 < np.isfinite(own.data).mean() < 0.6 and sum(shown((100, 100))) == 1
    options.view.value = "flicker"
    for turn in ([False, True], [True, False]):
        wait_until(lambda turn=turn: shown((100, 100)) == turn)
    options.view.value, options.frame.value = "overlay", "fixed"
    reviewer.press(options.errors)
    reviewer.press(options.grid)
    assert layers["expected error"].visible and len(layers["ex vivo marks"].data) > 500
    assert np.isfinite(own.get_value(small_pair().truth((20, 20)), world=True))

    reviewer.go_to("Review")
    reviewer.press(dock.review.more.toggle)
    dock.review.threshold.setValue(100)
    reviewer.press(dock.review.reject_below)
    assert dock.review.progress.text() == "There is no warp." and "two-photon warped" not in layers
    reviewer.go_to("Judge")
    assert dock.judge.verdict.text().startswith("There is no warp")
    assert "expected error" not in layers
    reviewer.go_to("Export")
    assert not dock.export.files["warped"].isEnabled()

    # Other landmarks, and an export before the preview has had time to follow them.
    other = truthful(count=9)
    other.matches.fixed[:] += 20
    export(other, "bigwarp", tmp_path / "other.csv")
    reviewer.key("Ctrl+Z")
    monkeypatch.setattr(warped_layers, "_PAUSE_MS", 1200)
    answer(tmp_path / "other.csv", tmp_path / "warped.tif")
    dock.load.bigwarp.replacing.trigger()
    wait_until(lambda: len(reviewer.state.matches) == 9)
    reviewer.press(dock.export.files["warped"])
    np.testing.assert_allclose(tifffile.imread(tmp_path / "warped.tif"), other.warp(), atol=0.5)

    reviewer.go_to("Review")
    assert len(layers["in vivo matches"].data) == 9
    reviewer.go_to("Export")

    (tmp_path / "points.csv").write_text("id,x,y\na,30,100\n")
    answer(tmp_path / "points.csv", tmp_path / "mapped.csv", tmp_path / "warped.tif")
    reviewer.press(dock.export.warp_file)
    x, y = map(float, (tmp_path / "mapped.csv").read_text().split(",")[-2:])
    assert (y, x) == pytest.approx(other.map_points([100, 30]), abs=0.01)
    dock.load.bigwarp.replacing.trigger()
    reviewer.settle()
    assert "warped.tif" in reviewer.message and len(reviewer.state.matches) == 9
    (tmp_path / "result" / "matched-fixed.ome.tif").unlink()
    reviewer.drop(tmp_path / "result" / "registration.json", dock)
    assert "lacks its picture" in reviewer.message and len(reviewer.state.matches) == 9
