from dataclasses import replace

import dask.array
import numpy as np
import pytest

from napari_neuroreg import Image, InputError, NoMatchError, register
from napari_neuroreg.io.arrays.lazy import LazyArray, box_shape
from napari_neuroreg.methods.search.placement import Placement
from napari_neuroreg.simulation import simulate_pair
from napari_neuroreg.workflows.review.preview import place_thumbnail


def misses_um(scene, result, undo=lambda points: points):
    """The median miss in depth and across."""
    true = scene.truth(scene.moving_cells)
    miss = (undo(result.transform(scene.moving_cells)) - true)[scene.fixed.grid.contains(true)]
    return np.median(np.abs(miss[:, 0])), np.median(np.linalg.norm(miss[:, 1:], axis=1))


def counted(data):
    """The array as a lazy one, and the list that takes the number of voxels of each read."""
    reads = []

    def read(box):
        reads.append(np.prod(box_shape(box)))
        return data[box]

    return LazyArray(read, data.shape, data.dtype), reads


def test_a_tilted_curved_plane_is_found_with_its_depths(block_scene, block_result):
    depth, across = misses_um(block_scene, block_result)
    assert depth < 2
    assert across < 1
    true = Placement.over(block_scene.moving.grid, block_scene.truth, 0).pose
    assert block_result.pose.tilt_deg == pytest.approx(true.tilt_deg, abs=1.5)
    assert block_result.transform.dims == (2, 3)
    kept = block_result.matches[block_result.matches.kept]
    assert np.median(np.abs(kept.fixed - block_scene.truth(kept.moving))[:, 0]) < 2
    assert 0.3 < block_result.report()["depth_error_um"] < 4


def test_the_inverse_gives_the_nearest_point_of_the_plane(block_result):
    pixels = np.array([[30.0, 40], [150, 90]])
    voxels = block_result.map_points(pixels)
    np.testing.assert_allclose(block_result.map_points(voxels, inverse=True), pixels, atol=0.01)
    beside = voxels + 3 * block_result.pose.normal / block_result.fixed.grid.spacing
    np.testing.assert_allclose(block_result.map_points(beside, inverse=True), pixels, atol=1)


def test_a_stack_reversed_in_depth_is_found_as_well(block_scene):
    volume = block_scene.fixed
    result = register(block_scene.moving, replace(volume, data=volume.data[::-1]))
    last_um = volume.grid.bounds[1, 0]
    depth, across = misses_um(block_scene, result, lambda p: p * (-1, 1, 1) + (last_um, 0, 0))
    assert depth < 2
    assert across < 1


@pytest.mark.parametrize("hint", [{"search_axis": "any"}, {"normal": (0.1, 1, 0)}])
def test_a_plane_that_lies_edge_on_is_found(block_scene, hint):
    volume = block_scene.fixed
    coronal = Image(volume.data.swapaxes(0, 1), np.array(volume.spacing)[[1, 0, 2]])
    result = register(block_scene.moving, coronal, method="correlation", **hint)
    depth, across = misses_um(block_scene, result, lambda points: points[:, [1, 0, 2]])
    assert depth < 2
    assert across < 1


def test_a_wrong_block_is_no_match(block_scene):
    with pytest.raises(NoMatchError, match="--search-axis any"):
        register(simulate_pair(3, size_um=200).moving, block_scene.fixed, max_tilt_deg=5)


def test_two_plausible_places_are_both_offered(block_scene):
    volume = block_scene.fixed
    twice = replace(volume, data=np.concatenate([volume.data, volume.data]))
    second = register(block_scene.moving, twice, method="correlation", place=1)
    assert len(second.places) == 2
    assert second.places[0].significance >= second.places[1].significance
    assert abs(second.places[0].shift[0] - second.places[1].shift[0]) == pytest.approx(100, abs=12)
    assert second.pose.shift[0] == pytest.approx(second.places[1].shift[0], abs=12)
    assert any("2 places" in warning for warning in second.warnings)
    picture = place_thumbnail(second, 0).astype(float)
    assert np.corrcoef(picture[..., 0].ravel(), picture[..., 1].ravel())[0, 1] > 0.1


def test_only_a_region_is_read_and_that_about_once(block_scene):
    volume = block_scene.fixed
    corner = np.array([3000, 20_000, 15_000])
    stop = corner + volume.data.shape
    data, reads = counted(volume.data)

    def read(box):
        return np.asarray(
            data[tuple(slice(s.start - c, s.stop - c) for s, c in zip(box, corner, strict=True))]
        )

    brain = Image(LazyArray(read, (6000, 30_000, 40_000), np.uint16), volume.spacing)
    with pytest.raises(InputError, match=r"too large to search.*--region"):
        register(block_scene.moving, brain)
    assert not reads

    region = tuple(zip(corner, stop, strict=True))
    result = register(block_scene.moving, brain, region=region, method="correlation")
    assert misses_um(block_scene, result, lambda p: p - corner * volume.spacing)[1] < 1
    # Once for the search, and the box around the slab again; here that is most of the region.
    assert sum(reads) < 2.2 * volume.data.size


def test_a_pyramid_spares_the_full_resolution(block_scene):
    volume = block_scene.fixed
    half = volume.data.reshape(25, 2, 125, 2, 130, 2).mean(axis=(1, 3, 5))
    data, reads = counted(volume.data)
    level = Image(dask.array.from_array(half), np.multiply(volume.spacing, 2))
    result = register(
        block_scene.moving, Image(data, volume.spacing, pyramid=(level,)), method="correlation"
    )
    assert misses_um(block_scene, result)[1] < 1
    assert sum(reads) < 1.2 * volume.data.size


def test_a_blank_volume_is_named(block_scene):
    blank = Image(np.full((20, 100, 100), 7, np.uint16), (2, 1, 1), name="empty.tif")
    with pytest.raises(InputError, match=r"empty\.tif is blank"):
        register(block_scene.moving, blank)
