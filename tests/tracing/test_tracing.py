from itertools import pairwise

import numpy as np
import pytest
import tifffile
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from typer.testing import CliRunner

from napari_neuroreg import Image, InputError, Progress, read_swc, trace
from napari_neuroreg.cli import app
from napari_neuroreg.io.arrays.lazy import LazyArray
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.tracing.arbor import SOMA
from napari_neuroreg.tracing.methods import blocks
from napari_neuroreg.tracing.methods.network import segment
from napari_neuroreg.tracing.methods.tracer import Tracer
from napari_neuroreg.tracing.methods.voxels import draw_balls
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons

SPACING = (2.0, 1.0, 1.0)

pytestmark = pytest.mark.usefixtures("shared_segmentation")


def neuroreg(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def path(*corners):
    """Points along straight lines through (y, x) corners, in the middle plane."""
    pieces = [np.linspace(a, b, 300) for a, b in pairwise(corners)]
    return np.insert(np.concatenate(pieces), 0, 16.0, axis=1)


def drawn(paths, somata=(), size=(120, 120), radius=1.2):
    """Plain tubes and balls, unlike anything that the network was trained on."""
    points = np.concatenate([*paths, np.reshape([(16, *soma) for soma in somata], (-1, 3))])
    radii = np.r_[np.full(len(points) - len(somata), radius), np.full(len(somata), 6.5)]
    light = draw_balls((16, *size), points / SPACING, radii[:, None] / SPACING, radii**0)
    light = 20 + 200 * ndimage.gaussian_filter(light, (0.5, 0.8, 0.8))
    return Image(np.random.default_rng(0).poisson(light).astype(np.uint16), SPACING)


def near(points, others, distance=3.0):
    return np.mean(KDTree(others).query(points)[0] < distance)


def dense(arbor):
    return arbor.resampled(0.5).points


@pytest.fixture(scope="module")
def neuron():
    return simulate_neurons(4, shape=(20, 150, 150), snr=(12, 20))


@pytest.fixture(scope="module")
def neuron_file(neuron, tmp_path_factory):
    file = tmp_path_factory.mktemp("neuron") / "cell µ.ome.tif"
    write_image(file, neuron.image)
    return file


def test_the_command_writes_one_tree_in_micrometres_that_navis_opens(neuron, neuron_file, tmp_path):
    import navis

    (true,), out = neuron.arbors, tmp_path / "cell.swc"
    outcome = neuroreg("trace", neuron_file, "--start", "10,74,75", "--out", out)
    assert outcome.exit_code == 0, outcome.output
    arbor = read_swc(out)
    assert near(dense(arbor), dense(true)) > 0.9
    assert near(dense(true), dense(arbor)) > 0.9
    assert np.linalg.norm(arbor.points[0] - true.points[0]) < 2.5
    assert arbor.radii[0] == pytest.approx(true.radii[0], rel=0.25)
    opened = navis.read_swc(out)
    assert (opened.n_trees, opened.is_tree, opened.soma) == (1, True, 1)
    assert opened.cable_length == pytest.approx(true.length_um, rel=0.15)


def test_errors_as_large_as_those_of_bfloat16_lose_no_branch(neuron, monkeypatch):
    exact = trace(neuron.image, (10, 74, 75), device="cpu")

    def round_off(layer, inputs, output):
        if isinstance(output, torch.Tensor):
            return output * (
                1 + torch.finfo(torch.bfloat16).eps * (2 * torch.rand_like(output) - 1)
            )

    # Many processors only emulate bfloat16, slowly. These errors make two forks of one crossing.
    torch.manual_seed(5)
    monkeypatch.setattr(blocks, "segment", segment)
    with torch.nn.modules.module.register_module_forward_hook(round_off):
        rounded = trace(neuron.image, (10, 74, 75), device="cpu")
    assert not np.array_equal(rounded.points, exact.points)
    assert rounded.length_um == pytest.approx(exact.length_um, rel=0.02)


def test_with_no_start_the_brightest_cell_is_traced_and_that_is_said(neuron, monkeypatch):
    # The network itself must run, to show that it makes no tensor without a device.
    monkeypatch.setattr(blocks, "segment", segment)
    progress = Progress()
    with torch.device("meta"):
        arbor = trace(neuron.image, device="cpu", progress=progress)
    assert near(dense(neuron.arbors[0]), dense(arbor)) > 0.9
    assert "No --start was given" in progress.warnings[0]


def test_a_start_on_a_dendrite_is_the_root_of_the_whole_cell(neuron):
    start = neuron.arbors[0].points[35]
    arbor = trace(neuron.image, neuron.image.grid.to_pixels(start))
    assert np.linalg.norm(arbor.points[0] - start) < 2.5
    assert len(arbor.roots) == (arbor.kinds == SOMA).sum() == 1
    assert near(dense(neuron.arbors[0]), dense(arbor)) > 0.9


@pytest.mark.parametrize("somata", [True, False])
@pytest.mark.parametrize("rise", [25, 45])
def test_each_of_two_crossing_dendrites_goes_to_its_own_cell(rise, somata):
    ends = [((60 - way * rise, 14), (60 + way * rise, 110)) for way in (1, -1)]
    paths = [path(*pair) for pair in ends]
    tracer = Tracer(drawn(paths, [start for start, _ in ends] * somata))
    for own in paths:
        points = dense(tracer.trace(own[0], Progress()))
        assert near(points, own) > 0.95
        assert near(own, points) > 0.9


def test_it_stops_before_another_soma_whether_found_or_given():
    own, beyond = path((60, 15), (60, 85)), path((60, 85), (20, 110))
    # The fork's direction shows whose dendrite this is.
    paths = [own, beyond, path((60, 45), (80, 68))]
    found = Tracer(drawn(paths, [(60, 15), (60, 85)])).trace(own[0], Progress())
    tracer = Tracer(drawn(paths, [(60, 15)]))
    given = tracer.trace(own[0], Progress(), somata=[own[-1]])
    assert tracer.trace(own[0], Progress()).points[:, 2].max() > 105
    assert 60 < found.points[:, 2].max() < 82
    assert 60 < given.points[:, 2].max() < 82


def test_a_neurite_that_two_somata_share_alike_goes_to_neither_with_a_warning():
    link = path((60, 15), (60, 85))
    tracer = Tracer(drawn([link], [(60, 15), (60, 85)]))
    for soma in link[[0, -1]]:
        progress = Progress()
        assert tracer.trace(soma, progress).length_um == 0
        assert "touches other neurites at 1 place(s)" in progress.warnings[0]


def test_a_dendrite_that_passes_over_another_soma_stays_with_its_own():
    own, theirs = path((60, 14), (64, 112)), path((60, 65), (15, 75))
    tracer = Tracer(drawn([own, theirs], [(60, 14), (59, 65)]))
    assert near(own[own[:, 2] > 80], dense(tracer.trace(own[0], Progress()))) > 0.9
    assert near(own[own[:, 2] > 80], dense(tracer.trace(theirs[0], Progress()))) == 0


def test_the_glow_under_a_bright_neurite_is_no_branch():
    own = path((20, 10), (40, 110))
    image = drawn([own], size=(64, 120))
    light = image.data - 20.0
    # Two ridges that fade away from the neurite, as an aberrated focus throws them.
    for step in range(1, 6):
        for way in (-1, 1):
            light[8 + step, :, 45:85] += 0.6**step * np.roll(light[8, :, 45:85], way * step, 0)
    arbor = trace(light, (8, 20, 10), spacing=SPACING)
    assert near(own, dense(arbor)) > 0.95
    assert arbor.length_um == pytest.approx(102, abs=10)


def test_an_axon_is_followed_through_a_large_bouton():
    own = path((60, 8), (60, 112))
    arbor = trace(drawn([own], [(60, 60)]), (8, 60, 8))
    assert near(own, dense(arbor)) > 0.95


def test_doubts_are_stated():
    def warnings(paths, soma):
        progress = Progress()
        trace(drawn(paths, [soma]), (8, *soma), progress=progress)
        return " ".join(progress.warnings)

    own = path((60, 14), (60, 112))
    across = [path((0, x), (119, x + 4)) for x in range(30, 110, 11)]
    assert not warnings([own], (60, 14))
    assert "1 place(s), the first at pixel 8,60," in warnings([own, across[3]], (60, 14))
    assert "takes in a neurite" in warnings([own, path((50, 70), (70, 72))], (60, 14))
    assert "too dense" in warnings([own, *across], (60, 14))
    assert "its arbor is one node" in warnings([], (60, 60))


def test_each_doubtful_junction_is_marked_on_the_arbor():
    own = path((60, 14), (60, 112))
    assert trace(drawn([own], [(60, 14)]), (8, 60, 14)).doubtful == ()
    across = [path((0, x - 2), (119, x + 2)) for x in (50, 90)]
    arbor = trace(drawn([own, *across], [(60, 14)]), (8, 60, 14))
    for one in arbor, arbor.resampled(0.3):
        np.testing.assert_allclose(
            one.points[[*one.doubtful]], [(16, 60, 50), (16, 60, 90)], atol=4
        )


def test_a_branch_that_leaves_at_a_right_angle_is_kept_and_marked():
    own, side = path((60, 14), (60, 112)), path((60, 70), (15, 66))
    arbor = trace(drawn([own, side], [(60, 14)]), (8, 60, 14))
    assert near(side, dense(arbor)) > 0.9
    np.testing.assert_allclose(arbor.points[[*arbor.doubtful]], [(16, 60, 70)], atol=4)


@pytest.mark.parametrize(("gap", "bridged"), [(8, True), (30, False)])
def test_only_a_small_gap_is_bridged(gap, bridged):
    image = drawn([path((30, 10), (50, 50)), path((50 + gap / 2, 50 + gap), (80, 110))])
    assert (trace(image, (8, 30, 10)).points[:, 2].max() > 105) == bridged


def test_spurs_go_and_branches_stay():
    bumps = [path((60, x), (63, x)) for x in (25, 40, 85, 100)]
    arbor = trace(drawn([path((60, 8), (60, 112)), path((60, 60), (35, 85)), *bumps]), (8, 60, 8))
    (fork,) = arbor.points[arbor.branch_points]
    assert np.linalg.norm(fork - (16, 60, 60)) < 5


@pytest.mark.parametrize("radius", [1.5, 3.0])
def test_radii_are_measured(radius):
    arbor = trace(drawn([path((20, 10), (50, 110))], size=(64, 120), radius=radius), (8, 20, 10))
    assert np.median(arbor.radii) == pytest.approx(radius, abs=0.4)


def test_only_the_blocks_that_the_arbor_reaches_are_read():
    small, corner = drawn([path((20, 10), (40, 290))], size=(64, 300)).data, (4000, 9000, 7000)
    boxes = []

    def read(box):
        boxes.append([(span.start, span.stop) for span in box])
        index = [np.arange(s.start, s.stop) - at for s, at in zip(box, corner, strict=True)]
        return small[np.ix_(*(i.clip(0, n - 1) for i, n in zip(index, small.shape, strict=True)))]

    # The faces of the small volume are repeated for ever, so they must hold no pattern.
    small[[0, -1]] = small[:, [0, -1]] = small[:, :, [0, -1]] = 20
    volume = Image(LazyArray(read, (8000, 20000, 20000), np.uint16), SPACING)
    arbor = trace(volume, np.add(corner, (8, 20, 10)))
    assert np.ptp(arbor.points[:, 2]) == pytest.approx(280, abs=8)
    assert len(arbor.branch_points) == 0
    assert len(boxes) <= 16
    assert (np.abs(np.array(boxes) - np.array(corner)[:, None]).max((0, 2)) < (90, 190, 440)).all()


def test_an_arbor_is_cut_at_its_reach_with_a_warning_that_its_file_keeps(tmp_path):
    volume, out = tmp_path / "axon.ome.tif", tmp_path / "axon.swc"
    write_image(volume, drawn([path((60, 8), (70, 112))]))
    outcome = neuroreg("trace", volume, "--start", "8,60,8", "--reach-um", 50, "--out", out)
    assert read_swc(out).length_um == pytest.approx(50, abs=4)
    assert "--reach-um" in outcome.output and "--reach-um" in out.read_text()


def test_the_type_offset_and_voxel_size_of_a_file_do_not_move_the_tree():
    true = path((20, 10), (50, 50), (30, 90))
    image = drawn([true], size=(64, 100))
    holed = (image.data + 32768.0).astype(np.float32)
    holed[0, :5], holed[3, 3, 3], holed[9, 60, 9] = np.nan, np.inf, 1e6
    for data in (holed, image.data * 1e-4):
        assert near(true, dense(trace(data, (8, 20, 10), spacing=SPACING))) > 0.95
    fine = image.data.repeat(2, 1).repeat(2, 2)
    arbor = trace(fine, (8, 40, 20), spacing=(0.4, 0.1, 0.1))
    assert near(true, dense(arbor.scaled(5))) > 0.95


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--start", "74,75,10"], "lies outside cell µ.ome.tif, whose last pixel is 19,149,149"),
        (["--start", "-1,0,0"], "lies outside"),
        (["--start", "0,2,2"], "There is no neurite or soma at pixel 0,2,2 of cell µ.ome.tif"),
        (["--start", "10,74"], "write it as z,y,x"),
        (["--start", "a,b,nan"], "write it as z,y,x"),
        (["--spacing", "0"], "--spacing is"),
        (["--channel", "2"], "--channel is 2"),
        (["--start", "10,74,75", "--reach-um", "0"], "must be above 0"),
        (["--model", "nowhere"], "holds no arbors.safetensors"),
        (["--device", "abacus"], "no device 'abacus'"),
        (["--cell", "7"], "--cell does not apply"),
    ],
)
def test_bad_options_get_a_clear_error(neuron_file, tmp_path, options, words):
    outcome = neuroreg("trace", neuron_file, "--out", tmp_path / "cell.swc", *options)
    assert outcome.exit_code == 2
    assert words in outcome.output
    assert not list(tmp_path.iterdir())


def test_the_volume_itself_is_never_overwritten(neuron_file):
    outcome = neuroreg("trace", neuron_file, "--out", neuron_file)
    assert (outcome.exit_code, ".swc" in outcome.output) == (2, True)


@pytest.mark.parametrize("start", [None, (8, 30, 30)])
@pytest.mark.parametrize("photons", [0, 0.05, 2, 100])
def test_nothing_is_traced_in_noise(photons, start):
    noise = np.random.default_rng(1).poisson(photons, (16, 64, 64)).astype(np.uint8)
    with pytest.raises(InputError, match=r"no neurite or soma|No neuron was found"):
        trace(noise, start, spacing=SPACING)


def test_a_plane_is_refused():
    with pytest.raises(InputError, match="single plane, and tracing needs a volume"):
        trace(np.random.default_rng(0).random((64, 64)), (0, 3, 3))


def test_a_real_axon_follows_its_manual_tracing(real_data):
    spacing = (3.03, 1, 1)
    gold = read_swc(real_data / "axons" / "OP_6.swc").scaled(spacing)
    stack = tifffile.imread(real_data / "axons" / "OP_6.tif")
    arbor = trace(stack, gold.points[0] / spacing, spacing=spacing)
    assert near(dense(arbor), dense(gold), 4) > 0.8
    assert near(dense(gold), dense(arbor), 4) > 0.8


def test_a_real_axon_whose_stump_passes_for_a_soma_keeps_its_boutons(real_data):
    spacing, pad = np.array((3.03, 1, 1)), np.array((20, 13, 90))
    gold = read_swc(real_data / "axons" / "OP_1.swc").scaled(spacing)
    stack = np.pad(tifffile.imread(real_data / "axons" / "OP_1.tif"), pad[:, None])
    arbor = trace(stack, gold.points[0] / spacing + pad, spacing=tuple(spacing))
    assert near(dense(gold) + pad * spacing, dense(arbor), 4) > 0.8
