"""Probabilities, and a person's decisions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg import InputError, Matches
from napari_neuroreg.model import Cells, State
from napari_neuroreg.model.identities import Identities, pair_probabilities
from tests.simulated.cell_lists import simulate_cell_lists


def table(candidates, odds):
    count = len(candidates)
    moving, fixed = Cells.at(np.zeros((count, 2))), Cells.at(np.zeros((np.max(candidates) + 1, 2)))
    return Identities(moving, fixed, moving.centres, np.array(candidates), np.array(odds, float))


def test_probabilities_equal_the_sum_over_all_assignments():
    candidates, odds = np.array([[0, 1], [1, 2], [2, 3]]), np.array([[2, 30], [50, 4], [9, 0.5]])
    exact = np.zeros((3, 3))
    for choice in itertools.product(range(3), repeat=3):
        pairs = [(row, column) for row, column in enumerate(choice) if column < 2]
        if len({candidates[pair] for pair in pairs}) == len(pairs):
            exact[range(3), choice] += np.prod([odds[pair] for pair in pairs])
    expected = (exact / exact.sum(axis=1, keepdims=True))[:, :2]
    np.testing.assert_allclose(pair_probabilities(candidates, odds), expected, atol=1e-4)


def test_two_equal_claims_on_one_cell_are_no_pair():
    cells = table([[0], [0]], [[100], [100]])
    assert cells.fixed_ids == (None, None)
    assert cells.runner_up_ids == ("0", "0")
    np.testing.assert_allclose(cells.runner_up_probability, 100 / 201, atol=1e-3)


def test_a_decision_frees_or_takes_a_cell_for_the_others():
    cells = table([[0, 1], [0, 1]], [[100, 0], [90, 3]])
    assert cells.with_decisions({"0": None}).fixed_ids == (None, "0")
    taken = cells.with_decisions({"0": "0"})
    assert taken.fixed_ids == ("0", "1")
    np.testing.assert_allclose(taken.probability, [1, 0.75])
    assert taken.expected_false_pairs == pytest.approx(0.25)


@given(st.integers(0, 10_000))
def test_no_fixed_cell_is_given_twice(seed):
    rng = np.random.default_rng(seed)
    candidates = np.array([rng.permutation(6)[:3] for _ in range(8)])
    cells = table(candidates, np.exp(rng.normal(3, 6, candidates.shape)))
    partners = cells.partner[cells.paired]
    assert len(set(partners)) == len(partners)
    assert (cells.probability + cells.runner_up_probability * cells.paired <= 1 + 1e-9).all()


def test_probabilities_are_calibrated(from_lists):
    chance, right = [], []
    for seed in range(3):
        lists = simulate_cell_lists(20 + seed, missing=0.35, jitter_um=1.2, per_mm3=3e5)
        cells = from_lists(lists.moving, lists.fixed).cells
        known = cells.verdict != "unknown"
        assert known.mean() > 0.9
        chance.extend(cells.probability[known])
        right.extend((cells.partner == lists.partner)[known])
    chance, right = np.array(chance), np.array(right)
    for rows in (chance > 0.95, chance <= 0.95):
        assert rows.sum() > 100
        assert right[rows].mean() == pytest.approx(chance[rows].mean(), abs=0.06)


def test_a_wrong_warp_gives_no_sure_rows(registered):
    matches = registered.matches
    shifted = registered.with_matches(replace(matches, fixed=matches.fixed + 25)).cells
    assert shifted.probability.max() < 0.9


def test_a_field_outside_the_fixed_cells_is_unknown(registered):
    matches = registered.matches
    away = registered.with_matches(replace(matches, fixed=matches.fixed + 5000)).cells
    assert not away.paired.any() and (away.probability <= 0.5).all()
    assert set(away.verdict) == {"unknown"}


def test_rejecting_the_match_of_two_cells_parts_them(registered):
    matches, cells = registered.matches, registered.cells
    row = int(np.linalg.norm(cells.moving.centres - matches.moving[0], axis=1).argmin())
    after = registered.with_matches(matches.with_state(matches.ids[:1], State.REJECTED)).cells
    assert cells.paired[row] and after.partner[row] != cells.partner[row]


def test_decisions_edit_a_copy_and_leave_the_warp(registered):
    cells = registered.cells
    first, second = np.flatnonzero(cells.paired)[:2]
    one, two, partner = cells.moving_ids[first], cells.moving_ids[second], cells.fixed_ids[first]
    confirmed = registered.with_cell_decisions({one: partner})
    reassigned = confirmed.with_cell_decisions({two: partner})
    assert registered.cell_decisions == {} and reassigned.cell_decisions == {two: partner}
    assert reassigned.cells.fixed_ids[second] == partner != reassigned.cells.fixed_ids[first]
    assert reassigned.with_cell_decisions({}, forget=[two]).cells.fixed_ids == cells.fixed_ids
    np.testing.assert_array_equal(reassigned.cells.placed, cells.placed)


@pytest.mark.parametrize("decisions", [{"nobody": None}, {"0": "nobody"}, {"0": "1", "2": "1"}])
def test_impossible_decisions_are_refused(registered, decisions):
    with pytest.raises(InputError):
        registered.with_cell_decisions(decisions)


def test_decisions_follow_their_cells_into_a_new_run(registered, lists, from_lists):
    earlier = registered.with_cell_decisions({"3": "5", "4": None})
    # As when Suite2p puts a hand-drawn ROI first.
    shifted = replace(lists.moving, ids=tuple(str(int(name) + 1) for name in lists.moving.ids))
    assert from_lists(shifted, lists.fixed, previous=earlier).cell_decisions == {
        "4": "5",
        "5": None,
    }


def test_three_pairs_by_hand_are_enough_for_a_table(registered, lists):
    corners = np.array([[40.0, 40], [40, 260], [260, 150]])
    cells = registered.with_matches(Matches.placed(corners, lists.truth(corners))).cells
    assert (cells.partner == lists.partner)[cells.paired].mean() > 0.8
