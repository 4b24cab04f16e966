import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
import typer
from typer.testing import CliRunner

from napari_neuroreg import Cancelled, InputError, Progress
from napari_neuroreg.cli.train import train
from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.simulation.scenes import simulate_stain
from napari_neuroreg.workflows.training import Recipe, pretrain
from napari_neuroreg.workflows.training.examples import pretraining_example, warped_copy
from napari_neuroreg.workflows.training.unpaired import read_unpaired
from napari_neuroreg.workflows.training.varied import RealImages

RECIPE = Recipe(pairs=2, superpoint_steps=3, lightglue_steps=3, gccm_steps=2, backbone="none")


def run(*arguments):
    app = typer.Typer()
    app.command()(train)
    return CliRunner().invoke(app, list(map(str, arguments)))


def agreement(example, shift):
    pixels = np.argwhere(np.isfinite(example.moving))[::7]
    there = np.rint(example.carry(pixels) + shift).astype(int).clip(0, len(example.fixed) - 1)
    values = example.moving[tuple(pixels.T)], example.fixed[tuple(there.T)]
    return np.corrcoef(np.nan_to_num(values).astype(float))[0, 1]


def test_the_truth_of_an_example_aligns_its_images(plane_scene):
    copy = warped_copy(np.random.default_rng(0), plane_scene.moving)
    for example in (pretraining_example(0, 1), copy):
        assert agreement(example, 0) > max(agreement(example, 3), agreement(example, -3)) + 0.1


def test_real_images_give_pairs_of_days_and_other_stains(plane_scene):
    first = plane_scene.moving
    second = replace(first, data=np.roll(first.data, (9, -14), (0, 1)))
    real = RealImages.of([first, replace(first, data=first.data[::-1]), second], Progress())
    ((earlier, later, truth),) = real.repeats
    assert (earlier, later) == (first, second)
    np.testing.assert_allclose(
        truth([[120, 120]])[0] - 120, np.multiply((9, -14), first.spacing), atol=0.3
    )
    cells, rng = real.with_cells[0][1], np.random.default_rng(0)
    stain = simulate_stain(rng, cells.centres, cells.radii, first.grid)
    for example in warped_copy(rng, first, second, truth), warped_copy(rng, first, stain):
        assert agreement(example, 0) > max(agreement(example, 6), agreement(example, -6)) + 0.1


def test_an_interrupted_run_ends_with_the_same_weights(tmp_path):
    pretrain(tmp_path / "whole", recipe=RECIPE)
    for stage in ("train SuperPoint", "train fusion and LightGlue"):

        def stop(step, fraction, stage=stage):
            if step == stage and fraction > 0:
                raise Cancelled

        with pytest.raises(Cancelled):
            pretrain(tmp_path / "parts", recipe=RECIPE, progress=Progress(stop))
    seen = []
    with torch.device("meta"):
        progress = Progress(lambda *report: seen.append(report))
        pretrain(tmp_path / "parts", recipe=RECIPE, progress=progress, device="cpu")
    first_stage = seen[: [step for step, _ in seen].index("train fusion and LightGlue")]
    assert {fraction for step, fraction in first_stage if step == "train SuperPoint"} == {0, 1}
    whole, parts = (read_checkpoint(tmp_path / name).tensors for name in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)
    assert {path.name for path in (tmp_path / "parts").iterdir()} == {
        "matcher.safetensors",
        "recipe.json",
    }
    with pytest.raises(InputError, match="already holds a trained model"):
        pretrain(tmp_path / "whole", recipe=RECIPE)


def test_the_command_trains_on_a_users_image_and_records_the_recipe(tmp_path, plane_scene):
    tifffile.imwrite(tmp_path / "mine.tif", plane_scene.moving.data)
    steps = ["--superpoint-steps", 1, "--lightglue-steps", 1, "--gccm-steps", 1]
    options = ["--spacing", 1.1, "--pairs", 3, "--backbone", "none", *steps]
    result = run(tmp_path / "mine.tif", "--out", tmp_path / "model", *options)
    assert result.exit_code == 0, result.output
    assert "precision" in result.output
    _, record = json.loads((tmp_path / "model" / "recipe.json").read_text())["history"]
    assert (record["images"], record["recipe"]["pairs"]) == (["mine.tif"], 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--spacing"),
        (["--spacing", "wide"], "--spacing"),
        (["--spacing", "0.1"], "at least 84 µm"),
        (["--spacing", "1", "--channel", "3"], " --channel"),
        (["--spacing", "1", "--pairs", "0"], "--pairs is 0"),
        (["--spacing", "1", "--device", "abacus"], "no device"),
    ],
)
def test_bad_options_are_named_before_any_work(tmp_path, plane_scene, options, message):
    tifffile.imwrite(tmp_path / "mine.tif", plane_scene.moving.data)
    result = run(tmp_path / "mine.tif", "--out", tmp_path / "model", *options)
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "model").exists()


def test_a_stack_is_a_volume_only_with_a_z_step(tmp_path):
    stack = np.random.default_rng(0).random((24, 100, 100), np.float32)
    tifffile.imwrite(tmp_path / "stack.tif", stack)
    (mean,) = read_unpaired([tmp_path / "stack.tif"], "1", None, Progress())
    np.testing.assert_allclose(mean.data, stack.mean(0), atol=1e-5)
    slabs = read_unpaired([tmp_path / "stack.tif"], "2,1,1", None, Progress())
    assert [slab.data.shape for slab in slabs] == [(100, 100)] * 3
