"""Label images, masks and probability maps, as segmenters write them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image as Picture
from roifile import ROI_TYPE, ImagejRoi
from scipy import ndimage

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.cells.cell_arrays import cells_from_labels
from napari_neuroreg.io.cells.cell_files import read_cells
from napari_neuroreg.model import InputError, Progress, Reading

from .test_cell_files import CENTRES, EXPECTED, by_id, label_plane

SAMPLES = Path(__file__).parent / "samples"
LABELS = label_plane().astype(int)
MASK = LABELS > 0
INSTANCES = {
    "int8": label_plane(values=(7, 2, 30, 41, 5)).astype(np.int8),
    "float16": LABELS.astype(np.float16),
    "huge": LABELS.astype(np.uint64) * 2**40,
    "background -1, first label 0": np.where(MASK, LABELS - 2, -1),
    "background 1": np.where(MASK, LABELS, 1),
    "background 65535": np.where(MASK, LABELS, 65535).astype(np.uint16),
    "background NaN": np.where(MASK, LABELS, np.nan),
    "scaled to 1": LABELS / LABELS.max(),
    "wrapped into int16": (LABELS * 150).astype(np.int16),
    "watershed lines": np.where(MASK, LABELS, ~ndimage.binary_dilation(MASK)),
}
MASKS = {
    "bool": MASK,
    "inverted": np.uint8(255) * ~MASK,
    "ilastik": np.where(MASK, 1, 2).astype(np.uint8),
    "with a class of rims": np.where(MASK, 1, 2 * ndimage.binary_dilation(MASK)),
    "probabilities": ndimage.gaussian_filter(MASK * 1.0, 1, mode="constant"),
    "probabilities in bytes": ndimage.gaussian_filter(MASK * np.uint8(255), 1, mode="constant"),
}


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("form", INSTANCES | MASKS)
def test_any_type_and_background_gives_the_same_cells(form, stack):
    image = (INSTANCES | MASKS)[form]
    found = cells_from_labels(np.stack([image] * 3) if stack else image, "labels")
    centres = sorted(found.cells.centres[:, -2:].round(1).tolist())
    np.testing.assert_allclose(centres, sorted(CENTRES.tolist()), atol=0.21)
    if form in INSTANCES:
        values = [image[*at] for at in found.cells.centres[:, -2:].round().astype(int)]
        np.testing.assert_allclose(np.array(found.cells.ids, float), values, rtol=1e-8)
        assert Source.open(image, Reading()).pixels is None
    assert found.notes or form in INSTANCES


@given(st.lists(st.integers(-(2**31), 2**31), min_size=6, max_size=6, unique=True))
def test_any_values_may_stand_for_cells_and_background(values):
    labels = np.array(values)[label_plane(values=range(1, 6))]
    expected = dict(zip(map(str, values[1:]), CENTRES.tolist(), strict=True))
    assert by_id(cells_from_labels(labels, "labels")) == expected


def test_a_mask_alone_is_both_the_picture_and_its_cells():
    side = Source.open(MASKS["inverted"], Reading(spacing=1)).sides(Progress())[0]
    assert not side.cells_only and len(side.cells) == 5


def test_cells_that_touch_in_a_mask_are_parted():
    centres = [*CENTRES.tolist(), [20, 58]]
    found = cells_from_labels(label_plane(centres, [1] * 6) > 0, "mask")
    np.testing.assert_allclose(sorted(by_id(found).values()), sorted(centres), atol=0.5)


def test_a_region_is_no_cell():
    tissue = np.zeros((128, 192), np.uint8)
    tissue[70:120, 20:150] = 1
    with pytest.raises(InputError, match="large regions"):
        cells_from_labels(tissue, "tissue")
    tissue[:64, :96] = MASK
    found = cells_from_labels(tissue, "tissue")
    assert len(found.cells) == 5 and "too large" in found.notes[-1]


@pytest.mark.parametrize("stack", [False, True])
def test_a_label_used_twice_is_two_cells(stack):
    plane = label_plane(values=(7, 2, 300, 41, 7))
    plane[2, 80] = 2
    plane[44] = 0
    labels = np.stack([plane, plane, *[0 * plane] * 3, plane * (plane == 41)]) if stack else plane
    found = cells_from_labels(labels, "labels")
    assert found.cells.ids == ("2", "7", "7-2", "41", *["41-2"] * stack, "300")
    np.testing.assert_allclose(found.cells.centres[[0, 1, 2, -1], -2:], CENTRES[[1, 0, 4, 2]])
    assert "more than one cell" in found.notes[0] and "1 specks" in found.notes[1]
    assert found.cells.labels is None


def test_labels_that_ran_out_are_still_labels():
    found = Source.open(np.tile(LABELS, (2, 2)), Reading()).segmentation
    assert len(found.cells) == 20


def test_a_bright_picture_is_no_map_of_probabilities():
    picture = ndimage.gaussian_filter(MASK * 1.0, 3)
    with pytest.raises(InputError, match="no label image"):
        cells_from_labels(picture / picture.max(), "picture")


def test_one_label_image_of_several(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(label_plane())
        file.write(label_plane()[:32])
    assert "only the first" in read_cells(tmp_path / "a.ome.tif").notes[0]
    assert read_cells(tmp_path / "a.ome.tif", scene=1).cells.ids == ("2", "7")


def test_labels_in_colour(tmp_path):
    colours = np.random.default_rng(0).integers(0, 256, (301, 3), np.uint8)
    Picture.fromarray(colours[LABELS]).save(tmp_path / "a.png")
    assert sorted(by_id(read_cells(tmp_path / "a.png")).values()) == sorted(EXPECTED.values())


def test_cellposes_outlines_lie_where_its_mask_does():
    outlines, mask = (read_cells(SAMPLES / n).cells for n in ("two_rois.zip", "two_cp_masks.png"))
    np.testing.assert_allclose(outlines.centres[0], [20, 20])
    np.testing.assert_allclose(outlines.centres, mask.centres, atol=0.05)
    np.testing.assert_allclose(outlines.radii, mask.radii, atol=0.15)


def test_composite_rois(tmp_path):
    six = read_cells(SAMPLES / "six-cells.roi")
    expected = [[35.5 + 20 * i, 25.5 + 25 * i] for i in range(6)]
    np.testing.assert_allclose(six.cells.centres, expected, atol=0.05)
    assert "separate parts" in six.notes[0]
    curved = read_cells(SAMPLES / "curves.roi").cells
    np.testing.assert_allclose(curved.centres, [[106.5, 137.5]], atol=0.01)
    assert curved.radii[0] == pytest.approx(np.sqrt(7 * 8), abs=0.1)

    def square(a, b):
        return [0, a, a, 1, b, a, 1, b, b, 1, a, b, 4]

    path = np.array(square(10, 20) + square(13, 17) + square(30, 31), np.float32)
    ring = ImagejRoi(roitype=ROI_TYPE.RECT, name="ring", multi_coordinates=path, shape_roi_size=39)
    ring.tofile(tmp_path / "ring.roi")
    assert by_id(read_cells(tmp_path / "ring.roi")) == {"ring": [14.5, 14.5]}
