"""Two volumes, in the dock."""

import numpy as np
import pytest
from qtpy.QtWidgets import QLineEdit

from napari_neuroreg import Registration


def test_from_two_layers_to_orthogonal_crops_and_a_saved_result(
    person, answer, stack_scene, tmp_path
):
    dock, state, layers = person.dock, person.state, person.viewer.layers
    dock.match.expert.method.value = "auto"
    for image in (stack_scene.moving, stack_scene.fixed):
        person.viewer.add_image(image.data, name=image.name, scale=image.spacing)
    person.settle()
    moving = dock.load.sides["moving"]
    moving.fields.movie.value, moving.fields.whole.value = False, True
    person.settle()
    person.press(dock.load.register)
    assert state.registration.method == "rotation-set", person.message
    assert state.registration.moving.grid == stack_scene.moving.grid

    person.go_to("Review")
    person.key("N")
    row, crops, depths = state.current_row, dock.view.close_up, dock.view.sliders
    assert depths.moving.value == round(state.matches.moving[row, 0])
    assert 0 < len(layers["in vivo matches"].data) < len(state.matches)
    # A match far from the rim shows the same cells from all three sides.
    middle = stack_scene.moving.grid.bounds.mean(axis=0)
    row = np.linalg.norm(state.matches.moving - middle, axis=1).argmin()
    state.select([state.matches.ids[row]])
    person.settle()
    pictures = {crop.title: crop.pixels[20:-20, 20:-20].ravel() for crop in crops.crops}
    for view in ("", " xz", " yz"):
        assert np.corrcoef(pictures[f"in vivo{view}"], pictures[f"ex vivo{view}"])[0, 1] > 0.25
    # The key works while a field for a number has the focus.
    (field := depths.moving.native.findChild(QLineEdit)).setFocus()
    person.key("J", on=field)
    assert state.matches.state[row] == "rejected"

    depths.moving.value = 55
    person.settle()
    assert dock.scene.picture.planes.depth.moving_um == pytest.approx(55)
    person.key("G")
    person.key("W")
    person.click(person.on_canvas("moving", (70, 80)))
    person.key("K")
    own, other = state.matches.moving[-1], state.matches.fixed[-1]
    assert state.matches.manual[-1] and own == pytest.approx((55, 70, 80), abs=1)
    assert other == pytest.approx(stack_scene.truth.carry(own), abs=2)

    person.go_to("Judge")
    before, depths.moving.value = layers["in vivo"].data, 30
    person.settle()
    assert not np.array_equal(layers["in vivo"].data, before, equal_nan=True)
    person.press(dock.view.volume.block)
    assert "imaged stack" in layers
    person.key("Shift+U")
    person.go_to("Review")
    person.key("Shift+U")
    person.key("G")
    edges = layers["imaged stack"].data
    centre = (edges[:, 0] + edges[:, 1] / 2).mean(axis=0)
    assert centre == pytest.approx(stack_scene.truth.carry(middle), abs=6)
    person.go_to("Cells")
    assert "imaged stack" not in layers and person.viewer.dims.ndisplay == 2
    person.click_row(dock.cells.table, 0)
    cell = dock.cells.current
    assert depths.moving.value == round(state.registration.moving.cells.centres[cell, 0])
    assert len(layers["ex vivo marks"].data) and len(crops.crops) == 9
    person.key("J")
    person.go_to("Export")
    assert layers["ex-vivo warped"].ndim == 3
    answer(tmp_path / "result")
    person.press(dock.export.save)
    saved = Registration.load(tmp_path / "result")
    assert saved.matches.decided.sum() == 2 and saved.cell_decisions == {str(cell): None}
    person.drop(tmp_path / "result", dock)
    person.key("N")
    assert len(crops.crops) == 9 and state.folder == tmp_path / "result"
