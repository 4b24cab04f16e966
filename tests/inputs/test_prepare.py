from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_neuroreg.inputs.axis_roles import is_volume, resolve_spacing
from napari_neuroreg.inputs.prepare import channel_choices, prepare
from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.images.recordings import recording_from_array
from napari_neuroreg.model import InputError, Progress, Reading, Recording

NOISE = np.random.default_rng(0).normal(size=(4, 2, 3, 64, 96))
TCZYX = np.rint(1000 + 500 * ndimage.gaussian_filter(NOISE, 2, axes=(3, 4))).astype(np.uint16)
PLANE, STACK = TCZYX[0, 0, 0], TCZYX[0, 0]
FIXED = Reading("fixed")


def labelled(data, spacing=(2.0, 0.5, 0.25), **fields):
    return Recording(data, spacing, "scan.tif", **fields)


def prepared(recording, role="moving", **choices):
    """The image and the warnings, joined."""
    if isinstance(recording, np.ndarray):
        recording = recording_from_array(recording, "scan.tif")
    progress = Progress()
    return prepare(recording, Reading(role, **choices), progress), " ".join(progress.warnings)


def test_a_cell_in_the_far_corner_keeps_its_place():
    plane = np.zeros((64, 96))
    plane[60:63, 91:94] = 1
    image, warnings = prepared(recording_from_array(plane, "field", (0.5, 2)))
    assert image.grid.to_um(ndimage.center_of_mass(image.data)).tolist() == [30.5, 184]
    assert not warnings


def test_an_unlabelled_stack_is_time_when_moving_and_depth_when_fixed():
    movie, warnings = prepared(STACK)
    np.testing.assert_allclose(movie.data, STACK.mean(axis=0), rtol=1e-6)
    assert "time or depth" in warnings and "taken as frames" in warnings
    volume, warnings = prepared(STACK, "fixed")
    np.testing.assert_array_equal(volume.data, STACK)
    assert "time or depth" in warnings and "does not state its z step" in warnings
    assert prepared(STACK, stack="depth")[0].ndim == 3
    plane, warnings = prepared(STACK, "fixed", stack="time")
    assert plane.ndim == 2 and "time or depth" not in warnings


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_a_stated_z_step_leaves_nothing_to_warn_of(role):
    volume, warnings = prepared(STACK, role, spacing=(2, 1, 1))
    assert (volume.ndim, warnings) == (3, "")
    assert prepared(recording_from_array(STACK, "scan.tif", (2, 1, 1)), "fixed")[1] == ""
    assert prepared(STACK, frames=(0, 3))[1] == ""


def test_a_z_stack_without_a_step_is_not_averaged_as_a_movie():
    rng = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter(rng.normal(size=(24, 64, 96)), 2)
    noise = rng.normal(0, tissue.std(), tissue.shape)
    with pytest.raises(InputError, match=r"--moving-spacing z,y,x.*--moving-plane.*--frames 0:"):
        Source.open(tissue + noise, Reading()).sides(Progress())
    for choice in ({"spacing": (2, 1, 1)}, {"plane": 3}, {"frames": (0, 24)}):
        assert Source.open(tissue + noise, Reading(**choice)).sides(Progress())
    assert Source.open(tissue[0] + noise, Reading()).sides(Progress())[0].grid.ndim == 2


def test_a_stack_that_is_labelled_against_its_role_is_announced():
    image, warnings = prepared(labelled(TCZYX[:1, :1], (None, 1, 1)))
    assert image.ndim == 2 and "labels its 3 planes as depth" in warnings
    image, warnings = prepared(labelled(TCZYX[:, :1, :1]), "fixed")
    assert image.ndim == 2 and "labelled as 4 time points" in warnings


def test_a_moving_stack_with_a_z_step_is_not_averaged_unasked():
    volume = labelled(TCZYX[:1, :1])
    for recording, spacing in ((volume, None), (STACK, (2, 1, 1))):
        assert prepared(recording, spacing=spacing)[0].ndim == 3
    assert prepared(volume, frames=(0, 3))[0].ndim == 2


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_a_given_z_step_makes_depths_of_time_points_or_of_many_channels(role):
    planes = TCZYX[:, 0].reshape(12, 64, 96)
    for data in (planes[:, None, None], planes[None, :, None]):
        image, warnings = prepared(labelled(data), role, spacing=(3, 1, 1))
        np.testing.assert_array_equal(image.data, planes)
        assert image.spacing == (3, 1, 1) and "taken as depths" in warnings
    assert prepared(labelled(TCZYX[:1, :, :1]), role, spacing=(3, 1, 1), channel=1)[0].ndim == 2
    too_deep = prepared(labelled(planes[:, None, None]), role, spacing=(300, 1, 1))[0]
    assert too_deep.ndim == (2 if role == "moving" else 3)


def test_a_channel_a_plane_and_frames_are_picked():
    image, warnings = prepared(labelled(TCZYX), channel=1, plane=2, frames=(1, 3), projection="max")
    np.testing.assert_array_equal(image.data, TCZYX[1:3, 1, 2].max(axis=0))
    assert (image.spacing, image.data.dtype, warnings) == ((0.5, 0.25), np.float32, "")
    image, warnings = prepared(STACK, plane=1)
    np.testing.assert_array_equal(image.data, STACK[1])
    assert not warnings


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"plane": 0}, "has 2 channels; choose one with --moving-channel"),
        ({"channel": 0}, "movie of 3 planes; choose one, from 0, with --moving-plane"),
        ({"channel": 2, "plane": 0}, "--moving-channel is 2, but scan.tif has channels 0 to 1"),
        ({"channel": 0, "plane": 3}, "--moving-plane is 3, but scan.tif has planes 0 to 2"),
        ({"channel": 0, "plane": 0, "frames": (4, 9)}, "has 4 frames"),
        ({"channel": 0, "role": "fixed", "region": ((70, 80), (0, 9))}, "spans 0:3,0:64,0:96"),
        ({"channel": 0, "role": "fixed", "region": ((0, 9), (0, 90))}, "9 x 90 pixels within"),
    ],
)
def test_choices_that_cannot_work_name_the_way_out(choices, message):
    with pytest.raises(InputError, match=message):
        prepared(labelled(TCZYX), **choices)


def test_frames_that_were_not_all_there_are_announced():
    assert "only 3 frames; 1:3 were used" in prepared(STACK, frames=(1, 9))[1]
    assert "--frames was ignored" in prepared(PLANE, frames=(1, 9))[1]


@pytest.mark.parametrize("value", [0, 7, np.nan])
def test_a_blank_plane_is_refused(value):
    with pytest.raises(InputError, match=r"scan\.tif is blank"):
        prepared(np.full((64, 64), value))


@pytest.mark.parametrize(
    ("given", "spacing"),
    [(None, (2, 0.5, 0.25)), (3, (2, 3, 3)), ((3, 4), (2, 3, 4)), ((5, 3, 4), (5, 3, 4))],
)
def test_a_given_spacing_overrides_the_file(given, spacing):
    assert prepared(labelled(TCZYX[:1, :1]), "fixed", spacing=given)[0].spacing == spacing


def test_sizes_that_are_not_known():
    volume = labelled(TCZYX[:1, :1], (None, None, None))
    assert is_volume(volume, FIXED) and resolve_spacing(volume, FIXED) is None
    image, warnings = prepared(volume, "fixed", spacing=0.65)
    assert image.spacing == (0.65,) * 3 and "z step; 0.65 µm was assumed" in warnings


def test_a_region_and_its_pyramid_keep_their_place():
    ramp = np.broadcast_to(np.arange(96.0), (1, 1, 3, 64, 96))
    halved = ramp.reshape(1, 1, 3, 32, 2, 48, 2).mean(axis=(4, 6))
    image, _ = prepared(labelled(ramp, pyramid=(halved,)), "fixed", region=((10, 40), (21, 500)))
    assert (image.data.shape, image.origin) == ((3, 30, 75), (0, 5, 5.25))
    for level in (image, *image.pyramid):
        np.testing.assert_allclose(level.grid.points()[..., 2], level.data * 0.25)


@pytest.mark.parametrize(
    "stored",
    [
        PLANE.astype(np.int16) - 2000,
        PLANE + np.uint16(32768),
        PLANE + np.uint64(2**40),
        PLANE * 1e-30,
        PLANE * 1e300,
        PLANE.astype(">f4"),
    ],
    ids=["negative", "offset", "huge offset", "tiny", "huge", "big-endian"],
)
def test_the_picture_survives_any_type_and_offset(stored):
    data = prepared(stored)[0].data
    assert data.dtype == np.float32
    assert np.corrcoef(data.ravel(), PLANE.ravel())[0, 1] > 0.99999


def test_hot_pixels_are_repaired_and_sharp_cells_are_not():
    plane = PLANE.astype(np.float32)
    plane[30, 40] = 60_000
    plane += ndimage.gaussian_filter(plane - PLANE, 0.6) - (plane - PLANE)
    cell = plane[30, 40]
    plane[[0, 20], [0, 70]] = 65_535
    plane[[5, 6], [5, 6]] = np.nan, -np.inf
    data = prepared(plane)[0].data
    assert data[30, 40] == cell
    np.testing.assert_allclose(data[[0, 20], [0, 70]], PLANE[[0, 20], [0, 70]], rtol=0.05)
    assert np.argwhere(np.isnan(data)).tolist() == [[5, 5], [6, 6]]
    assert plane[0, 0] == 65_535


def test_one_hot_pixel_in_a_hundred_does_not_set_the_level():
    hot = np.random.default_rng(0).random(PLANE.shape) < 0.01
    data = prepared(np.where(hot, 65_535, PLANE))[0].data
    assert (data > 2000).sum() <= 0.05 * hot.sum()
    np.testing.assert_array_equal(data[~hot], PLANE[~hot])


@pytest.mark.parametrize("photons", [0.01, 0.3, 5])
def test_shot_noise_is_not_taken_for_hot_pixels(photons):
    counts = np.random.default_rng(0).poisson(photons, (200, 200))
    assert (prepared(counts)[0].data != counts).sum() < 0.01 * np.count_nonzero(counts)


def test_colour_is_grey_unless_its_channels_differ():
    blank = np.zeros_like(PLANE)
    magenta = recording_from_array(np.dstack([PLANE, blank, PLANE]), "picture")
    assert channel_choices(magenta, Reading()) == [None]
    np.testing.assert_array_equal(prepared(magenta)[0].data, PLANE)
    two_labels = recording_from_array(np.dstack([STACK[0], STACK[1], blank]), "picture")
    assert channel_choices(two_labels, Reading()) == [0, 1]
    assert channel_choices(replace(two_labels, colour=False), Reading()) == [0, 1, 2]
    assert channel_choices(two_labels, Reading(channel=1)) == [1]
