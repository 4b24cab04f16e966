import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, signal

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


def recorded(frames=12, seed=0, offset=100, photons=20, activity=3.0):
    """Cells that fire on a dim neuropil, with shot noise."""
    rng = np.random.default_rng(seed)
    spikes = rng.random((frames, 40)) < 0.1
    traces = 1 + activity * signal.lfilter([1], [1, -0.6], spikes, axis=0)
    centres, (y, x) = rng.uniform(0, 96, (2, 40, 1, 1)), np.indices((96, 96))
    cells = np.exp(-((y - centres[0]) ** 2 + (x - centres[1]) ** 2) / 18)
    return offset + rng.poisson(photons * (0.5 + np.tensordot(traces, cells, 1))).astype(float)


def projected(movie, *options):
    progress = Progress()
    return project_movie(movie, *options, progress=progress), progress.warnings


def spoil(movie, frames, kind, offset):
    noise = np.random.default_rng(1).normal(size=movie[frames].shape)
    if kind == "shutter":
        movie[frames] = offset + noise
    elif kind == "half a shutter":
        movie[frames, 40:] = offset + noise[:, 40:]
    elif kind == "saturation":
        movie[frames] = 65_535
    elif kind == "spot":
        movie[frames, 20:50, 45:75] += 2000
    elif kind == "stripe":
        movie[frames, 30:34] += 2000
    else:
        movie[frames] += np.linspace(200, 400, 96) + 17 * noise


@pytest.mark.parametrize(
    "kind", ["light", "stripe", "spot", "saturation", "shutter", "half a shutter"]
)
@pytest.mark.parametrize("frames", [[2, 6, 11], [0, 1, 2]])
@pytest.mark.parametrize(("seed", "offset"), [(0, 0), (1, -60), (2, 8000)])
def test_spoiled_frames_are_left_out_and_counted(kind, frames, seed, offset):
    movie = recorded(seed=seed, offset=offset)
    spoil(movie, frames, kind, offset)
    image, (warning,) = projected(movie, "mean")
    np.testing.assert_allclose(image, np.delete(movie, frames, axis=0).mean(axis=0))
    assert warning.startswith(f"{len(frames)} of the 12 frames")
    assert ("shutter" in warning) == ("shutter" in kind) != ("light" in warning)


@pytest.mark.parametrize("options", [("max",), ("correlation",), ("mean", True)])
def test_spoiled_frames_are_left_out_of_every_projection(options):
    movie = recorded()
    spoil(movie, [3, 4], "light", 100)
    spoil(movie, [0], "shutter", 100)
    expected = project_movie(np.delete(movie, [0, 3, 4], axis=0), *options)
    image, (warning,) = projected(movie, *options)
    np.testing.assert_allclose(image, expected)
    assert "3 of the 12" in warning and "light or a closed shutter" in warning


def test_a_shutter_that_is_closed_most_of_the_time_does_not_spoil_the_rest():
    movie = recorded()
    spoil(movie, list(range(8)), "shutter", 100)
    np.testing.assert_allclose(projected(movie)[0], movie[8:].mean(axis=0))


@pytest.mark.parametrize("frames", [12, 100])
@pytest.mark.parametrize(("seed", "offset"), [(0, 0), (1, -60), (2, 8000)])
def test_activity_bleaching_and_motion_are_kept(frames, seed, offset):
    light, time = recorded(frames, seed, 0), np.arange(frames)[:, None, None]
    shifts = np.random.default_rng(seed).integers(-8, 9, (frames, 2))
    movies = {
        "strong activity": recorded(frames, seed, 0, activity=15),
        "few photons": recorded(frames, seed, 0, photons=0.3),
        "every cell fires at once": light * np.where((time >= 4) & (time < 7), 3, 1),
        "the neuropil fires": light + 100 * (time >= 4) * 0.7 ** np.abs(time - 4.0),
        "bleaching": light * np.exp(-3 * time / frames),
        "the background bleaches": light + 200 * np.exp(-4 * time / frames),
        "less power": light * np.where(time < 8, 1, 0.5),
        "black margins": np.array(list(map(ndimage.shift, light, shifts))),
    }
    assert [name for name, movie in movies.items() if projected(movie + offset)[1]] == []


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
