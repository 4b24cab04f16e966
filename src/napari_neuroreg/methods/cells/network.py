"""The small network that marks the centres of somata in a plane."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from ...geometry.filters import blur
from ...model import Array
from ..nets.checkpoint import blank

WEIGHTS = Path(__file__).parents[2] / "weights" / "somata" / "detector.safetensors"
#: The pixel of the network's input. Its output has every second one.
PIXEL_UM = 1.25
STRIDE = 2
INPUTS = 3
_WIDTH = 32
#: Together they see 27 µm to each side: a soma and what surrounds it.
_DILATIONS = (1, 1, 2, 4, 2)
_BACKGROUND_UM, _NEARBY_UM = 16.0, 24.0
#: So many values tell the percentiles of a stack.
_SAMPLED = 2**20


class SomaNet(nn.Module):
    """(n, 3, y, x) `contrasts` to the logit of a centre and the log radius over the usual one."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Conv2d(INPUTS, _WIDTH, 5, STRIDE, 2)
        self.layers = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 3, 1, d, d) for d in _DILATIONS)
        self.exit = nn.Conv2d(_WIDTH, 2, 1)

    def forward(self, planes: Tensor) -> Tensor:
        features = self.entry(planes.contiguous(memory_format=torch.channels_last)).relu_()
        for layer in self.layers:
            features = features + layer(features).relu_()
        return torch.as_tensor(self.exit(features), device=planes.device)


@cache
def shipped_network(device: torch.device) -> SomaNet:
    with blank():
        network = SomaNet()
    network.load_state_dict(load_file(WEIGHTS), assign=True)
    return network.eval().requires_grad_(False).to(device)


def contrasts(data: Array) -> Array:
    """(..., 3, y, x) from planes at `PIXEL_UM`: the contrast nearby and overall, and the light.

    The first shows dim cells, and the second tells them from the grain of an empty area. The third
    tells faint cells in neuropil from specks on the dark ground between a few bright neurons.
    """
    across = np.array([0] * (data.ndim - 2) + [1, 1]) / PIXEL_UM
    ground = blur(data, _BACKGROUND_UM * across)
    band = np.subtract(data, ground, dtype=np.float32)
    size = np.abs(band)
    planes = np.zeros((*data.shape[:-2], INPUTS, *data.shape[-2:]), np.float32)
    if not (size > 0).any():
        return planes
    nearby = blur(size, _NEARBY_UM * across) + 0.25 * np.nanmean(size)
    overall = 0.5 * float(np.sqrt(np.nanmean(size**2)))
    dark, bright = _percentile(ground, 1), _percentile(data, 99.8)
    np.divide(band, nearby, out=planes[..., 0, :, :])
    np.divide(band, overall, out=planes[..., 1, :, :])
    planes[..., 2, :, :] = 8 * (ground - dark).clip(0) / max(bright - dark, overall) - 1
    planes[~np.isfinite(planes)] = 0
    return np.arcsinh(planes, out=planes)


def _percentile(data: Array, percent: float) -> float:
    values = data[np.isfinite(data)]
    return float(np.percentile(values[:: 1 + len(values) // _SAMPLED], percent))
