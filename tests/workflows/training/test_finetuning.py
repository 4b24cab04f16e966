from dataclasses import replace

import numpy as np
import pytest
import tifffile
import torch
import typer
from typer.testing import CliRunner

from napari_neuroreg import InputError, Progress, register
from napari_neuroreg.cli.train import finetune as command
from napari_neuroreg.methods.matching.lightglue import Glue
from napari_neuroreg.methods.matching.networks import load_networks, write_networks
from napari_neuroreg.methods.nets.checkpoint import read_checkpoint
from napari_neuroreg.model import Settings, State
from napari_neuroreg.simulation import simulate_movie
from napari_neuroreg.workflows.training import Scores, finetune
from napari_neuroreg.workflows.training.cache import Series
from napari_neuroreg.workflows.training.curated import open_site, split
from napari_neuroreg.workflows.training.described import describe_examples
from napari_neuroreg.workflows.training.glue_loss import EITHER_WAY, glue_loss

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def shipped():
    return load_networks(Settings(backbone="none"), CPU, Progress())


@pytest.fixture(scope="module")
def weak_model(tmp_path_factory, shipped):
    """The shipped model without its backbone, and with a LightGlue that has not been trained."""
    folder = tmp_path_factory.mktemp("weak")
    torch.manual_seed(0)
    write_networks(folder, replace(shipped, glue=Glue(shipped.glue.shape)), [])
    return str(folder)


def test_a_weak_model_improves_and_its_extractor_stays_frozen(plane_result, weak_model, tmp_path):
    result = finetune([plane_result], tmp_path, model=weak_model, steps=6)
    assert result.folder is not None
    assert result.after.inliers > result.before.inliers
    old, new = read_checkpoint(weak_model), read_checkpoint(result.folder)
    changed = {
        key.split(".")[0] for key in old.tensors if (old.tensors[key] != new.tensors[key]).any()
    }
    assert changed == {"glue", "gccm"}
    assert new.history[-1]["held_out"]["after"]["inliers"] == result.after.inliers


def test_a_better_model_in_the_folder_is_never_replaced(
    plane_result, weak_model, shipped, tmp_path
):
    write_networks(tmp_path / "model", shipped, [])
    before = {path: path.read_bytes() for path in (tmp_path / "model").iterdir()}
    plane_result.save(tmp_path / "result")
    app = typer.Typer()
    app.command()(command)
    arguments = [tmp_path / "result", "--out", tmp_path / "model", "--model", weak_model]
    result = CliRunner().invoke(app, [*map(str, arguments), "--steps", "2"])
    assert result.exit_code == 0, result.output
    assert "no better" in result.output
    assert {path: path.read_bytes() for path in (tmp_path / "model").iterdir()} == before


def test_more_inliers_do_not_excuse_a_worse_fit_or_many_wrong_matches():
    start = Scores(precision=0.95, inliers=100, error_um=1.0)
    assert Scores(0.94, 150, 0.9).beats(start)
    assert not Scores(0.95, 150, 1.2).beats(start)
    assert not Scores(0.6, 110, 0.9).beats(start)
    assert not start.beats(start)


def test_movies_give_other_durations_and_volumes_other_thicknesses(
    block_scene, block_result, tmp_path
):
    tifffile.imwrite(tmp_path / "movie.tif", simulate_movie(block_scene, 20))
    result = replace(
        block_result,
        moving=replace(block_result.moving, path=tmp_path / "movie.tif"),
        settings=Settings(moving_spacing=block_scene.moving.spacing),
    )
    site = open_site(result, Progress())
    grain = [np.nanstd(np.diff(plane.data)) for plane in (*site.movings[1:], *site.fixeds[1:])]
    assert len(grain) == 7
    assert grain[0] < grain[1] < grain[2]
    assert grain[3] > grain[6]

    (tmp_path / "movie.tif").unlink()
    progress = Progress()
    assert len(open_site(result, progress).movings) == 1
    assert "without other durations" in progress.warnings[0]


def test_held_out_places_are_never_trained_on(plane_result):
    site = open_site(plane_result, Progress())
    (training,), (held_out,) = split([site])
    points = plane_result.moving.grid.points()
    assert not (training.allowed(points) & held_out.allowed(points)).any()
    known = [
        np.isfinite(part.example(np.random.default_rng(0), False).truth).mean()
        for part in (site, training, held_out)
    ]
    assert known[0] > known[1] > known[2] > 0
    assert [len(part) for part in split([site] * 8)] == [6, 2]


def test_rejected_matches_count_against_the_matcher(plane_result, shipped, tmp_path):
    """Pairs that the matcher likes are rejected, and its loss rises."""
    scene = register(plane_result.moving.image, plane_result.fixed.image, method="learned")
    matches = scene.matches.with_state(scene.matches.ids[::2], State.REJECTED)
    example = open_site(scene.with_matches(matches), Progress()).example(
        np.random.default_rng(0), augment=False
    )
    losses = []
    for name, one in (
        ("with", example),
        ("without", replace(example, rejected=example.rejected[:0])),
    ):
        examples = Series(1, lambda index, one=one: one)
        described = describe_examples(
            examples, shipped.superpoint, None, tmp_path / name, Progress()
        )
        losses.append(glue_loss(shipped.glue, described, EITHER_WAY, np.random.default_rng(0)))
    assert losses[0] > losses[1] + 0.02


def test_what_cannot_teach_is_named(plane_result, tmp_path):
    few = plane_result.with_matches(plane_result.matches[:5])
    blind = replace(plane_result, fixed=replace(plane_result.fixed, image=None))
    for given, message in (
        ([], "at least one"),
        ([few], "needs at least 12"),
        ([blind], "lacks an image"),
        ([tmp_path], "holds no result"),
    ):
        with pytest.raises(InputError, match=message):
            finetune(given, tmp_path / "model")
    assert not (tmp_path / "model").exists()
