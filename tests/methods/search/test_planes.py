import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage

from napari_neuroreg import Image, InputError, NoMatchError, Progress, Settings, register
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.simulation import simulate_pair
from napari_neuroreg.workflows.register.locating import find
from napari_neuroreg.workflows.register.views import Inputs


def locate(scene, settings):
    sources = (Source.open(getattr(scene, r), settings.reading(r)) for r in ("moving", "fixed"))
    found = find(Inputs(*sources, settings, Progress()), "correlation", None)
    return found.placement(found.trials[0])


def miss_um(scene, transform):
    cells = scene.moving_cells[scene.pairs[:, 0]] if len(scene.pairs) > 20 else scene.forks
    return np.median(np.linalg.norm(transform(cells) - scene.truth(cells), axis=1))


def miss_px(scene, result):
    """In fixed pixels, which do not depend on the pixel sizes that were assumed."""
    mapped = result.map_points(scene.moving.grid.to_pixels(scene.moving_cells))
    true = scene.fixed.grid.to_pixels(scene.truth(scene.moving_cells))
    return np.median(np.linalg.norm(mapped - true, axis=1))


@pytest.mark.parametrize(
    ("kind", "rotation_deg", "mirror", "scale", "overlap"),
    [
        ("dense", 90, False, 0.62, 1.0),
        ("dense", 135, True, 1.45, 1.0),
        ("sparse", 180, False, 0.85, 1.0),
        ("sparse", 311, True, 1.0, 1.0),
        ("dense", 20, True, 0.85, 0.55),
    ],
)
def test_any_pose_is_found_and_described(kind, rotation_deg, mirror, scale, overlap):
    scene = simulate_pair(
        2, kind, size_um=280, rotation_deg=rotation_deg, mirror=mirror, scale=scale, overlap=overlap
    )
    best = locate(scene, Settings())
    assert best.pose.significance > 7.5
    assert miss_um(scene, best.guess) < 4
    assert best.pose.mirrored == mirror
    assert best.pose.scale == pytest.approx(scale, rel=0.08)
    assert abs((best.pose.rotation_deg - rotation_deg + 180) % 360 - 180) < 6


def test_unrelated_images_with_like_zero_borders_do_not_match(plane_scene):
    other = simulate_pair(12, size_um=240)
    moving, fixed = (
        replace(image, data=ndimage.rotate(image.data + 500, 30, order=1))
        for image in (plane_scene.moving, other.moving)
    )
    with pytest.raises(NoMatchError, match="place three pairs by hand") as raised:
        register(moving, fixed)
    needed = float(re.search(r"and ([\d.]+) is needed", str(raised.value))[1])
    assert 0 < raised.value.significance < needed


def test_no_match_lies_on_a_padded_border(plane_scene):
    padded = np.pad(plane_scene.moving.data + 500, 40)
    result = register(replace(plane_scene.moving, data=padded), plane_scene.fixed)
    pixels = result.moving.grid.to_pixels(result.matches.moving[result.matches.kept])
    assert pixels.min() >= 40
    assert (pixels.max(axis=0) < np.subtract(padded.shape, 40)).all()


def test_the_channel_that_matches_is_chosen_and_named(plane_scene, tmp_path):
    real = plane_scene.moving.data
    noise = np.random.default_rng(0).poisson(50, real.shape)
    channels = np.stack([noise, np.zeros_like(real), real]).astype(np.float32)
    tifffile.imwrite(tmp_path / "three.tif", channels, imagej=True, metadata={"axes": "CYX"})
    result = register(
        tmp_path / "three.tif",
        plane_scene.fixed,
        moving_spacing=plane_scene.moving.spacing,
        method="correlation",
    )
    assert result.moving.channel == 2
    assert any("Channel 2 of three.tif" in warning for warning in result.warnings)


@pytest.mark.parametrize(("role", "factor"), [("moving", 1 / 3.8), ("fixed", 4.0)])
def test_a_wrong_header_is_overruled_with_the_size_that_fits(plane_scene, tmp_path, role, factor):
    images = {"moving": plane_scene.moving, "fixed": plane_scene.fixed}
    true_um = images[role].spacing[0]
    path = tmp_path / "wrong.tif"
    per_um = 1 / (true_um * factor)
    tifffile.imwrite(
        path, images[role].data, imagej=True, resolution=(per_um, per_um), metadata={"unit": "um"}
    )
    result = register(**images | {role: path}, method="correlation")
    fitted_um = getattr(result, role).grid.spacing[0]
    shrinkage = 0.85 if role == "moving" else 1 / 0.85
    assert fitted_um == pytest.approx(true_um * shrinkage, rel=0.06)
    assert any(f"{fitted_um:.3g} µm per pixel fits" in warning for warning in result.warnings)
    assert miss_px(plane_scene, result) < 1.2


def test_images_of_very_different_unknown_pixel_sizes_are_matched(plane_scene):
    fine = ndimage.zoom(plane_scene.fixed.data, 2.5, order=1, grid_mode=True, mode="nearest")
    result = register(plane_scene.moving.data, fine, method="correlation")
    mapped = result.map_points(plane_scene.moving.grid.to_pixels(plane_scene.moving_cells))
    true = plane_scene.fixed.grid.to_pixels(plane_scene.truth(plane_scene.moving_cells))
    zoom = np.divide(fine.shape, plane_scene.fixed.data.shape)
    assert np.median(np.linalg.norm((mapped + 0.5) / zoom - 0.5 - true, axis=1)) < 1.2
    assert any("Neither" in warning for warning in result.warnings)


def test_a_small_oblong_field_keeps_y_and_x_apart(plane_scene):
    """64 x 96 pixels, cut from the far corner of a larger picture of the same kind."""
    whole = Image(ndimage.zoom(plane_scene.moving.data, 0.55, order=1), (1.9, 1.9))
    corner = np.subtract(whole.data.shape, (64, 96))
    field = Image(whole.data[corner[0] :, corner[1] :], whole.spacing)
    result = register(field, whole, method="correlation")
    np.testing.assert_allclose(result.map_points([[60, 90]]), [np.add(corner, (60, 90))], atol=0.3)


def test_a_size_in_the_wrong_unit_is_refused_at_once(plane_scene):
    with pytest.raises(InputError, match=r"mm across at 910 µm per pixel.*--moving-spacing"):
        register(plane_scene.moving.data, plane_scene.fixed, moving_spacing=910)


def test_a_field_of_a_few_micrometres_is_no_match(plane_scene):
    with pytest.raises(NoMatchError, match=r"1,000 times too small.*--moving-spacing is in µm"):
        register(plane_scene.moving.data, plane_scene.fixed, moving_spacing=0.001)


def test_every_tensor_is_made_on_the_chosen_device(plane_scene):
    with torch.device("meta"):
        best = locate(plane_scene, Settings(device="cpu"))
    assert miss_um(plane_scene, best.guess) < 4
