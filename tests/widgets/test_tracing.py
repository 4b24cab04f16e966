"""Arbors in the dock: from a matched cell, from a point, and from files."""

import numpy as np
import pytest
import tifffile

from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model import InputError
from napari_neuroreg.tracing.autosave import UNSAVED_ARBORS
from napari_neuroreg.tracing.editing import nearest_rows
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons
from napari_neuroreg.tracing.swc import read_swc, write_swc
from napari_neuroreg.widgets.dock import TraceDock
from napari_neuroreg.workflows.review.autosave import find_recoverable

from ..tracing.traced_scene import IDS, TRUTH, neurons, registered, share_on
from .person import wait_until


def states(page):
    return {entry.start.id: entry.state for entry in page.tracings.entries}


def test_from_a_matched_cell_to_its_arbor_and_its_file(person, answer, tmp_path):
    dock, state, layers = person.dock, person.state, person.viewer.layers
    truth = neurons().arbors[0]
    registered(tmp_path).save(tmp_path / "result")
    person.drop(tmp_path / "result", dock)
    person.go_to("Cells")
    cells = state.registration.moving.cells.centres
    person.click(person.on_canvas("moving", cells[0]))
    person.key("Shift+T")
    tracer = person.viewer.window.dock_widgets["Trace (NeuroReg)"]
    page = tracer.content
    arbor = page.current.arbor
    assert page.active and share_on(arbor, truth) > 0.8 and share_on(truth, arbor) > 0.8
    assert person.viewer.dims.ndisplay == 3 and page.picture.isVisible()
    assert all(layers[name].visible for name in ("volume", "imaged plane", "arbors in 3D"))
    np.testing.assert_allclose(layers["arbors in 3D"].data[:, 0], arbor.segments[:, 0], atol=1e-3)

    def miss_in_vivo():
        """How far the arbor is drawn, over the two-photon image, from where it truly lies."""
        drawn = layers["arbors"].data[: len(arbor) - 1, 0]
        true = dock.scene.picture.to_world("moving", TRUTH.inverse(arbor.segments[:, 0, 1:]))
        return np.linalg.norm(drawn - true, axis=1).mean()

    person.press(page.views["planes"])
    assert miss_in_vivo() < 0.5
    shifted = state.matches[np.arange(len(state.matches))]
    shifted.moving[:, 1] -= 4
    state.edit(lambda review: review.replace_matches("shift", shifted))
    person.settle()
    assert miss_in_vivo() == pytest.approx(4, abs=0.5)
    state.undo()
    person.settle()
    assert miss_in_vivo() < 0.5

    person.press(page.trace_all, settle=False)
    person.press(tracer.progress.cancel)
    assert states(page)["cell 7"] == "traced"
    person.press(page.trace_all)
    assert list(states(page).values()) == ["traced", "traced", "failed"]
    person.click(person.on_canvas("moving", cells[2]))
    assert "no neurite" in page.detail.text() and not page.files.save.isEnabled()

    person.click(person.on_canvas("moving", cells[1]))
    person.press(page.views["3D"])
    assert person.viewer.dims.ndisplay == 3 and layers["imaged plane"].visible
    person.press(page.views["planes"])

    # An arbor goes with the ex-vivo cell, and takes the name of its new partner.
    state.edit(lambda review: review.pair_cell("alone", "1"))
    person.settle()
    assert states(page) == {"cell 7": "traced", "dark": "failed", "alone": "traced"}
    answer(tmp_path / "out", tmp_path / "out")
    person.press(page.files.save_all)
    assert read_table(tmp_path / "out" / "arbors.csv").text("file") == [
        "cell 7.swc",
        "",
        "alone.swc",
    ]
    page.files.options.saved.value = "moving"
    person.press(page.files.save_all)
    saved, in_vivo = (read_swc(tmp_path / "out" / at / "cell 7.swc") for at in ("", "arbors"))
    np.testing.assert_allclose(saved.points, arbor.points, atol=1e-3)
    np.testing.assert_allclose(TRUTH(in_vivo.points[:, 1:]), arbor.points[:, 1:], atol=0.5)

    # Somebody else's tracing of the second neuron, in voxels, dropped on the canvas.
    other = neurons().arbors[1]
    write_swc(tmp_path / "theirs.SWC", other.scaled(1 / np.array(neurons().image.spacing)))
    person.go_to("Review")
    person.viewer.open(tmp_path / "theirs.SWC", plugin=None)
    person.settle()
    assert page.active and page.current.start.id == "theirs" and not layers["theirs"].visible
    page.files.options.in_voxels.value = True
    answer(tmp_path / "mapped")
    person.press(page.files.save)
    mapped = read_swc(tmp_path / "mapped.swc").points
    np.testing.assert_allclose(TRUTH(mapped[:, 1:]), other.points[:, 1:], atol=0.5)
    person.press(page.views["own"])
    kept = layers["arbors in vivo"]
    assert kept.visible and kept.data[-1, 0] == pytest.approx(mapped[0, 1:], abs=1e-2)
    person.press(page.trace)
    assert page.arbors.view == "mend" and share_on(page.current.arbor, other) > 0.99
    person.press(page.views["own"])
    layers.remove("theirs")
    person.settle()
    assert "theirs copy 1" in states(page)
    assert "theirs" not in states(page) and IDS[1] not in states(page)
    person.viewer.window.remove_dock_widget(dock)
    assert page.active and state.review is not None
    person.viewer.window.remove_dock_widget(tracer)
    assert kept in layers and "arbors in 3D" not in layers


def test_from_a_point_in_a_plain_volume(person, answer, tmp_path):
    viewer, truth = person.viewer, neurons().arbors[1]
    image = neurons().image
    viewer.add_image(image.data, name="block", scale=image.spacing, translate=(0, 500, 0))
    page = person.open("Trace").content
    viewer.dims.set_point(0, 12.0)
    person.click((48, 4))
    person.key("Shift+T")
    assert "no neurite or soma at pixel 8,60,5" in person.message and viewer.dims.ndisplay == 2

    person.click(truth.points[0, 1:])
    answer(tmp_path)
    person.press(page.model.other)
    person.key("Shift+T")
    assert str(tmp_path) in person.message and list(states(page).values()) == ["not yet"]
    page.model.box.value = None
    person.key("Shift+T")
    arbor = page.current.arbor
    assert viewer.dims.ndisplay == 3 and share_on(arbor, truth) > 0.8

    person.reopen()
    assert "1 unsaved arbor" in person.dock.recovery.text.text()
    person.press(person.dock.recovery.recover)
    page = person.dock.session.page
    person.click_row(page.table, 0)
    np.testing.assert_array_equal(page.current.arbor.points, arbor.points)

    person.press(page.views["own"])
    kept = viewer.layers["arbors ex vivo"]
    assert kept.data_to_world(kept.data[0, 0]) == pytest.approx(arbor.points[0] + (0, 500, 0))
    answer(tmp_path / "cell.swc")
    person.press(page.files.save)
    assert read_swc(tmp_path / "cell.swc").length_um == pytest.approx(arbor.length_um, abs=0.1)
    wait_until(lambda: not find_recoverable([UNSAVED_ARBORS]))

    # A folder of tracings is one layer, and a faulty file is named.
    write_swc(tmp_path / "truth.swc", truth)
    person.drop(tmp_path, person.dock)
    assert len(viewer.layers[tmp_path.name].data) == len(arbor) + len(truth) - 2
    (tmp_path / "cut.swc").write_text("1 1 0 0 0 1 -1\n2 3 0 0")
    answer([tmp_path / "cut.swc"])
    person.press(page.files.open)
    assert "cut.swc, line 2" in person.message
    with pytest.raises(InputError, match=r"cut\.swc, line 2"):
        viewer.open(tmp_path / "cut.swc", plugin="napari-neuroreg")


def test_a_neighbours_branch_is_given_back_in_four_actions(person):
    simulated = simulate_neurons(15, 2, (16, 128, 128), (1.5, 0.8, 0.8), snr=(12, 20))
    image, (other, own) = simulated.image, simulated.arbors
    person.viewer.add_image(image.data, name="block", scale=image.spacing)
    page = person.open("Trace").content
    person.viewer.dims.set_point(0, own.points[0, 0])
    person.click(own.points[0, 1:])
    person.key("Shift+T")
    traced = page.current.arbor
    wrong = traced.points[nearest_rows(own.resampled(1), traced.points)[0] > 3]
    assert share_on(traced, own) < 0.9

    person.key("N")
    person.click(wrong[len(wrong) // 2, 1:])
    person.key("V")
    person.click(other.points[0, 1:])
    mended, neighbour = (entry.arbor for entry in page.tracings.entries)
    assert share_on(mended, own) > 0.98 and share_on(own, mended) > share_on(own, traced) - 0.02
    assert nearest_rows(neighbour, wrong)[0].max() < 3 and share_on(neighbour, other) > 0.95
    assert len(neighbour.roots) == 1 and traced.doubtful and not mended.doubtful

    person.key("Ctrl+Z")
    assert page.current.arbor is traced
    person.key("N")
    person.press(page.views["3D"])
    assert len(person.viewer.layers["arbors in 3D"].data) < len(traced) + len(neighbour) - 50
    person.key("K")
    assert len(traced.doubtful) - 1 in [len(e.arbor.doubtful) for e in page.tracings.entries]


def test_mended_arbors_are_saved_with_the_result_and_come_back(person, tmp_path):
    truth, state = neurons().arbors[0], person.state
    registered(tmp_path).save(tmp_path / "result")
    person.drop(tmp_path / "result", person.dock)
    page = person.open("Trace").content
    page.trace_cell(IDS[0])
    person.settle()
    whole, tip = page.current.arbor, truth.points[2]
    on_twig = (tip + truth.points[1])[1:] / 2
    person.press(page.views["mend"])
    person.click(on_twig)
    person.key("U")
    assert states(page)["piece 1"] == states(page)[IDS[0]] == "mended"
    assert page.current.arbor.length_um < whole.length_um - 20
    person.key("J")
    person.click(on_twig)
    assert "piece 1" not in states(page) and share_on(whole, page.current.arbor) > 0.99
    person.click(on_twig)
    person.key("D")
    person.key("E")
    person.click((45, 10))
    assert "no neurite at that place" in person.message
    person.click(on_twig)
    mended = page.current.arbor
    assert share_on(mended, truth) > 0.95 and 5 < whole.length_um - mended.length_um < 20
    person.press(page.files.keep)
    wait_until(lambda: not find_recoverable([UNSAVED_ARBORS]))

    # Without the Trace dock, the arbors still follow the result to another folder.
    person.reopen()
    person.drop(tmp_path / "result", person.dock)
    person.state.save(tmp_path / "copy")
    person.settle()
    page = person.open("Trace").content
    assert person.state is not state and not page.files.keep.isEnabled()
    (entry,) = [entry for entry in page.tracings.entries if entry.arbor]
    assert (entry.start.id, entry.state) == (IDS[0], "mended")
    np.testing.assert_array_equal(entry.arbor.points, mended.points)


def test_an_image_dropped_on_the_dock_is_the_volume_to_trace_in(person, tmp_path):
    tifffile.imwrite(tmp_path / "block.tif", np.arange(5 * 32 * 32.0).reshape(5, 32, 32))
    person.drop(tmp_path / "block.tif", person.dock)
    assert "each image on its box" in person.dock.message.label.text()
    tracer = TraceDock.open_in(person.viewer)
    person.drop(tmp_path / "block.tif", tracer)
    wait_until(lambda: tracer.content.volume.recording is not None)
    assert tracer.content.volume.recording.data.shape[2:] == (5, 32, 32)
