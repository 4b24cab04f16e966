import subprocess
import sys

import numpy as np
import pytest
from scipy import ndimage

from napari_neuroreg.geometry.transforms import resample
from napari_neuroreg.model import InputError, Pose
from napari_neuroreg.simulation import simulate_block, simulate_movie, simulate_pair


def soma_scale(data, spacing):
    return ndimage.gaussian_filter(data, 2 / spacing) - ndimage.gaussian_filter(data, 9 / spacing)


def agreement(scene, shift=0.0):
    """The correlation of the two images at soma size, through the truth moved by `shift`."""
    grid = scene.moving.grid
    where = scene.fixed.grid.to_pixels(scene.truth(grid.points() + shift))
    seen = ndimage.map_coordinates(
        scene.fixed.data.astype(float), np.moveaxis(where, -1, 0), order=1, mode="nearest"
    )
    bands = [soma_scale(data, grid.spacing[0]).ravel() for data in (scene.moving.data, seen)]
    return np.corrcoef(bands)[0, 1]


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_truth_aligns_the_two_images(kind):
    pair = simulate_pair(1, kind, size_um=250)
    assert pair.moving.spacing != pair.fixed.spacing
    assert agreement(pair) > 0.3
    assert all(agreement(pair) > agreement(pair, s) for s in ([2, 0], [-2, 0], [0, 2], [0, -2]))
    assert abs(agreement(pair, 30)) < 0.15


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_tilted_plane_lies_in_its_block_where_the_truth_says(kind):
    block = simulate_block(
        2, kind, field_um=160, shape=(50, 180, 170), spacing=(2, 1.3, 1.3), tilt_deg=15, missing=0.1
    )
    assert block.fixed.data.dtype == np.uint16
    assert block.fixed.grid.contains(block.truth(block.moving.grid.bounds)).all()
    placed = block.truth.affine
    assert Pose(placed.linear, placed.shift, 0).tilt_deg == pytest.approx(15, abs=0.1)
    assert agreement(block) > 0.25 > abs(agreement(block, 30))
    assert block.fixed_cells.shape[1] == 3


def test_paired_cells_coincide_and_each_side_has_cells_of_its_own():
    pair = simulate_pair(3, size_um=250, missing=0.3)
    moving, fixed = pair.pairs.T
    assert np.allclose(pair.truth(pair.moving_cells[moving]), pair.fixed_cells[fixed])
    assert 20 < len(pair.pairs) < 0.85 * min(len(pair.moving_cells), len(pair.fixed_cells))


def test_the_pose_is_the_one_asked_for():
    placed = simulate_pair(0, size_um=60, rotation_deg=135, mirror=True, scale=0.7).truth.affine
    pose = Pose(placed.linear, placed.shift, 0)
    assert pose.mirrored
    assert pose.rotation_deg == pytest.approx(135, abs=0.5)
    assert pose.scale == pytest.approx(0.7, abs=0.01)


def test_overlap_is_the_share_of_the_field_in_view():
    pair = simulate_pair(0, size_um=150, overlap=0.5)
    assert 0.3 < np.isfinite(resample(pair.fixed, pair.truth, pair.moving.grid).data).mean() < 0.75


def test_the_truth_has_an_inverse():
    pair = simulate_pair(4, size_um=100, bend_um=18)
    points = pair.moving.grid.points()[::9, ::9]
    assert np.allclose(pair.truth.inverse(pair.truth(points)), points, atol=1e-4)


def test_a_seed_gives_one_scene():
    first, again, other = (simulate_pair(seed, size_um=80) for seed in (5, 5, 6))
    assert np.array_equal(first.fixed.data, again.fixed.data)
    assert not np.array_equal(first.moving.data, other.moving.data)


def test_a_movie_averages_to_its_scene_and_motion_blurs_it():
    pair = simulate_pair(7, size_um=100)
    still, shaken = (simulate_movie(pair, 60, motion_px=motion) for motion in (0, 4))
    assert still.shape == (60, *pair.moving.data.shape)
    one, mean, blurred = (
        np.corrcoef(image.ravel(), pair.moving.data.ravel())[0, 1]
        for image in (still[0], still.mean(0), shaken.mean(0))
    )
    assert mean > max(0.85, one + 0.1, blurred)


def test_an_unknown_kind_is_named():
    with pytest.raises(InputError, match="dense, sparse"):
        simulate_pair(0, "packed")


def test_simulating_does_not_import_torch():
    code = "import sys, napari_neuroreg.simulation; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
