"""Images in NWB, CaImAn's and plain HDF5 files, and in Suite2p's Fall.mat."""

import h5py
import numpy as np
import pytest
import scipy.io

from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.io.images.summaries import caiman_image, nwb_image
from napari_neuroreg.model import InputError

MOVIE = np.random.default_rng(0).random((6, 20, 30), np.float32)
MEAN, MAX, CORRELATION, RED = MOVIE[:4]


def nwb(path, groups, grid=(5e-7, 25e-8), unit="meters"):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        plane = file.create_group("general/optophysiology/plane")
        plane.create_dataset("grid_spacing", data=grid, dtype="f4").attrs["unit"] = unit
        for name, images in groups.items():
            group = file.create_group(f"processing/ophys/{name}")
            group.attrs["neurodata_type"] = "Images"
            group.update(images)
        series = file.create_group("acquisition/raw")
        series.attrs["neurodata_type"] = "TwoPhotonSeries"
        series.update({"data": MOVIE, "imaging_plane": h5py.SoftLink(plane.name)})
    return path


def test_nwb_offers_its_summary_image_and_then_its_movie(tmp_path):
    images = {"segmentation_mask": MAX, "max_projection": MAX, "average_image": MEAN}
    path = nwb(tmp_path / "a.nwb", {"images": images})
    summary, movie = read_recording(path), read_recording(path, 1)
    assert summary.scenes == ("processing/ophys/images", "acquisition/raw")
    np.testing.assert_array_equal(summary.data[0, 0, 0], MEAN)
    np.testing.assert_array_equal(movie.data[:, 0, 0], MOVIE)
    assert summary.spacing == movie.spacing == pytest.approx((None, 0.5, 0.25))
    turned = nwb_image(path, "max", (30, 20))
    np.testing.assert_array_equal(np.asarray(turned.data[0, 0, 0]), MAX.T)
    assert "no correlation image, so its average_image" in nwb_image(path, "correlation").notes[0]
    assert nwb_image(path, "mean", (20, 20)) is None


def test_suite2p_s_nwb_has_an_image_for_each_plane_and_no_true_pixel_size(tmp_path):
    second = {"meanImgE": MAX, "meanImg": CORRELATION, "meanImg_chan2": RED}
    planes = {"Backgrounds_0": {"meanImg": MEAN}, "Backgrounds_1": second}
    path = nwb(tmp_path / "a.nwb", planes, (2, 2), "microns")
    recording = nwb_image(path, "mean", near="/processing/ophys/ImageSegmentation/plane1")
    np.testing.assert_array_equal(np.asarray(recording.data[0, :, 0]), [CORRELATION, RED])
    assert recording.spacing == (None, None, None)


def test_caiman_s_correlation_image(tmp_path):
    path = tmp_path / "results.hdf5"
    with h5py.File(path, "w") as file:
        file.update({"dims": (20, 30), "estimates/A/data": [1.0], "estimates/Cn": "NoneType"})
    assert caiman_image(path, "mean") is None
    with pytest.raises(InputError, match="CaImAn's cells, but no image"):
        read_recording(path)
    with h5py.File(path, "r+") as file:
        del file["estimates/Cn"]
        file.update({"estimates/Cn": CORRELATION, "estimates/C": MAX})
    np.testing.assert_array_equal(read_recording(path).data[0, 0, 0], CORRELATION)
    assert not caiman_image(path, "correlation").notes


def test_fall_mat(tmp_path):
    options = {"meanImg": MEAN, "meanImg_chan2": RED, "Vcorr": [], "fs": 30}
    scipy.io.savemat(tmp_path / "Fall.mat", {"F": MAX, "ops": options})
    recording = read_recording(tmp_path / "Fall.mat")
    np.testing.assert_array_equal(recording.data[0, :, 0], [MEAN, RED])
    assert recording.channel_names == ("meanImg", "meanImg_chan2")
    scipy.io.savemat(tmp_path / "other.mat", {"F": MAX})
    with pytest.raises(InputError, match="without Suite2p's mean image"):
        read_recording(tmp_path / "other.mat")


def test_each_array_of_a_plain_file_is_a_scene(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a/mean": MEAN, "data": MOVIE, "times": np.arange(99)})
        file["data"].attrs["element_size_um"] = (2, 0.5, 0.25)
    recording = read_recording(tmp_path / "a.h5")
    np.testing.assert_array_equal(recording.data[0, 0], MOVIE)
    assert (len(recording.scenes), recording.scene, recording.spacing) == (2, 1, (2, 0.5, 0.25))


def test_each_plane_of_an_nwb_group_of_summaries_is_a_scene(tmp_path):
    planes = np.random.default_rng(0).random((2, 16, 20))
    with h5py.File(tmp_path / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7"
        images = file.create_group("processing/ophys/SegmentationImages")
        images.attrs["neurodata_type"] = "Images"
        for index, plane in enumerate(planes):
            images[f"MeanImageChan1Plane{index}"] = plane
    assert "holds 2 scenes" in read_recording(tmp_path / "a.nwb").notes[0]
    for scene, plane in enumerate(planes):
        np.testing.assert_array_equal(
            read_recording(tmp_path / "a.nwb", scene).data[0, 0, 0], plane
        )
