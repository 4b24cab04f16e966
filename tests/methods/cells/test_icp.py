import numpy as np
import pytest

from napari_neuroreg.methods.cells.icp import capture, icp
from napari_neuroreg.methods.cells.matching import cell_likeness
from napari_neuroreg.methods.cells.zernike import zernike_moments
from napari_neuroreg.model import Image, Progress, Side
from tests.simulated.cell_lists import simulate_packing


def test_moments_are_the_weights_of_zernike_polynomials():
    y, x = np.mgrid[-50:51, -50:51] / 40
    image = Image(7 + 3 * (2 * x) + 5 * np.sqrt(3) * (2 * (x**2 + y**2) - 1), (1, 1), (-50, -50))
    moments = zernike_moments(image, np.zeros((1, 2)), 40 * np.eye(2))[0]
    np.testing.assert_allclose(moments, np.pad([3, 0, 5], (0, 41)), atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_likeness_recovers_from_one_cell_off_where_plain_icp_stays(seed):
    lists, *images = simulate_packing(seed)
    moving, fixed = lists.moving.centres, lists.fixed.centres
    sides = [
        Side("packed", image.grid, image, cells=cells)
        for image, cells in zip(images, (lists.moving, lists.fixed), strict=True)
    ]
    likeness = cell_likeness(*sides, np.eye(2))
    start = lists.truth(moving) + np.array([0, 11])
    plain = icp(moving, fixed, start, None, Progress())
    closer = capture(moving, fixed, start, likeness, Progress())
    weighted = icp(moving, fixed, closer, likeness, Progress())
    assert (lists.partner[plain.moving_rows] == plain.fixed_rows).mean() < 0.1
    assert (lists.partner[weighted.moving_rows] == weighted.fixed_rows).mean() > 0.98


def test_cells_without_a_partner_are_trimmed_and_none_is_used_twice():
    rng = np.random.default_rng(0)
    fixed = rng.uniform(0, 300, (100, 2))
    moving = np.vstack([fixed[:50], fixed[:10] + 0.3, rng.uniform(0, 600, (60, 2))])
    found = icp(moving, rng.normal(fixed, 0.3), moving + 1, None, Progress())
    assert len(set(found.fixed_rows)) == len(found.fixed_rows) >= 35
    assert (found.moving_rows < 60).all()
