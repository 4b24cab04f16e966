import tracemalloc

import numpy as np
import pytest
from scipy import ndimage

from napari_neuroreg.inputs.movie import project_movie
from napari_neuroreg.io.arrays.lazy import LazyArray, box_shape
from napari_neuroreg.model import Cancelled, InputError, Progress

MOVIE = np.random.default_rng(0).integers(-100, 30_000, (20, 24, 36), np.int16)


def test_mean_and_max():
    np.testing.assert_allclose(project_movie(MOVIE, "mean"), MOVIE.mean(axis=0))
    np.testing.assert_array_equal(project_movie(MOVIE, "max"), MOVIE.max(axis=0))


@pytest.mark.parametrize("offset", [0, 1e12])
def test_correlation_is_that_with_the_neighbours(offset):
    image = project_movie(MOVIE + np.float64(offset), "correlation")
    inside = np.corrcoef(MOVIE[:, 4:7, 8:11].reshape(20, 9).T)[4]
    corner = np.corrcoef(MOVIE[:, :2, :2].reshape(20, 4).T)[0]
    assert image[5, 9] == pytest.approx((inside.sum() - 1) / 8, abs=1e-6)
    assert image[0, 0] == pytest.approx((corner.sum() - 1) / 3, abs=1e-6)


def test_correlation_needs_three_frames():
    with pytest.raises(InputError, match="at least 3 frames"):
        project_movie(MOVIE[:2], "correlation")


@pytest.mark.parametrize("projection", ["mean", "max", "correlation"])
def test_a_frame_that_is_no_number_is_left_out(projection):
    movie = MOVIE.astype(np.float32)
    movie[3], movie[7], movie[:, 0, 0] = np.nan, np.inf, np.nan
    image = project_movie(movie, projection)
    expected = project_movie(np.delete(MOVIE, [3, 7], axis=0), projection)
    np.testing.assert_allclose(image[2:], expected[2:], atol=1e-9)
    assert np.isnan(image).sum() == 1


def test_motion_correction_restores_the_image_where_it_was():
    rng = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.normal(size=(120, 150)), 2)
    tissue /= tissue.std()
    shifts = rng.uniform(-6, 6, (31, 2))
    shifts -= np.median(shifts, axis=0)
    inner = np.s_[12:-12, 12:-12]
    movie = np.array([ndimage.shift(tissue, shift)[inner] for shift in shifts])
    movie += rng.normal(0, 0.5, movie.shape)
    still, shaken = (project_movie(movie, "mean", fix) - tissue[inner] for fix in (True, False))
    assert still.std() < 0.12
    assert shaken.std() > 0.5


def test_motion_correction_leaves_blank_frames_alone():
    np.testing.assert_array_equal(project_movie(np.full((4, 20, 20), 7), "mean", True), 7)


def endless(reads):
    def read(box):
        reads.append(box)
        return np.ones(box_shape(box), np.uint16)

    return LazyArray(read, (400, 512, 512), np.uint16)


def test_a_movie_is_streamed():
    movie = endless([])
    tracemalloc.start()
    image = project_movie(movie)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (image == 1).all()
    assert peak < movie.nbytes / 5


def test_cancelling_stops_the_reading():
    reads = []
    progress = Progress(lambda step, fraction: fraction and progress.cancel())
    with pytest.raises(Cancelled):
        project_movie(endless(reads), progress=progress)
    assert reads[-1][0].stop < 50
