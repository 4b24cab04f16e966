"""Every form of several recorded planes gives the same side."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from roifile import ImagejRoi, roiwrite

from napari_neuroreg import InputError, Progress, Settings
from napari_neuroreg.inputs.planes import open_source
from napari_neuroreg.io.cells.suite2p import read_planes_traces
from napari_neuroreg.model.parts import plane_image
from tests.simulated.planes import label_image, picture, save_nwb, save_suite2p

SHAPE = (80, 96)
#: The first cell lies at one place in every plane.
CENTRES = {
    plane: np.array([[10, 10], *([22 + 10 * n, 14 + (23 * n + 17 * plane) % 70] for n in range(5))])
    for plane in range(3)
}
IMAGES = np.array([picture(own, SHAPE) for own in CENTRES.values()])
ROWS = [str(row) for row in range(6)]


def read(given, cells=None, **options):
    reading = Settings(**options).reading("moving")
    return open_source(given, reading, cells).sides(Progress())[0]


def table(first=0):
    rows = [(n, p + first, *at) for p, own in CENTRES.items() for n, at in enumerate(own)]
    return pd.DataFrame(rows, columns=["roi", "plane", "y", "x"])


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path


def roi_sets(folder):
    square = np.array([[-3, -3], [-3, 4], [4, 4], [4, -3]])
    for plane, own in CENTRES.items():
        rois = [ImagejRoi.frompoints(square + at[::-1], name=str(n)) for n, at in enumerate(own)]
        roiwrite(folder / f"plane{plane}.zip", rois)
    return folder


def labels(folder):
    stack = np.array([label_image(own, SHAPE) for own in CENTRES.values()])
    tifffile.imwrite(folder / "masks.tif", stack, photometric="minisblack")
    return folder / "masks.tif"


#: How each form is written, and the ids that its planes then have.
FORMS = {
    "suite2p": (lambda at: save_suite2p(at / "suite2p", CENTRES, SHAPE), ROWS * 3),
    "combined": (
        lambda at: save_suite2p(at / "suite2p", CENTRES, SHAPE) / "combined",
        list(map(str, range(18))),
    ),
    "nwb": (lambda at: save_nwb(at / "day.nwb", CENTRES, SHAPE), ROWS * 3),
    "table": (lambda at: saved(table(), at / "cells.csv"), ROWS * 3),
    "data frame": (lambda at: table(), ROWS * 3),
    "array": (lambda at: table().to_numpy()[:, 1:], list(map(str, range(18)))),
    "ROI sets": (roi_sets, ROWS * 3),
    "labels": (labels, list("123456") * 3),
}


def assert_cells(side, depths, ids):
    assert [part.depth_um for part in side.parts] == list(depths)
    assert list(side.cells.own_ids) == ids
    expected = table().to_numpy(float)[:, 1:]
    np.testing.assert_allclose(side.to_pixels(side.cells.centres), expected, atol=0.01)
    np.testing.assert_array_equal(side.cells.centres[:, 0], np.repeat(depths, 6))
    np.testing.assert_array_equal(side.cells.parts, expected[:, 0])


def assert_images(side, images=IMAGES):
    for part, image in zip(side.parts, images, strict=True):
        np.testing.assert_allclose(plane_image(side.volume, part).data, image, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_cells_of_every_form_lie_in_their_planes_under_their_own_ids(tmp_path, form):
    write, ids = FORMS[form]
    given = write(tmp_path)
    assert_cells(read(given, moving_spacing=(30, 1.5, 1.5)), [0, 30, 60], ids)
    depths = [140, 100, 213]
    assert_cells(read(given, moving_spacing=1.5, moving_depths=depths), depths, ids)
    side = read(IMAGES, given, moving_spacing=1.5, moving_depths=depths)
    assert_cells(side, depths, ids)
    assert_images(side)


def test_suite2p_brings_each_planes_image_and_skips_a_flyback_plane(tmp_path):
    root = save_suite2p(
        tmp_path, dict(enumerate([*CENTRES.values()] * 2)), SHAPE, ignore_flyback=[1]
    )
    np.save(root / "plane4" / "stat.npy", np.array([], object))
    progress = Progress()
    reading = Settings(moving_spacing=(25, 1, 1)).reading("moving")
    side = open_source(root, reading).sides(progress)[0]
    assert [(p.number, p.depth_um) for p in side.parts] == [(0, 0), (2, 50), (3, 75), (5, 125)]
    assert_images(side, IMAGES[[0, 2, 0, 2]])
    assert any("Plane 4" in warning for warning in progress.warnings)


@pytest.mark.parametrize("form", ["suite2p", "combined"])
def test_each_cell_has_the_trace_of_its_own_plane(tmp_path, form):
    cells = read(FORMS[form][0](tmp_path), moving_spacing=(30, 1, 1)).cells
    traces = read_planes_traces(cells)
    expected = [1000 * plane + row for plane in CENTRES for row in range(6)]
    assert [traces.of(name)[0] for name in cells.ids] == expected
    assert traces.of("added-1") is None


def test_a_mesoscopes_strips_at_one_depth_are_one_plane(tmp_path):
    strips = dict(enumerate([CENTRES[0], CENTRES[1], CENTRES[2], CENTRES[0]]))
    side = read(save_suite2p(tmp_path, strips, SHAPE, nrois=2), moving_spacing=(40, 1, 1))
    assert [(part.number, part.grid.shape) for part in side.parts] == [
        (n, (160, 96)) for n in (0, 1)
    ]
    np.testing.assert_allclose(side.cells.of_part(1).centres[6:, 1:], CENTRES[0] + (80, 0))


@pytest.mark.parametrize("projection", ["mean", "max"])
def test_each_planes_movie_is_reduced_and_lies_at_the_files_depth(tmp_path, projection):
    movie, depths = np.array([IMAGES, 3 * IMAGES]), [150, 220, 100]
    stated = {"PositionZ": depths * 2, "PositionZUnit": ["µm"] * 6}
    metadata = {"axes": "TZYX", "Plane": stated, "PhysicalSizeX": 1.5, "PhysicalSizeY": 1.5}
    path = tmp_path / "scan.ome.tif"
    tifffile.imwrite(path, movie, photometric="minisblack", metadata=metadata)
    side = read(path, table(), projection=projection)
    assert_cells(side, depths, ROWS * 3)
    assert_images(side, getattr(movie, projection)(axis=0))
    assert not read(path, moving_plane=1).parts


def test_depths_in_um_and_planes_counted_from_one():
    listed = table(first=1).rename(columns={"y": "y_um", "x": "x_um"})
    side = read(listed.assign(z_um=40.0 * listed.plane**2))
    assert [(p.number, p.depth_um) for p in side.parts] == [(1, 40), (2, 160), (3, 360)]
    side = read(IMAGES, table(first=1), moving_spacing=(30, 1, 1))
    assert [(p.number, p.depth_um) for p in side.parts] == [(1, 0), (2, 30), (3, 60)]
    np.testing.assert_array_equal(side.cells.of_part(3).centres[:, 1:], CENTRES[2])


def test_close_layers_and_cells_with_depths_of_their_own_stay_a_stack():
    assert not read(IMAGES, moving_spacing=(4, 1, 1)).parts
    assert not read(table(), moving_spacing=(4, 1, 1)).parts
    points = np.random.default_rng(0).uniform(0, 300, (12, 3))
    assert not read(points, moving_spacing=(12, 1, 1)).parts


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ("suite2p", {}, "--moving-spacing z,y,x.*--moving-depths.*--moving-plane"),
        ("table", {}, "--moving-spacing z,y,x.*--moving-depths.*--moving-plane"),
        ("table", {"moving_depths": (0, 30)}, "lists 2 depths.*3 planes"),
        ("suite2p", {"moving_depths": (0, 30, 30)}, "at one depth"),
    ],
)
def test_missing_or_wrong_depths_are_named(tmp_path, form, options, message):
    with pytest.raises(InputError, match=message):
        read(FORMS[form][0](tmp_path), moving_spacing=1, **options)


def test_cells_that_are_not_of_the_planes_are_refused():
    with pytest.raises(InputError, match="cells of one plane"):
        read(IMAGES, CENTRES[0], moving_spacing=(30, 1, 1))
    with pytest.raises(InputError, match="cells in plane 3, 4"):
        read(IMAGES, table(first=2), moving_spacing=(30, 1, 1))
    with pytest.raises(InputError, match="only one plane"):
        read(IMAGES[0], moving_depths=(0, 30))
