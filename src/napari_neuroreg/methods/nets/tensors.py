"""What all the networks share: their precision in training, and reading a feature map."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.nn import functional


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def reduced_precision(device: torch.device) -> AbstractContextManager[object]:
    """Train in bfloat16 where the hardware has it; elsewhere it would be emulated, and slower.

    No answer may be computed in it, since it would then depend on the processor.
    """
    if device.type not in ("cuda", "cpu"):
        return nullcontext()
    fast = has_bfloat16(device)
    # Inside `full_precision`, torch would keep its rounded copies of weights that have since moved.
    return torch.autocast(device.type, torch.bfloat16, enabled=fast, cache_enabled=False)


def sample_map(features: Tensor, points: Tensor, cell_px: float) -> Tensor:
    """(b, n, c) bilinear samples of (b, c, h, w) `features` at (b, n, 2) image pixels (y, x)."""
    size = points.new_tensor(features.shape[-2:]) * cell_px
    where = ((points + 0.5) / size * 2 - 1).flip(-1)[:, None]
    values = functional.grid_sample(
        features.float(), where, padding_mode="border", align_corners=False
    )
    return values[:, :, 0].transpose(1, 2)


def as_batch(planes: Tensor, multiple: int) -> Tensor:
    """(b, h, w) contrast as (b, 1, H, W) without NaN, padded below and right to a `multiple`."""
    height, width = planes.shape[-2:]
    padding = (0, -width % multiple, 0, -height % multiple)
    return functional.pad(planes.float().nan_to_num(), padding)[:, None]
