"""Checkpoints, published extractors, and the hub."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from safetensors.torch import save_file

from napari_neuroreg import InputError, Progress, Settings
from napari_neuroreg.methods.matching.features import Features
from napari_neuroreg.methods.matching.learned import match_learned
from napari_neuroreg.methods.matching.networks import load_networks
from napari_neuroreg.methods.matching.semantic import load_backbone
from napari_neuroreg.methods.matching.superpoint import load_published
from napari_neuroreg.methods.nets.checkpoint import (
    RECIPE_FILE,
    SHIPPED,
    WEIGHTS_FILE,
    read_checkpoint,
    write_checkpoint,
)
from napari_neuroreg.model.settings import DEFAULT_BACKBONE
from napari_neuroreg.workflows.training import Recipe, pretrain

CPU = torch.device("cpu")
TINY = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


def saved(folder, model, config, seed=0):
    torch.manual_seed(seed)
    model(config).save_pretrained(folder)
    return str(folder)


def dinov3(folder, seed=0):
    config = transformers.DINOv3ViTConfig(**TINY, intermediate_size=32, num_register_tokens=4)
    return saved(folder, transformers.DINOv3ViTModel, config, seed)


def superpoint(folder, seed=0):
    config = transformers.SuperPointConfig(
        encoder_hidden_sizes=[4, 4, 8, 8],
        decoder_hidden_size=16,
        descriptor_decoder_dim=32,
        initializer_range=0.2,
    )
    return saved(folder, transformers.SuperPointForKeypointDetection, config, seed)


def loaded(**options):
    return load_networks(Settings(**options), CPU, Progress())


@pytest.fixture(scope="module")
def own_model(tmp_path_factory):
    """Trained, barely, on a DINOv3 and a published SuperPoint."""
    folder = tmp_path_factory.mktemp("own")
    extractors = {"backbone": dinov3(folder / "dino"), "superpoint": superpoint(folder / "point")}
    pretrain(folder / "model", recipe=Recipe(1, 1, 1, 1, **extractors))
    return folder / "model"


def test_the_shipped_model_is_small_and_made_by_the_default_recipe():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 15e6
    runs = read_checkpoint(None).history
    assert [Recipe(**run["recipe"]) for run in runs] == [Recipe(), Recipe()]
    assert json.loads((SHIPPED / RECIPE_FILE).read_text())["history"] == runs
    assert loaded().backbone is None and loaded(backbone=DEFAULT_BACKBONE).backbone is not None


def test_networks_are_loaded_once():
    first, second = (loaded(backbone=DEFAULT_BACKBONE) for _ in range(2))
    assert first.glue is second.glue
    assert first.backbone is second.backbone


def test_a_model_of_format_1_still_loads():
    networks = loaded(model=Path(__file__).parent / "samples" / "model-v1")
    assert networks.backbone is None
    assert networks.glue.shape.width == 16


def test_a_model_with_a_lightglue_of_its_own_for_no_backbone_uses_that(own_model, tmp_path):
    networks, known = loaded(model=own_model), read_checkpoint(own_model)
    local = networks.glue.with_semantics(0)
    parts = {"glue": networks.glue, "local_glue": local, "gccm": networks.gccm}
    shapes = known.shapes | {"local_glue": asdict(local.shape)}
    write_checkpoint(tmp_path, parts, shapes, known.extractors, known.history)
    assert loaded(model=tmp_path, backbone="none").glue.shape.semantic == 0
    assert loaded(model=tmp_path).glue.shape.semantic == 32


def test_a_published_superpoint_computes_what_its_own_class_does(tmp_path):
    ours = load_published(superpoint(tmp_path), CPU, Progress())
    theirs = transformers.SuperPointForKeypointDetection.from_pretrained(tmp_path)
    plane = torch.rand(1, 32, 48) * 2 - 1
    encoded = theirs.encoder(plane[None] / 2 + 0.5).last_hidden_state
    keypoints, descriptors = theirs.keypoint_decoder, theirs.descriptor_decoder
    logits, descriptor_map = ours(plane)
    torch.testing.assert_close(
        logits, keypoints.conv_score_b(keypoints.conv_score_a(encoded).relu())
    )
    torch.testing.assert_close(
        descriptor_map, descriptors.conv_descriptor_b(descriptors.conv_descriptor_a(encoded).relu())
    )


def test_dinov3_gives_a_map_of_its_patches_without_the_register_tokens(tmp_path):
    plane = torch.zeros(1, 60, 96)
    plane[0, 16:32, 64:80] = 1
    features = load_backbone(dinov3(tmp_path), CPU, Progress())(plane)
    assert features.shape == (1, 32, 4, 6)
    assert np.unravel_index(int(features[0].norm(dim=0).argmax()), (4, 6)) == (1, 4)


def test_a_model_finds_the_extractors_it_was_trained_with(own_model, plane_scene, tmp_path):
    scene = plane_scene
    networks = loaded(model=own_model)
    assert (networks.backbone.cell_px, networks.superpoint.shape.descriptor) == (16, 32)
    copy = shutil.copytree(own_model.parent / "dino", tmp_path / "elsewhere")
    settings = Settings(model=own_model, backbone=copy)
    matches = match_learned(scene.moving, scene.fixed, scene.truth.affine, settings, Progress())
    assert matches.fixed.shape[1] == 2


@pytest.mark.parametrize(("role", "make"), [("backbone", dinov3), ("superpoint", superpoint)])
def test_another_extractor_is_an_error_that_names_the_command(own_model, tmp_path, role, make):
    other = make(tmp_path, seed=1)
    for model in (None, own_model):
        with pytest.raises(InputError, match=f"neuroreg train --{role}"):
            loaded(model=model, **{role: other})


def test_the_wrong_kind_of_extractor_is_named(own_model, tmp_path):
    with pytest.raises(InputError, match="Give a DINOv2 or DINOv3"):
        loaded(backbone=own_model.parent / "point")
    with pytest.raises(InputError, match="does not hold a SuperPoint"):
        loaded(superpoint=own_model.parent / "dino")
    with pytest.raises(InputError, match=r"has no config\.json"):
        loaded(backbone=tmp_path)
    with pytest.raises(InputError, match="neither a folder nor a hub name"):
        loaded(backbone=tmp_path / "gone")


@pytest.mark.parametrize(
    ("description", "message"),
    [
        (None, "holds no matcher"),
        (b"half a file", "cut off"),
        ({"format": 2}, "Update napari-neuroreg"),
        ({"format": 1}, "description is incomplete"),
        ({"format": 1, "shapes": [], "extractors": {}, "history": []}, "is incomplete"),
        ({"format": 1, "shapes": {}, "extractors": {"backbone": 1}, "history": []}, "incomplete"),
        ({"format": 1, "shapes": {}, "extractors": {}, "history": []}, "network is incomplete"),
    ],
)
def test_a_missing_or_damaged_model_is_named(tmp_path, description, message):
    if isinstance(description, bytes):
        (tmp_path / WEIGHTS_FILE).write_bytes(description)
    elif description:
        metadata = {"napari-neuroreg": json.dumps(description)}
        save_file({"x": torch.zeros(1)}, tmp_path / WEIGHTS_FILE, metadata)
    with pytest.raises(InputError, match=message):
        loaded(model=tmp_path)


def test_offline_it_says_so_and_carries_on(tmp_path):
    script = """
from napari_neuroreg import register
from napari_neuroreg.simulation import simulate_pair
scene = simulate_pair(11, size_um=240)
result = register(scene.moving, scene.fixed, method="learned", backbone="facebook/dinov2-small")
print(result.matches.kept.sum(), *result.warnings)
"""
    env = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True)
    assert "only local descriptors were used" in run.stdout, run.stderr
    assert int(run.stdout.split()[0]) > 100


def test_semantic_weights_begin_at_zero_and_change_no_answer():
    local, rng = loaded().glue.with_semantics(0), torch.Generator("cpu").manual_seed(0)
    sides = [
        Features(
            *(scale * torch.rand(20, width, generator=rng, device=CPU) for scale, width in sizes)
        )
        for sizes in [((60, 2), (0.2, 64), (1, 24))] * 2
    ]
    expected = local(*(replace(side, semantic=None) for side in sides))
    torch.testing.assert_close(local.with_semantics(24)(*sides), expected, atol=1e-3, rtol=1e-3)
