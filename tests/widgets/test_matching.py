"""From layers and files to a first result."""

import itertools

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_neuroreg import Registration
from napari_neuroreg.model import State
from napari_neuroreg.widgets.sources.inputs import applied, cell_layer_input

from ..workflows.review.scenes import error_um, small_pair
from .person import wait_until


def add_pair(viewer, **fixed_placement):
    scene = small_pair()
    moving = viewer.add_image(scene.moving.data, name="<b>mouse</b>", scale=scene.moving.spacing)
    placement = fixed_placement or {"scale": scene.fixed.spacing}
    return moving, viewer.add_image(scene.fixed.data, name="slice", **placement)


def test_two_layers_become_a_warped_layer_and_a_saved_result(person, answer, tmp_path):
    viewer, dock, scene = person.viewer, person.dock, small_pair()
    # Twice 0.4 µm, turned by 30° and moved: scale, translate and affine all count.
    turn = 2 * np.array([[np.sqrt(3) / 2, -0.5], [0.5, np.sqrt(3) / 2]])
    affine = np.block([[turn, np.array([[70], [-20]])], [np.array([[0, 0, 1]])]])
    moving, fixed = add_pair(viewer, scale=(0.4, 0.4), translate=(300, 50), affine=affine)
    moving.translate = (-40, 900)
    person.settle()
    assert dock.load.sides["fixed"].fields.pixel.value == pytest.approx(0.8)
    assert not dock.review.available

    person.press(dock.load.register)
    assert dock.match.outcome.text().startswith("Registered")
    assert dock.match.device.text().startswith(f"Device: {person.state.registration.device}.")
    assert error_um(person.state.registration, scene) < 1.5

    person.press(dock.match.footer)
    person.key("N")
    person.key("J")
    for title in dock.pages:
        person.go_to(title)
        page = dock.tabs.currentWidget()
        assert not (page.verticalScrollBar().isVisible() or page.horizontalScrollBar().isVisible())
    assert (person.window.width(), person.window.height()) == (1366, 740)
    assert person.viewer.canvas.size[1] > 600

    person.go_to("Export")
    warped = viewer.layers["<b>mouse</b> warped"]
    assert warped.visible and fixed.visible and not moving.visible
    smooth = ndimage.gaussian_filter(scene.moving.data, 2)
    spot = np.add(np.unravel_index(smooth[50:-50, 50:-50].argmax(), (100, 100)), 50)
    truly = fixed.data_to_world(scene.truth(spot * 1.2) / 0.8)
    shown = np.rint(warped.world_to_data(truly)).astype(int)
    assert ndimage.gaussian_filter(warped.data, 3)[*shown] == pytest.approx(smooth[*spot], rel=0.1)

    points = viewer.add_points([moving.data_to_world(spot)], name="spot", features={"id": ["a"]})
    labels = np.zeros(moving.data.shape, np.uint16)
    labels[spot[0] - 3 : spot[0] + 4, spot[1] - 3 : spot[1] + 4] = 700
    for layer in (points, viewer.add_labels(labels, name="cell")):
        dock.export.layers.setCurrentText(layer.name)
        person.press(dock.export.warp_layer)
    mapped, painted = viewer.layers["spot warped"], viewer.layers["cell warped"]
    assert mapped.data_to_world(mapped.data[0]) == pytest.approx(truly, abs=2)
    assert list(mapped.features["id"]) == ["a"] and np.unique(painted.data).tolist() == [0, 700]
    assert painted.data[*np.rint(painted.world_to_data(truly)).astype(int)] == 700

    dock.export.options.inverse.value = True
    person.settle()
    assert moving.visible and not fixed.visible and "<b>mouse</b> warped" not in viewer.layers
    assert viewer.layers["slice warped"].data.shape == moving.data.shape

    (tmp_path / "notes.txt").write_text("something of the user's")
    answer(tmp_path)
    person.press(dock.export.save)
    assert person.state.folder.parent == tmp_path
    assert (Registration.load(person.state.folder).matches.state == State.REJECTED).sum() == 1


def test_a_layer_s_shear_counts_for_its_pixels_its_cells_and_the_results(person):
    viewer, dock, scene = person.viewer, person.dock, small_pair()
    # The stored pixels are slanted, and the layer's shear puts them upright again.
    slant = np.array([[1, 0.7, -140], [0, 1, 0], [0, 0, 1]])
    stored = ndimage.affine_transform(scene.moving.data, slant, output_shape=(340, 200))
    placement = {"affine": np.diag([1.2, 1.2, 1]) @ slant}
    moving = viewer.add_image(stored, name="mouse", **placement)
    viewer.add_image(scene.fixed.data, name="slice", scale=scene.fixed.spacing)
    spot = np.array([110.0, 130.0])
    labels, (y, x) = np.zeros(stored.shape, np.uint8), np.rint(moving.world_to_data(spot))
    labels[int(y) - 3 : int(y) + 4, int(x) - 3 : int(x) + 4] = 7
    cell = viewer.add_labels(labels, name="cell", **placement)
    points = viewer.add_points([spot], name="spot")
    person.settle()
    image = dock.load.sides["moving"].source
    for layer, beside in itertools.product((cell, points), (image, None)):
        cells = cell_layer_input(layer, beside)
        centre = applied((beside or cells).to_world, cells.data.cells.centres[0])
        assert centre == pytest.approx(spot, abs=1)

    person.press(dock.load.register)
    person.press(dock.match.footer)
    person.go_to("Export")
    for layer in (points, cell):
        dock.export.layers.setCurrentText(layer.name)
        person.press(dock.export.warp_layer)
    mapped, painted, truly = (
        *(viewer.layers[f"{n} warped"] for n in ("spot", "cell")),
        scene.truth(spot),
    )
    assert mapped.data_to_world(mapped.data[0]) == pytest.approx(truly, abs=2)
    assert painted.data[*np.rint(painted.world_to_data(truly)).astype(int)] == 7
    dock.export.options.inverse.value = True
    person.settle()
    over, there = viewer.layers["slice warped"], np.rint(truly / 0.8).astype(int)
    shown = ndimage.gaussian_filter(over.data, 2)[*np.rint(over.world_to_data(spot)).astype(int)]
    assert shown == pytest.approx(ndimage.gaussian_filter(scene.fixed.data, 3)[*there], rel=0.1)


def test_layers_can_go_or_be_renamed_at_any_time_and_a_rerun_keeps_decisions(person):
    viewer, dock = person.viewer, person.dock
    viewer.layers.remove(viewer.add_image(np.eye(40), name="gone before"))
    person.press(dock.load.register)
    assert person.message == "Choose an in-vivo image under Load."
    moving, fixed = add_pair(viewer)
    moving.name = "renamed before"
    person.go_to("Load")
    person.press(dock.load.register, settle=False)
    viewer.layers.remove(fixed)
    moving.name = "renamed during"
    person.settle()
    assert error_um(person.state.registration, small_pair()) < 1.5

    person.go_to("Review")
    for key in "NJNK":
        person.key(key)
    decided = person.state.matches[person.state.matches.decided]
    viewer.layers.clear()
    person.go_to("Match")
    person.press(dock.match.register)
    matches = person.state.matches
    assert matches.ids[matches.decided].tolist() == decided.ids.tolist()
    assert matches.state[matches.decided].tolist() == decided.state.tolist()
    assert len(matches) > len(viewer.layers["in vivo matches"].data) > 10
    person.key("Ctrl+Z")
    assert person.message == "Undid: register again."


def test_cancel_then_three_pairs_by_hand(person):
    dock, scene = person.dock, small_pair()
    add_pair(person.viewer)
    person.settle()
    person.press(dock.load.register, settle=False)
    wait_until(lambda: "locate" in dock.match.steps.text())
    assert dock.match.steps.text().endswith(dock.progress.bar.format().rstrip("…"))
    person.press(dock.progress.cancel)
    assert dock.match.outcome.text() == "Cancelled." and person.state.review is None

    person.press(dock.match.by_hand)
    assert dock.page is dock.align and not dock.align.pairs.find_rest.isEnabled()
    person.press(dock.align.pairs.snap)
    for point in ((60, 60), (70, 190), (190, 110)):
        person.place_pair(point, scene.truth(point))
    assert dock.match.outcome.text() == "3 pairs placed by hand."
    person.press(dock.align.pairs.find_rest)
    matches = person.state.matches
    assert matches.manual.sum() == 3 and matches.kept[matches.manual].all() and len(matches) > 20
    assert error_um(person.state.registration, scene) < 1.5


def test_files_are_read_with_their_sizes_channels_and_frames(person, answer, tmp_path):
    dock, (moving, fixed) = person.dock, person.dock.load.sides.values()
    rng = np.random.default_rng(0)
    movie = rng.integers(0, 50, (12, 2, 40, 60), np.uint16)
    movie[9, 1, 18:23, 48:53] = 3000
    metadata = {"axes": "TCYX", "unit": "nm"}
    tifffile.imwrite(
        tmp_path / "movie.tif", movie, imagej=True, resolution=(1 / 800,) * 2, metadata=metadata
    )
    (tmp_path / "<i>cut.tif").write_bytes((tmp_path / "movie.tif").read_bytes()[:9])
    answer(tmp_path / "<i>cut.tif")
    fixed.chooser.open.menu().actions()[0].trigger()
    # napari's own reader drops the axes and the pixel size, so the dock gets them from the file.
    person.viewer.open(tmp_path / "movie.tif", plugin="napari")
    person.settle()
    assert "<i>cut.tif" in fixed.about.text() and fixed.image is None
    assert moving.about.text().startswith("Movie, 12 x 2 x 40 x 60")
    assert moving.image.spacing == pytest.approx((0.8, 0.8))

    moving.fields.channel.value, moving.fields.projection.value = 1, "max"
    moving.fields.pixel.value = 2
    person.settle()
    shown = person.viewer.layers["in vivo"]
    assert shown.data[20, 50] == 3000 and shown.scale.tolist() == [2, 2]
    moving.last.value = 8
    person.settle()
    assert shown.data.max() < 50
    settings = dock.load.settings()
    assert (settings["frames"], settings["moving_spacing"]) == ((0, 9), (2, 2))

    person.press(dock.load.register)
    assert "<i>cut.tif" in person.message and person.state.review is None
    person.go_to("Load")
    person.drop(tmp_path / "movie.tif", fixed)
    assert fixed.image is not None


def test_a_scene_of_a_file_is_chosen_and_registered(person, tmp_path):
    scene, (moving, fixed) = small_pair(), person.dock.load.sides.values()
    sizes = {f"PhysicalSize{axis}": 0.8 for axis in "YX"}
    with tifffile.TiffWriter(tmp_path / "slide.ome.tif") as slide:
        slide.write(np.tile(scene.moving.data, (3, 3)), metadata={"Name": "overview", **sizes})
        slide.write(scene.fixed.data, metadata={"Name": "slice", **sizes})
    moving.chooser.choose(person.viewer.add_image(scene.moving.data, scale=scene.moving.spacing))
    person.drop(tmp_path / "slide.ome.tif", fixed)
    assert fixed.fields.scene.visible and "overview" in fixed.fields.scene.current_choice
    fixed.fields.scene.value = 1
    person.settle()
    assert fixed.image.data.shape == scene.fixed.data.shape
    person.press(person.dock.load.register)
    assert error_um(person.state.registration, scene) < 1.5


@pytest.mark.parametrize(
    ("shape", "rgb", "about"),
    [
        ((64, 64, 3), True, "Plane, 3 x 64 x 64"),
        ((3, 64, 64), False, "Volume, 3 x 64 x 64"),
        ((1, 64, 64), False, "Plane, 64 x 64"),
    ],
)
def test_colour_volume_and_plane_are_told_apart(shape, rgb, about, screen, qtbot):
    from napari.components import ViewerModel

    from napari_neuroreg.widgets.load.side_form import SideForm
    from napari_neuroreg.widgets.state import ReviewState

    viewer, state = ViewerModel(), ReviewState()
    qtbot.addWidget(side := SideForm("fixed", viewer, state))
    side.chooser.choose(viewer.add_image(np.random.default_rng(0).random(shape), rgb=rgb))
    wait_until(lambda: side.settled)
    assert side.about.text().startswith(about)
