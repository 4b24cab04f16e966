"""Every kind of cell file gives the same cells, under the user's own ids."""

import datetime
import os
import pickle
import zipfile
from pathlib import PureWindowsPath

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib import format as npy
from PIL import Image as Picture
from roifile import ROI_TYPE, ImagejRoi, roiwrite
from scipy import ndimage

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.arrays.pickles import read_npy
from napari_neuroreg.io.cells import imagej_rois
from napari_neuroreg.io.cells.cell_arrays import (
    cells_from_labels,
    cells_from_polygons,
    holds_labels,
)
from napari_neuroreg.io.cells.cell_files import is_cell_file, read_cells
from napari_neuroreg.io.cells.suite2p import read_traces
from napari_neuroreg.io.images.recordings import recording_from_array
from napari_neuroreg.model import InputError, Progress, Reading

#: A field of 64 x 96, with a cell in the far corner.
CENTRES = np.array([[10, 12], [20, 50], [44, 30], [40, 70], [58, 90]])
VALUES = (7, 2, 300, 41, 5)


def label_plane(centres=CENTRES, values=VALUES, radius=4.5):
    y, x = np.indices((64, 96))
    discs = (np.hypot(y - cy, x - cx) < radius for cy, cx in centres)
    return sum(value * disc for value, disc in zip(values, discs, strict=True)).astype(np.uint16)


def oval(y, x, name, radius=4, **fields):
    box = {"top": y - radius, "left": x - radius, "bottom": y + radius + 1, "right": x + radius + 1}
    return ImagejRoi(roitype=ROI_TYPE.OVAL, name=name, **box, **fields)


def save_rois(path, rois):
    roiwrite(path, rois, name=[f"entry{number}" for number in range(len(rois))], mode="w")
    return path


def save_pickled(path, payload):
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": ()})
        file.write(payload)
    return path


def save_suite2p(folder, new=False):
    folder.mkdir(parents=True)
    stat = []
    for value in VALUES:
        y, x = np.nonzero(label_plane() == value)
        stat.append({"ypix": y, "xpix": x, "lam": np.ones(len(y), np.float32), "npix": np.int64(1)})
    np.save(folder / "stat.npy", np.array(stat, object))
    np.save(folder / "iscell.npy", np.array([[1, 0.9], [0, 0.1], [1, 0.8], [1, 0.7], [1, 0.6]]))
    np.save(folder / "F.npy", np.arange(50, dtype=np.float32).reshape(5, 10))
    np.save(folder / "Fneu.npy", np.full((5, 10), 10, np.float32))
    mean = np.arange(64 * 96, dtype=np.float32).reshape(64, 96)
    registered = {"meanImg": mean, "yrange": np.array([2, 60]), "xrange": [3, 90]}
    detected = {"max_proj": 2 * mean[2:60, 3:90]}
    settings = {"fs": 30.0, "path": PureWindowsPath("D:/é"), "date": datetime.datetime(2021, 7, 26)}
    parts = {"reg_outputs": registered, "detect_outputs": detected, "settings": settings}
    for name, content in parts.items() if new else [("ops", registered | detected | settings)]:
        np.save(folder / f"{name}.npy", content)
    return folder


def by_id(segmentation):
    cells = segmentation.cells
    return dict(zip(cells.ids, cells.centres.round(6).tolist(), strict=True))


EXPECTED = dict(zip(map(str, VALUES), CENTRES.tolist(), strict=True))
WRITERS = {
    "masks.tif": lambda path: tifffile.imwrite(path, label_plane()),
    "float.tif": lambda path: tifffile.imwrite(path, label_plane().astype(np.float32)),
    "one plane.tif": lambda path: tifffile.imwrite(path, label_plane()[None]),
    "a_cp_masks.png": lambda path: Picture.fromarray(label_plane()).save(path),
    "a_seg.npy": lambda path: np.save(path, {"masks": label_plane(), "flows": [np.ones(3), []]}),
    "labels.npy": lambda path: np.save(path, np.asfortranarray(label_plane())),
    "RoiSet.zip": lambda path: save_rois(path, [oval(*at, id) for id, at in EXPECTED.items()]),
    "cells.csv": lambda path: path.write_text(
        "\ufeffX;ID;Y\r\n" + "".join(f"{x},0;{id};{y},0\r\n" for id, (y, x) in EXPECTED.items()),
        "utf-8",
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_cells(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_cells(tmp_path / name)
    assert by_id(found) == EXPECTED and found.cells.path == tmp_path / name
    assert Source.open(tmp_path / name, Reading()).sides(Progress())[0].cells_only
    if name != "cells.csv":
        reach = np.linalg.norm(found.cells.outlines - found.cells.centres[:, None], axis=2)
        np.testing.assert_allclose(found.cells.radii, 4.6, atol=0.2)
        np.testing.assert_allclose(reach, 4.7, atol=0.45)


@pytest.mark.parametrize("name", ["field_cp_outlines.txt", "renamed.txt"])
def test_cellposes_outlines_are_numbered_by_line(tmp_path, name):
    ring = np.array([(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)])
    lines = [",".join(map(str, (ring + centre)[:, ::-1].ravel())) for centre in CENTRES]
    (path := tmp_path / name).write_text("\n".join([*lines[:2], "", *lines[2:], ""]))
    assert by_id(read_cells(path)) == dict(zip("12456", CENTRES.tolist(), strict=True))
    path.write_text("\n".join([lines[0], lines[1][:8]]))
    with pytest.raises(InputError, match=r"line 2: .* x,y pairs"):
        read_cells(path)


@pytest.mark.parametrize("name", ["a_seg.npy", "labels.npy", "RoiSet.zip", "cells.csv"])
def test_damaged_files_are_refused_by_name(tmp_path, fuzz, name):
    WRITERS[name](tmp_path / name)
    fuzz(tmp_path / name, read_cells)


@pytest.mark.parametrize("new", [False, True], ids=["before 1.0", "since 1.0"])
@pytest.mark.parametrize("part", ["", "suite2p", "suite2p/plane0", "suite2p/plane0/stat.npy"])
def test_suite2p_keeps_its_row_numbers(tmp_path, new, part):
    save_suite2p(tmp_path / "suite2p" / "plane0", new)
    found = read_cells(tmp_path / part)
    assert is_cell_file(tmp_path / part)
    assert by_id(found) == {str(row): CENTRES[row].tolist() for row in (0, 2, 3, 4)}
    assert found.recording.data[0, 0, 0, 1, 2] == 98
    traces = read_traces(found.cells)
    assert traces.rate_hz == 30
    np.testing.assert_allclose(traces.of("2"), np.arange(20, 30) - 7)


def test_suite2ps_cropped_image_is_put_back_in_place(tmp_path):
    image = read_cells(save_suite2p(tmp_path / "plane0"), projection="max").recording.data[0, 0, 0]
    assert (
        image[10, 20] == 2 * (10 * 96 + 20) and np.isnan(image[1, 20]) and image.shape == (64, 96)
    )
    with pytest.raises(InputError, match="no correlation image"):
        read_cells(tmp_path / "plane0", projection="correlation")


@pytest.mark.parametrize("flags", [None, np.zeros((5, 2))], ids=["absent", "all zero"])
def test_suite2p_without_a_verdict_uses_every_roi(tmp_path, flags):
    folder = save_suite2p(tmp_path / "plane0")
    (folder / "iscell.npy").unlink() if flags is None else np.save(folder / "iscell.npy", flags)
    found = read_cells(folder)
    assert len(found.cells) == 5 and "all 5" in found.notes[0]


def test_suite2p_names_what_is_wrong(tmp_path, fuzz):
    folder = save_suite2p(tmp_path / "plane0")
    for name in ("F.npy", "Fneu.npy"):
        (folder / name).unlink()
    fuzz(folder, read_cells)
    np.save(folder / "iscell.npy", np.ones((4, 2)))
    with pytest.raises(InputError, match=r"4 rows, but stat\.npy has 5"):
        read_cells(folder)
    save_suite2p(tmp_path / "plane1")
    with pytest.raises(InputError, match="2 Suite2p planes"):
        read_cells(tmp_path)


def test_the_real_suite2p_folder(real_data):
    found = read_cells(real_data / "file-samples" / "suite2p")
    assert len(found.cells) == 21 and "5" not in found.cells.ids and found.shape == (176, 156)
    assert read_traces(found.cells).of("22").shape == (864,)


class Calls:
    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


@pytest.mark.parametrize("function", [os.mkdir, eval, np.load])
def test_a_pickle_cannot_call_anything(tmp_path, function):
    np.save(tmp_path / "a_seg.npy", {"masks": Calls(function, (str(tmp_path / "made"),))})
    with pytest.raises(InputError, match="could run code"):
        read_cells(tmp_path / "a_seg.npy")
    assert not (tmp_path / "made").exists()


def test_a_pickle_cannot_claim_more_than_it_holds(tmp_path):
    rebuild, start, _ = np.zeros(1).__reduce__()
    lie = Calls(rebuild, start, (1, (10**6, 10**6), np.dtype(object), False, [1]))
    with pytest.raises(InputError, match="does not fit its shape"):
        read_npy(save_pickled(tmp_path / "a.npy", pickle.dumps(lie)))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_pickles_of_other_releases_and_systems(tmp_path, protocol):
    masks = np.asfortranarray(label_plane().astype(">u2"))
    content = {"masks": masks, "name": np.str_("é"), "none": np.zeros(0), "set": {1}}
    payload = pickle.dumps(content, protocol)
    if protocol < 4:
        payload = payload.replace(b"numpy._core", b"numpy.core")
    assert by_id(read_cells(save_pickled(tmp_path / "a_seg.npy", payload))) == EXPECTED


def test_a_windows_path_opens_anywhere(tmp_path):
    payload = pickle.dumps({"fs": 2, "path": PureWindowsPath("D:/a")}, 2)
    path = save_pickled(tmp_path / "a.npy", payload.replace(b"PureWindowsPath", b"WindowsPath"))
    assert read_npy(path)["fs"] == 2


def test_every_kind_of_roi(tmp_path):
    def from_points(points, kind, name):
        roi = ImagejRoi.frompoints(points, name=name)
        roi.roitype = kind
        return roi

    rois = [
        ImagejRoi(roitype=ROI_TYPE.RECT, name="box", top=2, left=10, bottom=6, right=20),
        from_points([[0, 0], [9, 0], [0, 6]], ROI_TYPE.POLYGON, "triangle"),
        from_points([[30, 5], [40, 7]], ROI_TYPE.POINT, "clicks"),
        from_points([[0, 0], [50, 50]], ROI_TYPE.POLYLINE, "dendrite"),
        oval(30, 30, "box"),
    ]
    found = read_cells(save_rois(tmp_path / "RoiSet.zip", rois))
    assert by_id(found) == {
        "box": [3.5, 14.5],
        "triangle": [1.5, 2.5],
        "clicks-1": [5, 30],
        "clicks-2": [7, 40],
        "entry4": [30, 30],
    }
    assert "1 lines" in found.notes[0]


def test_a_zip_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(imagej_rois, "MAX_METADATA_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "RoiSet.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.roi", bytes(20_000))
    with pytest.raises(InputError, match="the limit is 10,000"):
        read_cells(tmp_path / "RoiSet.zip")


#: The radius in each plane of two cells on top of each other, and of one that a plane misses.
COLUMNS = {(20, 20): [3, 5, 3, 2, 3, 6, 3, 0, 0, 0], (40, 60): [0, 0, 0, 0, 0, 0, 4, 4, 0, 4]}


def sections(z):
    return [
        oval(*at, f"r{at[0]}", radii[z], position=z + 1)
        for at, radii in COLUMNS.items()
        if radii[z]
    ]


@pytest.mark.parametrize("layout", ["folder", "one zip"])
def test_sections_are_linked_into_cells(tmp_path, layout):
    if layout == "folder":
        for z in range(10):
            save_rois(tmp_path / f"slice2_z{z + 1}_c001.zip", sections(z))
        found = read_cells(tmp_path)
        assert found.cells.ids[0] == "slice2_z2_c001:r20"
    else:
        found = read_cells(
            save_rois(tmp_path / "a.zip", [r for z in range(10) for r in sections(z)])
        )
    expected = [[1, 20, 20], [4.8, 20, 20], [7.3, 40, 60]]
    np.testing.assert_allclose(found.cells.centres, expected, atol=0.1)


def test_a_few_slices_are_channels_unless_the_image_is_a_volume(tmp_path):
    path = save_rois(
        tmp_path / "a.zip", [oval(9, 9, "a", position=1), oval(9, 30, "b", position=3)]
    )
    assert by_id(read_cells(path)) == {"a": [9, 9], "b": [9, 30]}
    assert by_id(read_cells(path, stack=True)) == {"a": [0, 9, 9], "b": [2, 9, 30]}


def test_labels_in_a_volume_keep_their_values_and_voxel_size(tmp_path):
    labels = np.stack([0 * label_plane(), label_plane(), label_plane(), label_plane() * 0])
    scale = {"resolution": (2, 2), "metadata": {"axes": "ZYX", "spacing": 3, "unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", labels, imagej=True, **scale)
    assert by_id(read_cells(tmp_path / "a.tif")) == {k: [1.5, *at] for k, at in EXPECTED.items()}
    side = Source.open(tmp_path / "a.tif", Reading("fixed")).sides(Progress())[0]
    assert side.grid.spacing == (3, 0.5, 0.5) and side.grid.shape == (4, 64, 96)
    plane = Source.open(tmp_path / "a.tif", Reading("moving", plane=2)).sides(Progress())[0]
    assert plane.grid.shape == (64, 96) and len(plane.cells) == 5


def test_masks_and_planes_labelled_one_by_one_are_made_into_cells():
    mask = cells_from_labels(255 * (label_plane() > 0), "mask")
    assert sorted(by_id(mask).values()) == sorted(EXPECTED.values())
    stack = np.stack([label_plane(values=np.roll(VALUES, z)) for z in range(3)])
    found = cells_from_labels(stack, "stack")
    assert sorted(by_id(found).values()) == sorted([1, *at] for at in EXPECTED.values())


@pytest.mark.parametrize("blur", [0.7, 2])
@pytest.mark.parametrize("zoom", [1, 4])
def test_a_picture_is_not_taken_for_labels(blur, zoom):
    picture = ndimage.gaussian_filter(label_plane(), blur).repeat(zoom, 0).repeat(zoom, 1)
    assert not holds_labels(recording_from_array(picture, "picture"))


def test_a_picture_given_as_cells_is_refused():
    with pytest.raises(InputError, match="no label image"):
        cells_from_labels(np.random.default_rng(0).poisson(50, (64, 96)), "mean.tif")


def test_repeated_and_blank_ids_are_made_distinct(tmp_path):
    (tmp_path / "a.csv").write_text("id,y,x\na,1,1\na,2,2\na-1,3,3\n,4,4\n007,5,5\n")
    found = read_cells(tmp_path / "a.csv")
    assert found.cells.ids == ("a", "a-2", "a-1", "cell-1", "007") and "a-2" in found.notes[0]


@pytest.mark.parametrize("name", ["a.csv", "a.zip", "a.npy", "a.tif"])
def test_a_file_without_cells_says_so(tmp_path, name):
    (tmp_path / "a.csv").write_text("y,x\n")
    zipfile.ZipFile(tmp_path / "a.zip", "w").close()
    np.save(tmp_path / "a.npy", {"masks": 0 * label_plane()})
    tifffile.imwrite(tmp_path / "a.tif", 0 * label_plane())
    with pytest.raises(InputError, match=f"{name} holds no cells"):
        read_cells(tmp_path / name)


@given(st.floats(-5e4, 5e4), st.floats(1, 30), st.floats(1, 30), st.booleans())
def test_a_polygons_centre_does_not_depend_on_its_corners(offset, height, width, reverse):
    corners = np.array([[0, 0], [0, 0.1], [0, 0.2], [0, 1], [1, 1], [1, 0]]) * (height, width)
    cells = cells_from_polygons([corners[:: -1 if reverse else 1] + offset], "shapes").cells
    np.testing.assert_allclose(cells.centres[0], offset + np.array([height, width]) / 2, atol=1e-6)
    assert np.pi * cells.radii[0] ** 2 == pytest.approx(height * width)
