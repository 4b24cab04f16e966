"""The scanner's marks are taken out where they are, and nothing else is touched."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_neuroreg.inputs.prepare import prepare
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.arrays.lazy import LazyArray
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import Progress, Reading, Recording

RNG = np.random.default_rng(0)
CELLS = ndimage.gaussian_filter((RNG.random((6, 200, 240)) < 0.003) * 3e4, (1, 2.5, 2.5))
VOLUME = (500 + CELLS + RNG.normal(0, 10, CELLS.shape)).astype(np.float32)
PLANE = VOLUME[3]
STRIPES = np.exp(0.8 * ndimage.gaussian_filter1d(RNG.normal(size=200), 2))[:, None]


def prepared(data, axes="ZYX", **choices):
    data = data[:, None, None] if axes == "TYX" else data[(None,) * (5 - data.ndim)]
    progress, recording = Progress(), Recording(data, (2, 1, 1), "scan.tif")
    reading = Reading("moving" if axes == "TYX" else "fixed", **choices)
    if data.shape[2] > 1:
        image = Source.open(recording, reading).side(None, progress).volume
    else:
        image = prepare(recording, reading, progress)
    return image.data, " ".join(progress.warnings)


def shifted(data, offset):
    """With the even and the odd rows each half of `offset` from their place."""
    out = data.copy()
    for parity in (0, 1):
        shift = (0,) * (data.ndim - 1) + (offset * (parity - 0.5),)
        out[..., parity::2, :] = ndimage.shift(data, shift, order=1, mode="nearest")[
            ..., parity::2, :
        ]
    return out


def miss(data, clean):
    """The error in the detail that matching uses, as a share of that detail."""
    error, detail = (
        a - ndimage.gaussian_filter(a, 8, axes=(-2, -1)) for a in (data - clean, clean)
    )
    return error[..., 10:-10].std() / detail.std()


@pytest.mark.parametrize("offset", [-7, 1.6, 4, 15])
@pytest.mark.parametrize("turned", [False, True])
def test_shifted_lines_are_realigned(offset, turned):
    marked = shifted(PLANE, offset)
    data, warnings = prepared(marked.T if turned else marked)
    stated = float(warnings.split("shifted by ")[1].split()[0])
    assert stated == pytest.approx(abs(offset), abs=0.25)
    assert miss(data.T if turned else data, PLANE) < 0.2


def test_lines_are_realigned_before_motion_correction_mixes_them():
    frames = [shifted(np.roll(PLANE, dy, axis=0), 6) for dy in (0, 1, -1, 0, 1, -1, 0)]
    data, warnings = prepared(np.array(frames), "TYX", motion_correction=True)
    assert "shifted by 6 pixels" in warnings
    assert miss(data[5:-5], PLANE[5:-5]) < 0.2


def test_stripes_and_seams_are_evened_out():
    y, x = (1 - 0.6 * (np.arange(n) % 50 < 3) for n in PLANE.shape)
    for marked in (PLANE * STRIPES, PLANE * y[:, None] * x):
        data, warnings = prepared(marked)
        assert "stripes" in warnings
        assert miss(data, PLANE) < 0.35 * miss(marked, PLANE)


@pytest.mark.parametrize(
    "plane",
    [
        PLANE,
        RNG.poisson(2, PLANE.shape),
        PLANE + 800 * (np.arange(200) > 90)[:, None],
        np.pad(PLANE, 25),
        np.pad(PLANE[8:-8], [(8, 8), (0, 0)], "linear_ramp"),
        ndimage.affine_transform(PLANE, [[1, 0], [2, 1]], mode="grid-wrap"),
        PLANE.repeat(2, axis=0),
    ],
    ids=["cells", "noise", "an edge", "padding", "dark margins", "slanted", "doubled rows"],
)
def test_a_clean_plane_is_unchanged(plane):
    data, warnings = prepared(plane)
    np.testing.assert_array_equal(data, plane.astype(np.float32))
    assert not warnings


def test_real_images_are_unchanged(real_data):
    folders = ("fields", "cortex-*", "mini2p-confocal", "two-stains/*1", "hippocampus", "vessels")
    for path in (path for folder in folders for path in real_data.glob(f"{folder}/*.tif")):
        stored = np.asarray(read_recording(path).data)[0, 0].squeeze()
        data, warnings = prepared(stored)
        assert np.array_equal(data, stored) and not warnings, path


@pytest.fixture(scope="module")
def spoiled():
    """A volume with every mark, as it is cleaned: lazily, and as a whole."""
    volume = shifted(VOLUME, 5) * STRIPES.astype(np.float32)
    for value in (1e6, np.nan, np.inf):
        volume[
            np.random.default_rng(int(value == 1e6) + 2 * np.isnan(value)).random(volume.shape)
            < 0.003
        ] = value
    volume[0, :20, :30] = np.nan
    data, warnings = prepared(volume)
    return data, np.asarray(pickle.loads(pickle.dumps(data))), warnings


def test_a_volume_loses_its_marks_and_keeps_its_gaps(spoiled):
    _, whole, warnings = spoiled
    assert all(words in warnings for words in ("hot voxels", "other line", "stripes"))
    assert np.isnan(whole[0, :15, :20]).all() and np.isfinite(whole[1:]).all()
    assert (whole > 1e4).mean() < 1e-4
    assert miss(whole[1:].clip(0, 2000), VOLUME[1:]) < 0.8


@given(st.tuples(*(st.slices(n) for n in VOLUME.shape)))
def test_any_box_of_a_cleaned_volume_is_that_part_of_the_whole(spoiled, box):
    np.testing.assert_array_equal(np.asarray(spoiled[0][box]), spoiled[1][box])


def test_only_a_sample_of_a_large_volume_is_read():
    read = []

    def tiled(box):
        z, y, x = (np.arange(s.start, s.stop, s.step) for s in box)
        read.append(z.size * y.size * x.size)
        return VOLUME.astype(np.uint16)[np.ix_(z % 6, y % 200, x % 240)]

    data, _ = prepared(LazyArray(tiled, (500, 20_000, 20_000), np.uint16))
    assert data.dtype == np.uint16 and sum(read) < 2e6
