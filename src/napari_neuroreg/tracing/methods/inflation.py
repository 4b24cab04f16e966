"""From a 2D DINOv3 ConvNeXt to the 3D encoder.

`centre` puts each 2D kernel in the middle slice, and `average` spreads it over all. The stem's
three colours are summed.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...methods.nets.hub import fetch, in_background, read_pretrained
from ...model import InputError, Progress
from .network import NeuriteNet

INFLATIONS = ("centre", "average")


def require_inflation(inflation: str) -> None:
    if inflation not in INFLATIONS:
        raise InputError(f"--inflation is {inflation!r}; it must be {' or '.join(INFLATIONS)}.")


def inflate_kernel(kernel: Tensor, inflation: str) -> Tensor:
    """A (out, in, k, k) kernel as (out, in, k, k, k): in the middle slice, or spread over all."""
    depth = kernel.shape[-1]
    if inflation == "average":
        return kernel[:, :, None].repeat(1, 1, depth, 1, 1) / depth
    inflated = kernel.new_zeros((*kernel.shape[:2], depth, *kernel.shape[2:]))
    inflated[:, :, depth // 2] = kernel
    return inflated


def inflate(model: Any, inflation: str = "centre") -> NeuriteNet:
    """A network with the encoder of a `DINOv3ConvNextModel`, and an untrained decoder."""
    require_inflation(inflation)
    network = NeuriteNet(model.config.hidden_sizes, model.config.depths)
    weights = {
        name.partition("stages.")[2]: (
            inflate_kernel(weight, inflation) if weight.ndim == 4 else weight
        )
        for name, weight in model.state_dict().items()
        if "stages." in name
    }
    # A grey image is the same in red, green and blue.
    stem = "0.downsample_layers.0.weight"
    weights[stem] = torch.sum(weights[stem], 1, keepdim=True)
    network.stages.load_state_dict(weights)
    return network


def read_convnext(name: str | Path, progress: Progress) -> Any:
    """The DINOv3 ConvNeXt in a folder or on the hub. Raises `InputError`."""
    folder = fetch(str(name), progress)
    wanted = "a DINOv3 ConvNeXt, such as facebook/dinov3-convnext-tiny-pretrain-lvd1689m"
    return in_background(
        lambda: read_pretrained(folder, ("dinov3_convnext",), wanted), progress.check
    )
