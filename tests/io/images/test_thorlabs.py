import numpy as np
import pytest
import tifffile

from napari_neuroreg.inputs.sources import Source
from napari_neuroreg.io.images.recordings import read_recording
from napari_neuroreg.io.protection.fingerprints import fingerprint
from napari_neuroreg.model import InputError, Progress, Reading

#: (t, z, c, y, x), as it is stored.
FRAMES = np.random.default_rng(0).integers(0, 8000, (4, 3, 2, 16, 20), np.uint16)
CHANNELS = '<Wavelength name="ChanA"/><Wavelength name="ChanB"/><ChannelEnable Set="{}"/>'
STACK = '<ZStage steps="3" stepSizeUM="-5" enable="1"/>'


def experiment(folder, raw=None, settings="", mask=3, size='pixelSizeUM="0.8"'):
    channels = f"<Wavelengths>{CHANNELS.format(mask)}</Wavelengths>" if mask else ""
    text = f'<LSM pixelX="20" pixelY="16" {size}/>{channels}{settings}'
    (folder / "Experiment.xml").write_text(f"<ThorImageExperiment>{text}</ThorImageExperiment>")
    tifffile.imwrite(folder / "ChanA_Preview.tif", FRAMES[0, 0, 0])
    if raw is not None:
        raw.tofile(folder / "Image_001_001.raw")
    return folder


def test_the_raw_file_is_the_recording_and_not_the_preview(tmp_path):
    experiment(tmp_path, FRAMES[:, 0, 0], mask=0)
    for name in ("", "Experiment.xml", "Image_001_001.raw"):
        recording = read_recording(tmp_path / name)
        np.testing.assert_array_equal(recording.data[:, 0, 0], FRAMES[:, 0, 0])
        assert (recording.spacing, recording.notes) == ((None, 0.8, 0.8), ())
    assert "only ThorImage's preview" in read_recording(tmp_path / "ChanA_Preview.tif").notes[0]
    (tmp_path / "Image_001_001.raw").unlink()
    with pytest.raises(InputError, match="at most a preview"):
        read_recording(tmp_path)


@pytest.mark.parametrize(
    ("raw", "streaming", "mask", "expected"),
    [
        (FRAMES, 'enable="0" zFastEnable="0"', 3, FRAMES),
        (FRAMES[:, 0], 'enable="1" frames="4" flybackFrames="1"', 3, FRAMES[:, :1]),
        (FRAMES[:, 0, 1], 'enable="1" frames="4"', 2, FRAMES[:, :1, 1:]),
        (FRAMES[:, 0], 'enable="1" frames="4"', 2, FRAMES[:, :1]),
        (
            FRAMES[:, [0, 1, 2, 0]],
            'enable="1" zFastEnable="1" flybackFrames="1" frames="16"',
            3,
            FRAMES,
        ),
    ],
    ids=["stack", "stale stack", "one channel", "unused channel saved", "flyback"],
)
def test_raw_layouts(tmp_path, raw, streaming, mask, expected):
    size = 'pixelSizeUM="2.93" pixelWidthUM="0,25" heightUM="8"'
    settings = f'{STACK}<Timelapse timepoints="4"/><Streaming {streaming}/>'
    experiment(tmp_path, raw, settings, mask, size)
    recording = read_recording(tmp_path)
    np.testing.assert_array_equal(recording.data, expected.swapaxes(1, 2))
    assert recording.spacing == (5, 0.5, 0.25)
    assert (recording.channel_names[-1], recording.notes) == ("ChanB", ())


def test_a_raw_file_that_does_not_fit_its_header_is_announced(tmp_path):
    experiment(tmp_path, FRAMES.ravel()[:-7], '<Streaming enable="1" frames="12"/>')
    recording = read_recording(tmp_path, 0)
    assert len(recording.data) == 11
    assert "part-way" in recording.notes[0] and "lists 12" in recording.notes[1]


def test_a_tiff_for_each_plane_and_a_scene_for_each_tile(tmp_path):
    experiment(tmp_path, settings=STACK)
    for tile, z, c in np.ndindex(2, 3, 2):
        name = f"Chan{'AB'[c]}_001_00{tile + 1}_00{z + 1}_001.tif"
        tifffile.imwrite(tmp_path / name, FRAMES[tile, z, c])
    recording = read_recording(tmp_path, 1)
    np.testing.assert_array_equal(recording.data[0], FRAMES[1].swapaxes(0, 1))
    (tmp_path / "ChanB_001_002_002_001.tif").unlink()
    with pytest.raises(InputError, match="lacks plane 2 of ChanB"):
        read_recording(tmp_path, 1)


def channels(folder, raw, letters, more=""):
    """As ThorImage writes it: only the channels in use are listed, with a bit for each letter."""
    listed = "".join(f'<Wavelength name="Chan{letter}"/>' for letter in letters)
    mask = sum(1 << "ABCD".index(letter) for letter in letters)
    settings = f'<Wavelengths>{listed}<ChannelEnable Set="{mask}"/></Wavelengths>{more}'
    return experiment(folder, raw, settings, mask=0)


@pytest.mark.parametrize("letters", ["AC", "BD", "CD", "AB"])
@pytest.mark.parametrize(
    ("stated", "planned", "blanks"),
    [("1", 900, False), ("0", 900, True), ("", 4, False), ("", 4, True)],
)
def test_the_channels_that_are_on_go_by_their_letters(tmp_path, letters, stated, planned, blanks):
    four = np.zeros((4, 4, 16, 20), np.uint16)
    four[:, ["ABCD".index(letter) for letter in letters]] = FRAMES[:, 0]
    more = f'<Streaming enable="1" frames="{planned}"/>'
    more += f'<RawData onlyEnabledChannels="{stated}"/>' * bool(stated)
    recording = read_recording(channels(tmp_path, four if blanks else FRAMES[:, 0], letters, more))
    np.testing.assert_array_equal(recording.data[:, :, 0], FRAMES[:, 0])
    assert recording.channel_names == tuple(f"Chan{letter}" for letter in letters)


def test_a_stopped_recording_that_does_not_say_its_channels_must_be_chosen(tmp_path):
    channels(tmp_path, FRAMES[:, 0], "AC", '<Streaming enable="1" frames="900"/>')
    with pytest.raises(InputError, match=r"--moving-scene \(0: .*ChanA \+ ChanC; 1: .*ChanD"):
        Source.open(tmp_path, Reading("moving")).sides(Progress())
    for scene, expected in enumerate((FRAMES[:, 0], FRAMES[:, 0, 0].reshape(2, 2, 16, 20))):
        source = Source.open(tmp_path, Reading("moving", scene=scene))
        np.testing.assert_array_equal(source.recording.data[:, :, 0], expected)
        assert len(source.sides(Progress())) == 2


@pytest.mark.parametrize("planned", [8, 900], ids=["half-way", "early"])
def test_blank_frames_tell_the_channels_of_a_stopped_recording(tmp_path, planned):
    four = np.zeros((4, 4, 16, 20), np.uint16)
    four[:, ::2] = FRAMES[:, 0]
    channels(tmp_path, four, "AC", f'<Streaming enable="1" frames="{planned}"/>')
    recording = read_recording(tmp_path)
    np.testing.assert_array_equal(recording.data[:, :, 0], FRAMES[:, 0])
    assert not recording.scenes


def test_a_multi_area_raw_file_is_refused_but_stale_areas_are_ignored(tmp_path):
    areas = '<ScanArea IsEnable="true" SizeX="20" SizeY="8"/>' * 2
    areas = f"<TemplateScans><ScanInfo><ScanAreas>{areas}</ScanAreas></ScanInfo></TemplateScans>"
    channels(tmp_path, FRAMES[:, 0, 0], "A", f'<Modality detectorLSMType="2"/>{areas}')
    with pytest.raises(InputError, match=r"multi-area scan.*OME-TIFF"):
        read_recording(tmp_path)
    channels(tmp_path, FRAMES[:, 0, 0], "A", f'<Modality detectorLSMType="0"/>{areas}')
    np.testing.assert_array_equal(read_recording(tmp_path).data[:, 0, 0], FRAMES[:, 0, 0])


def test_the_planes_of_a_remote_focus_are_put_in_order(tmp_path):
    focus = '<RemoteFocus IsRemoteFocus="1" customSequence="2:3:1"/>'
    recording = read_recording(channels(tmp_path, FRAMES[:, :, 0], "A", STACK + focus))
    np.testing.assert_array_equal(recording.data[:, 0], FRAMES[:, [2, 0, 1], 0])


def test_a_bleaching_series_ignores_the_settings_of_other_modes(tmp_path):
    stale = f'{STACK}<Streaming enable="1" zFastEnable="1" frames="99"/><CaptureMode mode="3"/>'
    recording = read_recording(channels(tmp_path, FRAMES[:, 0], "AB", stale))
    np.testing.assert_array_equal(recording.data[:, :, 0], FRAMES[:, 0])


def test_a_camera_and_a_three_photon_scan_have_frames_of_their_own(tmp_path):
    camera = '<Modality primaryDetectorType="0"/><Camera width="40" height="8" widthUM="80"/>'
    recording = read_recording(channels(tmp_path, FRAMES[:, 0, 0], "A", camera))
    assert (recording.data.shape, recording.spacing) == ((4, 1, 1, 8, 40), (None, 2, 2))
    planes = 'pixelSizeUM="1" ThreePhotonEnable="1" NumberOfPlanes="3"'
    experiment(tmp_path, FRAMES.swapaxes(1, 2).copy(), '<Streaming enable="1"/>', size=planes)
    np.testing.assert_array_equal(read_recording(tmp_path).data, FRAMES.swapaxes(1, 2))


def test_any_plane_opens_its_site_with_the_size_that_only_a_tiff_states(tmp_path):
    experiment(tmp_path, settings=STACK, size="")
    for tile, z in np.ndindex(2, 3):
        stated = {"ome": True, "metadata": {"PhysicalSizeX": 0.293}} if z == 1 else {}
        name = f"ChanA_001_00{tile + 1}_00{z + 1}_001.tif"
        tifffile.imwrite(tmp_path / name, FRAMES[tile, z, 0], **stated)
    for name, tile in (("", 0), ("ChanA_001_001_003_001.tif", 0), ("ChanA_001_002_001_001.tif", 1)):
        recording = read_recording(read_recording(tmp_path / name).path)
        np.testing.assert_array_equal(recording.data[0, 0], FRAMES[tile, :, 0])
        assert recording.spacing == (5, 0.293, 0.293)
        assert (fingerprint(tmp_path / name) == fingerprint(tmp_path)) == (tile == 0)


def test_a_lone_tiff_beside_a_larger_file_is_announced(tmp_path):
    tifffile.imwrite(tmp_path / "snapshot.tif", FRAMES[0, 0, 0])
    FRAMES.tofile(tmp_path / "movie.sbx")
    assert "not the larger movie.sbx" in read_recording(tmp_path).notes[0]


def test_damage_is_read_or_refused(tmp_path, fuzz):
    (tmp_path / "scan").mkdir()
    fuzz(experiment(tmp_path / "scan", FRAMES, STACK), read_recording)
