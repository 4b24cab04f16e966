"""The network that marks neurites and somata: a 3D ConvNeXt, and a MedNeXt-style decoder.

The design is that of NeurINO (Cheng, Zhao and Cai), which starts from DINOv3's ConvNeXt. Those
weights need a sign-in and cannot be shipped, so the package holds a narrow network of 0.55 million
parameters, trained from scratch. Unlike the paper's, it also marks somata, its targets are cores of
1.3 to 2.5 pixels' radius, and it is trained by the matcher's optimiser, Muon.

The encoder has ConvNeXt's four stages, with 7 x 7 x 7 depthwise kernels. Its stem has a stride
of 2, not 4. The decoder uses Batch Renormalization, so that a voxel's result does not depend on its
window's statistics. Outputs at the scales 1, 1/2 and 1/4 are supervised, with the weights 4:2:1.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ...methods.nets.checkpoint import read_checkpoint
from ...model import Array
from .layers import NORM_EPS, BatchRenorm, Block, Enlarge, Shrink, channels_first

SHIPPED = Path(__file__).parents[2] / "weights" / "arbors"
WEIGHTS_FILE = "arbors.safetensors"
#: The network's name inside that file.
NAME = "neurites"
#: Each side of the input must be a multiple of this.
STRIDE = 16
#: The output's channels: the core of a neurite or a soma, and a soma alone.
FOREGROUND, SOMA = range(2)
#: Nearly every voxel is background, and training starts from that guess.
_FIRST_LOGIT = -4.0


class Stage(nn.Module):
    """One resolution of the encoder, laid out like transformers' `DINOv3ConvNextStage`.

    The first halves the input where ConvNeXt quarters it, which would lose thin neurites.
    """

    def __init__(self, before: int | None, width: int, depth: int) -> None:
        super().__init__()
        if before is None:
            entry = [Shrink(1, width, 4), nn.LayerNorm(width, NORM_EPS)]
        else:
            entry = [nn.LayerNorm(before, NORM_EPS), Shrink(before, width, 2)]
        self.downsample_layers = nn.Sequential(*entry)
        self.layers = nn.Sequential(
            *(Block(width, nn.LayerNorm(width, NORM_EPS), 4) for _ in range(depth))
        )

    def forward(self, features: Tensor) -> Tensor:
        return self.layers.forward(self.downsample_layers(features))


class NeuriteNet(nn.Module):
    """Takes (n, z, y, x) `contrast`; gives (n, 2, z, y, x) logits at scales 1, 1/2 and 1/4.

    The default sizes are the shipped network's; DINOv3's Tiny is 96 to 768 wide, and 18 deep.
    """

    def __init__(
        self, widths: Sequence[int] = (32, 48, 64, 96), depths: Sequence[int] = (1, 1, 2, 1)
    ) -> None:
        super().__init__()
        self.shape = {"widths": list(widths), "depths": list(depths)}
        sizes = zip([None, *widths[:-1]], widths, depths, strict=True)
        self.stages = nn.ModuleList(Stage(*size) for size in sizes)
        # A pretrained encoder's features grow by orders of magnitude from stage to stage.
        self.levelling = nn.ModuleList(BatchRenorm(width) for width in widths)
        self.rises = nn.ModuleList(Enlarge(deep, width) for width, deep in pairwise(widths))
        self.blocks = nn.ModuleList(Block(width, BatchRenorm(width), 3) for width in widths[:-1])
        self.heads = nn.ModuleList(Enlarge(width, 2) for width in widths[:-1])
        for name, weight in self.heads.named_parameters():
            if name.endswith("bias"):
                nn.init.constant_(weight, _FIRST_LOGIT)

    def forward(self, volumes: Tensor) -> list[Tensor]:
        features, skips = volumes[..., None], []
        for stage, norm in zip(self.stages, self.levelling, strict=True):
            features = stage(features)
            skips.append(norm(features))
        features, logits = skips.pop(), []
        for level in reversed(range(len(skips))):
            features = self.blocks[level](self.rises[level](features) + skips[level])
            logits.append(channels_first(self.heads[level](features)).float())
        return logits[::-1]


def load_network(model: str | Path | None, device: torch.device) -> NeuriteNet:
    """The network in a folder from `neuroreg train --network arbors`; None is the shipped one."""
    checkpoint = read_checkpoint(SHIPPED if model is None else model, WEIGHTS_FILE)
    return checkpoint.network(NAME, NeuriteNet, device)


@torch.no_grad()
def segment(network: NeuriteNet, window: Array) -> Array:
    """(2, z, y, x) probabilities for a `contrast` of any shape, on the network's device."""
    device = next(network.parameters()).device
    padded = np.pad(window, [(0, -side % STRIDE) for side in window.shape]).astype(np.float32)
    logits = network(torch.from_numpy(padded).to(device)[None])[0][0]
    return np.asarray(logits[:, *map(slice, window.shape)].sigmoid().cpu().numpy())
