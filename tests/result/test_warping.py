import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_neuroreg import InputError, Progress
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.result.apply.warping import warp_file


def likeness(first, second):
    """The correlation of the soma-sized structure, where both have data."""
    both = ndimage.minimum_filter((first > 0) & (second > 0), 25, mode="constant")
    bands = [
        (ndimage.gaussian_filter(data, 2) - ndimage.gaussian_filter(data, 6))[both]
        for data in (first.astype(float), second.astype(float))
    ]
    return np.corrcoef(*bands)[0, 1]


def test_a_warped_spot_lands_where_its_point_is_mapped(plane_result):
    spot = np.zeros(plane_result.moving.grid.shape)
    spot[60, 150] = 1
    warped = plane_result.warp(ndimage.gaussian_filter(spot, 2))
    assert warped.shape == plane_result.fixed.grid.shape
    expected = plane_result.map_points([60, 150])
    np.testing.assert_allclose(ndimage.center_of_mass(warped), expected, atol=0.1)
    back = plane_result.warp(warped, inverse=True)
    np.testing.assert_allclose(ndimage.center_of_mass(back), [60, 150], atol=0.1)


def test_the_matched_images_are_the_default(plane_scene, plane_result):
    assert likeness(plane_result.warp(), plane_scene.fixed.data) > 0.4
    assert likeness(plane_result.warp(inverse=True), plane_scene.moving.data) > 0.4


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.uint64, bool])
def test_labels_keep_their_type_and_values(plane_result, dtype):
    labels = np.zeros(plane_result.moving.grid.shape, dtype)
    top = True if dtype is bool else np.iinfo(dtype).max
    labels[50:90, 50:90], labels[90:120, 50:90] = top, 1
    warped = plane_result.warp(labels, labels=True)
    assert warped.dtype == dtype
    assert set(np.unique(warped)) == {0, 1, top}


def test_channels_frames_and_colours_are_warped_alike(plane_scene, plane_result):
    plane = plane_scene.moving.data.astype(np.uint16)
    alone = plane_result.warp(plane)
    np.testing.assert_array_equal(plane_result.warp(np.stack([plane * 0, plane]))[1], alone)
    np.testing.assert_array_equal(plane_result.warp(np.dstack([plane] * 3))[..., 2], alone)


def test_a_movie_file_keeps_its_axes_and_gets_the_fixed_spacing(plane_result, tmp_path):
    movie = np.random.default_rng(0).integers(1, 999, (3, 2, *plane_result.moving.grid.shape), "u2")
    tifffile.imwrite(tmp_path / "movie.tif", movie, imagej=True, metadata={"axes": "TCYX"})
    out = tmp_path / "out.ome.tif"
    warp_file(plane_result, tmp_path / "movie.tif", out, False, False, None, Progress())
    written = read_recording(out)
    assert written.spacing[1:] == pytest.approx(plane_result.fixed.grid.spacing)
    np.testing.assert_array_equal(np.asarray(written.data)[:, :, 0], plane_result.warp(movie))


def test_an_image_of_the_wrong_side_or_shape_is_explained(plane_scene, plane_result):
    with pytest.raises(InputError, match="add --inverse"):
        plane_result.warp(plane_scene.fixed.data)
    with pytest.raises(InputError, match=r"has the shape \(30, 40\)"):
        plane_result.warp(np.zeros((30, 40)))
    with pytest.raises(InputError, match="needs a fixed volume"):
        plane_result.warp(reach_um=10)


def test_a_volume_comes_back_as_the_microscope_saw_it(block_scene, block_result):
    seen = block_result.warp(block_scene.fixed.data)
    assert (seen.shape, seen.dtype) == (block_scene.moving.data.shape, np.uint16)
    assert likeness(seen, block_scene.moving.data) > 0.4
    stack = block_result.warp(reach_um=17)
    agreement = [likeness(layer, block_scene.moving.data) for layer in stack]
    assert len(stack) == 17
    assert abs(np.argmax(agreement) - 8) <= 1


def test_labels_in_a_volume_are_read_on_the_surface(block_scene, block_result):
    sections = np.broadcast_to(
        np.arange(50, dtype="u1")[:, None, None], block_scene.fixed.data.shape
    )
    seen = block_result.warp(sections, labels=True)
    assert seen[100, 120] == round(block_result.map_points([100, 120])[0])
