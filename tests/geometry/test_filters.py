"""SciPy's filters are the reference for the faster ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_neuroreg.geometry.filters import arcsinh, blur, highest_around
from napari_neuroreg.geometry.transforms import sample
from napari_neuroreg.model import Image

shapes = st.lists(st.integers(1, 80), min_size=2, max_size=3).map(tuple)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@given(shapes, st.lists(st.floats(0, 4), min_size=3, max_size=3))
def test_a_narrow_blur_is_a_gaussian_with_mirrored_edges(shape, sigmas):
    data, sigmas = noise(shape), sigmas[: len(shape)]
    wanted = ndimage.gaussian_filter(data, sigmas, truncate=3)
    np.testing.assert_allclose(blur(data, sigmas), wanted, atol=1e-5)


@given(shapes, st.integers(5, 60))
def test_a_wide_blur_is_three_box_filters_even_if_it_is_wider_than_the_image(shape, sigma):
    data = wanted = noise(shape)
    for _ in range(3):
        wanted = ndimage.uniform_filter(wanted, 2 * sigma + 1)
    np.testing.assert_allclose(blur(data, sigma + 0.25), wanted, atol=1e-5)


def test_an_image_of_many_pieces_is_blurred_as_one():
    data = noise((3, 700, 900)).transpose(0, 2, 1)
    wanted = ndimage.gaussian_filter(data, 2, truncate=3)
    np.testing.assert_allclose(blur(data, 2), wanted, atol=1e-5)


def test_a_flat_area_stays_exactly_flat_beside_a_glaring_one():
    data = np.full((100, 100), 1234.567, np.float32)
    data[:, :20] += 1e6 * noise((100, 20))
    assert (blur(data, 3)[:, 30:] == data[0, -1]).all()


def test_a_gap_neither_spreads_nor_darkens():
    data = np.full((60, 60), 7, np.float32)
    data[10:40, 20:] = np.nan
    np.testing.assert_allclose(blur(data, 5), data, rtol=1e-5)


@given(shapes, st.sampled_from([1, 3, 5, 7, 13]), st.booleans())
def test_the_highest_around_is_a_maximum_filter(shape, side, mask):
    data = noise(shape) > 2.5 if mask else noise(shape)
    assert np.array_equal(highest_around(data, side), ndimage.maximum_filter(data, side))


@given(shapes, st.sampled_from(["u1", "u2", ">i2", "f2", "f4", "f8", "?"]), st.booleans())
def test_sampling_is_linear_up_to_the_edge_and_empty_beyond(shape, dtype, transposed):
    data = np.abs(30 * noise(shape)).astype(dtype)
    if data.dtype.kind == "f":
        data[noise(shape, 1) > 2] = np.nan
    data = data.T if transposed else data
    points = np.random.default_rng(0).uniform(-1, data.shape, (300, data.ndim))
    points[:50], points[-1] = points[:50].round(), np.nan
    inside = ((points >= -0.5) & (points <= np.subtract(data.shape, 0.5))).all(axis=1)
    at = points[inside].clip(0, np.subtract(data.shape, 1))
    wanted = ndimage.map_coordinates(data.astype(float), at.T, order=1, mode="nearest")
    found = sample(Image(data, (1.0,) * data.ndim), points, fill=-1)
    assert found[inside] == pytest.approx(wanted, abs=1e-4, nan_ok=True)
    assert (found[~inside] == -1).all()


@given(shapes, st.floats(-6, 12))
def test_the_quick_arcsinh_is_numpys_at_any_size_of_value(shape, exponent):
    data = noise(shape) * np.float32(10**exponent)
    data.flat[0] = np.nan
    wanted = np.arcsinh(data)
    np.testing.assert_allclose(arcsinh(data), wanted, rtol=1e-6, atol=3e-7)
    np.testing.assert_allclose(data, wanted, rtol=1e-6, atol=3e-7)
