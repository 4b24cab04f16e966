"""Trying a GPU out. Torch lists a card as available even if it has no kernels for it."""

from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from .precision import full_precision

#: Far above the rounding of float32, and far below what a broken kernel gives.
_TOLERANCE = 1e-2


@cache
def fault_of(device: torch.device) -> str | None:
    """Why `device` cannot do our work, or None if it gives the same answers as the CPU."""
    try:
        found = [value.cpu() for value in _exercise(device)]
    except Exception as error:
        return summary(error)
    wanted = _exercise(torch.device("cpu"))
    pairs = zip(found, wanted, strict=True)
    same = all(torch.allclose(*pair, rtol=_TOLERANCE, atol=_TOLERANCE) for pair in pairs)
    return None if same else "its answers differ from the CPU's"


def summary(error: Exception) -> str:
    """The first sentence of an error; torch follows it with many lines of advice on debugging."""
    sentence = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return sentence or type(error).__name__


def _exercise(device: torch.device) -> list[Tensor]:
    """One operation from each library that torch calls for us, forwards and backwards."""
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device):
        volume = torch.arange(512.0, device=device).sin().view(1, 1, 8, 8, 8).requires_grad_()
        plane = volume[:, :, 0]
        results = [
            plane @ plane,
            functional.conv2d(plane, plane[..., :3, :3]),
            functional.conv3d(volume, volume[..., :3, :3, :3]),
            functional.scaled_dot_product_attention(plane, plane, plane),
            torch.fft.irfft2(torch.fft.rfft2(plane)),
            functional.grid_sample(plane, 2 * plane[..., :2], "bilinear", "border", True),
            functional.grid_sample(volume, 2 * volume[..., :3], "bilinear", "border", True),
        ]
        slopes = torch.autograd.grad([result.mean() for result in results], volume)
    return [value.detach() for value in (*results, *slopes)]
