"""The order of the axes in plain HDF5 and Zarr arrays."""

import json

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import InputError, Progress, Reading


def tissue(shape, seed=0):
    smooth = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return (smooth / smooth.std()).astype(np.float32)


def movie(frames, *shape, seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, (frames, *shape))
    return (tissue(shape, seed) + noise).astype(np.float32)


def saved(folder, data, **attributes):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("imaging", data=data).attrs.update(attributes)
    return folder / "a.h5"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(20, 64, 128), (48, 64, 64), (300, 48, 64)])
def test_a_movie_is_read_alike_whether_time_comes_first_or_last(tmp_path, shape, seed):
    frames = movie(*shape, seed=seed)
    for stored in (frames, np.moveaxis(frames, 0, 2), np.moveaxis(frames, 0, 2)[:, :, None]):
        recording = read_recording(saved(tmp_path, stored))
        np.testing.assert_array_equal(recording.data[0, 0], frames)
        assert not recording.scene_in_doubt


def test_a_tiff_that_python_saved_with_time_last(tmp_path):
    frames = movie(20, 64, 96)
    tifffile.imwrite(tmp_path / "a.tif", np.moveaxis(frames, 0, 2))
    np.testing.assert_array_equal(read_recording(tmp_path / "a.tif").data[0, 0], frames)


@pytest.mark.parametrize("shape", [(20, 64, 64), (64, 64, 64), (90, 64, 48), (50, 50, 80)])
def test_a_volume_keeps_its_order(tmp_path, shape):
    recording = read_recording(saved(tmp_path, tissue(shape)))
    assert (recording.data.shape[2:], recording.scenes) == (shape, ())


@pytest.mark.parametrize("stored", [tissue((64, 64, 20)), np.moveaxis(movie(64, 48, 64), 0, 2)])
def test_an_order_that_the_file_cannot_tell_must_be_chosen(tmp_path, stored):
    path = saved(tmp_path, stored)
    with pytest.raises(InputError, match=r"a\.h5 does not say .* with --fixed-scene"):
        Source.open(path, Reading("fixed")).sides(Progress())
    for scene, expected in enumerate((stored, np.moveaxis(stored, 2, 0))):
        (side,) = Source.open(path, Reading("fixed", scene=scene)).sides(Progress())
        assert side.grid.shape == expected.shape


@pytest.mark.parametrize(
    "names",
    [
        {"DIMENSION_LABELS": ["x", "y", "t"]},
        {"axes": "XYT"},
        {"axes": np.bytes_(b"x:y:t")},
        {"dims": [b"column", b"row", b"frame"]},
        {"axistags": json.dumps({"axes": [{"key": key} for key in "xyt"]})},
    ],
)
def test_named_axes_are_believed(tmp_path, names):
    frames = tissue((24, 20, 16))
    recording = read_recording(saved(tmp_path, frames.T, **names))
    np.testing.assert_array_equal(recording.data[:, 0, 0], frames)
    assert not recording.notes


def test_zarr_s_dimension_names_and_a_stated_z_step(tmp_path):
    frames = tissue((24, 20, 16))
    zarr.create_array(tmp_path / "a.zarr", data=frames.T, dimension_names=["x", "y", "time"])
    np.testing.assert_array_equal(read_recording(tmp_path / "a.zarr").data[:, 0, 0], frames)
    volume = read_recording(saved(tmp_path, frames, element_size_um=(2, 1, 1)))
    assert (volume.data.shape[2], volume.unlabelled_stack) == (24, False)
