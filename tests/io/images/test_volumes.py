import json
import pickle
import shutil
import struct
import sys
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import hdf5plugin
import numcodecs
import numpy as np
import psutil
import pytest
import tifffile
import zarr

from napari_neuroreg.inputs.prepare import prepare
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import InputError, Reading

VOLUME = np.random.default_rng(0).integers(0, 4000, (12, 70, 90), np.uint16)
SPACING = (2.0, 0.65, 0.5)
FIXED = Reading("fixed")


@pytest.fixture(autouse=True)
def small_files_stay_lazy(monkeypatch):
    monkeypatch.setattr("napari_neuroreg.io.images.recordings._EAGER_BYTES", 0)


def ome_tiff(path, **options):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", SPACING, strict=True)}
    with tifffile.TiffWriter(path, ome=True, bigtiff=True, byteorder=">") as tiff:
        tiff.write(VOLUME, subifds=1, metadata={"axes": "ZYX", **sizes}, **options)
        tiff.write(VOLUME[:, ::2, ::2], subfiletype=1, **options)


def imagej_with_one_directory(path):
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 2}
    resolution = (1 / 0.5, 1 / 0.65)
    tifffile.imwrite(
        path, VOLUME, imagej=True, truncate=True, resolution=resolution, metadata=metadata
    )


def ome_zarr(path, version="0.5", shape=VOLUME.shape, chunks=(5, 32, 32)):
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    datasets = []
    for level, step in enumerate((1, 2)):
        size = (shape[0], shape[1] // step, shape[2] // step)
        array = group.create_array(str(level), shape=size, chunks=chunks, dtype="u2")
        array[:12, : 70 // step, : 90 // step] = VOLUME[:, ::step, ::step]
        scale = [{"type": "scale", "scale": [1, 650 * step, 0.5 * step]}]
        datasets.append({"path": str(level), "coordinateTransformations": scale})
    units = {"z": "micrometer", "y": "nanometer", "x": "micrometer"}
    multiscale = {
        "axes": [{"name": name, "type": "space", "unit": unit} for name, unit in units.items()],
        "datasets": datasets,
        "coordinateTransformations": [{"type": "scale", "scale": [2, 1, 1]}],
    }
    if version == "0.6":
        systems = [{"name": "other", "axes": []}, {"name": "own", "axes": multiscale["axes"]}]
        for dataset in datasets:
            steps = dataset["coordinateTransformations"] + multiscale["coordinateTransformations"]
            sequence = {"type": "sequence", "transformations": steps, "output": {"name": "own"}}
            dataset["coordinateTransformations"] = [sequence]
        multiscale = {"coordinateSystems": systems, "datasets": datasets}
    attributes = {"multiscales": [multiscale], "omero": {"channels": [{"label": "GFP"}]}}
    group.attrs.update(attributes if version == "0.4" else {"ome": attributes})


def zipped_zarr(path, root=""):
    with TemporaryDirectory() as folder:
        ome_zarr(Path(folder, root), "0.6")
        Path(shutil.make_archive(path, "zip", folder)).rename(path)


def imaris(path, spacing=SPACING):
    def characters(value):
        return np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for level, data in enumerate((VOLUME, VOLUME[:, ::2, ::2])):
            channel = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel 0")
            padded = np.pad(data, [(0, -n % 16) for n in data.shape])
            channel.create_dataset("Data", data=padded, chunks=(16, 16, 16), **hdf5plugin.LZ4())
            for axis, length in zip("ZYX", data.shape, strict=True):
                channel.attrs[f"ImageSize{axis}"] = characters(length)
        info = file.create_group("DataSetInfo/Image")
        for axis, extent in zip("210", np.multiply(VOLUME.shape, spacing), strict=True):
            info.attrs[f"ExtMin{axis}"] = characters(-100)
            info.attrs[f"ExtMax{axis}"] = characters(extent - 100)


def terafly(path):
    for step in (1, 2):
        data = VOLUME[:, ::step, ::step]
        level = path / f"RES({data.shape[1]}x{data.shape[2]}x12)"
        for z, y, x in np.ndindex(2, 3 - step, 3 - step):
            row, column = f"{y * 999_999 + 5:06}", f"{x * 325:06}"
            folder = level / row / f"{row}_{column}"
            folder.mkdir(parents=True, exist_ok=True)
            block = data[z * 7 : z * 7 + 7, y * 40 : y * 40 + 40, x * 50 : x * 50 + 50]
            tifffile.imwrite(folder / f"{row}_{column}_{z * 140:06}.tif", block, compression="lzw")
        sizes = (0.65 * step, 0.5 * step, 2)
        (level / "mdata.bin").write_bytes(struct.pack("<f3i6f", 2, 1, 2, 3, *sizes, *sizes))


def v3draw(path, order="<", size_type="i"):
    header = struct.pack(f"{order}h4{size_type}", 2, *VOLUME.shape[::-1], 1)
    endian = b"L" if order == "<" else b"B"
    pixels = VOLUME.astype(f"{order}u2").tobytes()
    path.write_bytes(b"raw_image_stack_by_hpeng" + endian + header + pixels)


def sections(path, name="brain7_{:05}_CH1.tif", volume=VOLUME, step=1):
    path.mkdir(parents=True, exist_ok=True)
    for z, section in enumerate(volume):
        tifffile.imwrite(path / name.format(1 + z * step), section, rowsperstrip=16)


#: Each format's writer, and whether it has a spacing and a pyramid.
FORMATS = {
    "plain OME-TIFF": (ome_tiff, True, True),
    "tiled": (lambda path: ome_tiff(path, tile=(32, 32), compression="zstd"), True, True),
    "strips": (
        lambda p: ome_tiff(p, rowsperstrip=16, compression="lzw", predictor=True),
        True,
        True,
    ),
    "one directory": (imagej_with_one_directory, True, False),
    "OME-Zarr 0.4": (lambda path: ome_zarr(path, "0.4"), True, True),
    "OME-Zarr 0.5": (ome_zarr, True, True),
    "OME-Zarr 0.6": (lambda path: ome_zarr(path, "0.6"), True, True),
    "ozx": (zipped_zarr, True, True),
    "zipped folder": (lambda path: zipped_zarr(path, "brain.zarr"), True, True),
    "Imaris": (imaris, True, True),
    "TeraFly": (terafly, True, True),
    "v3draw": (v3draw, False, False),
    "old big-endian v3draw": (lambda path: v3draw(path, ">", "h"), False, False),
    "sections": (sections, False, False),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_lazy_volume(tmp_path, kind):
    write, calibrated, pyramid = FORMATS[kind]
    write(tmp_path / "volume")
    image = prepare(read_recording(tmp_path / "volume"), FIXED)
    assert not isinstance(image.data, np.ndarray)
    assert image.data.dtype == np.uint16
    assert image.spacing == pytest.approx(SPACING if calibrated else (1, 1, 1))
    for key in (np.s_[:], np.s_[5:9, 30:45, 49:51], np.s_[11, -1], np.s_[1::5, 3::40, ::-7]):
        np.testing.assert_array_equal(np.asarray(image.data[key]), VOLUME[key])
    assert len(image.pyramid) == pyramid
    for level in image.pyramid:
        np.testing.assert_array_equal(np.asarray(level.data), VOLUME[:, ::2, ::2])
        assert level.spacing == pytest.approx((2, 1.3, 1))
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    np.testing.assert_array_equal(np.asarray(pickle.loads(pickle.dumps(image.data))), VOLUME)


def test_a_region_of_a_terabyte_store_costs_only_the_region(tmp_path):
    ome_zarr(tmp_path, shape=(5000, 10_000, 10_000), chunks=(32, 64, 64))
    tracemalloc.start()
    image = prepare(read_recording(tmp_path), Reading("fixed", region=((2, 12), (10, 70), (0, 90))))
    region = np.asarray(image.data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(region, VOLUME[2:, 10:])
    assert peak < 10e6


def test_an_imagej_file_beyond_4_gb_is_read_to_its_last_plane(tmp_path):
    path = tmp_path / "big.tif"
    shape = (2200, 1024, 1024)
    options = {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}
    offset, _ = tifffile.imwrite(path, shape=shape, dtype="u2", returnoffset=True, **options)
    with path.open("r+b") as handle:
        handle.seek(offset + 2 * np.prod(shape) - 4)
        handle.write(struct.pack("<2H", 7, 9))
    data = read_recording(path).data
    assert data.shape == (1, 1, *shape)
    assert np.asarray(data[0, 0, -1, -1, -3:]).tolist() == [0, 7, 9]
    path.unlink()


def test_only_the_tiles_of_a_box_are_decoded(tmp_path):
    path = tmp_path / "tiled.tif"
    ome_tiff(path, tile=(32, 32), compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        last_tile = tiff.pages[3].dataoffsets[-1]
    with path.open("r+b") as handle:
        handle.seek(last_tile)
        handle.write(b"broken")
    volume = read_recording(path).data[0, 0]
    np.testing.assert_array_equal(np.asarray(volume[:, :64]), VOLUME[:, :64])
    with pytest.raises(InputError, match=r"tiled\.tif is cut off or damaged"):
        np.asarray(volume[3])


@pytest.mark.parametrize("kind", ["plain OME-TIFF", "tiled", "one directory", "Imaris", "v3draw"])
def test_a_file_cut_after_opening_is_named(tmp_path, kind):
    path = tmp_path / "volume"
    FORMATS[kind][0](path)
    recording = read_recording(path)
    path.write_bytes(path.read_bytes()[:50_000])
    for read in (lambda: np.asarray(recording.data), lambda: read_recording(path)):
        with pytest.raises(InputError, match="volume is cut off"):
            read()


@pytest.mark.parametrize(
    ("name", "step"), [("z{}.tif", 1), ("192341_{:05}_CH1.tif", 1), ("s_{}.TIFF", 20)]
)
def test_sections_are_in_natural_order(tmp_path, name, step):
    sections(tmp_path, name, step=step)
    (tmp_path / f"._{name.format(1)}").write_bytes(b"resource fork")
    tifffile.imwrite(tmp_path / "overview.tif", VOLUME[0, :20])
    recording = read_recording(tmp_path)
    np.testing.assert_array_equal(np.asarray(recording.data)[0, 0], VOLUME)
    assert ["overview.tif" in note for note in recording.notes] == [True]


def test_a_missing_section_is_named_and_keeps_the_depths(tmp_path):
    sections(tmp_path)
    (tmp_path / "brain7_00005_CH1.tif").unlink()
    recording = read_recording(tmp_path)
    assert "brain7_00005_CH1.tif" in recording.notes[0]
    np.testing.assert_array_equal(np.asarray(recording.data)[0, 0, 5:], VOLUME[5:])
    for number in (6, 7, 8):
        (tmp_path / f"brain7_0000{number}_CH1.tif").unlink()
    with pytest.raises(InputError, match=r"only 8 of the sections.*brain7_00005_CH1\.tif"):
        read_recording(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        ("CH1/b_{:05}_CH1.tif", "CH2/b_{:05}_CH2.tif"),
        ("slice2_z{:03}_c001.tif", "slice2_z{:03}_c002.tif"),
        ("green_{}.tif", "red_{}.tif"),
    ],
)
def test_channels_of_sections(tmp_path, names):
    for channel, name in enumerate(names):
        sections((tmp_path / name).parent, (tmp_path / name).name, VOLUME + channel)
    data = np.asarray(read_recording(tmp_path).data)
    np.testing.assert_array_equal(data[0], [VOLUME, VOLUME + 1])


def test_a_movie_saved_in_batches_is_joined(tmp_path):
    for number, batch in ((9, VOLUME[:7]), (10, VOLUME[7:])):
        tifffile.imwrite(tmp_path / f"file{number}.tif", batch)
    np.testing.assert_array_equal(np.asarray(read_recording(tmp_path).data)[0, 0], VOLUME)


def test_folders_that_are_no_stack_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds no TIFF sections"):
        read_recording(tmp_path)
    for row in range(2):
        sections(tmp_path / "tiles", f"y{row}_x{{}}.tif", VOLUME[:2])
    with pytest.raises(InputError, match="Several numbers vary"):
        read_recording(tmp_path / "tiles")
    for name in ("moving.tif", "fixed.tif"):
        tifffile.imwrite(tmp_path / name, VOLUME[0])
    with pytest.raises(InputError, match="not numbered as one series"):
        read_recording(tmp_path)


def test_a_section_of_another_size_is_named(tmp_path):
    sections(tmp_path)
    tifffile.imwrite(tmp_path / "brain7_00009_CH1.tif", VOLUME[0, :50])
    with pytest.raises(InputError, match=r"00009_CH1\.tif has a plane of \(50, 90\)"):
        np.asarray(read_recording(tmp_path).data)


def test_a_missing_terafly_block_is_named(tmp_path):
    terafly(tmp_path)
    block = max(tmp_path.glob("RES(70*/1*/*_000325/*.tif"))
    block.unlink()
    with pytest.raises(InputError, match=f"{block.name} does not exist"):
        np.asarray(read_recording(tmp_path).data)


def test_a_lower_level_of_an_uncalibrated_terafly_volume_has_no_size(tmp_path):
    terafly(tmp_path)
    coarse = tmp_path / "RES(35x45x12)"
    assert read_recording(coarse).spacing == (2, 1.3, 1)
    for level, size in ((tmp_path / "RES(70x90x12)", 1), (coarse, 2)):
        (level / "mdata.bin").write_bytes(struct.pack("<f3i6f", 2, 1, 2, 3, *[size] * 6))
    assert read_recording(coarse).spacing == read_recording(tmp_path).spacing == (None,) * 3
    shutil.rmtree(tmp_path / "RES(70x90x12)")
    alone = read_recording(coarse)
    assert alone.spacing == (None,) * 3 and "voxels of 2 µm" in alone.notes[0]


@pytest.mark.parametrize(
    ("folders", "name"),
    [
        ([""], "000000_000000_{:06}.tif"),
        (["CH_0", "CH_1"], "test_{:06}.tif"),
        (["0/0_0"], "0_0_{}.tif"),
    ],
    ids=["sections", "channels", "flat blocks"],
)
def test_terastitcher_s_other_layouts(tmp_path, folders, name):
    level = tmp_path / "RES(70x90x12)"
    for channel, folder in enumerate(folders):
        sections(level / folder, name, VOLUME + channel, step=33)
    expected = [VOLUME + channel for channel in range(len(folders))]
    np.testing.assert_array_equal(np.asarray(read_recording(tmp_path).data[0]), expected)
    max(level.rglob("*.tif")).unlink()
    with pytest.raises(InputError, match="add up to 70x90x11"):
        read_recording(tmp_path)


def test_the_fields_of_a_plate_are_scenes(tmp_path):
    for group in ("", "A", "A/1"):
        zarr.open_group(tmp_path / group, mode="w")
    for field in ("10", "9"):
        ome_zarr(tmp_path / "A" / "1" / field)
    recording = read_recording(tmp_path, 1)
    assert (recording.scenes, recording.channel_names) == (("A/1/9", "A/1/10"), ("GFP",))


@pytest.mark.parametrize(
    ("stated", "read"), [((1, 1, 1), (None,) * 3), ((2, 1, 1), (2, 1, 1)), ((1.01,) * 3,) * 2]
)
def test_imaris_voxels_of_exactly_one_micrometre_are_uncalibrated(tmp_path, stated, read):
    imaris(tmp_path / "brain.ims", stated)
    recording = read_recording(tmp_path / "brain.ims")
    assert recording.spacing == pytest.approx(read)
    assert ["taken as unknown" in note for note in recording.notes] == [True] * (read[0] is None)


def test_an_hdf5_filter_that_is_not_installed_is_no_damage(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (20, 20), "compression": 40123, "allow_unknown_filter": True}
        file.create_dataset("a", (20, 20), "u1", **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(InputError, match=r"a\.h5 is stored with the HDF5 filter 40123.*it\.$"):
        np.asarray(read_recording(tmp_path / "a.h5").data)
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with pytest.raises(InputError, match=r"napari-neuroreg\[imaris\]"):
        np.asarray(read_recording(tmp_path / "a.h5").data)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("given", ["", "image", "image/0"])
def test_a_zarr_codec_that_is_not_installed_is_no_damage(tmp_path, version, given):
    if not hasattr(zarr.errors, "UnknownCodecError"):
        pytest.skip("This zarr has no error of its own for an unknown codec.")
    image = zarr.open_group(tmp_path, mode="w", zarr_format=version).create_group("image")
    image.attrs["multiscales"] = [{"axes": ["z", "y", "x"], "datasets": [{"path": "0"}]}]
    image.create_array("0", data=VOLUME)
    file = tmp_path / "image" / "0" / (".zarray" if version == 2 else "zarr.json")
    metadata = json.loads(file.read_text())
    if version == 2:
        metadata["compressor"] = {"id": "squeeze"}
    else:
        metadata["codecs"][-1] = {"name": "squeeze"}
    file.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="the Zarr codec squeeze, which is not installed"):
        read_recording(tmp_path / given)


@pytest.mark.parametrize("slot", ["filters", "compressor"])
def test_pickled_zarr_chunks_are_refused(tmp_path, slot):
    zarr.create_array(tmp_path, shape=(20, 20), dtype="u1", zarr_format=2)
    metadata = json.loads((tmp_path / ".zarray").read_text())
    codec = numcodecs.Pickle().get_config()
    metadata[slot] = [codec] if slot == "filters" else codec
    (tmp_path / ".zarray").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="pickle"):
        read_recording(tmp_path)


def test_a_nested_store_and_a_bare_array(tmp_path):
    zarr.open_group(tmp_path, mode="w")
    with pytest.raises(InputError, match="no OME image"):
        read_recording(tmp_path)
    ome_zarr(tmp_path / "0")
    assert read_recording(tmp_path / "zarr.json").spacing == pytest.approx(SPACING)
    bare = read_recording((tmp_path / "0" / "0").rename(tmp_path / "bare"))
    assert bare.unlabelled_stack
    np.testing.assert_array_equal(np.asarray(bare.data)[0, 0], VOLUME)


def test_real_v3draw_files_agree_with_each_other(real_data):
    both, first, plane = (
        np.asarray(read_recording(real_data / "file-samples" / "v3draw" / name).data)
        for name in (f"L1DS1_crop_straight_crop{end}.v3draw" for end in ("", "_ch1", "_slice"))
    )
    assert both.shape == (1, 2, 6, 61, 51)
    np.testing.assert_array_equal(both[:, :1], first)
    np.testing.assert_array_equal(both[:, :, :1], plane)


@pytest.mark.parametrize("kind", FORMATS)
def test_damage_is_read_or_refused(tmp_path, fuzz, kind):
    def read(path):
        np.asarray(read_recording(path).data[:1, :1, :12, :70, :90])

    FORMATS[kind][0](tmp_path / "volume")
    fuzz(tmp_path / "volume", read, rounds=25)
