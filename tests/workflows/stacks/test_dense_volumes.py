"""Finding cells among many more, in tissue that is squeezed and bent."""

import numpy as np
import pytest

from napari_neuroreg import register

IN_UM = {"fixed_spacing": (1, 1, 1)}


@pytest.fixture(scope="module")
def tissue():
    """9,000 cells in 200 x 550 x 550 µm, living and fixed. A third of them were recorded."""
    rng = np.random.default_rng(0)
    living = rng.uniform(0, (200, 550, 550), (9000, 3))
    bent = living + 6 * np.sin(living[:, ::-1] / 110) + rng.normal(0, 1.0, living.shape)
    turn = np.array([[1, 0.1, 0], [-0.06, 0.6, 0.8], [-0.08, 0.8, -0.6]])
    return living, (bent * (1, 0.99, 0.83)) @ turn.T + (40, 50, 400), rng.random(9000) < 0.35


def test_one_layer_is_found_in_depth(tissue):
    living, fixed, recorded = tissue
    inside = (np.abs(living - (120, 300, 250)) < (8, 200, 200)).all(axis=1)
    rows = np.flatnonzero(recorded & inside)
    result = register(living[rows, 1:], fixed, moving_spacing=1, **IN_UM)
    right = np.array(result.cells.fixed_ids) == rows.astype(str)
    assert right.mean() > 0.85 and right[result.cells.verdict == "paired"].mean() > 0.97


def test_a_stack_of_several_blocks_is_paired_throughout(tissue):
    living, fixed, recorded = tissue
    rows = np.flatnonzero(recorded & (living[:, 0] < 135))
    assert len(rows) > 2000
    cells = register(living[rows], fixed, moving_spacing=(1, 1, 1), **IN_UM).cells
    assert np.mean((cells.partner == rows) & (cells.verdict == "paired")) > 0.9


def test_fourfold_expansion_is_reached(tissue):
    living, fixed, recorded = tissue
    rows = np.flatnonzero(recorded & (living[:, 1:] < 250).all(axis=1))
    near = np.flatnonzero((living[:, 1:] < 300).all(axis=1))
    result = register(living[rows], 4.3 * fixed[near], moving_spacing=(1, 1, 1), **IN_UM)
    assert len(rows) > 400 and np.mean(near[result.cells.partner] == rows) > 0.9


@pytest.mark.parametrize(("axes", "count", "jump_um"), [(3, 700, 60), (2, 260, 25)])
def test_a_tear_is_found_from_cells_alone(axes, count, jump_um):
    rng = np.random.default_rng(0)
    living = rng.uniform(0, (100, 350, 450)[-axes:], (count, axes))
    fixed = 0.9 * living + 3 * np.sin(living[:, ::-1] / 120) + rng.normal(0, 0.8, living.shape)
    beyond = living[:, -1] + 0.3 * living[:, -2] > 330
    fixed[beyond] += jump_um * np.array([0.1, 0.4, 0.9])[-axes:]
    result = register(living, fixed, moving_spacing=(1,) * axes, fixed_spacing=(1,) * axes)
    right, paired = result.cells.partner == np.arange(count), result.cells.verdict == "paired"
    assert result.quality.pieces == 2 and right[paired].mean() > 0.99
    assert min(paired[beyond].mean(), paired[~beyond].mean()) > 0.6


def test_a_section_is_found_in_a_stack_that_shows_its_cells_only_between_shadows():
    rng = np.random.default_rng(0)
    living = rng.uniform((0, -150, -150), (120, 550, 550), (12_000, 3))
    lit = np.sin(living[:, 1] / 45) * np.sin(living[:, 2] / 55) > -0.1
    inside = (np.abs(living[:, 1:] - 200) < 200).all(axis=1)
    recorded = np.flatnonzero(lit & inside & (rng.random(len(living)) < 0.45))
    cut = np.flatnonzero(np.abs(living[:, 0] - 60) < 11)
    moving, fixed = rng.normal(living[recorded], 0.9), 0.9 * living[cut, :0:-1]
    result = register(moving, fixed, moving_spacing=(1, 1, 1), fixed_spacing=1)
    _, own, partners = np.intersect1d(recorded, cut, return_indices=True)
    assert np.mean(result.cells.partner[own] == partners) > 0.8
