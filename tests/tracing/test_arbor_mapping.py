"""Arbors through each kind of registration."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_neuroreg.model import InputError, Progress
from napari_neuroreg.tracing.arbor import Arbor
from napari_neuroreg.tracing.mapping import map_arbor, map_swc_file
from napari_neuroreg.tracing.swc import read_swc, write_swc


def chain(points):
    count = len(points)
    return Arbor(points, np.ones(count), np.arange(count) - 1, np.full(count, 3))


def edges_um(arbor):
    return np.linalg.norm(np.diff(arbor.points, axis=0), axis=1)


def test_between_planes_depth_stays_and_radii_shrink(plane_result, plane_scene):
    cells = plane_scene.moving_cells
    arbor = chain(np.column_stack([np.arange(len(cells)), cells]))
    mapped = map_arbor(plane_result, arbor)
    assert np.median(np.abs(mapped.points[:, 1:] - plane_scene.truth(cells))) < 1
    assert mapped.points[:, 0].tolist() == arbor.points[:, 0].tolist()
    assert mapped.radii == pytest.approx(0.85, abs=0.03)


def test_between_stacks(stack_result, stack_scene):
    points = stack_result.matches.moving[stack_result.matches.kept]
    mapped = map_arbor(stack_result, chain(points))
    assert np.median(np.abs(mapped.points - stack_scene.truth.carry(points))) < 1
    assert mapped.radii == pytest.approx(stack_result.pose.scale, abs=0.05)


def test_beside_a_plane_z_is_the_distance_from_it(block_result, block_scene):
    cells, scale = block_scene.moving_cells, block_result.pose.scale
    depths = np.resize([-20.0, 0.0, 25.0], len(cells))
    points = block_scene.truth(cells) + depths[:, None] * block_result.pose.normal
    seen = map_arbor(block_result, chain(points), inverse=True).points
    assert np.median(np.abs(seen[:, 1:] - cells)) < 1.5
    assert np.median(np.abs(seen[:, 0] * scale - depths)) < 2
    np.testing.assert_allclose(seen[:, 1:], block_result.transform.inverse(points), atol=1e-3)


def test_an_axon_that_runs_far_from_the_plane_is_not_torn(block_result, block_scene):
    for foot in block_scene.truth(block_scene.moving_cells[:6]):
        axon = chain(foot + np.arange(-2000, 2000, 20)[:, None] * block_result.pose.normal)
        edges = edges_um(map_arbor(block_result, axon, inverse=True))
        assert edges * block_result.pose.scale == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("kind", ["plane", "block", "stack"])
def test_there_and_back(kind, request):
    registration = request.getfixturevalue(f"{kind}_result")

    @given(st.lists(st.tuples(*[st.floats(-100, 300)] * 3), min_size=1, max_size=5), st.booleans())
    def check(points, inverse):
        there = map_arbor(registration, chain(points), inverse)
        back = map_arbor(registration, there, not inverse)
        np.testing.assert_allclose(back.points, points, atol=1e-2)
        np.testing.assert_allclose(back.radii, 1)

    check()


def test_a_file_keeps_its_nodes_and_far_ones_are_warned_of(block_result, tmp_path):
    path, out, progress = tmp_path / "cell.swc", tmp_path / "mapped.swc", Progress()
    arbor = chain([(0, 100, 100), (10, 120, 100), (90, 120, 100), (0, -40, 100)])
    write_swc(path, replace(arbor, ids=[7, 3, 20, 0], comments=("From the core facility.",)))
    assert map_swc_file(block_result, path, out, progress=progress) == 4
    mapped = read_swc(out)
    assert mapped.ids.tolist() == [7, 3, 20, 0] and "From the core facility." in mapped.comments
    assert mapped.points[0] == pytest.approx(block_result.transform((100, 100)), abs=1e-3)
    (warning,) = progress.warnings
    assert "2 of the 4 nodes of cell.swc" in warning
    for target, message in ((path, "is an input"), (tmp_path / "out.csv", "end in .swc")):
        with pytest.raises(InputError, match=message):
            map_swc_file(block_result, path, target)
    assert read_swc(path).points[0].tolist() == [0, 100, 100]
