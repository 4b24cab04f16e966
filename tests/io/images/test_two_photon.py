import json

import numpy as np
import pytest
import tifffile

from napari_neuroreg.inputs.planes import open_source
from napari_neuroreg.inputs.prepare import prepare
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.model import InputError, Progress, Reading
from napari_neuroreg.model.parts import plane_image

#: (t, c, z, y, x), signed as ScanImage's values are.
MOVIE = np.random.default_rng(0).integers(-300, 3000, (4, 2, 3, 16, 20), np.int16)
PAGES = MOVIE.swapaxes(1, 2).reshape(-1, 16, 20)
NEW = {
    "SI.hChannels.channelSave": "[1;3]",
    "SI.hRoiManager.imagingFovUm": "[-20 -8;20 -8;20 8;-20 8]",
    "SI.hStackManager.enable": "true",
    "SI.hStackManager.stackMode": "'fast'",
    "SI.hStackManager.numSlices": 3,
    "SI.hStackManager.framesPerSlice": 1,
    "SI.hStackManager.actualStackZStepSize": -30,
}
FLYBACK = {
    "SI.hStackManager.numFramesPerVolume": 3,
    "SI.hStackManager.numFramesPerVolumeWithFlyback": 4,
}
WITH_FLYBACK = np.pad(PAGES.reshape(4, 6, 16, 20), [(0, 0), (0, 2), (0, 0), (0, 0)])
WITH_FLYBACK = WITH_FLYBACK.reshape(-1, 16, 20)
REPEATED = MOVIE.transpose(2, 0, 1, 3, 4).reshape(-1, 16, 20)


def scanimage(path, pages, settings, rois=None):
    """Since 2016 the settings are in the Software tag, and before that in the description."""
    text = "".join(f"{name} = {value}\n" for name, value in settings.items())
    new = text.startswith("SI.")
    artist = json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}})
    with tifffile.TiffWriter(path, bigtiff=new) as tiff:
        for number, page in enumerate(pages):
            tiff.write(
                page,
                description=f"frameNumbers = {number}" if new else text.replace("\n", "\r"),
                software=text if new else False,
                extratags=[("Artist", "s", 0, artist, False)],
                metadata=None,
            )
    return path


LAYOUTS = {
    "fast stack": (PAGES, NEW),
    "flyback": (WITH_FLYBACK, NEW | FLYBACK),
    "no flyback after the last volume": (WITH_FLYBACK[:-2], NEW | FLYBACK),
    "slow stack": (
        REPEATED,
        NEW | {"SI.hStackManager.stackMode": "'slow'", "SI.hStackManager.framesPerSlice": 4},
    ),
    "version 2016": (
        WITH_FLYBACK,
        {
            "SI.hChannels.channelSave": "[1 2]",
            "SI.hFastZ.enable": "true",
            "SI.hFastZ.discardFlybackFrames": "true",
            "SI.hFastZ.numDiscardFlybackFrames": 1,
            "SI.hStackManager.numSlices": 3,
            "SI.hStackManager.framesPerSlice": 100,
            "SI.hStackManager.stackZStepSize": 30,
        },
    ),
    "version 4": (
        PAGES,
        {
            "scanimage.SI4.channelsSave": "[1;2]",
            "scanimage.SI4.fastZEnable": 1,
            "scanimage.SI4.stackNumSlices": 3,
            "scanimage.SI4.stackZStepSize": 30,
        },
    ),
    "version 3": (
        REPEATED,
        {
            "state.acq.numberOfChannelsSave": 2,
            "state.acq.numberOfZSlices": 3,
            "state.acq.numberOfFrames": 8,
            "state.acq.numAvgFramesSave": 2,
            "state.acq.zStepSize": 30,
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_scanimage_pages_are_sorted_by_channel_and_plane(tmp_path, layout):
    pages, settings = LAYOUTS[layout]
    recording = read_recording(scanimage(tmp_path / "scan.tif", pages, settings))
    np.testing.assert_array_equal(recording.data, MOVIE, strict=True)
    calibrated = "SI.hRoiManager.imagingFovUm" in settings
    assert recording.spacing == ((30, 1, 2) if calibrated else (30, None, None))
    assert not recording.notes


def test_a_stack_that_is_set_up_but_off_is_a_movie(tmp_path):
    settings = NEW | {"SI.hStackManager.enable": "false", "SI.hChannels.channelSave": 2}
    recording = read_recording(scanimage(tmp_path / "scan.tif", PAGES, settings))
    np.testing.assert_array_equal(recording.data, PAGES[:, None, None])


@pytest.mark.parametrize(
    ("depths", "step", "note"),
    [
        ("[-5 10 25]", 15, ""),
        ("[25;25;10;10;-5;-5]", 15, ""),
        ("[0 300;15 315;30 330]", 15, ""),
        ("[0 10 100]", 50, "unevenly"),
        ("[0 100 50]", 50, "out of order"),
        ("[7 7 7]", 30, "lists 1 depths"),
    ],
)
def test_the_listed_depths_overrule_a_stale_z_step(tmp_path, depths, step, note):
    settings = NEW | {"SI.hStackManager.zs": depths, "SI.hChannels.channelName": "{'G' 'B' 'R'}"}
    recording = read_recording(scanimage(tmp_path / "scan.tif", PAGES, settings))
    assert (recording.spacing[0], recording.channel_names) == (step, ("G", "R"))
    assert [note in text for text in recording.notes] == [True] * bool(note)


@pytest.mark.parametrize("maker", ["ScanImage", "Bruker", "OME"])
def test_planes_scanned_out_of_order_are_sorted_but_chosen_as_scanned(tmp_path, maker):
    path, depths = tmp_path / "scan.tif", [50, 100, 0]
    if maker == "ScanImage":
        scanimage(path, PAGES, NEW | {"SI.hStackManager.zs": "[50 100 0]"})
    elif maker == "Bruker":
        path = tmp_path
        bruker(path, MOVIE.swapaxes(1, 2), "ZSeries", at=lambda _, z: position(5, 0, depths[z]))
    else:
        planes = {"PositionZ": depths * 8, "PositionZUnit": ["µm"] * 24}
        tifffile.imwrite(path, MOVIE, ome=True, metadata={"axes": "TCZYX", "Plane": planes})
    recording = read_recording(path)
    np.testing.assert_array_equal(recording.data, MOVIE[:, :, [2, 0, 1]])
    assert recording.spacing[0] == 50
    for z in range(3):
        plane = prepare(recording, Reading("moving", channel=0, plane=z))
        np.testing.assert_allclose(plane.data, MOVIE[:, 0, z].mean(axis=0))
    side = open_source(path, Reading("moving", 1.0)).side(0, Progress())
    assert [part.depth_um for part in side.parts] == depths
    planes = [plane_image(side.volume, part).data for part in side.parts]
    np.testing.assert_allclose(planes, MOVIE[:, 0].mean(axis=0))


def test_depths_typed_one_by_one_overrule_a_stale_count(tmp_path):
    chosen = {"stackDefinition": "'arbitrary'", "numSlices": 12, "zs": "[0 20 40]"}
    settings = NEW | {f"SI.hStackManager.{key}": value for key, value in chosen.items()}
    recording = read_recording(scanimage(tmp_path / "scan.tif", PAGES, settings))
    np.testing.assert_array_equal(recording.data, MOVIE)


def test_a_recording_split_over_files_and_stopped_early(tmp_path):
    for number, pages in enumerate(np.split(PAGES[:-2], [8, 16]), 1):
        scanimage(tmp_path / f"m_00004_{number:05}.tif", pages, NEW)
    for path in (tmp_path, tmp_path / "m_00004_00002.tif"):
        recording = read_recording(path)
        np.testing.assert_array_equal(recording.data, MOVIE[:3])
        assert "were joined" in recording.notes[0]
        assert "stops part-way" in recording.notes[1]
    scanimage(tmp_path / "m_00005_00001.tif", PAGES, NEW)
    assert len(read_recording(tmp_path / "m_00004_00001.tif").data) == 3
    (tmp_path / "m_00004_00002.tif").unlink()
    with pytest.raises(InputError, match=r"lacks m_00004_00002\.tif"):
        read_recording(tmp_path / "m_00004_00001.tif")
    (tmp_path / "m_00004_00003.tif").unlink()
    with pytest.raises(InputError, match="several ScanImage recordings"):
        read_recording(tmp_path)


def multi_roi(path, rows, centres):
    """Fields of 20 columns and 0.75 x 1.5 µm pixels, about the given (x, y) in degrees."""
    field = {"sizeXY": [2, 0.05 * rows], "pixelResolutionXY": [20, rows]}
    rois = [{"scanfields": field | {"centerXY": centre}} for centre in centres]
    settings = NEW | {"SI.hRoiManager.mroiEnable": "true", "SI.objectiveResolution": 15}
    return scanimage(path, PAGES, settings, rois if len(rois) > 1 else rois[0])


def test_multi_roi_pixel_size(tmp_path):
    recording = read_recording(multi_roi(tmp_path / "scan.tif", 16, [(0, 0)]))
    assert (recording.spacing, recording.notes) == (pytest.approx((30, 0.75, 1.5)), ())


def test_fields_that_touch_are_one_picture_and_others_are_scenes(tmp_path):
    first, second = MOVIE[..., :7, :], MOVIE[..., 9:, :]
    strips = read_recording(multi_roi(tmp_path / "strips.tif", 7, [(1, 0), (-1, 0)]))
    np.testing.assert_array_equal(strips.data, np.concatenate([second, first], axis=-1))
    assert "side by side" in strips.notes[0]
    apart = read_recording(multi_roi(tmp_path / "apart.tif", 7, [(0, 0), (5, 3)]), 1)
    np.testing.assert_array_equal(apart.data, second)
    assert (apart.scenes, apart.notes) == (("ROI 1, 7 x 20", "ROI 2, 7 x 20"), ())
    unfit = read_recording(multi_roi(tmp_path / "unfit.tif", 9, [(0, 0), (5, 3)]))
    assert unfit.data.shape == MOVIE.shape and "one below the other" in unfit.notes[0]


def roi(name, depths, x, rows=16, discrete=1):
    field = {"sizeXY": [2, 0.1 * rows], "pixelResolutionXY": [20, rows], "centerXY": [x, 0]}
    fields = [field] * len(depths)
    return {"name": name, "zs": depths, "scanfields": fields, "discretePlaneMode": discrete}


def mesoscope(path, rois, depths="[195 207 167]", **more):
    settings = {"SI.hRoiManager.mroiEnable": 1, "SI.objectiveResolution": 10} | more
    return scanimage(path, PAGES, NEW | settings | {"SI.hStackManager.zs": depths}, rois)


def test_each_area_of_a_mesoscope_is_a_scene_with_its_own_depths(tmp_path):
    rois = [roi("V1", [67, 95, 167, 195], -9), roi("AL", [116, 207], 9)]
    beams = {"SI.hStackManager.zsAllActuators": "[195 95;207 116;167 67]"}
    path = mesoscope(tmp_path / "scan.tif", rois, **beams)
    first, second = (read_recording(path, scene) for scene in (0, 1))
    np.testing.assert_array_equal(first.data, MOVIE[:, :, ::2])
    np.testing.assert_array_equal(second.data, MOVIE[:, :, 1:2])
    assert (first.spacing, second.spacing) == ((28, 1, 1), (None, 1, 1))
    assert second.scenes[1] == "AL, at 207 and 116 µm, 16 x 20"
    assert ["2 beams" in note for note in second.notes] == [True]


def test_a_frame_holds_only_the_fields_of_its_depth(tmp_path):
    rois = [roi("upper", [0, 15], -9, 5, discrete=0), roi("all", [0], 9, 8, discrete=0)]
    path = mesoscope(tmp_path / "scan.tif", rois, "[0 10 20]")
    np.testing.assert_array_equal(read_recording(path, 0).data, MOVIE[:, :, :2, :5])
    expected = np.concatenate([MOVIE[:, :, :2, 8:], MOVIE[:, :, 2:, :8]], axis=2)
    np.testing.assert_array_equal(read_recording(path, 1).data, expected)


def test_areas_whose_depths_are_not_listed_are_never_one_volume(tmp_path):
    rois = [roi(name, [z], 9 * z) for z, name in enumerate("abc")]
    recording = read_recording(mesoscope(tmp_path / "scan.tif", rois, "[]"), 2)
    np.testing.assert_array_equal(recording.data, MOVIE[:, :, 2:])
    assert (len(recording.scenes), recording.notes) == (3, ())


def test_a_stack_that_stops_in_its_first_slice_is_a_movie(tmp_path):
    slow = {"SI.hStackManager.stackMode": "'slow'", "SI.hStackManager.framesPerSlice": 50}
    recording = read_recording(scanimage(tmp_path / "scan.tif", REPEATED[:8], NEW | slow))
    np.testing.assert_array_equal(recording.data, MOVIE[:, :, :1])


def test_a_recording_that_was_never_closed_keeps_its_frames(tmp_path):
    path = scanimage(tmp_path / "scan.tif", PAGES, NEW)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[18].offset
    path.write_bytes(path.read_bytes()[:end])
    np.testing.assert_array_equal(read_recording(path).data, MOVIE[:3])


def test_a_cut_scanimage_file_is_refused(tmp_path):
    path = scanimage(tmp_path / "scan.tif", PAGES, NEW)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut off"):
        read_recording(path)


SIZES = {"XAxis": 2, "YAxis": 1, "ZAxis": 30}
INDEXED = '<PVStateValue key="micronsPerPixel">{}</PVStateValue>'.format(
    "".join(f'<IndexedValue index="{axis}" value="{um}"/>' for axis, um in SIZES.items())
)
FLAT = "".join(f'<Key key="micronsPerPixel_{axis}" value="{um}"/>' for axis, um in SIZES.items())


def bruker(folder, sequences, kind, state=INDEXED, multipage=False, attributes="", at=None):
    """`sequences` is (sequence, frame, channel, y, x); `at(sequence, frame)` is a frame's state."""
    text = f'<?xml version="1.0"?>\n<PVScan version="5.5"><PVStateShard>{state}</PVStateShard>'
    for cycle, frames in enumerate(sequences):
        text += f'<Sequence type="{kind}" {attributes}>'
        for index, channels in enumerate(frames):
            text += f"<Frame><PVStateShard>{at(cycle, index) if at else ''}</PVStateShard>"
            for channel, pixels in enumerate(channels, 1):
                name = f"T_Cycle{cycle:05}_Ch{channel}_{0 if multipage else index:06}.ome.tif"
                tifffile.imwrite(folder / name, pixels, append="force", ome=False, metadata=None)
                page = f'page="{index + 1}"' if multipage else ""
                text += f'<File channel="{channel}" {page} filename="{name}"/>'
            text += "</Frame>"
        text += "</Sequence>"
    (folder / "T.xml").write_text(f"{text}</PVScan>")
    (folder / "T_VoltageRecording.xml").write_text("<VRecSessionEntry/>")


@pytest.mark.parametrize(("state", "multipage"), [(INDEXED, True), (FLAT, False)], ids=["5", "4"])
def test_bruker_time_series(tmp_path, state, multipage):
    bruker(tmp_path, [MOVIE[:, :, 0]], "TSeries Timed Element", state, multipage)
    for path in (tmp_path, tmp_path / "T.xml"):
        recording = read_recording(path)
        np.testing.assert_array_equal(recording.data, MOVIE[:, :, :1])
        assert recording.spacing == (30, 1, 2)


def test_bruker_volumes_scanned_both_ways_and_stopped_early(tmp_path):
    volumes = [volume[:: (-1) ** t] for t, volume in enumerate(MOVIE.swapaxes(1, 2))]
    kind = "TSeries ZSeries Element"
    bruker(tmp_path, [*volumes, volumes[0][:1]], kind, attributes='bidirectionalZ="True"')
    recording = read_recording(tmp_path)
    np.testing.assert_array_equal(recording.data, MOVIE)
    assert "1 incomplete" in recording.notes[0]


def position(version, x, *devices):
    if version == 4:
        axes = {"X": x, "Z": ",".join(map(str, devices))}
        return "".join(f'<Key key="positionCurrent_{a}Axis" value="{v}"/>' for a, v in axes.items())
    text = "".join(
        f'<SubindexedValues index="{axis}Axis">'
        + "".join(f'<SubindexedValue value="{value}"/>' for value in values)
        + "</SubindexedValues>"
        for axis, values in (("X", [x]), ("Z", devices))
    )
    return f'<PVStateValue key="positionCurrent">{text}</PVStateValue>'


@pytest.mark.parametrize(("version", "state"), [(4, FLAT), (5, INDEXED)], ids=["4", "5"])
def test_bruker_stacks_at_two_sites_take_their_step_from_the_piezo(tmp_path, version, state):
    def at(sequence, frame):
        return position(version, 900 * (sequence % 2) + 0.1 * sequence, -25.78, 3 * frame)

    bruker(tmp_path, MOVIE.swapaxes(1, 2), "TSeries ZSeries Element", state, at=at)
    assert "holds 2 scenes" in read_recording(tmp_path).notes[0]
    recording = read_recording(tmp_path, 1)
    np.testing.assert_array_equal(recording.data, MOVIE[1::2])
    assert recording.spacing == (3, 1, 2)


@pytest.mark.parametrize(
    "change",
    [
        position(5, 900, 0),
        position(5, 0, 60),
        INDEXED.replace('"2"', '"4"'),
        '<Key key="rotation" value="30"/>',
    ],
    ids=["place", "depth", "zoom", "angle"],
)
def test_bruker_movies_of_different_fields_are_not_averaged(tmp_path, change):
    movies = [MOVIE[:, :, 0], MOVIE[:, :, 1]]
    bruker(tmp_path, movies, "TSeries Timed Element", at=lambda sequence, _: change * sequence)
    for scene, movie in enumerate(movies):
        np.testing.assert_array_equal(read_recording(tmp_path, scene).data[:, :, 0], movie)


def test_a_bruker_stage_that_moves_within_a_sequence(tmp_path):
    movie = MOVIE[:, :, 0]
    bruker(tmp_path, [movie], "TSeries", at=lambda _, frame: position(5, 900 * (frame % 2), 0))
    np.testing.assert_array_equal(read_recording(tmp_path, 1).data[:, :, 0], movie[1::2])


def test_any_bruker_file_opens_its_site_even_without_a_deleted_channel(tmp_path):
    movies = [MOVIE[:, :, 0], MOVIE[:, :, 1]]
    bruker(tmp_path, movies, "TSeries", at=lambda sequence, _: position(5, 900 * sequence, 0))
    (tmp_path / "T.env").write_text("<Environment/>")
    for name, movie in zip(("T.env", "T_Cycle00001_Ch2_000002.ome.tif"), movies, strict=True):
        recording = read_recording(read_recording(tmp_path / name).path)
        np.testing.assert_array_equal(recording.data[:, :, 0], movie)
    tifffile.imwrite(tmp_path / "mean.tif", MOVIE[0, 0, 0])
    assert read_recording(tmp_path / "mean.tif").data.shape == (1, 1, 1, 16, 20)
    for file in tmp_path.glob("*_Ch1_*"):
        file.unlink()
    recording = read_recording(tmp_path, 0)
    np.testing.assert_array_equal(recording.data, MOVIE[:, 1:, :1])
    assert "no files of Ch1" in recording.notes[0]


def test_bruker_s_xml_may_hold_control_characters_and_no_size(tmp_path):
    state = '<PVStateValue key="objectiveLens" value="16x\x01&#x1F;"/>'
    bruker(tmp_path, [MOVIE[:, :1, 0]], "TSeries", state)
    last = tmp_path / "T_Cycle00000_Ch1_000003.ome.tif"
    tifffile.imwrite(last, MOVIE[3, 0, 0], metadata={"PhysicalSizeX": 1.2})
    assert read_recording(tmp_path).spacing == (None, 1.2, 1.2)


def test_bruker_frames_of_other_places_or_channels_are_not_joined(tmp_path):
    frames = MOVIE[:, :1, 0]
    bruker(tmp_path, [frames], "AtlasVolume", at=lambda _, frame: position(5, 500 * frame, 0))
    assert len(read_recording(tmp_path).scenes) == 4
    for file in tmp_path.iterdir():
        file.unlink()
    bruker(tmp_path, [frames, frames], "TSeries")
    first, second = (tmp_path / "T.xml").read_text().split("</Sequence>", 1)
    second = second.replace('channel="1"', 'channel="2"')
    (tmp_path / "T.xml").write_text(f"{first}</Sequence>{second}")
    assert read_recording(tmp_path, 1).data.shape == (4, 1, 1, 16, 20)


def test_bruker_faults_are_named(tmp_path):
    bruker(tmp_path, [MOVIE[:, :, 0]], "TSeries Timed Element")
    (tmp_path / "T_Cycle00000_Ch2_000003.ome.tif").unlink()
    with pytest.raises(InputError, match=r"lacks T_Cycle00000_Ch2_000003\.ome\.tif.*Ripping"):
        read_recording(tmp_path)
    (tmp_path / "T.xml").write_text((tmp_path / "T.xml").read_text()[:-50])
    with pytest.raises(InputError, match=r"T\.xml is cut off"):
        read_recording(tmp_path / "T_Cycle00000_Ch1_000000.ome.tif")


def test_damage_is_read_or_refused(tmp_path, fuzz):
    bruker(tmp_path, MOVIE.swapaxes(1, 2)[:1], "ZSeries")
    fuzz(tmp_path / "T.xml", read_recording)
    fuzz(scanimage(tmp_path / "scan.tif", WITH_FLYBACK[:8], NEW | FLYBACK), read_recording)
