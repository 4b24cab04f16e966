"""The order in which hypotheses are tried, with passes that find nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_neuroreg import Progress
from napari_neuroreg.methods.search.poses import directions, pose_classes
from napari_neuroreg.workflows.register.hypotheses import Family, Hypothesis, search

Z = [np.eye(3)[0]]


def idle(name, penalty, costs, tried):
    def passes():
        while True:
            tried.append(name)
            yield []

    return Hypothesis(penalty, passes(), costs, name)


def test_the_likeliest_for_its_cost_comes_first_and_the_rest_are_named():
    tried = []
    hypotheses = [
        idle("dear", 0.0, (9.0,), tried),
        idle("usual", 0.0, (1.0, 1.0), tried),
        idle("odd", 0.5, (1.0,), tried),
        Family(0.1, lambda: [idle("member", 0.2, (1.0,), tried)], "near"),
        Family(8.0, lambda: pytest.fail("It was made before its turn."), "far"),
    ]
    outcome = search(hypotheses, 4.0, Progress())
    assert tried == ["usual", "member", "odd", "usual"]
    assert outcome.summary.endswith("left untried are: dear; far.")


@pytest.mark.parametrize("by_density", [0.6, 1.0, 2.0, 4.0])
def test_every_class_of_poses_can_be_reached(by_density):
    classes, tried = pose_classes(directions(Z, 20, 0.3), by_density, True, True), []
    hypotheses = [
        idle(n, -np.log(c.probability), (1.0,) * 12, tried) for n, c in enumerate(classes)
    ]
    assert not search(hypotheses, 1e4, Progress()).untried
    assert set(tried) == set(range(len(classes)))
    # Each scale has had a draw within the budget of an ordinary search.
    assert len({classes[n].prior.scale for n in tried[:39]}) == 7


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(0.4, 4.6), st.lists(st.floats(-1, 1), min_size=3, max_size=3))
def test_some_class_is_near_every_scale_and_direction(scale, direction):
    normal = np.add(direction, 1e-3) / np.linalg.norm(np.add(direction, 1e-3))
    assert any(
        abs(np.log(poses.prior.scale / scale)) < 0.19
        and abs(poses.normal @ normal) > np.cos(np.radians(28))
        for poses in pose_classes(directions(Z, 20, 0.3), 1.0, True, True)
    )
