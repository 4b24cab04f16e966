"""Semantic features from a frozen DINOv2 or DINOv3 vision transformer."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from ...model import Progress
from ..nets.hub import fetch, fingerprint, in_background, read_pretrained
from ..nets.tensors import as_batch

_MODEL_TYPES = ("dinov2", "dinov2_with_registers", "dinov3_vit")
#: Only the first half of the layers runs, which halves the cost. The later ones tell objects
#: apart, and all tissue is one object to them.
_DEPTH_SHARE = 0.5
#: Brings contrast to the unit variance of the photographs that DINO was trained on.
_GAIN = 2.5


class Backbone(nn.Module):
    """Gives one feature vector for each square of `cell_px` pixels."""

    def __init__(self, model: nn.Module, cell_px: int, width: int) -> None:
        super().__init__()
        self.model, self.cell_px, self.width = model, cell_px, width
        self.fingerprint = fingerprint(model)

    @torch.no_grad()
    def forward(self, planes: Tensor) -> Tensor:
        """(b, width, rows, columns) features of (b, h, w) contrast."""
        batch = as_batch(planes, self.cell_px) * _GAIN
        rows, columns = (side // self.cell_px for side in batch.shape[-2:])
        tokens = self.model(pixel_values=batch.expand(-1, 3, -1, -1)).last_hidden_state
        # The class and register tokens come first.
        patches = tokens[:, -rows * columns :].float()
        # What all patches share says which microscope this is, not which place.
        patches = patches - patches.mean(1, keepdim=True)
        return patches.transpose(1, 2).unflatten(2, (rows, columns))


def load_backbone(name: str, device: torch.device, progress: Progress) -> Backbone:
    """The model in a folder or on the hub. Raises `InputError`, or its subclass `Unavailable`."""
    folder = fetch(name, progress)
    changed = (folder / "model.safetensors").stat().st_mtime_ns
    # Only the calling thread may touch a GPU: the other goes on after a cancel.
    return in_background(lambda: _read(folder, changed, device), progress.check).to(device)


@cache
def _read(folder: Path, changed: int, device: torch.device) -> Backbone:
    """On the CPU; each `device` gets a copy of its own, which is then moved there."""
    model = read_pretrained(folder, _MODEL_TYPES, "a DINOv2 or DINOv3 ViT")
    config = model.config
    layers = next(part for part in model.modules() if isinstance(part, nn.ModuleList))
    del layers[max(1, round(len(layers) * _DEPTH_SHARE)) :]
    backbone = Backbone(model, config.patch_size, config.hidden_size)
    return backbone.eval().requires_grad_(False)
