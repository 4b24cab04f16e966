"""Fields on the sphere's grid, and the folding of a mesh."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from napari_neuroreg.brains.formats.surfaces import read_mesh, read_values
from napari_neuroreg.brains.meshes import folding
from napari_neuroreg.brains.methods import sphere
from napari_neuroreg.brains.methods.networks import UNet

CPU = torch.device("cpu")
NODES = sphere.nodes(32, CPU)
turns = st.tuples(*[st.floats(-0.5, 0.5)] * 3)


@given(turns)
def test_a_turn_is_integrated_across_the_seam_and_the_poles(turn):
    axis = torch.tensor(turn)[:, None, None].expand_as(NODES)
    velocity = torch.cross(axis, NODES, dim=0)
    points = torch.cat([torch.eye(3), -torch.eye(3), NODES.flatten(1)[:, ::37].T]).T
    there = sphere.moved(sphere.integrate(velocity), points)
    np.testing.assert_allclose(there.T, Rotation.from_rotvec(turn).apply(points.T), atol=0.01)
    np.testing.assert_allclose(sphere.moved(sphere.integrate(-velocity), there), points, atol=0.01)


@given(turns)
def test_roughness_is_weighted_by_area_and_so_the_same_in_any_orientation(turn):
    pole = torch.tensor(Rotation.from_rotvec(np.multiply(turn, 3)).apply((0, 0, 1))).float()
    height = torch.tensordot(pole, NODES, 1)[None]
    # The mean of sin² θ over a sphere.
    assert sphere.roughness(height) == pytest.approx(2 / 3, rel=0.02)


def test_the_spherical_network_has_no_seam():
    torch.manual_seed(0)
    network, field = UNet(2, (4, 4), spherical=True), torch.randn(2, 16, 32)
    torch.nn.init.normal_(network.out.weight)
    with torch.no_grad():
        turned, expected = network(field.roll(8, -1)), network(field).roll(4, -1)
    assert expected.std() > 0.1
    torch.testing.assert_close(turned, expected, atol=0.05, rtol=0.05)


def test_a_ball_has_the_curvature_of_its_radius_and_no_depth(pair):
    cortex = pair.fixed.cortex
    for faces in (cortex.mesh.faces, cortex.mesh.faces[:, ::-1]):
        curvature, depth = folding(replace(cortex.mesh, vertices=50 * cortex.sphere, faces=faces))
        assert np.median(curvature) == pytest.approx(-1 / 50, rel=0.05)
        assert np.abs(depth).max() < 0.1


def test_computed_curvature_and_depth_follow_freesurfers(real_data):
    files = real_data / "brain-surface"
    computed = folding(read_mesh(files / "white_left.gii.gz"))
    for own, name in zip(computed, ("curv", "sulc"), strict=True):
        assert np.corrcoef(own, read_values(files / f"{name}_left.gii.gz").values)[0, 1] > 0.8
