from dataclasses import replace

import numpy as np
import pytest
import tifffile

from napari_neuroreg.inputs.landmarks import read_matches, read_pairs, write_matches
from napari_neuroreg.io.exchange.bigwarp import read_landmarks, write_landmarks
from napari_neuroreg.model import InputError, Matches, Progress, Settings, Side

from ..workflows.review.scenes import small_pair


def side_on_disk(image, path, **header):
    tifffile.imwrite(path, np.nan_to_num(image.data).astype(np.float32), **header)
    held = {"volume" if image.ndim == 3 else "image": image}
    return Side(path.name, image.grid, path=path, **held)


def true_pairs(scene):
    moving = scene.moving_cells[scene.fixed.grid.contains(scene.truth(scene.moving_cells))][::9]
    return Matches.placed(moving, scene.truth(moving))


def assert_same(found, expected):
    np.testing.assert_allclose(found.moving, expected.moving, atol=1e-3)
    np.testing.assert_allclose(found.fixed, expected.fixed, atol=1e-3)


@pytest.mark.parametrize(
    ("header", "per_pixel"),
    [
        ({}, 1),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, 1),
        ({"resolution": (300, 300), "resolutionunit": "INCH"}, 1 / 300),
        ({"resolution": (2000, 2000), "resolutionunit": "CENTIMETER"}, 5),
        ({"resolution": (100, 100), "resolutionunit": "CENTIMETER"}, 0.01),
        ({"imagej": True, "resolution": (2000, 2000), "metadata": {"unit": "cm"}}, 5e-4),
        ({"imagej": True, "resolution": (20_000, 20_000), "metadata": {"unit": "cm"}}, 0.5),
        ({"imagej": True, "resolution": (1 / 340, 1 / 340), "metadata": {"unit": "nm"}}, 340),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.3, "PhysicalSizeY": 0.3}}, 0.3),
    ],
)
def test_landmarks_are_in_the_calibration_that_fiji_shows(tmp_path, header, per_pixel):
    scene, path = small_pair(), tmp_path / "landmarks.csv"
    moving = side_on_disk(scene.moving, tmp_path / "moving.tif", **header)
    fixed = side_on_disk(scene.fixed, tmp_path / "fixed.tif")
    pairs, progress = true_pairs(scene).with_state([1], "rejected"), Progress()
    write_matches(path, pairs, moving, fixed, Settings(), progress)
    written = read_landmarks(path)
    np.testing.assert_allclose(written.moving, pairs.moving / 1.2 * per_pixel, rtol=1e-5)
    np.testing.assert_allclose(written.fixed, pairs.fixed / 0.8)
    assert_same(read_pairs(path, moving, fixed, Settings(), progress), pairs[pairs.kept])
    assert progress.warnings == []


@pytest.mark.parametrize(
    ("moving_um", "fixed_um", "swapped", "words"),
    [
        (1, 1, False, "µm of moving.tif and µm of fixed.tif"),
        (1.2, 1, False, "pixels of moving.tif and µm of fixed.tif"),
        (1.2, 0.8, True, "fixed.tif as BigWarp's moving image"),
    ],
)
def test_another_session_is_told_by_the_images(tmp_path, moving_um, fixed_um, swapped, words):
    scene, path, progress = small_pair(), tmp_path / "landmarks.csv", Progress()
    sides = [side_on_disk(getattr(scene, n), tmp_path / f"{n}.tif") for n in ("moving", "fixed")]
    pairs = true_pairs(scene)
    ends = [pairs.moving / moving_um, pairs.fixed / fixed_um][:: -1 if swapped else 1]
    write_landmarks(path, Matches.placed(*ends))
    assert_same(read_pairs(path, *sides, Settings(), progress), pairs)
    assert words in progress.warnings[0]


def test_bigwarp_adds_the_origin_that_a_tiff_states(tmp_path):
    scene, path, progress = small_pair(), tmp_path / "landmarks.csv", Progress()
    stated = {"unit": "um", "xorigin": 25, "yorigin": -10}
    header = {"imagej": True, "resolution": (1 / 1.2, 1 / 1.2), "metadata": stated}
    moving = side_on_disk(scene.moving, tmp_path / "moving.tif", **header)
    fixed, pairs = side_on_disk(scene.fixed, tmp_path / "fixed.tif"), true_pairs(scene)
    write_matches(path, pairs, moving, fixed, Settings(), progress)
    np.testing.assert_allclose(
        read_landmarks(path).moving, np.add(pairs.moving, (-10, 25)), atol=1e-3
    )
    assert_same(read_pairs(path, moving, fixed, Settings(), progress), pairs)
    assert progress.warnings == []


@pytest.mark.parametrize("swapped", [False, True])
def test_one_wrong_landmark_in_six_does_not_change_the_reading(tmp_path, swapped):
    scene, path, rng = small_pair(), tmp_path / "landmarks.csv", np.random.default_rng(0)
    sides = [Side(image.name, image.grid, image) for image in (scene.moving, scene.fixed)]
    cells = scene.moving_cells[scene.fixed.grid.contains(scene.truth(scene.moving_cells))]
    for _ in range(4):
        moving = rng.permutation(cells)[:6]
        fixed = np.r_[scene.truth(moving[:5]), [rng.uniform(*scene.fixed.grid.bounds)]]
        write_landmarks(path, Matches.placed(*[moving, fixed][:: -1 if swapped else 1]))
        found = read_pairs(path, *sides, Settings(), Progress())
        assert_same(found, Matches.placed(moving, fixed))


def test_a_plane_of_a_recording_in_a_volume(tmp_path, block_scene):
    path, settings, pairs = tmp_path / "l.csv", Settings(moving_plane=2), true_pairs(block_scene)
    moving = side_on_disk(block_scene.moving, tmp_path / "moving.tif")
    fixed = side_on_disk(block_scene.fixed, tmp_path / "fixed.tif")
    write_matches(path, pairs, moving, fixed, settings, Progress())
    assert (read_landmarks(path).moving[:, 0] == 2).all()
    np.testing.assert_allclose(read_landmarks(path).fixed, fixed.grid.to_pixels(pairs.fixed))
    assert_same(read_pairs(path, moving, fixed, settings, Progress()), pairs)

    write_landmarks(path, pairs)
    closed = replace(fixed, volume=None)
    assert_same(read_matches(path, moving, closed, settings, Progress(), block_scene.truth), pairs)
    with pytest.raises(InputError, match="pairs 2D with 3D points"):
        read_pairs(path, moving, moving, settings, Progress())
    write_landmarks(path, pairs.with_state(pairs.ids, "rejected"))
    with pytest.raises(InputError, match="no active landmark"):
        read_pairs(path, moving, fixed, settings, Progress())


def test_a_file_that_is_gone_gets_micrometres_and_a_warning(tmp_path):
    scene, progress = small_pair(), Progress()
    sides = [
        Side("gone.tif", i.grid, i, path=tmp_path / "gone.tif") for i in (scene.moving, scene.fixed)
    ]
    write_matches(tmp_path / "l.csv", true_pairs(scene), *sides, Settings(), progress)
    assert_same(read_landmarks(tmp_path / "l.csv"), true_pairs(scene))
    assert "its landmarks are in µm" in progress.warnings[0]
