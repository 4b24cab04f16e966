"""Which cell is which, in the dock."""

import csv

import numpy as np
import pytest
import tifffile
from napari.layers import Image, Labels, Points, Shapes
from skimage.draw import disk

from napari_neuroreg.widgets.sources.inputs import cell_layer_input, layer_input
from napari_neuroreg.workflows.review.autosave import find_recoverable, recover

from ..workflows.review.scenes import small_pair
from .person import RIGHT, wait_until


def label_image(centres_um, grid, first):
    labels = np.zeros(grid.shape, np.uint16)
    for value, centre in enumerate(grid.to_pixels(centres_um), first):
        labels[disk(centre, 4.5 / grid.spacing[0], shape=grid.shape)] = value
    return labels


def write_suite2p(folder, scene):
    folder.mkdir()
    grid, count = scene.moving.grid, len(scene.moving_cells)
    discs = [disk(centre, 4, shape=grid.shape) for centre in grid.to_pixels(scene.moving_cells)]
    np.save(folder / "stat.npy", [{"ypix": y, "xpix": x, "lam": np.ones(len(y))} for y, x in discs])
    np.save(folder / "ops.npy", {"meanImg": scene.moving.data, "Ly": 200, "Lx": 200, "fs": 30.0})
    np.save(folder / "F.npy", np.add.outer(np.arange(count), np.sin(np.arange(500) / 9)))


def test_cells_are_confirmed_reassigned_marked_absent_and_exported(person, answer, tmp_path):
    dock, scene, viewer = person.dock, small_pair(), person.viewer
    (moving, fixed), page = dock.load.sides.values(), dock.cells
    write_suite2p(tmp_path / "plane0", scene)
    person.drop(tmp_path / "plane0", moving)
    assert moving.about.text().startswith(f"{len(scene.moving_cells)} cells")
    # One side alone is shown, with its cells on its image.
    assert viewer.layers["in vivo"].visible and viewer.layers["in vivo"].data.shape == (200, 200)
    assert len(viewer.layers["in vivo marks"].data) == 24 * len(scene.moving_cells)
    moving.fields.pixel.value = 1.2
    viewer.add_image(scene.fixed.data, name="slice", scale=(0.8, 0.8))
    labels = label_image(scene.fixed_cells, scene.fixed.grid, 1000)
    viewer.add_labels(labels, name="somata", scale=(0.8, 0.8))
    fixed.cells.list.setCurrentText("somata")
    person.press(dock.load.register)
    person.go_to("Cells")
    unsure = np.flatnonzero(page.identities.verdict == "unsure")
    assert page.current == min(unsure, key=page.identities.probability.__getitem__, default=None)

    middle = np.abs(scene.moving_cells[scene.pairs[:, 0]] - 120).max(axis=1).argsort()
    (a, partner_a), (b, partner_b), (c, _) = scene.pairs[middle[:3]].tolist()
    person.click(person.on_canvas("fixed", scene.fixed_cells[partner_a]))
    assert page.detail.text().startswith(f"Cell {a} is ex-vivo cell {1000 + partner_a}")
    assert page.trace.isVisible() and page.trace.values.mean() == pytest.approx(a, abs=0.1)
    colours = viewer.layers["in vivo marks"].edge_color.copy()
    person.key("K")
    assert 0 < (viewer.layers["in vivo marks"].edge_color != colours).any(axis=1).mean() < 0.05
    person.key("W")
    person.click(person.on_canvas("fixed", scene.fixed_cells[partner_b]))
    assert page.identities.fixed_ids[b] != page.identities.fixed_ids[a] == str(1000 + partner_b)
    person.click(person.on_canvas("moving", scene.moving_cells[c]))
    person.key("J")
    person.key("H")
    person.key("Ctrl+Z")
    decisions = {str(a): str(1000 + partner_b), str(c): None}
    assert person.state.registration.cell_decisions == decisions
    assert not person.state.matches.decided.any()
    wait_until(lambda: [found.decisions for found in find_recoverable()] == [2])
    assert recover(find_recoverable()[0].folder).cell_decisions == decisions

    # The partner of the fourth is deleted and drawn again; the fifth is moved off its own.
    (d, partner_d), (e, _) = scene.pairs[middle[3:5]].tolist()
    person.key("Shift+C")
    person.click(spot := person.on_canvas("fixed", scene.fixed_cells[partner_d]), RIGHT)
    assert page.identities.fixed_ids[d] != str(1000 + partner_d)
    page.select(d)
    assert "has a partner that is not outlined" in page.detail.text() and page.add.isVisible()
    person.key("Shift+Q")
    assert page.identities.fixed_ids[d] == "added-1" and page.identities.decided[d]
    assert not page.add.isVisible()
    person.key("Ctrl+Z")
    assert not page.identities.paired[d] and "added-1" not in page.identities.fixed.ids
    person.click(spot)
    assert page.identities.fixed_ids[d] == "added-1"
    start = person.on_canvas("moving", scene.moving_cells[e])
    person.drag([start, np.add(start, (9, 0, 0))])
    moved = page.identities.moving.centres[e] - scene.moving_cells[e]
    assert moved == pytest.approx((9, 0), abs=1) and page.current == e
    person.key("Ctrl+Z")
    assert page.identities.moving.centres[e] == pytest.approx(scene.moving_cells[e], abs=0.6)
    wait_until(lambda: [found.decisions for found in find_recoverable()] == [4])
    assert recover(find_recoverable()[0].folder).cells.fixed_ids[d] == "added-1"

    person.go_to("Export")
    answer(tmp_path / "cells.csv", tmp_path / "labels.tif", tmp_path / "brightness.csv")
    for kind in ("cells", "cell-labels", "cell-brightness"):
        person.press(dock.export.files[kind])
        assert person.message.startswith("Wrote")
    rows = list(csv.DictReader((tmp_path / "cells.csv").read_text().splitlines()))
    assert (rows[a]["fixed_id"], rows[c]["state"]) == (str(1000 + partner_b), "absent")
    renumbered = tifffile.imread(tmp_path / "labels.tif")
    assert len(np.unique(renumbered)) == page.identities.paired.sum() + 1
    answer(tmp_path / "table.csv", tmp_path / "cells.h5ad", tmp_path / "cells.nwb")
    for kind, message in (("table", "Wrote"), ("anndata", "Wrote"), ("nwb", "not from one")):
        person.press(dock.export.files[kind])
        assert message in person.message
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert float(rows[a]["fixed:channel 0:mean_au"]) > 0 and not rows[c]["fixed:channel 0:mean_au"]


def test_points_shapes_and_labels_give_cells_in_the_pixels_of_the_image():
    pixels = np.array([(10.0, 80.0), (40.0, 20.0), (50.0, 60.0)])
    image = Image(np.zeros((64, 96)), scale=(2, 2), translate=(100, -30), rotate=20)
    world = np.array(list(map(image.data_to_world, pixels)))
    ids = {"ID": ["x", "y", "z"]}
    box = 6 * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    source = layer_input("moving", image)
    for layer, names in (
        (Points(world / 4, scale=(4, 4), features=ids), ("x", "y", "z")),
        (Points(np.insert(world, 0, 7, axis=1)), ("0", "1", "2")),
        (Shapes([point + box for point in world], shape_type="ellipse"), ("0", "1", "2")),
    ):
        cells = cell_layer_input(layer, source, 2).data.cells
        assert cells.ids == names and cells.centres == pytest.approx(pixels, abs=0.05)
    assert cells.radii == pytest.approx(3, rel=0.03)
    labels = np.zeros((64, 96), int)
    labels[9:12, 79:82], labels[39:42, 19:22] = 5, 8
    cells = cell_layer_input(Labels(labels), source, 2).data.cells
    assert cells.ids == ("5", "8") and cells.centres == pytest.approx(pixels[:2])
