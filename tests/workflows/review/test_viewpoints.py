"""The views in which pairs are placed, and the alignment of a whole field."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_neuroreg import Image, Matches, Progress
from napari_neuroreg.workflows.review.alignment import Alignment, only_pairs
from napari_neuroreg.workflows.review.viewpoints import Viewpoint

from .scenes import truthful

WORLD = np.array([(0.0, 0.0), (90.0, 10.0), (-20.0, 70.0), (40.0, -50.0)])
angles, tilts, zooms = st.floats(0, 359), st.floats(-60, 60), st.floats(0.2, 5)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(zooms, angles, st.booleans(), tilts, tilts, st.sampled_from([2, 3]))
def test_a_view_is_found_again_from_the_points_that_it_shows(zoom, turn, mirrored, y, x, ndim):
    view = Viewpoint((40.0, 70.0, 90.0)[-ndim:], zoom, turn, mirrored, (y, x))
    points = view.to_side(WORLD)
    assert view.to_world(points) == pytest.approx(WORLD, abs=1e-6)
    found = Viewpoint((0.0,) * ndim).showing(WORLD, points)
    assert found.to_side(WORLD) == pytest.approx(points, abs=1e-4)
    assert view.zoomed(2, WORLD[1]).to_side(WORLD[1]) == pytest.approx(points[1])
    assert view.deeper(7).below_um(points) == pytest.approx([-7 * (ndim == 3)] * 4, abs=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(angles, zooms, zooms, st.booleans())
def test_an_alignment_is_found_again_with_the_stretch_of_each_axis(turn, height, width, flipped):
    wanted = Alignment((5.0, 9.0), (70.0, 20.0), turn, (height, width), flipped)
    found = Alignment((5.0, 9.0), (0.0, 0.0)).through(WORLD, wanted.transform(WORLD))
    assert found.transform(WORLD) == pytest.approx(wanted.transform(WORLD), abs=1e-4)


def test_a_tilted_slice_shows_a_cell_and_a_click_takes_the_depth_of_the_nearer_one():
    at = Image(np.zeros((40, 60, 60)), (2.0, 1.0, 1.0)).grid.points()
    view = Viewpoint((40.0, 30.0, 30.0), 2.0, 160.0, tilt_deg=(25.0, 0.0))
    clicked = view.to_side((20.0, -10.0))
    assert view.to_side(view.to_world((40, 40, 30)))[0] > 40
    near, far = clicked + np.outer((3, -12), view.axes[:, 0])
    data = sum(gain * np.exp(-((at - c) ** 2).sum(-1) / 18) for gain, c in ((1, near), (2, far)))
    volume = Image(data.astype(np.float32), (2.0, 1.0, 1.0))
    seen = view.picture(volume, np.array([(-60, -60), (60, 60)]), Progress())
    brightest = np.unravel_index(np.nanargmax(seen.data), seen.grid.shape)
    assert seen.grid.to_um(brightest) == pytest.approx((20, -10), abs=2)
    assert view.brightest_below(volume, clicked) == pytest.approx(near, abs=1)
    assert view.nearest_of(np.array([far, near]), clicked, 7) == pytest.approx(near)
    assert view.nearest_of(np.array([near + 20]), clicked, 7) == pytest.approx(clicked)


@pytest.mark.parametrize("shift_um, kept", [(1, 19), (80, 3)])
def test_pairs_that_lie_elsewhere_do_not_start_from_the_other_matches(shift_um, kept):
    result = truthful(count=16)
    corners = result.matches[[0, 3, 15]]
    pairs = Matches.placed(corners.moving + 1, corners.fixed + shift_um)
    previous = only_pairs(replace(result, matches=result.matches.extended(pairs)))
    assert (len(previous.matches), previous.matches.manual.sum()) == (kept, 3)
