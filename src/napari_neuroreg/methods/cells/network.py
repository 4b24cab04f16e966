"""The small network that marks the centres of somata in a plane."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ...geometry.filters import arcsinh, blur
from ...model import Array
from ...model.cores import spread
from ..nets.checkpoint import blank, read_tensors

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
            change = layer(features).relu_()
            features = features + change if change.requires_grad else change.add_(features)
        return torch.as_tensor(self.exit(features), device=planes.device)


@cache
def shipped_network(device: torch.device) -> SomaNet:
    with blank():
        network = SomaNet()
    network.load_state_dict(read_tensors(WEIGHTS), assign=True)
    return network.eval().requires_grad_(False).to(device)


def contrasts(data: Array) -> Array:
    """(..., 3, y, x) from planes at `PIXEL_UM`: the contrast nearby and overall, and the light.

    The first shows dim cells, and the second tells them from the grain of an empty area. The third
    tells faint cells in neuropil from specks on the dark ground between a few bright neurons.
    """
    layers = list(np.ndindex(data.shape[:-2]))
    planes = np.empty((*data.shape[:-2], INPUTS, *data.shape[-2:]), np.float32)

    def measure(layer: tuple[int, ...]) -> Array:
        """Leaves what is needed in the planes. Gives the band's count, sum and sum of squares."""
        nearby, band, ground = planes[layer]
        ground[:] = blur(data[layer], _BACKGROUND_UM / PIXEL_UM)
        size = np.abs(np.subtract(data[layer], ground, out=band))
        nearby[:] = blur(size, _NEARBY_UM / PIXEL_UM)
        size = size[np.isfinite(size)].astype(float)
        return np.array([len(size), size.sum(), size @ size])

    # One layer at a time stays in the processor's cache.
    count, total, squares = np.sum(spread(measure, layers), axis=0).tolist()
    if not total > 0:
        return np.zeros_like(planes)
    overall = 0.5 * (squares / count) ** 0.5
    dark, bright = _percentile(planes[..., 2, :, :], 1), _percentile(data, 99.8)

    def scale(layer: tuple[int, ...]) -> None:
        nearby, band, ground = plane = planes[layer]
        nearby[:] = band / (nearby + 0.25 * total / count)
        band /= overall
        ground[:] = 8 * (ground - dark).clip(0) / max(bright - dark, overall) - 1
        plane[~np.isfinite(plane)] = 0
        arcsinh(plane)

    spread(scale, layers)
    return planes


def _percentile(data: Array, percent: float) -> float:
    return float(np.nanpercentile(data.flat[:: 1 + data.size // _SAMPLED], percent))
