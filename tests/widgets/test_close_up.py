"""The enlarged pictures under the canvas, the choices for a cell, and the review in depth."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import QCoreApplication, QEvent, QPoint, Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractSlider, QDockWidget

from napari_neuroreg import Registration
from napari_neuroreg.model import Cells
from napari_neuroreg.result.core.result import SIZES_WANTED

from ..workflows.review.scenes import small_pair, truthful, with_wrong
from .person import LEFT


def opened(person, registration, title):
    person.state.open(registration)
    person.settle()
    person.go_to(title)
    return person.dock.view.close_up


def middles(crop):
    """The middle of a crop's marks of each colour, in µm down and across."""
    colours = {line.colour for line in crop.lines}
    marks = ([line.points for line in crop.lines if line.colour == c] for c in sorted(colours))
    return [(np.vstack(points).min(0) + np.vstack(points).max(0)) / 2 for points in marks]


def test_a_wrong_match_is_shown_large_at_its_true_offset_with_the_users_contrast(person, qtlog):
    viewer, dock, width = person.viewer, person.dock, person.dock.width()
    result = with_wrong(truthful(), [49], miss_um=23)
    close_up = opened(person, replace(result, notes=(f"All {SIZES_WANTED}",)), "Review")
    assert not viewer.canvas.overlays.scale_bar.visible
    person.state.select([49])
    person.settle()
    assert min(min(box.width(), box.height()) for box in close_up.boxes()) > 250
    own, _, both = close_up.crops
    assert float(both.note.removesuffix(" µm apart")) == pytest.approx(23, abs=1)
    scale = person.state.fitted.quality.trust.scale
    assert np.linalg.norm(np.subtract(*middles(both))) * scale == pytest.approx(23, abs=2)

    layer = viewer.layers["in vivo"]
    low, high = layer.contrast_limits
    layer.contrast_limits, layer.gamma = (limits := [low, (low + high) / 2]), 0.8
    assert close_up.crops[0].pixels.mean() > 1.5 * own.pixels.mean()
    for title in ("Judge", "Export", "Load", "Judge", "Review"):
        person.go_to(title)
        assert close_up.isVisible() == (title == "Review") and dock.width() == width
    assert (layer.contrast_limits, layer.gamma) == (limits, 0.8)
    assert not [record.message for record in qtlog.records if "invalid" in record.message]

    # As napari quits, its own panels may go before the dock does.
    for panel in person.window.findChildren(QDockWidget):
        if panel.windowTitle() == "layer list":
            assert panel.isHidden()
            # napari still needs the list itself, to close the viewer.
            panel.widget().setParent(person.window)
            panel.deleteLater()
            QCoreApplication.sendPostedEvents(panel, QEvent.Type.DeferredDelete)
    viewer.window.remove_dock_widget(dock)
    assert not close_up.isVisible()


def test_the_buttons_say_what_they_record_and_cells_are_found_and_filtered(person):
    scene, result, page = small_pair(), truthful(), person.dock.cells
    middle = np.abs(scene.moving_cells[scene.pairs[:, 0]] - 120).max(axis=1).argmin()
    cell, partner = scene.pairs[middle].tolist()
    # Two ex-vivo cells are as likely as each other, so that neither is named as the partner.
    place = result.transform(scene.moving_cells[cell])
    fixed = np.vstack([scene.fixed_cells, np.add(place, (0, 1))])
    fixed[partner] = place - (0, 1)
    names = [f"kj-{row}" for row in range(len(scene.moving_cells))]
    sides = {
        "moving": replace(Cells.at(scene.moving_cells, 5.0), ids=tuple(names)),
        "fixed": Cells.at(fixed, 5.0),
    }
    sides = {role: replace(getattr(result, role), cells=cells) for role, cells in sides.items()}
    close_up = opened(person, replace(result, **sides), "Cells")
    assert page.table.viewport().height() > 10 * page.table.rowHeight(0)

    QTest.mouseClick(page.search, LEFT)
    QTest.keyClicks(page.search, f"kj-{cell}")
    assert all(names[row].startswith(names[cell]) for row in page.table.shown_ids)
    assert not person.state.registration.cell_decisions
    person.key("Return", on=page.search)
    page.search.clear()
    assert page.current == cell and page.identities.verdict[cell] == "unsure"
    offered = [pressed.text().split()[2] for pressed in (page.confirm, page.runner_up)]
    assert set(offered) == {str(partner), str(len(fixed) - 1)}
    assert page.detail.text().startswith(f"Cell kj-{cell} is ex-vivo cell {offered[0]} (")
    for key, name in zip("KQ", offered, strict=True):
        page.select(cell)
        person.key(key)
        assert person.state.registration.cell_decisions == {names[cell]: name}
        person.key("Ctrl+Z")

    # Another partner is clicked in the close-up.
    other = np.linalg.norm(fixed - place, axis=1).argsort()[2]
    person.key("W")
    local = close_up.cuts.frame.to_local("fixed", fixed[other]) - close_up.cuts.cuts[1].centre
    QTest.mouseClick(close_up, LEFT, pos=close_up.to_screen(1, local[1:]).toPoint())
    person.settle()
    assert person.state.registration.cell_decisions == {names[cell]: str(other)}

    page.verdicts.setCurrentText("absent")
    absent = np.flatnonzero(page.identities.verdict == "absent")
    person.key("N")
    assert set(page.table.shown_ids) == set(absent) and page.current in absent
    page.select(next(row for row in absent if page.identities.runner_up[row] < 0))
    person.key("K")
    assert not page.confirm.isEnabled() and len(person.state.registration.cell_decisions) == 1
    marks = person.viewer.layers["in vivo marks"]
    drawn = len(marks.data)
    person.key("Shift+H")
    assert len(marks.data) == drawn - 12 * len(names)
    person.key("Shift+H")
    assert len(marks.data) == drawn


def test_a_cell_is_seen_in_3d_and_dragged_in_depth(person, block_result, tmp_path):
    state, layers, page = person.state, person.viewer.layers, person.dock.cells
    person.viewer.add_image(np.zeros((5, 8, 8)), name="a stack of the user's")
    close_up = opened(person, block_result, "Cells")
    under_canvas = person.window.centralWidget().findChildren(QAbstractSlider)
    assert under_canvas and not any(slider.isVisible() for slider in under_canvas)
    cells = page.identities
    sure = np.flatnonzero(cells.verdict == "paired")
    cell = sure[np.abs(cells.moving.centres[sure] - 120).max(axis=1).argmin()]
    person.click(person.on_canvas("moving", centre := cells.moving.centres[cell]))

    person.key("Shift+U")
    shown, lines = layers["cells nearby"].data, layers["pairs nearby"].data
    assert person.viewer.dims.ndisplay == 3 and layers["ex vivo nearby"].visible
    offered = len(person.dock.scene.focus.candidates)
    assert shown[-1 - offered] == pytest.approx(0) and len(shown) > 20
    assert np.linalg.norm(lines[-offered, 1]) == pytest.approx(cells.distance_um[cell], rel=0.25)
    person.key("Shift+U")

    before, surface = layers["ex vivo"].data, block_result.slab.surface
    handle_um = close_up.crops[3].handle_um
    start, end = (close_up.to_screen(3, (handle_um + um, 0)).toPoint() for um in (0, 12))
    QTest.mousePress(close_up, LEFT, pos=start)
    QTest.mouseMove(close_up, end + QPoint(3, 0))
    assert close_up.crops[3].note == "12 µm deeper"
    QTest.mouseRelease(close_up, LEFT, Qt.KeyboardModifier.NoModifier, end)
    person.settle()
    bent = state.registration
    assert surface.depths(bent.transform(centre)) == pytest.approx(12, abs=0.5)
    assert abs(surface.depths(bent.transform(centre + 110))) < 1
    assert page.current == cell and not np.allclose(layers["ex vivo"].data, before, equal_nan=True)
    bent.save(tmp_path / "bent")
    saved = Registration.load(tmp_path / "bent")
    assert saved.transform(centre) == pytest.approx(bent.transform(centre))
    person.key("Ctrl+Z")
    np.testing.assert_allclose(layers["ex vivo"].data, before)
    person.go_to("Export")
    assert any(slider.isVisible() for slider in under_canvas)
