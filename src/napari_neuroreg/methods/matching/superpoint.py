"""SuperPoint (DeTone et al. 2018): keypoints and their local descriptors from one encoder."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
from safetensors import SafetensorError
from torch import Tensor, nn
from torch.nn import functional

from ...model import InputError, Progress
from ..nets.checkpoint import read_tensors
from ..nets.hub import fetch
from ..nets.tensors import as_batch, sample_map

#: The encoder halves the image three times, so each of its cells covers 8 x 8 pixels.
CELL_PX = 8
#: A keypoint is the strongest in a square of this side.
_PEAK_WINDOW_PX = 5
#: Keypoints keep this far from where the data ends, since an edge looks the same everywhere.
_EDGE_PX = 3
#: The layers before the second pooling.
_FINE_LAYERS = 9


@dataclass(frozen=True)
class SuperPointShape:
    """The defaults are about a tenth of the published network's cost."""

    encoder: tuple[int, ...] = (16, 32, 64, 128)
    decoder: int = 128
    descriptor: int = 64
    #: Contrast times `gain` plus `offset` is the range that the weights were trained on.
    gain: float = 2.0
    offset: float = 0.0
    #: Lets the detector also read the encoder at half resolution, which the published one does
    #: not. Recovering a pixel from cells of 8 x 8 alone takes far longer to learn.
    shortcut: bool = True


class SuperPoint(nn.Module):
    """The published architecture at any width, with the layers in the order of `transformers`."""

    def __init__(self, shape: SuperPointShape) -> None:
        super().__init__()
        self.shape = shape
        layers: list[nn.Module] = []
        for before, width in zip((1, *shape.encoder), shape.encoder, strict=False):
            layers += [*_convolution(before, width), *_convolution(width, width), nn.MaxPool2d(2)]
        self.encoder = nn.Sequential(*layers[:-1])
        self.detector, self.descriptor = (
            nn.Sequential(
                *_convolution(shape.encoder[-1], shape.decoder), nn.Conv2d(shape.decoder, width, 1)
            )
            for width in (CELL_PX**2 + 1, shape.descriptor)
        )
        self.shortcut = nn.Conv2d(shape.encoder[1], 4, 3, padding=1) if shape.shortcut else None

    def forward(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        """For (b, h, w) contrast: each cell's 65 logits (a pixel, or none) and its descriptor."""
        batch = as_batch(planes, CELL_PX) * self.shape.gain + self.shape.offset
        # Channels last is twice as fast; with one channel only the strides can ask for it.
        fine = self.encoder[:_FINE_LAYERS](batch[:, 0, :, :, None].permute(0, 3, 1, 2))
        encoded = self.encoder[_FINE_LAYERS:](fine)
        logits = self.detector(encoded).float()
        if self.shortcut is not None:
            pixels = functional.pixel_shuffle(self.shortcut(fine).float(), 2)
            cells = functional.pixel_unshuffle(pixels, CELL_PX)
            logits = logits + functional.pad(cells, (0, 0, 0, 0, 0, 1))
        return logits, self.descriptor(encoded).float()


def load_published(name: str, device: torch.device, progress: Progress) -> SuperPoint:
    """The weights of a `transformers` SuperPoint, from a folder or the hub."""
    folder = fetch(name, progress)
    return _read(folder, (folder / "model.safetensors").stat().st_mtime_ns, device)


@cache
def _read(folder: Path, changed: int, device: torch.device) -> SuperPoint:
    try:
        config = json.loads((folder / "config.json").read_text(encoding="utf-8"))
        shape = SuperPointShape(
            tuple(config["encoder_hidden_sizes"]),
            config["decoder_hidden_size"],
            config["descriptor_decoder_dim"],
            # It was trained on photographs that run from 0 to 1.
            gain=0.5,
            offset=0.5,
            shortcut=False,
        )
        with torch.device("cpu"):
            network, published = SuperPoint(shape), read_tensors(folder / "model.safetensors")
        layers = [
            *(f"encoder.conv_blocks.{block}.conv_" for block in range(len(shape.encoder))),
            "keypoint_decoder.conv_score_",
            "descriptor_decoder.conv_descriptor_",
        ]
        theirs = [f"{at}{n}.{part}" for at in layers for n in "ab" for part in ("weight", "bias")]
        ours = network.state_dict()
        network.load_state_dict(dict(zip(ours, (published[key] for key in theirs), strict=True)))
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, SafetensorError) as error:
        raise InputError(
            f"{folder} does not hold a SuperPoint ({error!r}). Give one in the format of "
            "`transformers`, such as magic-leap-community/superpoint."
        ) from error
    return network.eval().requires_grad_(False).to(device)


def describe(descriptor_map: Tensor, points: Tensor) -> Tensor:
    """(b, n, c) unit descriptors at (b, n, 2) pixels."""
    return functional.normalize(sample_map(descriptor_map, points, CELL_PX), dim=-1)


def detect(logits: Tensor, valid: Tensor, area_px: float) -> Tensor:
    """The (n, 2) sub-pixel keypoints of one image, the strongest first.

    There is at most one for every `area_px` pixels of the (h, w) mask `valid`.
    """
    height, width = valid.shape
    heat = functional.pixel_shuffle(logits.softmax(0)[:-1], CELL_PX)[0, :height, :width]
    # Pooling a pixel's chance with its neighbours' finds a peak that straddles two cells.
    rows = functional.pad(heat, (1, 1, 1, 1))
    rows = rows[:-2] + 2 * rows[1:-1] + rows[2:]
    heat = rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]
    outside = functional.pad((~valid).float(), (_EDGE_PX,) * 4, value=1.0)
    clear = _window_max(outside, 2 * _EDGE_PX + 1) == 0
    highest = _window_max(functional.pad(heat, (_PEAK_WINDOW_PX // 2,) * 4), _PEAK_WINDOW_PX)
    peaks = ((heat == highest) & (heat > 0) & clear).nonzero()
    strength, best = heat[peaks[:, 0], peaks[:, 1]].topk(
        min(len(peaks), int(valid.sum() / area_px))
    )
    y, x = peaks[best].T
    offsets = [
        (after - before) / (2 * (2 * strength - before - after)).clamp(min=1e-12)
        for before, after in ((heat[y - 1, x], heat[y + 1, x]), (heat[y, x - 1], heat[y, x + 1]))
    ]
    return peaks[best] + torch.stack(offsets, 1)


def _window_max(plane: Tensor, side: int) -> Tensor:
    return plane.unfold(0, side, 1).amax(-1).unfold(1, side, 1).amax(-1)


def _convolution(before: int, after: int) -> tuple[nn.Module, nn.Module]:
    layer = nn.Conv2d(before, after, 3, padding=1)
    # Ten layers without normalisation only train from a start that keeps the signal's variance.
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return layer, nn.ReLU(inplace=True)
