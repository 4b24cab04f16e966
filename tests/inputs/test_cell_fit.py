"""Cells that do not lie on their image are mended or named, and right ones are left alone."""

import h5py
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from napari_neuroreg import Matches, Registration
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.tables.tables import read_table
from napari_neuroreg.model import InputError, Progress, Reading, Recording
from napari_neuroreg.result.apply.warping import map_point_file

SHAPE, SIZE_UM = (150, 170), 1.6
RNG = np.random.default_rng(0)
LATTICE = np.indices((10, 11)).reshape(2, -1).T * 14 + 11
CELLS, OTHERS = (LATTICE[RNG.random(110) < 0.7] for _ in range(2))
CELLS, OTHERS = (c + RNG.uniform(-7, 7, c.shape) for c in (CELLS, OTHERS))


def picture(cells, shape=SHAPE, sigma=2.2):
    marks = np.zeros(shape)
    marks[*np.rint(cells).astype(int).T] = 1
    blobs = ndimage.gaussian_filter(marks, sigma)
    return blobs / blobs.max() + np.random.default_rng(1).normal(0, 0.1, shape)


def opened(cells, image=None, spacing=SIZE_UM, **reading):
    image = picture(CELLS) if image is None else image
    source = Source.open(image, Reading("fixed", spacing, **reading), cells)
    sides = source.sides(progress := Progress())
    return sides[0].grid.to_pixels(sides[0].cells.centres), progress.warnings


def turned(cells, degrees):
    turn = np.deg2rad(degrees)
    return (cells - 80) @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] + 80


@pytest.mark.parametrize("polarity", [1, -1])
@pytest.mark.parametrize(
    ("given", "cause", "within_px"),
    [
        (CELLS[:, ::-1], "y and x were swapped", 1e-6),
        (CELLS * SIZE_UM, "were in µm", 1e-6),
        (CELLS[:, ::-1] * SIZE_UM, "swapped, and they were in µm", 1e-6),
        (CELLS * (-1, 1) + (149, 0), "y ran the other way", 1e-6),
        (CELLS / 2, "one of their units was", 1),
    ],
    ids=["swapped", "µm", "both", "flipped", "binned"],
)
def test_a_wrong_reading_is_mended_with_a_warning(tmp_path, given, cause, within_px, polarity):
    np.savetxt(tmp_path / "cells.csv", given, header="y x")
    found, (warning,) = opened(tmp_path / "cells.csv", polarity * picture(CELLS))
    np.testing.assert_allclose(found, CELLS, atol=within_px)
    assert cause in warning and "cells.csv" in warning


@pytest.mark.parametrize("count", [1, 3, 8, 30, len(CELLS)])
def test_right_cells_stay_in_silence(count):
    found, warnings = opened(CELLS[:count])
    np.testing.assert_allclose(found, CELLS[:count])
    assert warnings == []


@pytest.mark.parametrize("step", [1, 9])
def test_cells_that_do_not_show_stay_with_a_warning(step):
    found, (warning,) = opened(OTHERS[::step])
    np.testing.assert_allclose(found, OTHERS[::step])
    assert "do not stand out" in warning


def test_a_few_swapped_cells_are_mended():
    few = CELLS[CELLS[:, 1] < 145][3::9]
    found, (warning,) = opened(few[:, ::-1], picture(few))
    np.testing.assert_allclose(found, few)
    assert len(few) < 8 and "swapped" in warning


def measured_in_fiji(folder, positions, size, header=" ,Area,X,Y", **metadata):
    """Save a Results table and a calibrated image, and read them."""
    rows = [f"{n},90,{x},{y}" for n, (y, x) in enumerate(positions, 1)]
    (folder / "Results.csv").write_text("\n".join([header, *rows]), "utf-8")
    calibration = {"resolution": (1 / size, 1 / size), "metadata": {"unit": "um"} | metadata}
    tifffile.imwrite(folder / "a.tif", picture(CELLS).astype("f4"), imagej=True, **calibration)
    return opened(folder / "Results.csv", folder / "a.tif", spacing=None)


@pytest.mark.parametrize("size", [0.91, 1.1, 1.6])
def test_the_image_tells_the_unit_of_fijis_table(tmp_path, size):
    cells = CELLS[(CELLS < 130).all(axis=1)][::4]
    found, warnings = measured_in_fiji(tmp_path, cells + 0.5, size)
    np.testing.assert_allclose(found, cells)
    assert warnings == []
    found, (warning,) = measured_in_fiji(tmp_path, (cells + 0.5) * size, size)
    np.testing.assert_allclose(found, cells, atol=1e-3)
    assert "calibrated unit" in warning


def test_fiji_measures_from_the_images_origin_and_in_its_unit(tmp_path):
    positions = (CELLS + 0.5 - (0, 40)) * 1600
    found, _ = measured_in_fiji(tmp_path, positions, 1600, unit="nm", xorigin=40)
    np.testing.assert_allclose(found, CELLS, atol=1e-3)


def test_map_points_settles_fijis_unit_as_registering_does(tmp_path):
    measured_in_fiji(tmp_path, (CELLS + 0.5) * 0.91, 0.91)
    side = Source.open(tmp_path / "a.tif", Reading("moving")).sides(Progress())[0]
    points = side.grid.lattice(3)
    result = Registration(side, side, Matches.proposed(points, points + 0.91 * 10))
    map_point_file(result, tmp_path / "Results.csv", tmp_path / "out.csv", False)
    table = read_table(tmp_path / "out.csv", "Area")
    assert table.header[2:] == ("X (px)", "Y (px)")
    np.testing.assert_allclose(table.numbers(2), CELLS[:, 1] + 10.5, atol=1e-3)
    with pytest.raises(InputError, match="does not say"):
        measured_in_fiji(tmp_path, OTHERS[::4] * 0.8, 0.91)
    with pytest.raises(InputError, match=r"Results.csv does not say.*X \(px\)"):
        map_point_file(result, tmp_path / "Results.csv", tmp_path / "other.csv", False)


@pytest.mark.parametrize(
    ("header", "corner_um"),
    [("Centroid Y µm,Centroid X µm,Object ID", 0), ("Position Y,Position X,Collection", 500)],
)
def test_only_imaris_counts_from_the_stage(tmp_path, header, corner_um):
    with h5py.File(tmp_path / "a.ims", "w") as file:
        file.create_group("DataSetInfo/Image").attrs.update(ExtMin0="500", ExtMin1="500", Unit="um")
    rows = [f"{y},{x},c{n}" for n, (y, x) in enumerate((CELLS + 0.5) * SIZE_UM + corner_um)]
    (tmp_path / "cells.csv").write_text("\n".join([header, *rows]), "utf-8")
    pixels = picture(CELLS)[None, None, None]
    image = Recording(pixels, (None, SIZE_UM, SIZE_UM), "a.ims", tmp_path / "a.ims")
    np.testing.assert_allclose(opened(tmp_path / "cells.csv", image)[0], CELLS)


def test_fijis_table_is_refused_if_the_image_cannot_tell_its_unit(tmp_path):
    cells = OTHERS[::4] * 0.8
    for header in (" ,Area,X,Y", " ,Mean,XM,YM", "Label,Area,X,Y"):
        with pytest.raises(InputError, match=r"Results.csv does not say.*X \(px\)"):
            measured_in_fiji(tmp_path, cells, 0.91, header)
    for header in (" ,Mean,X (px),Y (px)", " ,size,x,y", "id,size,X,Y"):
        np.testing.assert_allclose(measured_in_fiji(tmp_path, cells, 0.91, header)[0], cells)


def test_cells_of_another_channel_are_judged_there(tmp_path):
    channels = np.stack([picture(CELLS), picture(OTHERS)]).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", channels, imagej=True, metadata={"axes": "CYX"})
    assert opened(OTHERS, tmp_path / "a.tif", channel=0)[1] == []
    np.testing.assert_allclose(opened(OTHERS[:, ::-1], tmp_path / "a.tif")[0], OTHERS)


def test_cells_of_no_reading_are_refused():
    with pytest.raises(InputError, match="lie outside"):
        opened(OTHERS * 3)
    with pytest.raises(InputError, match=r"about 1\d pixels.*another session"):
        opened(turned(CELLS, 3) + np.array([9, -7]))


def test_labels_of_a_transposed_or_smaller_picture():
    labels = np.zeros(SHAPE, int)
    labels[*np.rint(CELLS).astype(int).T] = np.arange(len(CELLS)) + 1
    labels = ndimage.maximum_filter(labels, 5)
    for given, cause in ((labels.T, "swapped"), (labels[::2, ::2], "resized copy")):
        found, warnings = opened(given)
        assert np.median(np.abs(found - CELLS)) < 0.8 and cause in warnings[-1]
    with pytest.raises(InputError, match="drawn on an image of shape"):
        opened(labels[:100])


@pytest.mark.parametrize("mistake", ["none", "x, y, z", "z in µm"])
def test_in_a_volume(mistake):
    cells = np.c_[np.random.default_rng(2).uniform(3, 26, len(CELLS)), CELLS]
    given = {"none": cells, "x, y, z": cells[:, ::-1], "z in µm": cells * (3, 1, 1)}[mistake]
    volume = picture(cells, (30, *SHAPE), (1.2, 2.2, 2.2))
    found, warnings = opened(given, volume, (3, SIZE_UM, SIZE_UM))
    np.testing.assert_allclose(found, cells)
    assert ("did not lie" in " ".join(warnings)) == (mistake != "none")


def test_a_table_in_micrometres_beside_an_image_without_a_size():
    table = {"y_um": CELLS[:, 0] * 0.8, "x_um": CELLS[:, 1] * 0.8}
    np.testing.assert_allclose(opened(table, spacing=0.8)[0], CELLS)
    found, warnings = opened(table, spacing=None)
    np.testing.assert_allclose(found, CELLS, atol=1)
    assert "states no pixel size" in warnings[0]
