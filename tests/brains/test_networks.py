import json
from pathlib import Path

import numpy as np
import pytest
import torch

from napari_neuroreg import InputError, register
from napari_neuroreg.brains import training
from napari_neuroreg.brains.formats.surfaces import write_values
from napari_neuroreg.brains.formats.volumes import write_volume
from napari_neuroreg.brains.methods import networks
from napari_neuroreg.brains.methods.networks import read_networks
from napari_neuroreg.brains.methods.subjects import Subject

from .conftest import neuroreg
from .test_registering import anatomy, miss_mm, parcels

SAMPLE = Path(__file__).parent / "data" / "model-v1"


@pytest.fixture
def coarse_networks(monkeypatch):
    """The networks see a quarter of the usual voxels and nodes, and are scored on few warps."""
    for module in (networks, training):
        monkeypatch.setattr(module, "VOXELS", 2**14)
    monkeypatch.setattr(networks, "SPHERE_ROWS", 32)
    monkeypatch.setattr(training, "_SCORED_WARPS", 2)


def subjects(folder, *rows):
    header = ("Volume", "Surface", "Sphere", "Labels")[: len(rows[0])]
    lines = [";".join(map(str, row)) for row in (header, *rows)]
    (folder / "subjects.csv").write_text("\r\n".join(lines), "utf-8-sig")
    return folder / "subjects.csv"


def files(paths, role):
    return paths[role], paths[f"{role}_surface"], paths[f"{role}_sphere"]


@pytest.mark.usefixtures("coarse_networks")
def test_trained_networks_beat_the_affine_fit_from_volumes_alone(pair, paths, result, tmp_path):
    table, model = subjects(tmp_path, files(paths, "fixed")), tmp_path / "model"
    with torch.device("meta"):
        outcome = neuroreg(
            "train", table, "--network", "brains", "--steps", 60, "--device", "cpu", "--out", model
        )
    assert outcome.exit_code == 0, outcome.output
    volumes = pair.moving.volume, pair.fixed.volume
    found = register(*volumes, transform="diffeomorphic", model=model)
    assert found.method == "networks"
    assert miss_mm(pair, found.world) < 0.9 * miss_mm(pair, result.world.affine)
    found = register(*volumes, transform="diffeomorphic", model=model, **anatomy(pair))
    assert (
        np.mean(found.warp(pair.moving.cortex.labels.values) == pair.fixed.cortex.labels.values)
        > 0.9
    )
    again = neuroreg("train", table, "--network", "brains", "--steps", 1, "--out", model)
    assert "already holds a trained model" in again.output


@pytest.mark.usefixtures("coarse_networks")
@pytest.mark.parametrize("name", ["parcels.annot", "parcels.mgz"])
def test_subjects_may_have_labels_of_either_kind(pair, paths, tmp_path, name):
    if name.endswith("annot"):
        write_values(tmp_path / name, pair.fixed.cortex.labels)
    else:
        write_volume(tmp_path / name, parcels(pair.fixed.volume, np.asarray))
    table = subjects(tmp_path, (*files(paths, "fixed"), name))
    model = tmp_path / "model"
    outcome = neuroreg("train", table, "--network", "brains", "--steps", 2, "--out", model)
    assert outcome.exit_code == 0, outcome.output
    assert all(weight.isfinite().all() for weight in read_networks(model).parameters())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda row, paths: (*row[:2], ""), "line 3: the sphere column is empty"),
        (lambda row, paths: (*row[:2], paths["fixed_sphere"]), "do not belong together"),
        (lambda row, paths: ("gone.nii", *row[1:]), "gone.nii"),
    ],
)
def test_a_bad_subject_is_named_by_its_line(paths, tmp_path, change, words):
    table = subjects(tmp_path, files(paths, "fixed"), change(files(paths, "moving"), paths))
    outcome = neuroreg("train", table, "--network", "brains", "--out", tmp_path / "model")
    assert outcome.exit_code == 2
    assert "subjects.csv, line 3" in outcome.output and words in outcome.output


def test_a_folder_without_networks_is_refused(pair, tmp_path):
    with pytest.raises(InputError, match=r"holds no brains\.safetensors"):
        register(pair.moving.volume, pair.fixed.volume, model=tmp_path)


def test_networks_saved_in_format_1_give_what_they_gave():
    images = torch.arange(2 * 17**3).div(5).sin().reshape(2, 17, 17, 17)
    velocity = read_networks(SAMPLE).in_volume(*(Subject(image, image**0) for image in images))
    expected = json.loads((SAMPLE / "expected.json").read_text())
    np.testing.assert_allclose(velocity[:, 4, 4].detach(), expected, atol=0.02)
