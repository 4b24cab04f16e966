"""A plane in a volume, in the dock."""

import numpy as np
import pytest
import tifffile

from napari_neuroreg import Registration
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.model import Image
from napari_neuroreg.simulation import simulate_block

_SECTIONS = 30


def test_from_a_box_and_two_places_to_the_raw_sections(person, answer, tmp_path):
    dock, state, layers = person.dock, person.state, person.viewer.layers
    scene = simulate_block(
        1,
        field_um=210,
        shape=(_SECTIONS, 200, 200),
        spacing=(2.5, 1.3, 1.3),
        tilt_deg=5,
        missing=0.1,
    )
    # The tissue twice, one above the other, so that two places are plausible; and a blank margin.
    twice = np.pad(np.concatenate([scene.fixed.data] * 2), ((0, 0), (0, 0), (100, 0)))
    write_image(tmp_path / "block.ome.tif", Image(twice, scene.fixed.spacing))
    person.viewer.add_image(scene.moving.data, name="field", scale=scene.moving.spacing)
    fixed = dock.load.sides["fixed"]
    person.drop(tmp_path / "block.ome.tif", fixed)
    fixed.fields.depth.value, fixed.fields.thickness.value = 7, 5
    person.settle()
    np.testing.assert_allclose(layers["ex vivo"].data, twice[6:9].mean(axis=0), rtol=1e-5)

    person.press(dock.load.draw_box)
    person.drag([layers["ex vivo"].data_to_world(at) for at in ((-9, 102), (90, 200), (209, 302))])
    (top, bottom), (left, right) = fixed.box
    assert (top, bottom, right) == (0, 200, 300) and abs(left - 102) <= 1
    assert layers["ex vivo"].data.shape == (200, 300 - left)
    fixed.fields.search.value = "this slab only"
    assert dock.load.settings()["region"] == ((6, 9), *fixed.box)
    fixed.fields.search.value = "every depth"

    def copy_in_use():
        """Which of the two copies the field lies in; it must be right within that one."""
        miss = state.registration.transform(scene.moving_cells) - scene.truth(scene.moving_cells)
        z, y, x = np.median(miss, axis=0)
        copy = round(z / (2.5 * _SECTIONS))
        assert (z, y, x) == pytest.approx((2.5 * _SECTIONS * copy, 0, 130), abs=3)
        return copy

    person.press(dock.load.register)
    first, places = copy_in_use(), dock.match.places
    assert places.list.count() == 2 and not places.list.item(1).icon().isNull()
    places.list.setCurrentRow(1)
    person.press(places.use)
    assert copy_in_use() == 1 - first and "in use" in places.list.item(1).text()

    person.go_to("Export")
    answer(tmp_path / "result", tmp_path / "seen.ome.tif")
    person.press(dock.export.save)
    person.press(dock.export.files["warped"])
    seen = tifffile.imread(tmp_path / "seen.ome.tif")
    assert np.corrcoef(seen[seen > 0], scene.moving.data[seen > 0])[0, 1] > 0.2

    # Opened again, the result finds its volume by itself.
    person.drop(tmp_path / "result", dock)
    views, slab = dock.view.volume, layers["ex vivo"].data
    dock.view.sliders.offset.value = 12
    person.settle()
    assert not np.allclose(layers["ex vivo"].data, slab, equal_nan=True)
    person.key("W")
    person.click(person.on_canvas("moving", (100, 100)))
    person.key("K")
    point = state.matches.fixed[-1]
    assert state.registration.slab.surface.inverse(point)[0] == pytest.approx(12)
    assert len(dock.view.close_up.crops) == 5

    person.key("U")
    z, y, x = np.rint(point / scene.fixed.spacing).astype(int)
    assert person.viewer.dims.point[0] == pytest.approx(2.5 * z) and not layers["ex vivo"].visible
    assert (
        layers["raw sections"].get_value(np.multiply((z, y, x), scene.fixed.spacing), world=True)
        == twice[z, y, x]
    )
    person.press(views.block)
    person.key("G")
    vertices = layers["imaged plane"].data[0]
    assert person.viewer.dims.ndisplay == 3 and layers["volume"].visible
    middle = Registration.load(tmp_path / "result").transform(scene.moving.grid.bounds.mean(axis=0))
    assert vertices.mean(axis=0) == pytest.approx(middle, abs=4)
    person.press(views.block)
    assert person.viewer.dims.ndisplay == 2 and layers["ex vivo"].visible
    assert not {"volume", "imaged plane", "raw sections"} & {layer.name for layer in layers}
