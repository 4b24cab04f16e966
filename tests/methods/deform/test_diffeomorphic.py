import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_neuroreg import Registration
from napari_neuroreg.geometry.transforms import (
    Affine,
    Diffeomorphism,
    ThinPlateSpline,
    transform_from_dict,
)
from napari_neuroreg.methods.deform.diffeomorphic import fit_diffeomorphism
from napari_neuroreg.methods.deform.flow import integrate
from napari_neuroreg.model import Grid


def random_flow(seed, ndim, speed_um):
    grid = Grid((14,) * ndim, (12.0,) * ndim, (-5.0,) * ndim)
    noise = np.random.default_rng(seed).normal(size=(ndim, *grid.shape))
    velocity = ndimage.gaussian_filter(noise, (0, *(2,) * ndim))
    return Diffeomorphism(Affine.identity(ndim), grid, velocity * speed_um / np.abs(velocity).max())


def diffeomorphic(result):
    return replace(result, settings=replace(result.settings, transform="diffeomorphic"))


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.floats(0, 40))
def test_any_flow_is_fold_free_undone_by_its_negation_and_saved_exactly(seed, ndim, speed_um):
    flow = random_flow(seed, ndim, speed_um)
    points = np.random.default_rng(seed).uniform(-40, 200, (200, ndim))
    assert (np.linalg.det(flow.jacobian(points)) > 0).all()
    assert np.abs(flow.inverse(flow(points)) - points).max() < 0.05
    for one in (flow, flow.inverse):
        saved = transform_from_dict(json.loads(json.dumps(one.to_dict())))
        np.testing.assert_array_equal(saved(points), one(points))


@pytest.mark.parametrize("ndim", [2, 3])
def test_scaling_and_squaring_gives_the_flow_that_points_follow(ndim):
    flow = random_flow(1, ndim, 10.0)
    moved = 12 * integrate(torch.tensor(flow.velocity / 12, dtype=torch.float32)).numpy()
    nodes = flow.grid.points()
    followed = np.moveaxis(flow(nodes) - nodes, -1, 0)
    assert np.abs(moved - followed).mean() < 0.2 * np.abs(flow.velocity - followed).mean()


def test_matches_that_cross_fold_a_spline_and_not_the_flow():
    grid = Grid((101, 101), (2.0, 2.0), (0.0, 0.0))
    source = Grid((6, 6), (40.0, 40.0), (0.0, 0.0)).points().reshape(-1, 2)
    target = source[[*range(14), 15, 14, *range(16, 36)]]
    spline = ThinPlateSpline.fit(source, target, stiffness=0)
    flow = fit_diffeomorphism(spline, (source, target, np.ones(36)), grid, None, "cpu")
    assert np.linalg.det(spline.jacobian(grid.points())).min() < 0
    assert np.linalg.det(flow.jacobian(grid.points())).min() > 0


def test_the_images_alone_recover_a_bend_and_every_tensor_has_its_device(stack_scene):
    points = stack_scene.moving_cells[stack_scene.pairs[:, 0]]
    truth = stack_scene.truth.carry(points)
    start = Affine.fit(points, truth + 1.5)
    pairs = points, start(points), np.ones(len(points))
    with torch.device("meta"):
        images = stack_scene.moving, stack_scene.fixed
        flow = fit_diffeomorphism(start, pairs, images[0].grid, images, "cpu")
    before, after = (np.median(np.linalg.norm(t(points) - truth, axis=1)) for t in (start, flow))
    assert before > 2.5 and after < 1


@pytest.mark.parametrize("name", ["plane", "block"])
def test_a_plane_is_fitted_saved_and_refitted(name, request, tmp_path):
    scene = request.getfixturevalue(f"{name}_scene")
    result = diffeomorphic(request.getfixturevalue(f"{name}_result"))
    points = scene.moving_cells[scene.pairs[:, 0]]
    miss = result.flatten(result.transform(points)) - result.flatten(scene.truth(points))
    assert isinstance(result.planar, Diffeomorphism) and result.quality.folded_fraction == 0
    assert np.median(np.linalg.norm(miss, axis=1)) < 1
    result.save(tmp_path)
    loaded = Registration.load(tmp_path)
    np.testing.assert_array_equal(loaded.transform(points), result.transform(points))
    refitted = loaded.with_matches(loaded.matches).transform(points)
    np.testing.assert_allclose(refitted, result.transform(points), atol=0.2)
