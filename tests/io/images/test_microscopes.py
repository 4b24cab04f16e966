"""CZI, LIF, ND2 and OIR: files written here, and the makers' own where they are at hand."""

import pickle
import struct
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import InputError

#: (t, c, z, y, x)
PIXELS = np.random.default_rng(0).integers(1, 4000, (2, 2, 3, 20, 30), np.uint16)


@pytest.fixture(autouse=True)
def small_files_stay_lazy(monkeypatch):
    monkeypatch.setattr("napari_neuroreg.io.images.recordings._EAGER_BYTES", 0)


def czi(path):
    """Scene 0 is two tiles side by side; scene 1 is one plane, far away."""
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for t, c, z in np.ndindex(PIXELS.shape[:3]):
            for x in (0, 15):
                tile = PIXELS[t, c, z, :, x : x + 15].copy()
                file.write(tile, (x - 40, 7), {"T": t, "C": c, "Z": z}, scene=0)
        file.write(PIXELS[1, 1, 1], (500, 500), {"T": 0, "C": 0, "Z": 0}, scene=1)
        names = {0: "DAPI", 1: "GFP"}
        file.write_metadata(channel_names=names, scale_x=25e-8, scale_y=5e-7, scale_z=2e-6)


def test_a_czi_that_is_split_over_several_files_is_refused(tmp_path):
    czi(first := tmp_path / "scan.czi")
    whole, later = first.read_bytes(), tmp_path / "scan(1).czi"
    later.write_bytes(whole)
    assert read_recording(first).data.shape == read_recording(later).data.shape
    later.write_bytes(whole[:80] + struct.pack("<i", 1) + whole[84:])
    for path in (first, later):
        with pytest.raises(InputError, match="split over several"):
            read_recording(path)
    later.unlink()
    part = whole.index(b"ZISRAWDIRECTORY") + 160 + 14
    first.write_bytes(whole[:part] + struct.pack("<i", 1) + whole[part + 4 :])
    with pytest.raises(InputError, match="split over several"):
        read_recording(first)


def lif_image(data, axes, channels, extra=""):
    """An image's XML and bytes. `axes` has each one's DimID, or 0 for the channels."""
    steps = {1: 25e-8, 2: 5e-7, 3: -2e-6}
    data, text = np.ascontiguousarray(data), "<Channels>"
    for index, (tag, name) in enumerate(channels):
        start = index * data.strides[axes.index(0)] if 0 in axes else 0
        text += f'<ChannelDescription DataType="0" ChannelTag="{tag}" LUTName="{name}" '
        text += f'Resolution="{6 * data.itemsize}" BytesInc="{start}"/>'
    text += "</Channels><Dimensions>"
    for axis, n, stride in zip(axes, data.shape, data.strides, strict=True):
        if axis:
            text += f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" '
            text += f'Length="{(n - 1) * steps.get(axis, 1)}" Unit="m" BytesInc="{stride}"/>'
    text = f"<ImageDescription>{text}</Dimensions></ImageDescription>{extra}"
    return f"<Data><Image>{text}</Image></Data>", data.tobytes()


def lif(path, *images):
    images = images or [
        lif_image(PIXELS.swapaxes(1, 2), [4, 3, 0, 2, 1], [(0, "DAPI"), (0, "GFP")]),
        lif_image(PIXELS[1, 1, 1], [2, 1], [(0, "Gray")]),
    ]
    xml, blocks = "", b""
    for index, (text, data) in enumerate(images):
        memory = f'<Memory Size="{len(data)}" MemoryBlockID="M{index}"/>'
        xml += f'<Element Name="Series">{text}{memory}</Element>'
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, len(data), 0x2A, 2)
        blocks += f"M{index}".encode("utf-16-le") + data
    xml = f'<Element Name="project"><Children>{xml}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{xml}</LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)
    return path


def oir(path, planes=PIXELS[..., 0, 0].size):
    """Each plane is split in two blocks, in the middle of a row."""
    pytest.importorskip("oirfile")
    start = '<?xml version="1.0"?>'
    channels = "".join(
        f'<channel id="{c}a" order="{c}"><name>{name}</name></channel>'
        for c, name in enumerate(("DAPI", "GFP"))
    )
    image = f"{channels}<length><x>0.25</x><y>0.5</y></length>"
    blocks = [(0, f'{start}<lsmimage:i xmlns:lsmimage="l">{image}</lsmimage:i>'.encode())]
    for t, z, c in list(np.ndindex(2, 3, 2))[:planes]:
        depth = (
            f"<axisValue><axisType>ZSTACK</axisType><position>{9 + 2 * z}</position></axisValue>"
        )
        frame = f"{start}<f><width>30</width><height>20</height><depth>2</depth>{depth}</f>"
        blocks.append((1, frame.encode()))
        data = PIXELS[t, c, z].tobytes()
        for part, piece in enumerate((data[:500], data[500:])):
            name = f"z{z + 1:03}t{t + 1:03}_0_1_{c}a_{part}".encode()
            blocks += [(3, struct.pack("<3I", 0, 0, len(name)) + name), (4, piece)]
    body, offsets = b"", []
    for kind, data in blocks:
        offsets.append(96 + len(body))
        body += struct.pack("<2I", len(data), kind) + data
    index = struct.pack(f"<I{len(offsets)}Q", 2**32 - 1, *offsets)
    sizes = struct.pack("<2Q", 96 + len(body) + len(index), 96 + len(body))
    path.write_bytes((b"OLYMPUSRAWFORMAT".ljust(32, b"\0") + sizes).ljust(96, b"\0") + body + index)


@pytest.mark.parametrize("write", [czi, lif, oir])
def test_pixels_sizes_and_names_are_read_lazily(tmp_path, write):
    write(tmp_path / "scan")
    recording = read_recording(tmp_path / "scan", 0)
    assert not isinstance(recording.data, np.ndarray)
    assert recording.spacing == pytest.approx((2, 0.5, 0.25))
    assert (recording.channel_names, recording.notes) == (("DAPI", "GFP"), ())
    data = pickle.loads(pickle.dumps(recording.data))
    for key in (np.s_[:], np.s_[1, 0, 1:, 5:12, 13:17], np.s_[:, 1, ::2, 3::7, ::-4]):
        np.testing.assert_array_equal(np.asarray(data[key]), PIXELS[key], strict=True)


@pytest.mark.parametrize("write", [czi, lif])
def test_each_scene_has_a_shape_of_its_own(tmp_path, write):
    write(tmp_path / "scan")
    assert "holds 2 scenes" in read_recording(tmp_path / "scan").notes[0]
    second = read_recording(tmp_path / "scan", 1)
    np.testing.assert_array_equal(np.asarray(second.data), PIXELS[1:, 1:, 1:2])


@pytest.mark.parametrize("write", [czi, lif, oir])
def test_a_cut_file_is_refused(tmp_path, write):
    write(path := tmp_path / "scan")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="scan is cut off"):
        np.asarray(read_recording(path).data)


def test_damage_is_read_or_refused(tmp_path, fuzz):
    fuzz(lif(tmp_path / "scan.lif"), lambda path: np.asarray(read_recording(path).data))


@pytest.mark.parametrize(
    ("start", "module"),
    [
        (b"ZISRAWFILE", "pylibCZIrw.czi"),
        (b"p\0\0\0\0\0\0\0*", "liffile"),
        (b"\xda\xce\xbe\n", "nd2"),
        (b"OLYMPUSRAWFORMAT", "oirfile"),
    ],
)
def test_without_the_extra_the_error_gives_the_line(tmp_path, monkeypatch, start, module):
    (tmp_path / "scan").write_bytes(start + bytes(100))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r'pip install "napari-neuroreg\[microscopes\]"'):
        read_recording(tmp_path / "scan")


def test_colour_is_stored_blue_first(tmp_path):
    rgb = np.moveaxis(PIXELS[0, 0], 0, -1).astype(np.uint8)
    lif(tmp_path / "a", lif_image(rgb[..., ::-1], [2, 1, 0], [(3, "B"), (2, "G"), (1, "R")]))
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(tmp_path / "b")) as file:
        file.write(rgb[..., ::-1].copy())
    for recording in map(read_recording, tmp_path.iterdir()):
        assert recording.channel_labels == ("red", "green", "blue")
        np.testing.assert_array_equal(np.asarray(recording.data)[0, :, 0], np.moveaxis(rgb, -1, 0))


@pytest.mark.parametrize("turned", [0, 1])
def test_lif_tiles_are_laid_out_and_a_far_position_is_a_scene(tmp_path, turned):
    plane, places = PIXELS[0, 0, 0], [(0, 0), (0, 12), (8, 12), (8, 0)]
    tiles = np.array([*(plane[y : y + 12, x : x + 18] for y, x in places), plane[:12, 5:23]])
    stage = np.array([*places, (900, 0)]) * (5e-7, 25e-8) + 0.04
    text = "".join(
        f'<Tile PosY="{y}" PosX="{x}"/>' for y, x in (-stage[:, ::-1] if turned else stage)
    )
    flags = f'FlipX="{turned}" FlipY="{turned}" SwapXY="{turned}"'
    scan = f'<Attachment Name="TileScanInfo" {flags}>{text}</Attachment>'
    path = lif(tmp_path / "scan", lif_image(tiles, [10, 2, 1], [(0, "Gray")], scan))
    whole, far = read_recording(path, 0), read_recording(path, 1)
    np.testing.assert_array_equal(np.asarray(whole.data[0, 0, 0, 3:, 1::2]), plane[3:, 1::2])
    np.testing.assert_array_equal(np.asarray(far.data[0, 0, 0]), tiles[4])
    assert "4 tiles" in whole.notes[0] and len(whole.scenes) == 2


def test_an_oir_file_that_was_stopped_keeps_its_whole_time_points(tmp_path):
    oir(tmp_path / "scan", planes=9)
    recording = read_recording(tmp_path / "scan")
    np.testing.assert_array_equal(np.asarray(recording.data), PIXELS[:1])
    assert "stops part-way" in recording.notes[0]


def test_nd2_positions_are_scenes_and_a_stopped_loop_is_cut(tmp_path, monkeypatch):
    """No library writes ND2, so this stands in for the one that reads it."""
    frames = PIXELS.swapaxes(1, 2).reshape(6, 2, 20, 30)
    points = [SimpleNamespace(name=name) for name in ("left", None, "right")]
    file = SimpleNamespace(
        sizes={"T": 3, "P": 3, "C": 2, "Y": 20, "X": 30},
        dtype=frames.dtype,
        attributes=SimpleNamespace(sequenceCount=7),
        metadata=None,
        experiment=[SimpleNamespace(type="XYPosLoop", parameters=SimpleNamespace(points=points))],
        read_frame=frames.__getitem__,
    )
    monkeypatch.setattr("nd2.ND2File", lambda path: nullcontext(file))
    (tmp_path / "scan").write_bytes(b"\xda\xce\xbe\n")
    recording = read_recording(tmp_path / "scan", 2)
    np.testing.assert_array_equal(np.asarray(recording.data), PIXELS[:, :, 2:])
    assert [label.split(",")[0] for label in recording.scenes] == ["left", "position 1", "right"]
    assert "stopped early" in recording.notes[0]


@pytest.mark.parametrize(
    ("name", "scene", "shape", "z", "pixel", "first_channel"),
    [
        ("mosaics.czi", 0, (1, 1, 1, 122, 295), 1, 1.6, "DAPI"),
        ("mosaics.czi", 2, (1, 1, 1, 237, 352), 1, 1.6, "DAPI"),
        ("zstd.czi", 0, (3, 1, 6, 200, 300), 0.32, 0.0906, "LED555"),
        ("light-sheet.czi", 0, (2, 2, 3, 64, 64), 0.145, 0.145, "LatticeLightsheet 1-T1"),
        ("uncalibrated.czi", 0, (1, 2, 1, 640, 640), None, None, "channel 0"),
        ("wavelengths.lif", 1, (1, 15, 1, 64, 64), None, 0.1048, "490 nm"),
        ("wavelengths.lif", 2, (2, 10, 11, 64, 64), 0.5002, 0.1048, "550 nm"),
        ("stack.nd2", 0, (1, 1, 11, 128, 128), 6, 0.3234, "FITC BP"),
        ("channels.nd2", 0, (1, 4, 1, 256, 256), None, 0.3234, "Mono"),
        ("movie.nd2", 0, (53, 1, 1, 64, 64), None, 0.325, "GFP 488 nm"),
    ],
)
def test_real_files(real_data, name, scene, shape, z, pixel, first_channel):
    path = real_data / "file-samples" / "microscopes" / name
    library = pytest.importorskip({"czi": "pylibCZIrw.czi", "lif": "liffile"}.get(name[-3:], "nd2"))
    recording = read_recording(path, scene)
    assert (recording.data.shape, recording.channel_labels[0]) == (shape, first_channel)
    assert recording.spacing == pytest.approx((z, pixel, pixel), abs=1e-4)
    data = np.asarray(recording.data)
    if name.endswith("czi"):
        with library.open_czi(str(path)) as file:
            last = {axis: n - 1 for axis, n in zip("TCZ", shape, strict=False)}
            data = data[-1, -1, -1]
            expected = file.read(plane=last, scene=scene if recording.scenes else None)
    else:
        expected = library.imread(path, *[scene] * name.endswith("lif"))
    np.testing.assert_array_equal(data.squeeze(), expected.squeeze())
