from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_neuroreg import Image, NoMatchError, Progress, register
from napari_neuroreg.geometry.transforms import resample
from napari_neuroreg.inputs.misalignment import section_starts
from napari_neuroreg.model import Grid
from napari_neuroreg.simulation import simulate_block


@pytest.fixture(scope="module")
def block():
    options = {"shape": (20, 170, 170), "spacing": (3.0, 1.5, 1.5), "tilt_deg": 8}
    return simulate_block(2, field_um=180, missing=0.1, **options)


def remounted(volume, moves, planes=4):
    """Every so many planes with their own (degrees, µm, µm)."""
    parts = [
        ndimage.shift(
            ndimage.rotate(volume.data[n * planes :][:planes], turn, (1, 2), False, order=1),
            (0, y / 1.5, x / 1.5),
            order=1,
        )
        for n, (turn, y, x) in enumerate(moves)
    ]
    return replace(volume, data=np.concatenate(parts))


def starts(volume):
    return section_starts(volume, volume.grid.bounds, Progress())


def test_shifted_turned_and_remounted_sections_are_noticed(block):
    moves = [(0, 0, 0), (0, 12, -6), (7, 12, -6), (130, 0, 0), (130, 0, 0)]
    assert starts(remounted(block.fixed, moves)) == [4, 8, 12]


@pytest.mark.parametrize("stride", [1, 3, 8])
def test_an_aligned_volume_is_not_at_any_z_step(block, stride):
    volume = block.fixed
    assert not starts(replace(volume, data=volume.data[::stride], spacing=(3 * stride, 1.5, 1.5)))


def test_a_shear_or_a_slight_step_is_no_misalignment(block):
    assert not starts(remounted(block.fixed, [(0, 9 * n, 0) for n in range(-4, 5)], planes=1))
    assert not starts(remounted(block.fixed, [(0, 0, 0), (0, 5, 0), (0, 1, 2)]))


@pytest.mark.parametrize("noise", [0, 3])
def test_a_slanted_face_of_the_tissue_is_no_misalignment(block, noise):
    z, y, x = np.indices(block.fixed.data.shape)
    medium = np.random.default_rng(0).normal(20, noise, z.shape)
    inside = (0.9 * y + 0.4 * x > 12 * z - 10) | (z > 13)
    data = np.where(inside, block.fixed.data + 5 * block.fixed.data.std(), medium)
    assert not starts(replace(block.fixed, data=data))


@pytest.mark.parametrize("seed", [2, 6, 8])
def test_the_corners_of_a_block_that_was_turned_and_padded_are_no_misalignment(block, seed):
    volume, turn = block.fixed, Rotation.random(random_state=seed).as_matrix()
    size_um = np.abs(turn) @ volume.grid.size_um
    grid, middle = Grid.spanning(-size_um / 2, size_um / 2, 2.5), volume.grid.bounds.mean(axis=0)
    data = resample(volume, lambda points: points @ turn + middle, grid)
    assert not starts(Image(np.nan_to_num(data + 10 * np.nanstd(data)), grid.spacing))


def test_such_a_volume_is_refused_with_the_way_out(block):
    moves = [(0, 0, 0), (2, 9, -6), (0, 0, 0), (-2, -8, 6), (0, 1, 0)]
    with pytest.raises(NoMatchError, match="--section-um, which seems to be 12"):
        register(block.moving, remounted(block.fixed, moves), method="correlation")
