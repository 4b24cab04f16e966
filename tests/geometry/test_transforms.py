import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from napari_neuroreg.geometry.transforms import (
    Affine,
    Lifted,
    Surface,
    ThinPlateSpline,
    resample,
    sample,
    transform_from_dict,
)
from napari_neuroreg.geometry.transforms.smoothing import NEIGHBOURHOOD_UM, Smoother
from napari_neuroreg.model import FitError, Grid, Image

seeds = st.integers(0, 10_000)
KINDS = {"affine": Affine, "tps": ThinPlateSpline}


def bent_pairs(seed, ndim=2, count=80, noise=0.0):
    rng = np.random.default_rng(seed)
    source = rng.uniform(0, 500, (count, ndim))
    turn = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0] * rng.uniform(0.7, 1.3)
    phase = rng.uniform(0, 6, ndim)

    def truth(points):
        return (points + 12 * np.sin(points[:, ::-1] / 70 + phase)) @ turn + 100

    return source, truth(source) + rng.normal(0, noise, source.shape), truth


@given(seeds, st.sampled_from([1, 2, 3, 4]), st.sampled_from(["tps", "affine"]))
def test_inverse_returns_to_the_start(seed, ndim, kind):
    source, target, _ = bent_pairs(seed, ndim)
    transform = KINDS[kind].fit(source, target)
    points = np.random.default_rng(seed).uniform(-50, 550, (40, ndim))
    assert np.abs(transform.inverse(transform(points)) - points).max() < 1e-4


@given(seeds, st.sampled_from([1, 2, 3]))
def test_jacobian_is_the_slope(seed, ndim):
    source, target, _ = bent_pairs(seed, ndim)
    spline = ThinPlateSpline.fit(source, target)
    point, step = np.full(ndim, 222.2), np.linspace(1e-3, 2e-3, ndim)
    slope = (spline(point + step) - spline(point - step)) / 2
    assert spline.jacobian(point) @ step == pytest.approx(slope, abs=1e-6)


@given(seeds, st.sampled_from(["tps", "affine"]))
def test_saved_transform_maps_alike(seed, kind):
    source, target, _ = bent_pairs(seed)
    transform = KINDS[kind].fit(source, target)
    for original in (transform, transform.inverse):
        copy = transform_from_dict(json.loads(json.dumps(original.to_dict())))
        assert copy(source) == pytest.approx(original(source), abs=1e-9)


def test_spline_without_stiffness_is_the_textbook_interpolant():
    source, target, _ = bent_pairs(1, count=40)
    points = np.random.default_rng(2).uniform(0, 500, (50, 2))
    spline = ThinPlateSpline.fit(source, target, stiffness=0)
    assert spline(points) == pytest.approx(RBFInterpolator(source, target)(points), abs=1e-5)


def test_cross_validation_smooths_noise_and_follows_bends():
    source, target, truth = bent_pairs(3, count=1500, noise=2.0)
    error = np.linalg.norm(ThinPlateSpline.fit(source, target)(source) - truth(source), axis=1)
    assert np.median(error) < 0.8


def test_held_out_misses_equal_real_refits():
    source, target, _ = bent_pairs(4, count=120, noise=1.0)
    smoother = Smoother(source, target)
    for row, miss in list(zip(smoother.probes, smoother.held_out(0.01), strict=True))[::20]:
        rest = np.linalg.norm(source - source[row], axis=1) > NEIGHBOURHOOD_UM
        stiffness = 0.01 * (smoother.unit_um / Smoother(source[rest], target[rest]).unit_um) ** 2
        refit = ThinPlateSpline.fit(source[rest], target[rest], stiffness=stiffness)
        core = np.linalg.norm(source - source[row], axis=1) <= 22
        offset = (refit(source[core]) - target[core]).mean(axis=0)
        assert miss == pytest.approx(np.linalg.norm(offset), rel=0.02)


@pytest.mark.parametrize("stiffness", [None, 0.0])
def test_identity_far_from_the_origin(stiffness):
    points = bent_pairs(5)[0] + 50_000
    spline = ThinPlateSpline.fit(points, points, stiffness=stiffness)
    assert spline(points + 7) == pytest.approx(points + 7, abs=1e-6)


@pytest.mark.parametrize("stiffness", [None, 0.0])
def test_duplicate_points_are_averaged(stiffness):
    corners = np.array([[0, 0], [0, 100], [100, 0], [100, 100.0]])
    spline = ThinPlateSpline.fit(
        np.vstack([corners, corners]), np.vstack([corners + 4, corners + 6]), stiffness=stiffness
    )
    assert spline(corners) == pytest.approx(corners + 5)


def test_three_pairs_give_their_affine():
    source = np.array([[0, 0], [0, 100], [100, 0.0]])
    assert ThinPlateSpline.fit(source, source * 2)([50, 50]) == pytest.approx([100, 100])


@pytest.mark.parametrize("kind", ["tps", "affine"])
@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0, 0], [1, 1]], "at least 3"),
        ([[0, 0], [1, 1], [2, 2], [5, 5]], "one line"),
        ([[3, 3]] * 5, "one line"),
        ([[0, 0, 1], [0, 5, 1], [5, 0, 1], [5, 5, 1], [2, 3, 1]], "one plane"),
        ([[0, 0], [0, 1], [1, np.nan]], "finite"),
    ],
)
def test_degenerate_points_name_their_cause(kind, points, cause):
    with pytest.raises(FitError, match=cause):
        KINDS[kind].fit(points, points)


@given(seeds)
def test_plane_in_a_volume_inverts_to_its_nearest_point(seed):
    rng = np.random.default_rng(seed)
    source, target, _ = bent_pairs(seed)
    height = ThinPlateSpline.fit(target, 10 * np.sin(target[:, :1] / 90))
    frame = Affine(np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(0, 100, 3))
    lifted = Lifted(ThinPlateSpline.fit(source, target), Surface(frame, height))
    normal = np.cross(*np.moveaxis(lifted.jacobian(source), -1, 0))
    off_surface = lifted(source) + 8 * normal / np.linalg.norm(normal, axis=1, keepdims=True)
    assert lifted.inverse(off_surface) == pytest.approx(source, abs=1e-3)
    assert transform_from_dict(lifted.to_dict())(source) == pytest.approx(lifted(source))


def test_coarse_grid_warp_agrees_with_the_exact_map():
    source, target, _ = bent_pairs(6, count=300)
    spline = ThinPlateSpline.fit(source, target)
    ramp = Image(np.indices((900, 900))[1] * 2.0 - 800, (2, 2), (-800, -800))
    grid = Grid((200, 300), (2.0, 1.5), (10.0, 20.0))
    assert np.abs(resample(ramp, spline, grid) - spline(grid.points())[..., 1]).max() < 0.02


def test_labels_keep_their_values_and_corner():
    labels = np.zeros((64, 96), np.uint32)
    labels[63, 95] = 4_000_000_001
    image = Image(labels, (2, 0.5))
    assert np.array_equal(resample(image, Affine.identity(2), image.grid, 0, 0), labels)
    assert sample(image, [[126, 47.5], [47.5, 126]], 0, 0).tolist() == [4_000_000_001, 0]
