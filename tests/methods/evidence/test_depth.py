"""The expected error covers depth, and a cell's own depth is no error of the warp."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from napari_neuroreg import Registration, register
from napari_neuroreg.simulation import simulate_block

IN_UM = {"moving_spacing": (1, 1, 1), "fixed_spacing": (1, 1, 1)}


def true_start(scene):
    corners = scene.moving.grid.lattice(2)
    return scene.moving.grid.to_pixels(corners), scene.fixed.grid.to_pixels(scene.truth(corners))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_error_of_a_thick_focus_among_sparse_neurons_covers_its_depth(seed, tmp_path):
    size = {"field_um": 330, "shape": (60, 290, 290), "spacing": (2.5, 1.4, 1.4)}
    scene = simulate_block(seed, "sparse", focus_um=22, missing=0.4, tilt_deg=8, **size)
    result = register(scene.moving, scene.fixed, method="correlation", start=true_start(scene))
    points = scene.moving.grid.lattice(20)
    points = points[scene.fixed.grid.contains(scene.truth(points))]
    miss_um = np.linalg.norm(result.transform(points) - scene.truth(points), axis=1)
    stated_um = result.quality.expected_error_um(points)
    assert np.mean((miss_um > 10) & (stated_um < 5)) < 0.01
    assert np.mean(miss_um < 2 * stated_um) > 0.9
    assert np.median(stated_um) < 4 * np.median(miss_um)
    result.save(tmp_path)
    again = Registration.load(tmp_path).quality.expected_error_um(points)
    np.testing.assert_allclose(again, stated_um, rtol=0.05)


def test_the_depth_is_not_trusted_where_the_volume_shows_nothing_of_the_field(block_scene):
    data = block_scene.fixed.data.copy()
    data[:, :, 130:] = data[:, ::-1, 130:][::-1]
    half = replace(block_scene.fixed, data=data)
    result = register(block_scene.moving, half, method="correlation", start=true_start(block_scene))
    points = block_scene.moving.grid.lattice(20)
    x_px = half.grid.to_pixels(block_scene.truth(points))[:, 2]
    errors_um = result.slab.depth_error_at(result.planar(points))
    assert np.median(errors_um[x_px > 200]) > 2 * np.median(errors_um[x_px < 100])
    assert not result.quality.trusted(points[x_px > 200]).any()


def test_with_no_evidence_a_start_stays_where_it_is_and_is_not_trusted(block_scene):
    other = replace(block_scene.fixed, data=block_scene.fixed.data[::-1, ::-1])
    start = true_start(block_scene)
    result = register(block_scene.moving, other, method="correlation", start=start)
    assert np.abs((result.map_points(start[0]) - start[1]) * other.spacing).max() < 2
    assert result.quality.grade == "doubtful" and result.quality.trusted_fraction == 0


def test_cells_whose_partners_may_lie_beyond_a_face_are_unknown(block_scene):
    """The field is tilted, and leaves the block through its new first section."""
    depths = block_scene.truth(block_scene.moving_cells)[:, 0]
    first = int(np.percentile(depths, 25) / block_scene.fixed.spacing[0])
    cut = replace(block_scene.fixed, data=block_scene.fixed.data[first:])
    start = true_start(block_scene)
    cells = register(
        block_scene.moving, cut, method="correlation", start=(start[0], start[1] - (first, 0, 0))
    ).cells
    below_um = block_scene.truth(cells.moving.centres)[:, 0] - first * cut.spacing[0]
    assert (below_um < 5).sum() > 10 and "absent" not in cells.verdict[below_um < 5]
    assert np.mean(cells.verdict[below_um > 15] != "unknown") > 0.7


@pytest.mark.parametrize("seed", range(2))
def test_planes_at_their_nominal_depths_are_paired(seed):
    rng = np.random.default_rng(seed)
    living = rng.uniform(0, (240, 400, 400), (750, 3))
    nominal = np.c_[np.rint(living[:, 0] / 40) * 40, living[:, 1:]]
    rows = np.flatnonzero(np.abs(nominal - living)[:, 0] < 8)
    expanded = living * (3, 1.8, 1.8) + rng.normal(0, 1, living.shape)
    result = register(
        nominal[rows], expanded, start=(nominal[rows[:30]], expanded[rows[:30]]), **IN_UM
    )
    right = result.cells.partner == rows
    assert right.mean() > 0.9 and np.mean(right & (result.cells.verdict == "paired")) > 0.6


def test_more_cells_than_one_fit_takes_are_judged_block_by_block():
    rng = np.random.default_rng(0)
    living = rng.uniform(0, (100, 700, 700), (3200, 3))
    fixed = living + 5 * np.sin(living[:, ::-1] / 120) + rng.normal(0, 0.8, living.shape)
    result = register(living, fixed, start=(living[:60], fixed[:60]), **IN_UM)
    assert result.quality.grade == "good"
    assert (
        np.mean((result.cells.partner == np.arange(3200)) & (result.cells.verdict == "paired"))
        > 0.9
    )


def test_a_result_of_version_3_keeps_its_error_in_depth():
    saved = Path(__file__).parents[2] / "result" / "data" / "volume-v3" / "registration.json"
    result, points = Registration.load(saved), np.array([[10.0, 10], [60, 90]])
    expected = [[16.642, 112.498, 29.56], [16.841, 70.298, 62.218]]
    np.testing.assert_allclose(result.map_points(points), expected, atol=0.01)
    errors_um = result.slab.depth_error_at(result.planar(points))
    np.testing.assert_allclose(errors_um, [2.277, 1.092], atol=0.01)


@pytest.mark.parametrize("seed", range(2, 5))
def test_a_stack_is_paired_beyond_a_band_with_no_partners(seed):
    rng = np.random.default_rng(seed)
    living = rng.uniform(0, (60, 200, 700), (500, 3))
    fixed = living + 6 * np.sin(living[:, ::-1] / 120) + rng.normal(0, 1.3, living.shape)
    lost = np.abs(living[:, 2] - 350) < 70
    fixed[lost] = rng.uniform((0, 0, 280), (60, 200, 420), (lost.sum(), 3))
    fixed = np.r_[fixed, rng.uniform(-30, (90, 230, 730), (2000, 3))]
    near = np.flatnonzero(living[:, 2] < 200)[:12]
    cells = register(living, fixed, start=(living[near], fixed[near]), **IN_UM).cells
    right = (cells.partner == np.arange(500)) & (cells.verdict == "paired")
    assert right[living[:, 2] > 450].mean() > 0.8


@pytest.mark.parametrize("seed", range(2))
def test_among_crowded_cells_a_partner_with_a_misplaced_centre_is_seldom_absent(seed):
    rng = np.random.default_rng(seed)
    living = rng.uniform(0, (100, 350, 350), (800, 3))
    steps = rng.normal(size=(10, 3))
    fixed = living + rng.normal(0, 1.3, living.shape)
    fixed[:10] = living[:10] + 7 * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    fixed = np.r_[fixed[:500], rng.uniform(-20, (120, 370, 370), (2200, 3))]
    cells = register(living, fixed, start=(living[40:80], fixed[40:80]), **IN_UM).cells
    absent = cells.verdict == "absent"
    assert absent[:10].mean() < 0.5 < absent[500:].mean()
