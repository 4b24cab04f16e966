"""Tears and folds in a set of matches."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_neuroreg import Matches, Registration, register
from napari_neuroreg.geometry.transforms import transform_from_dict
from napari_neuroreg.model import Grid, Side
from napari_neuroreg.simulation import simulate_pair
from tests.simulated.artefacts import torn

SIDE = Side("field", Grid((400, 400), (1.0, 1.0), (0.0, 0.0)))


def bent(points, amount_um=6):
    return 0.9 * points + amount_um * np.sin(points[:, ::-1] / 70)


def fitted(source, target):
    return Registration(SIDE, SIDE, Matches.proposed(source, target)).transform


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(30, 150), st.booleans())
def test_a_tear_or_a_fold_is_found_saved_and_inverted(seed, gap_um, fold):
    rng = np.random.default_rng(seed)
    source, angle = rng.uniform(0, 400, (300, 2)), rng.uniform(0, np.pi)
    across = np.array([np.sin(angle), np.cos(angle)])
    beyond = (source - 200) @ across
    target = bent(source) + np.outer(beyond > 0, across) * (-gap_um if fold else gap_um)
    transform = fitted(source, target + rng.normal(0, 0.5, source.shape))
    assert transform.torn and np.abs(transform(source) - target).max() < 3
    np.testing.assert_allclose(transform_from_dict(transform.to_dict())(source), transform(source))
    there = transform(source)
    np.testing.assert_allclose(transform(transform.inverse(there)), there, atol=0.01)
    assert np.isfinite(transform.inverse(rng.uniform(-50, 500, (50, 2)))).all()


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_a_strong_bend_with_some_wrong_matches_is_no_tear(seed):
    rng = np.random.default_rng(seed)
    source = rng.uniform(0, 400, (300, 2))
    target = bent(source, 20) + rng.normal(0, 1, source.shape)
    target[:15] += rng.normal(0, 30, (15, 2))
    assert not fitted(source, target).torn


@pytest.mark.parametrize("seed", range(3))
def test_a_curved_tear_is_found_across_a_gap_with_no_matches(seed):
    rng = np.random.default_rng(seed)
    source = rng.uniform(0, 400, (400, 2))
    beyond = source[:, 1] - 200 - 40 * np.sin(source[:, 0] / 90)
    source, beyond = source[np.abs(beyond) > 20], beyond[np.abs(beyond) > 20]
    target = bent(source) + np.outer(beyond > 0, (15, 35))
    transform = fitted(source, target + rng.normal(0, 0.7, source.shape))
    assert len(transform.maps) == 2 and np.abs(transform(source) - target).max() < 3


@pytest.mark.parametrize("seed", [2, 3])
def test_a_piece_that_has_only_shifted_is_found_in_images(seed):
    """Its discs vote for the other piece's placement, so the search alone does not offer it."""
    scene = simulate_pair(seed, size_um=300, moving_spacing=1.2, fixed_spacing=1.0, missing=0.1)
    fixed, truth = torn(scene.fixed, scene.truth, scene.fixed.grid.size_um[1] / 2, (15, 45))
    result, cells = register(scene.moving, fixed, method="correlation"), scene.moving_cells
    miss_um = np.linalg.norm(result.transform(cells) - truth(cells), axis=1)
    assert result.quality.pieces == 2 and np.percentile(miss_um, 80) < 2
    assert np.mean((miss_um > 10) & result.quality.trusted(cells)) < 0.02
