import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from napari_neuroreg.methods.matching.gccm import verify
from napari_neuroreg.model import Matches, Progress, Settings, State


def bent_matches(count=300, wrong=120, size_um=500):
    """The first `wrong` of them miss by 15 to 80 µm."""
    rng = np.random.default_rng(count)
    moving = rng.uniform(0, size_um, (count, 2))
    fixed = moving + 15 * np.sin(moving[:, ::-1] / 70) + rng.normal(0, 0.8, moving.shape)
    miss = rng.uniform(15, 80, wrong) * np.exp(2j * np.pi * rng.random(wrong))
    fixed[:wrong] += np.column_stack([miss.real, miss.imag])
    return Matches.proposed(moving, fixed)


def verified(matches):
    return verify(matches, Settings(), Progress())


@pytest.mark.parametrize(("count", "wrong", "size_um"), [(300, 120, 500), (4500, 1800, 1900)])
def test_wrong_matches_are_pruned_and_stay_in_the_table(count, wrong, size_um):
    result = verified(bent_matches(count, wrong, size_um))
    np.testing.assert_array_equal(result.ids, np.arange(count))
    assert np.mean(result.state[:wrong] == State.PRUNED) > 0.9
    assert result.kept[wrong:].mean() > 0.9


@settings(max_examples=6)
@given(st.floats(0, 6.3), st.booleans(), st.floats(0.01, 100), st.floats(-5e4, 5e4), st.booleans())
def test_the_pose_of_either_side_does_not_matter(angle, mirror, scale, shift, move_fixed):
    matches = bent_matches()
    turn = Rotation.from_rotvec([0, 0, angle]).as_matrix()[:2, :2] * (1, -1 if mirror else 1)
    sides = [matches.moving, matches.fixed]
    sides[move_fixed] = scale * sides[move_fixed] @ turn + shift
    np.testing.assert_allclose(
        verified(Matches.proposed(*sides)).consistency, verified(matches).consistency, atol=0.02
    )


def test_fixed_ends_may_lie_on_a_tilted_plane_in_a_volume():
    matches = bent_matches()
    tilted = Rotation.from_rotvec([0.3, 0.5, 1]).apply(np.insert(matches.fixed, 0, 40, axis=1))
    result = verified(Matches.proposed(matches.moving, tilted))
    assert np.mean(result.kept == verified(matches).kept) > 0.99


def test_a_persons_decisions_stand():
    matches = bent_matches().with_state([0], State.ACCEPTED).with_state([299], State.REJECTED)
    result = verified(matches)
    assert result.state[[0, 299]].tolist() == ["accepted", "rejected"]
    assert result.consistency[0] < 0.1 < result.consistency[299]


def test_matches_that_are_all_wrong_are_pruned():
    assert verified(bent_matches(wrong=300)).kept.mean() < 0.05


@pytest.mark.parametrize("count", [0, 1, 5])
def test_too_few_to_judge_are_left_alone(count):
    assert verified(bent_matches(count, 0)).kept.all()


@pytest.mark.parametrize("direction", [(0, 0), (1, 2)])
def test_coincident_or_collinear_points_give_finite_scores(direction):
    points = np.outer(np.arange(20.0), direction)
    assert np.isfinite(verified(Matches.proposed(points, points)).consistency).all()
