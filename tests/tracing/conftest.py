import pytest
import torch

from napari_neuroreg.tracing.methods import blocks
from napari_neuroreg.tracing.methods.network import segment
from tests.remembering import remembered


@pytest.fixture
def shared_segmentation(known_results, monkeypatch):
    """The network runs once on each window, however many tests trace the same volume."""
    monkeypatch.setattr(blocks, "segment", remembered(segment, known_results))


@pytest.fixture(scope="session")
def convnext_folder(tmp_path_factory):
    """A narrow DINOv3 ConvNeXt of the real class, with random weights in every part."""
    from transformers import DINOv3ConvNextConfig, DINOv3ConvNextModel

    torch.manual_seed(0)
    config = DINOv3ConvNextConfig(hidden_sizes=[8, 16, 16, 24], depths=[1, 2, 1, 1])
    model = DINOv3ConvNextModel(config)
    # As initialised, its blocks change their input by a millionth, which would hide any fault.
    for weight in model.parameters():
        torch.nn.init.normal_(weight, std=0.4)
    folder = tmp_path_factory.mktemp("convnext")
    model.save_pretrained(folder)
    return folder
