import numpy as np
import pytest

from napari_neuroreg import InputError, Matches

MATCHES = Matches.proposed(np.zeros((5, 2)), np.zeros((5, 2)))[1:]


@pytest.mark.parametrize(
    "ids",
    [[3, 4], {3, 4}, (3.0, 4.0), range(3, 5), MATCHES.ids > 2, [False, False, True, True]],
    ids=str,
)
def test_matches_are_picked_by_ids_or_by_a_mask(ids):
    assert MATCHES.with_state(ids, "rejected").kept.tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("ids", "state", "words"),
    [
        ([True, False], "rejected", "there are 4 matches"),
        ("3", "rejected", "whole numbers"),
        ([0.7], "rejected", "whole numbers"),
        ([1], "reject", "one of proposed, accepted"),
    ],
)
def test_anything_else_is_refused(ids, state, words):
    with pytest.raises(InputError, match=words):
        MATCHES.with_state(ids, state)
