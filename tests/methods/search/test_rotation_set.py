import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_neuroreg import Cancelled, Progress
from napari_neuroreg.methods.search.rotation_set import agreement, maximum_rotation_set
from tests.simulated.stacks import random_turn


def is_rotation_set(moving, fixed, pairs, tolerance):
    return all(
        a != c
        and b != d
        and abs(np.linalg.norm(moving[a] - moving[c]) - np.linalg.norm(fixed[b] - fixed[d]))
        <= tolerance
        for (a, b), (c, d) in itertools.combinations(pairs.tolist(), 2)
    )


def largest_by_exhaustion(allowed, count):
    """Every subset of a set that is allowed is allowed too, so sets grow one member at a time."""
    sets, size = [()], -1
    while sets:
        size += 1
        grown = ((*s, new) for s in sets for new in range(s[-1] + 1 if s else 0, count))
        sets = [rows for rows in grown if allowed(list(rows))]
    return size


def random_agreement(seed, count, share):
    upper = np.triu(np.random.default_rng(seed).random((count, count)) < share, 1)
    return upper | upper.T


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(0, 14), st.floats(0, 40))
def test_branch_and_bound_equals_exhaustive_search(seed, count, tolerance):
    rng = np.random.default_rng(seed)
    moving = rng.uniform(0, 100, (8, 3))
    fixed = moving @ random_turn(rng).T + rng.normal(0, 5, (8, 3))
    pairs = rng.integers(0, 8, (count, 2))
    pairs[::3, 1] = pairs[::3, 0]
    rows, proved = maximum_rotation_set(agreement(moving, fixed, pairs, tolerance), 60, Progress())

    def allowed(rows):
        return is_rotation_set(moving, fixed, pairs[rows], tolerance)

    assert proved and allowed(rows) and len(rows) == largest_by_exhaustion(allowed, count)


def test_it_beats_the_greedy_set_where_that_is_not_the_largest():
    gains = 0
    for seed in range(40):
        agree = random_agreement(seed, 22, 0.5)

        def allowed(rows, agree=agree):
            return agree[np.ix_(rows, rows)].sum() == len(rows) * (len(rows) - 1)

        rows, proved = maximum_rotation_set(agree, 60, Progress())
        assert proved and allowed(rows) and len(rows) == largest_by_exhaustion(allowed, 22)
        gains += len(rows) > len(maximum_rotation_set(agree, 0, Progress())[0])
    assert gains


def test_out_of_time_it_gives_a_valid_set_and_says_it_is_unproved():
    agree, progress = random_agreement(0, 300, 0.9), Progress()
    rows, proved = maximum_rotation_set(agree, 0.05, progress)
    assert not proved and agree[np.ix_(rows, rows)].sum() == len(rows) * (len(rows) - 1) > 0
    progress.cancel()
    with pytest.raises(Cancelled):
        maximum_rotation_set(agree, 60, progress)
