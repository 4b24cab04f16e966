import numpy as np
import pytest

from napari_neuroreg.inputs.shear import Shear
from napari_neuroreg.io.cells.cell_arrays import cells_from_labels


def test_a_turned_or_mirrored_grid_has_no_shear():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert Shear.of(turn * [3, -1, 0.5], (20, 500, 500), 2) is None


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_pixels_and_cells_keep_their_places_in_the_world(ndim, seed):
    rng, shape = np.random.default_rng(seed), (9, 30, 40)[-ndim:]
    linear = np.diag([2, 1, 1][-ndim:]) + rng.uniform(-0.4, 0.4, (ndim, ndim))
    shear = Shear.of(linear, shape, 1)
    back = np.linalg.inv(shear.matrix)
    axes = linear @ back[:-1, :-1]
    np.testing.assert_allclose(np.triu(axes.T @ axes, 1), 0, atol=1e-9)

    # Each stored pixel holds its own coordinates, which linear interpolation keeps exactly.
    resampled = shear.resampled(np.indices(shape, float))
    whole = np.asarray(resampled)
    seen = np.isfinite(whole[0])
    expected = np.argwhere(seen) @ back[:-1, :-1].T + back[:-1, -1]
    np.testing.assert_allclose(whole[:, seen].T, expected, atol=1e-6)
    assert seen.sum() > 0.85 * np.prod(shape)
    np.testing.assert_allclose(resampled[..., 5::3, 7:20], whole[..., 5::3, 7:20], atol=1e-6)

    labels = np.zeros(shape, np.uint8)
    labels[np.s_[3:6, 10:18, 20:28][-ndim:]] = 4
    moved = shear.segmentation(cells_from_labels(labels, "cells")).cells
    painted = np.argwhere(np.asarray(shear.resampled(labels, labels=True)) == 4).mean(axis=0)
    np.testing.assert_allclose(moved.centres[0], painted, atol=0.5)
    np.testing.assert_allclose(moved.outlines.mean(axis=(0, 1)), painted[-2:], atol=0.5)
