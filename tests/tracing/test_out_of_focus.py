from itertools import pairwise

import numpy as np
import pytest

from napari_neuroreg.tracing.methods.out_of_focus import clear_shade
from napari_neuroreg.tracing.methods.skeleton import Skeleton


def ladder(rung, shaded):
    """Two lit neurites of 30 nodes, joined by a lit line and by the nodes of `rung`."""
    count = 64
    skeleton = Skeleton(
        np.zeros((count, 3)),
        np.ones(count),
        np.ones(count),
        np.isin(np.arange(count), shaded),
        1.0,
        [set() for _ in range(count)],
    )
    for line in (range(30), range(30, 60), (5, 60, 35), rung):
        for first, second in pairwise(line):
            skeleton.link(first, second)
    return skeleton


@pytest.mark.parametrize(
    ("rung", "shaded", "stays"),
    [
        ((20, 50), [20], True),
        ((20, 61, 50), [20], True),
        ((20, 50), [20, 50], False),
        ((20, 61, 62, 63, 50), [61, 62, 63], False),
    ],
)
def test_a_dark_line_goes_but_one_shaded_node_does_not_split_a_crossing(rung, shaded, stays):
    skeleton = ladder(rung, shaded)
    clear_shade(skeleton)
    assert (rung[1] in skeleton.links[rung[0]]) == stays
