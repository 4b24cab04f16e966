"""NWB files, laid out as each of their writers lays them out."""

import h5py
import numpy as np
import pytest

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import InputError, Progress, Reading

CENTRES = np.array([[10, 22], [20, 50], [44, 30], [33, 9], [56, 41], [8, 40]])
SHAPES = pytest.mark.parametrize("shape", [(64, 64), (64, 96)], ids=["square", "oblong"])


def footprints(shape):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - CENTRES[:, None, None]
    squares = np.square(offsets).sum(axis=-1)
    return np.where(squares < 25, np.exp(-squares / 18), 0).astype(np.float32)


def noise(shape):
    return np.random.default_rng(0).random(shape, np.float32)


def group(file, name, kind, **datasets):
    made = file.require_group(name)
    made.attrs["neurodata_type"], file.attrs["nwb_version"] = kind, "2.7.0"
    made.update(datasets)
    return made


def add_cells(file, name="PlaneSegmentation", listed=None, **columns):
    """Add a table of ROIs. `listed` footprints become pixel or voxel masks, first axis first."""
    if listed is not None:
        cell, *axes = np.nonzero(listed)
        kind = "pixel_mask" if len(axes) == 2 else "voxel_mask"
        names = [*"xyz"[: len(axes)], "weight"]
        columns[kind] = np.rec.fromarrays([*axes, listed[listed > 0]], names=names)
        columns[f"{kind}_index"] = np.bincount(cell).cumsum()
    ids = np.arange(len(columns["image_mask"] if listed is None else listed))
    place = f"processing/ophys/ImageSegmentation/{name}"
    return group(file, place, "PlaneSegmentation", id=ids, **columns)


def add_images(file, **images):
    group(file, "processing/ophys/SegmentationImages", "Images", **images)


def opened(path):
    side = Source.open(path, Reading(spacing=1)).sides(progress := Progress())[0]
    return side.cells.centres, " ".join(progress.warnings)


@SHAPES
@pytest.mark.parametrize("masks", ["pixel", "image"])
@pytest.mark.parametrize("column", ["roi_name", "ROICentroids"])
def test_neuroconvs_images_are_turned_back_even_if_they_show_no_cell(
    tmp_path, shape, masks, column
):
    cells = footprints(shape)
    stored = {"listed": cells} if masks == "pixel" else {"image_mask": cells.swapaxes(1, 2)}
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        add_cells(file, **stored, **{column: np.arange(6)})
        add_images(file, mean=noise(shape).T)
    np.testing.assert_array_equal(read_cells(path).recording.data[0, 0, 0], noise(shape))
    centres, warnings = opened(path)
    np.testing.assert_allclose(centres, CENTRES)
    assert "do not stand out" in warnings


@pytest.mark.parametrize("masks", ["voxel", "image"])
def test_neuroconvs_volumes(tmp_path, masks):
    cells = footprints((64, 96))[..., None] * np.eye(6, 7)[:, None, None]
    stored = {"listed": cells} if masks == "voxel" else {"image_mask": cells.transpose(0, 3, 2, 1)}
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        add_cells(file, **stored, roi_name=np.arange(6))
    np.testing.assert_allclose(read_cells(path).cells.centres, np.c_[:6, CENTRES])
    assert read_cells(path).shape == (None if masks == "voxel" else (7, 64, 96))


@pytest.mark.parametrize(("device", "sizes"), [("Microscope", (2, 1)), ("BrukerScope", (1, 2))])
def test_neuroconvs_movie_is_turned_back(tmp_path, device, sizes):
    movie = noise((3, 20, 30))
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        file["general/source_script"] = "Created using NeuroConv v0.6.1"
        link = h5py.SoftLink(file.create_group(f"general/devices/{device}").name)
        plane = group(file, "general/optophysiology/plane", "ImagingPlane", device=link)
        plane["grid_spacing"] = [1e-6, 2e-6]
        group(file, "acquisition/movie", "TwoPhotonSeries", data=movie.swapaxes(1, 2))
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data[:, 0, 0], movie)
    assert recording.spacing[1:] == pytest.approx(sizes)


def test_each_of_neuroconvs_planes_has_its_own_image(tmp_path):
    cells = footprints((64, 64))
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        for plane in (0, 2, 10):
            add_cells(file, f"PlaneSegmentationChan1Plane{plane}", cells, roi_name=np.arange(6))
            add_images(file, **{f"MeanImageChan1Plane{plane}": np.full((64, 64), plane)})
    for plane in (0, 2, 10):
        np.testing.assert_array_equal(read_cells(path, plane=plane).recording.data, plane)
    with pytest.raises(InputError, match="no cells in plane 1"):
        read_cells(path, plane=1)


@pytest.mark.parametrize(
    "columns",
    [
        {"Accepted": np.zeros(6), "Rejected": np.eye(6)[1]},
        {"cell_status": [b"accepted", b"rejected", *[b"undecided"] * 4]},
    ],
)
def test_rejected_rois_stay_out(tmp_path, columns):
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        add_cells(file, listed=footprints((64, 64)), **columns)
    assert read_cells(path).cells.ids == tuple("02345")


@SHAPES
@pytest.mark.parametrize("tested", [True, False])
def test_caimans_masks_are_unscrambled_and_its_verdict_is_kept(tmp_path, shape, tested):
    cells = np.r_[footprints(shape), [np.ones(shape)]]
    scores = np.r_[np.ones(6), np.nan]
    columns = {"r": scores, "snr": scores, "accepted": np.zeros(7), "rejected": np.eye(7)[4]}
    columns |= {"keep": [1, 0, 1, 1, 1, 1, 0]} if tested else {}
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        stored = [cell.ravel("F").reshape(shape) for cell in cells]
        add_cells(file, image_mask=stored, **columns).attrs["description"] = "CNMF_ROIs"
    found = read_cells(path)
    np.testing.assert_allclose(found.cells.centres, CENTRES[[0, *[1] * (not tested), 2, 3, 5]])
    assert found.shape == shape and bool(found.notes) != tested


@SHAPES
@pytest.mark.parametrize("x_is_column", [False, True])
def test_the_image_tells_the_axes_of_an_unknown_writers_masks(tmp_path, shape, x_is_column):
    cells = footprints(shape)
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        add_cells(file, listed=cells.swapaxes(1, 2) if x_is_column else cells)
        add_images(file, mean=cells.sum(axis=0) + noise(shape))
    centres, warnings = opened(path)
    np.testing.assert_allclose(centres, CENTRES)
    assert ("swapped" in warnings) == x_is_column


def test_an_unknown_writers_masks_are_refused_if_the_image_cannot_tell(tmp_path):
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        add_cells(file, listed=footprints((64, 64)))
        add_images(file, mean=noise((64, 64)))
    with pytest.raises(InputError, match=r"a\.nwb does not say which axis"):
        opened(path)
