import pytest
import torch
import transformers

from napari_neuroreg import InputError, Progress
from napari_neuroreg.methods.matching.semantic import load_backbone
from napari_neuroreg.methods.nets.dinov2 import read_dinov2
from napari_neuroreg.methods.nets.hub import fetch, fingerprint
from napari_neuroreg.model.settings import DEFAULT_BACKBONE

CPU = torch.device("cpu")


def tiny(folder, **options):
    config = transformers.Dinov2Config(
        hidden_size=32, num_hidden_layers=2, num_attention_heads=2, image_size=56, **options
    )
    transformers.Dinov2Model(config).half().save_pretrained(folder)
    return folder


@torch.no_grad()
def test_the_default_backbone_gives_the_features_that_transformers_gives():
    folder = fetch(DEFAULT_BACKBONE, Progress())
    models = read_dinov2(folder), transformers.AutoModel.from_pretrained(folder)
    images = torch.randn(2, 3, 42, 70, generator=torch.Generator().manual_seed(0))
    found, wanted = (model(pixel_values=images, output_hidden_states=True) for model in models)
    close = {"atol": 1e-3, "rtol": 1e-4}
    torch.testing.assert_close(found.last_hidden_state, wanted.last_hidden_state, **close)
    torch.testing.assert_close(found.hidden_states[:-1], wanted.hidden_states[:-1], **close)
    assert fingerprint(models[0]) == fingerprint(models[1])


@pytest.mark.parametrize("gated", [False, True])
def test_any_dinov2_runs_in_float32(tmp_path, gated):
    tiny(tmp_path, use_swiglu_ffn=gated)
    assert (read_dinov2(tmp_path) is None) == gated
    features = load_backbone(str(tmp_path), CPU, Progress())(torch.rand(1, 28, 42))
    assert features.dtype == torch.float32


def test_weights_that_are_cut_off_are_named(tmp_path):
    weights = tiny(tmp_path) / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])
    with pytest.raises(InputError, match="Cannot use"):
        load_backbone(str(tmp_path), CPU, Progress())
