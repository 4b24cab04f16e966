import json
from pathlib import Path

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

from napari_neuroreg import Cancelled, Progress, write_swc
from napari_neuroreg.cli import app
from napari_neuroreg.io.images.ome_tiff import write_image
from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.tracing.methods.network import WEIGHTS_FILE, load_network, segment
from napari_neuroreg.tracing.simulation.neurons import simulate_neurons
from napari_neuroreg.tracing.training.examples import neurite_tile, read_traced
from napari_neuroreg.tracing.training.skeleton_loss import segmentation_loss, skeleton_discrepancies
from napari_neuroreg.tracing.training.train import ArborRecipe, train_arbors

QUICK = ("--network", "arbors", "--steps", 2, "--tiles", 2)


def train(*arguments):
    return CliRunner().invoke(app, ["train", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traced")
    scene = simulate_neurons(3, shape=(20, 110, 110), snr=(15, 20))
    write_image(folder / "cell.ome.tif", scene.image)
    write_swc(folder / "cell.swc", scene.arbors[0])
    write_swc(folder / "voxels.swc", scene.arbors[0].scaled(np.divide(1, scene.image.spacing)))
    write_swc(folder / "far.swc", scene.arbors[0].scaled(1, 500))
    return folder


def line(*spans, row=8):
    mask = np.zeros((1, 16, 16, 48), bool)
    for start, stop in spans:
        mask[0, 8, row, start:stop] = True
    return mask


def test_each_term_of_the_skeleton_loss_sees_its_own_fault():
    whole = line((0, 40))
    same, shifted, broken, nothing = (
        skeleton_discrepancies(mask, whole)[0]
        for mask in (whole, line((0, 40), row=11), line((0, 18), (22, 40)), line())
    )
    assert same.total == 0
    assert (shifted.node, shifted.edge, shifted.path) == (3, 0, 0)
    # A line of n voxels has 2n - 3 edges of at most two voxels.
    assert (broken.node, broken.edge, broken.path) == pytest.approx((0.075, 11 / 77, 22 / 40))
    assert broken.total == pytest.approx(0.075 + (11 / 77 + 22 / 40) / 2)
    assert nothing.total > shifted.total


def test_the_skeleton_loss_makes_a_break_cost_more_than_a_short_end():
    marks = torch.from_numpy(np.stack([line((0, 40)), line()], 1)).float()

    def loss(mask, weight):
        full = torch.from_numpy(np.stack([mask, line()], 1)).float()
        scales = [torch.max_pool3d(full, size) * 20 - 10 for size in (1, 2, 4)]
        return float(segmentation_loss(scales, marks, weight))

    broken, short = line((0, 16), (24, 40)), line((0, 32))
    assert loss(broken, 0) == pytest.approx(loss(short, 0))
    assert loss(broken, 1) > loss(short, 1) > loss(short, 0)


def test_tiles_of_a_tracing_mark_its_neurites_in_any_unit(folder):
    volume = folder / "cell.ome.tif"
    for files, units in (([volume], "um"), ([volume, folder / "voxels.swc"], "voxels")):
        traced = read_traced(files, None, None, units, Progress())
        for index in range(3):
            tile = neurite_tile(0, index, traced, held_out=index == 0)
            assert np.median(tile["contrast"][tile["marks"][0]]) > 1


def test_a_user_trains_on_volumes_and_swc_files_from_the_shipped_weights(folder, tmp_path):
    outcome = train(folder / "cell.swc", folder / "cell.ome.tif", *QUICK, "--out", tmp_path)
    assert outcome.exit_code == 0, outcome.output
    (run,) = json.loads((tmp_path / "recipe.json").read_text())["history"]
    assert run["volumes"] == ["cell.ome.tif"]
    assert run["held_out"]["before"]["f1"] > 0.5
    assert {path.name for path in tmp_path.iterdir()} == {WEIGHTS_FILE, "recipe.json"}
    arguments = ["trace", folder / "cell.ome.tif", "--model", tmp_path, "--out", tmp_path / "a.swc"]
    assert CliRunner().invoke(app, list(map(str, arguments))).exit_code == 0
    assert "already holds a trained model" in train(*QUICK, "--out", tmp_path).output


def test_an_interrupted_run_from_a_backbone_ends_with_the_same_weights(convnext_folder, tmp_path):
    recipe = ArborRecipe(steps=3, tiles=1, backbone=str(convnext_folder), inflation="average")
    train_arbors(tmp_path / "whole", recipe=recipe)

    def stop(step, fraction):
        if step == "train" and fraction > 0:
            raise Cancelled

    with pytest.raises(Cancelled):
        train_arbors(tmp_path / "parts", recipe=recipe, progress=Progress(stop))
    with torch.device("meta"):
        train_arbors(tmp_path / "parts", recipe=recipe, device="cpu")
    whole, parts = (read_checkpoint(tmp_path / name, WEIGHTS_FILE) for name in ("whole", "parts"))
    assert whole.shapes["neurites"]["widths"] == [8, 16, 16, 24]
    torch.testing.assert_close(parts.tensors, whole.tensors, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("files", "options", "words"),
    [
        (["cell.ome.tif", "voxels.swc"], [], "--swc-units voxels"),
        (["cell.ome.tif", "far.swc"], [], "far.swc lies mostly outside cell.ome.tif"),
        (["far.swc"], [], "far.swc goes with no volume"),
        ([], ["--inflation", "middle"], "centre or average"),
        ([], ["--skeleton-weight", "-1"], "0 or more"),
        ([], ["--pairs", "3"], "--pairs does not apply to --network arbors"),
        ([], ["--network", "axons"], "matcher, arbors, brains"),
    ],
)
def test_bad_input_for_training_is_refused(folder, tmp_path, files, options, words):
    outcome = train(*(folder / name for name in files), *QUICK, *options, "--out", tmp_path)
    assert outcome.exit_code == 2
    assert words in outcome.output
    assert not list(tmp_path.iterdir())


def test_a_model_saved_in_format_1_gives_what_it_gave():
    sample = Path(__file__).parent / "data" / "model-v1"
    window = np.sin(np.arange(16**3) / 7).reshape(16, 16, 16)
    chances = segment(load_network(sample, torch.device("cpu")), window)
    expected = json.loads((sample / "expected.json").read_text())
    np.testing.assert_allclose(np.log(chances[:, 8, 8]), expected, atol=0.15)
