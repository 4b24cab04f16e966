import logging
import struct

import dask.array
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from PIL import Image as Picture

from napari_neuroreg.io.arrays.lazy import LazyArray
from napari_neuroreg.io.images.ome_tiff import write_image, write_recording
from napari_neuroreg.io.images.recordings import read_recording, recording_from_array
from napari_neuroreg.model import Image, InputError

TCZYX = np.random.default_rng(0).integers(0, 60_000, (3, 2, 5, 32, 48), np.uint16)
PLANE, STACK = TCZYX[0, 0, 0], TCZYX[0, 0]
RGB = np.moveaxis(STACK[:3], 0, -1).astype(np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "image.tif"


def imagej(path, data, description, pixel=(0.5, 0.25)):
    """A file as ImageJ writes it; `description` is bytes, since its encodings vary."""
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(
            data,
            description=b"ImageJ=1.54f\n" + description,
            metadata=None,
            resolution=(1 / pixel[1], 1 / pixel[0]),
            resolutionunit="NONE",
            photometric="minisblack",
        )


@pytest.mark.parametrize(
    ("unit", "um"),
    [
        *((unit, 1) for unit in (b"um", b"micron", b"microns", b"Micrometer", rb"\u00B5m")),
        *((unit, 1) for unit in ("µm".encode(), "μm".encode(), "µm".encode("cp1252"))),
        (b"nm", 1e-3),
        (b"mm", 1e3),
    ],
)
def test_imagej_units(path, unit, um):
    imagej(path, STACK, b"images=5\nslices=5\nspacing=2.5\nunit=" + unit + b"\n")
    recording = read_recording(path)
    assert recording.spacing == pytest.approx(np.multiply((2.5, 0.5, 0.25), um))
    assert not recording.unlabelled_stack


@pytest.mark.parametrize(
    ("description", "spacing"),
    [
        (b"unit=um", (1, 0.5, 0.25)),
        (b"unit=um\nspacing=-3", (3, 0.5, 0.25)),
        (b"unit=um\nyunit=mm\nzunit=nm\nspacing=500", (0.5, 500, 0.25)),
        (b"unit=pixel", (None,) * 3),
        (b"unit=inch", (None,) * 3),
        (b"", (None,) * 3),
    ],
)
def test_imagej_calibrations(path, description, spacing):
    imagej(path, STACK, b"images=5\nslices=5\n" + description)
    assert read_recording(path).spacing == pytest.approx(spacing)


def test_imagej_hyperstack(path):
    tifffile.imwrite(path, TCZYX.swapaxes(1, 2), imagej=True, metadata={"axes": "TZCYX"})
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data, TCZYX)
    assert not recording.notes


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX"])
def test_ome_order_and_units(path, axes):
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5}
    data = TCZYX.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite(
        path, data, ome=True, photometric="minisblack", metadata={"axes": axes} | sizes
    )
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data, TCZYX)
    assert recording.spacing == pytest.approx((None, 0.5, 0.25))


@pytest.mark.parametrize(
    ("per_unit", "unit", "um"),
    [(20_000, "CENTIMETER", 0.5), (118, "CENTIMETER", None), (72, "INCH", None)],
)
def test_a_print_resolution_is_no_pixel_size(path, per_unit, unit, um):
    tifffile.imwrite(path, PLANE, resolution=(per_unit, per_unit), resolutionunit=unit)
    assert read_recording(path).spacing == (None, um, um)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("dtype", ["?", "i1", "u1", ">i2", ">u4", "i8", "f2", ">f4", "f8"])
def test_every_pixel_type(path, dtype, compression):
    data = (STACK % 100 - 50.0).astype(int).astype(dtype)
    tifffile.imwrite(path, data, compression=compression)
    np.testing.assert_array_equal(read_recording(path).data[0, 0], data)


@pytest.mark.parametrize("from_file", [True, False])
@pytest.mark.parametrize(
    ("shape", "arranged", "colour", "unlabelled"),
    [
        ((64, 64, 3), (1, 3, 1, 64, 64), True, False),
        ((64, 64, 4), (1, 3, 1, 64, 64), True, False),
        ((3, 64, 64), (1, 1, 3, 64, 64), False, True),
        ((1, 64, 64), (1, 1, 1, 64, 64), False, False),
        ((64, 96, 1), (1, 1, 1, 64, 96), False, False),
        ((64, 96, 2), (1, 2, 1, 64, 96), False, False),
        ((9, 2, 64, 96), (1, 2, 9, 64, 96), False, True),
    ],
)
def test_shapes_without_labels(path, from_file, shape, arranged, colour, unlabelled):
    data = np.zeros(shape, np.uint8)
    photometric = {"photometric": "rgb"} if colour else {"photometric": "minisblack"}
    tifffile.imwrite(path, data, **photometric)
    recording = read_recording(path) if from_file else recording_from_array(data, "layer")
    assert recording.data.shape == arranged
    assert (recording.colour, recording.unlabelled_stack) == (colour, unlabelled)


@pytest.mark.parametrize(
    ("count", "photometric"), [(3, "minisblack"), (4, "minisblack"), (4, "rgb"), (6, "minisblack")]
)
def test_channels_that_come_last_are_all_kept(path, count, photometric):
    channels = TCZYX[:, :, 0].reshape(6, 32, 48)[:count]
    tifffile.imwrite(path, np.moveaxis(channels, 0, -1), photometric=photometric)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data[0, :, 0], channels)
    assert not recording.colour and "channel" in recording.notes[0]


def test_the_colours_of_several_channels_are_no_stack(path):
    tifffile.imwrite(path, np.array([RGB, RGB // 2]), ome=True, metadata={"axes": "CYXS"})
    recording = read_recording(path)
    assert recording.data.shape == (1, 6, 1, 32, 48)
    np.testing.assert_array_equal(recording.data[0, 4, 0], RGB[..., 1] // 2)


def test_each_scene_has_its_own_size_and_channel_names(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for index, name in enumerate(("section", "overview")):
            stated = {"Name": name, "PhysicalSizeX": 1 + index, "Channel": {"Name": [name[0]]}}
            tiff.write(STACK[index, :, : 40 + index], metadata=stated)
    unasked, first = read_recording(path), read_recording(path, 0)
    assert "0: section, 32 x 40; 1: overview, 32 x 41). Scene 1 is used" in unasked.notes[0]
    assert (first.spacing[2], first.channel_names, first.notes) == (1, ("s",), ())
    np.testing.assert_array_equal(first.data[0, 0, 0], PLANE[:, :40])


def test_lsm_keeps_its_channel_names(path):
    names = b"".join(struct.pack("<I", len(n) + 1) + n + b"\0" for n in (b"DAPI", b"GFP", b"Cy5"))
    colours = struct.pack("<6I", 36 + len(names), 3, 3, 24, 36, 0) + bytes(12) + names
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    sizes = {"X": 48, "Y": 32, "Z": 1, "Channels": 3, "Time": 1}
    stated = {f"Dimension{name}": size for name, size in sizes.items()}
    stated |= {"MagicNumber": 0x400494C, "StructureSize": info.nbytes, "OffsetChannelColors": 2**14}
    for name, value in (stated | {"VoxelSizeX": 5e-7, "VoxelSizeY": 5e-7}).items():
        info[name] = value
    with tifffile.TiffWriter(path) as tiff:
        tag = (34412, "B", info.nbytes, info.tobytes(), True)
        tiff.write(
            STACK[:3], photometric="rgb", planarconfig="separate", extratags=[tag], metadata=None
        )
        tiff.write(RGB[:8, :8], subfiletype=1, metadata=None)
    path.write_bytes(path.read_bytes().ljust(2**14, b"\0") + colours)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data[0, :, 0], STACK[:3])
    assert (recording.channel_labels, recording.spacing[2]) == (("DAPI", "GFP", "Cy5"), 0.5)


def test_stage_positions_are_scenes_and_wavelengths_are_channels(path):
    tifffile.imwrite(path, TCZYX, metadata={"axes": "REZYX"})
    recording = read_recording(path, 2)
    np.testing.assert_array_equal(recording.data, TCZYX[2:])
    assert len(recording.scenes) == 3 and "2 wavelengths" in recording.notes[0]


@pytest.mark.parametrize(
    ("depths", "stated", "step", "note"),
    [
        ([0, 3, 6, 9, 12], {}, 3, ""),
        ([0, 1, 2, 7, 12], {}, 3, "unevenly"),
        ([0, 3, 6, 9, 12], {"PhysicalSizeZ": 1}, 1, "3 µm apart"),
        ([0.02, 0, 0.04, 0.01, 0.03], {"PhysicalSizeZ": 1}, 1, "0.01 µm apart"),
    ],
)
def test_ome_plane_positions_give_or_check_the_z_step(path, depths, stated, step, note):
    planes = {"PositionZ": depths, "PositionZUnit": ["µm"] * 5}
    metadata = {"axes": "ZYX", "PhysicalSizeX": 1, "Plane": planes} | stated
    tifffile.imwrite(path, STACK, ome=True, metadata=metadata)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data[0, 0], STACK)
    assert recording.spacing[0] == step
    assert [note in text for text in recording.notes] == [True] * bool(note)


def test_a_tensor_is_an_array_and_named_axes_are_believed():
    tensor = torch.tensor(PLANE.astype(float), requires_grad=True)
    np.testing.assert_array_equal(recording_from_array(tensor, "layer").data[0, 0, 0], PLANE)
    named = pytest.importorskip("xarray").DataArray(STACK.T, dims=("x", "y", "time"))
    np.testing.assert_array_equal(recording_from_array(named, "layer").data[:, 0, 0], STACK)


def test_every_page_of_a_long_movie_is_found(path):
    """Each stretch of pages has a stride of its own, as when a frame counter gains a digit."""
    with tifffile.TiffWriter(path) as tiff:
        for frame in range(900):
            plane = np.full((2, 2), frame, np.uint16)
            tiff.write(plane, metadata=None, description="frame " + "0" * 20 * (frame // 350))
    assert read_recording(path).data[0, 0, :, 0, 0].tolist() == list(range(900))


def test_a_guessed_channel_axis_is_announced():
    (note,) = recording_from_array(TCZYX[0].swapaxes(0, 1), "layer").notes
    assert "axis of length 2" in note and "channel" in note


def test_frames_appended_one_by_one(path):
    for frame in STACK:
        tifffile.imwrite(path, frame, append=True)
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data[0, 0], STACK)
    assert recording.unlabelled_stack


@pytest.mark.parametrize("pixels", [PLANE, RGB, RGB.astype(np.uint16) * 257])
def test_png_keeps_its_depth_whatever_it_is_called(path, pixels):
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    recording = read_recording(path)
    np.testing.assert_array_equal(np.moveaxis(recording.data[0, :, 0], 0, -1).squeeze(), pixels)
    assert recording.colour == (pixels.ndim == 3)


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("JPEG", "RGB"), ("JPEG", "CMYK"), ("PNG", "P"), ("PNG", "RGBA"), ("TIFF", "P")],
)
def test_colour_modes(path, kind, mode):
    Picture.new("RGB", (48, 32), (0, 204, 51)).convert(mode).save(path, kind, dpi=(300, 300))
    recording = read_recording(path)
    assert recording.data.shape == (1, 3, 1, 32, 48)
    assert recording.spacing == (None, None, None)
    red, green, blue = recording.data[0, :, 0, 9, 9] / recording.data.max()
    assert (red, green, blue) == pytest.approx((0, 1, 0.25), abs=0.02)


WRITERS = {
    "plain": lambda path: tifffile.imwrite(path, STACK),
    "bare pages": lambda path: tifffile.imwrite(path, STACK, metadata=None, compression="zlib"),
    "ImageJ": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "ImageJ, one page": lambda path: tifffile.imwrite(path, STACK, imagej=True, truncate=True),
    "OME": lambda path: tifffile.imwrite(path, STACK, ome=True),
    "PNG": lambda path: Picture.fromarray(RGB).save(path, "PNG"),
    "JPEG": lambda path: Picture.fromarray(RGB).save(path, "JPEG"),
}


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_file_is_refused_in_silence(path, kind, share, caplog):
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"image\.tif is cut off or damaged"):
        read_recording(path)
    assert not caplog.records
    # Nor does it depend on what tifffile logs.
    caplog.set_level(logging.CRITICAL, "tifffile")
    with pytest.raises(InputError, match="cut off"):
        read_recording(path)


def test_a_lost_description_is_noticed_whatever_tifffile_logs(path, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    tifffile.imwrite(path, TCZYX, ome=True)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages.first.tags["ImageDescription"].valueoffset + 100
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(InputError, match="cut off"):
        read_recording(path)


def test_a_whole_file_is_not_called_damaged(path):
    tifffile.imwrite(path, STACK[0])
    tifffile.imwrite(path, STACK[1], append=True, metadata=None)
    np.testing.assert_array_equal(read_recording(path).data[0, 0], STACK[:2])
    tifffile.imwrite(path, PLANE)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["Compression"].overwrite(32809)
    with pytest.raises(InputError, match="is compressed in a way that cannot be read"):
        read_recording(path)


def test_an_imagej_file_with_fewer_pages_than_it_lists_is_refused(path, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    imagej(path, STACK, b"images=7\nslices=7")
    with pytest.raises(InputError, match="5 of the 7 images"):
        read_recording(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("y,x\n1,2\n"), "not an image of a known kind"),
        (lambda path: tifffile.imwrite(path, PLANE[0]), "no image"),
        (lambda path: tifffile.imwrite(path, PLANE.astype(complex)), "type complex128"),
    ],
)
def test_what_is_no_image_names_the_cause(path, write, message):
    write(path)
    with pytest.raises(InputError, match=rf"image\.tif.*{message}"):
        read_recording(path)


@pytest.mark.parametrize("data", [[1, 2], [[1], [2, 3]], np.empty((0, 9)), [["a"]], None])
def test_what_is_no_array_is_refused(data):
    with pytest.raises(InputError, match="layer"):
        recording_from_array(data, "layer")


def test_a_multiscale_dask_layer_stays_unread():
    def explode(block):
        raise AssertionError("read")

    lazy = dask.array.from_array(STACK).map_blocks(explode, meta=STACK[:0])
    recording = recording_from_array([lazy, lazy[:, ::2, ::2]], "layer", (2, 0.5, 0.25))
    assert recording.spacing == (2, 0.5, 0.25)
    assert recording.pyramid[0].shape == (1, 1, 5, 16, 24)


@given(st.data())
def test_a_lazy_array_slices_as_numpy_does(data):
    lazy, expected = LazyArray(TCZYX.__getitem__, TCZYX.shape, TCZYX.dtype), TCZYX
    for _ in range(2):
        key = data.draw(basic_indices(expected.shape, allow_newaxis=True, min_dims=1))
        order = data.draw(st.permutations(range(expected[key].ndim)))
        lazy, expected = lazy[key].transpose(order), expected[key].transpose(order)
    np.testing.assert_array_equal(np.asarray(lazy), expected, strict=True)


@pytest.mark.parametrize("dtype", ["u2", "f4", "i8", "?"])
@pytest.mark.parametrize("depth", [5, 3])
def test_a_written_stack_keeps_its_axes_and_spacing(path, dtype, depth):
    data = STACK[:depth].astype(dtype)
    write_image(path, Image(data, (2, 0.5, 0.5), origin=(4, 1, 1)))
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data, data[None, None])
    assert (recording.spacing, recording.unlabelled_stack) == ((2, 0.5, 0.5), False)
    with tifffile.TiffFile(path) as tiff:
        assert tiff.series[0].axes == "ZYX"
        assert tiff.pages.first.get_resolution(tifffile.RESUNIT.MICROMETER) == (2, 2)


@pytest.mark.parametrize("name", ["colour.ome.tif", "colour.png"])
def test_colour_is_written_as_colour(tmp_path, name):
    write_recording(tmp_path / name, recording_from_array(RGB, "layer"))
    recording = read_recording(tmp_path / name)
    assert recording.colour
    np.testing.assert_array_equal(np.moveaxis(recording.data[0, :, 0], 0, -1), RGB)


@pytest.mark.parametrize(("name", "message"), [("a.png", "one plane"), ("a.jpg", r"\.ome\.tif")])
def test_formats_that_cannot_hold_a_stack_are_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_image(tmp_path / name, Image(STACK, (1, 1, 1)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "shape", "um"),
    [
        ("cortex-rois/moving.tif", (1, 2, 1, 512, 512), 0.343),
        ("mini2p-confocal/fixed.tif", (1, 1, 1, 1024, 1024), 0.568),
        ("mini2p-confocal/moving.tif", (1, 1, 1, 440, 512), None),
        ("plane-in-stack/moving.jpg", (1, 3, 1, 512, 512), None),
        ("file-samples/scanimage-3.8.tif", (30, 1, 1, 64, 64), None),
    ],
)
def test_real_files(real_data, name, shape, um):
    recording = read_recording(real_data / name)
    assert recording.data.shape == shape
    assert recording.spacing[1:] == pytest.approx((um, um), abs=1e-3)


@pytest.mark.parametrize("kind", WRITERS)
def test_damage_is_read_or_refused(path, fuzz, kind):
    WRITERS[kind](path)
    fuzz(path, read_recording)
