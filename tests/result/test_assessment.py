import numpy as np
import pytest

from napari_neuroreg import Matches, Registration
from napari_neuroreg.model import Grid, Side

SIDE = Side("field", Grid((400, 400), (1.0, 1.0), (0.0, 0.0)))


def quality(moving, fixed):
    return Registration(SIDE, SIDE, Matches.proposed(moving, fixed)).quality


@pytest.fixture
def points():
    return np.random.default_rng(0).uniform(0, 400, (500, 2))


def test_the_estimate_is_near_the_true_error(plane_scene, plane_result):
    cells = plane_scene.moving_cells
    true = np.median(
        np.linalg.norm(plane_result.transform(cells) - plane_scene.truth(cells), axis=1)
    )
    assert true / 2 < plane_result.quality.error_um < 2.5 * true


def test_errors_that_neighbours_share_are_not_hidden(points):
    """Each clump has one error, so a single left-out pair is predicted all too well."""
    rng = np.random.default_rng(1)
    clumps = np.repeat(points[:60], 8, axis=0) + rng.normal(0, 3, (480, 2))
    judged = quality(clumps, clumps + np.repeat(rng.normal(0, 3, (60, 2)), 8, axis=0))
    one_by_one, _ = judged.smoother.left_out(0.003)
    assert np.median(np.linalg.norm(one_by_one, axis=1)) < 1
    assert judged.error_um > 3


def test_random_matches_get_no_good_verdict(points):
    judged = quality(points, points + np.random.default_rng(1).normal(0, 15, points.shape))
    assert "too large to tell neighbouring cells apart" in judged.verdict


def test_a_fold_is_found_where_it_is(points):
    across = points[:, 1] - 200
    folded = points - np.outer(2 * across * np.exp(-((across / 40) ** 2)), [0, 1])
    judged = quality(points, folded)
    assert judged.folded([[200, 200], [200, 50]]).tolist() == [True, False]
    assert any("folds over" in doubt for doubt in judged.doubts)


def test_a_mirror_is_no_fold(points):
    assert quality(points, points * (1, -1)).folded_fraction == 0


def test_the_expected_error_grows_away_from_the_matches(points):
    left = points[points[:, 1] < 150]
    judged = quality(left, left + np.random.default_rng(1).normal(0, 0.5, left.shape))
    near, far = judged.expected_error_um([[200, 80], [200, 390]])
    assert far > 4 * near
    assert "extrapolated" in judged.verdict
