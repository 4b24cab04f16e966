"""What a deformation is judged by, in 2D and 3D. Fields are as in `flow`; lower is better."""

import torch
from torch import Tensor

from .flow import along_axes, gaussian_weights

#: Added to each local variance, so that flat areas correlate with nothing. Images have unit spread.
_FLAT = 0.02


class LocalCorrelation:
    """One minus the mean correlation with `image` in Gaussian windows of `sigma` pixels.

    Only pixels with a `weight` count. Windows overlap, so one every 1.5 sigma says as much as all.
    With `periodic`, the last axis closes on itself.
    """

    def __init__(self, image: Tensor, weight: Tensor, sigma: float, periodic: bool = False) -> None:
        self._windows = [
            gaussian_weights(
                torch.linspace(0, size - 1, int(size / (1.5 * sigma)) + 2, device=image.device),
                size,
                sigma,
                periodic and axis == image.ndim - 1,
            )
            for axis, size in enumerate(image.shape)
        ]
        self._image, self._weight = image, weight
        self._filled = along_axes(weight[None], self._windows)[0]
        self._mean, square = self._local(image, image**2)
        self._variance = (square - self._mean**2).clamp(min=0) + _FLAT

    def __call__(self, other: Tensor) -> Tensor:
        mean, square, product = self._local(other, other**2, other * self._image)
        variance = (square - mean**2).clamp(min=0) + _FLAT
        correlation = (product - mean * self._mean) * (variance * self._variance).rsqrt()
        # Squaring lets the windows that agree lead, and those that hold only noise say little.
        agreement = correlation * correlation.abs()
        return 1 - (agreement * self._filled).sum() / self._filled.sum().clamp(min=1e-6)

    def _local(self, *images: Tensor) -> list[Tensor]:
        filled = self._filled.clamp(min=1e-3)
        return [along_axes((i * self._weight)[None], self._windows)[0] / filled for i in images]


def label_miss(moving: Tensor, fixed: Tensor, weight: Tensor) -> Tensor:
    """One minus the mean soft Dice of (labels, ...) shares.

    With squares in its denominator, Dice is best where blurred labels are equal.
    """
    apart = ((moving - fixed).square() * weight).flatten(1).sum(1)
    sizes = ((moving.square() + fixed.square()) * weight).flatten(1).sum(1)
    # The 1 keeps a label that is all but out of view from counting like a whole one.
    return (apart / (sizes + 1)).mean()


def bending(field: Tensor) -> Tensor:
    """The mean of the squared second differences, which no affine map adds to."""
    axes = range(1, field.ndim)
    slopes = [field.diff(dim=axis) for axis in axes]
    return torch.stack(
        [slope.diff(dim=axis).square().sum(0).mean() for slope in slopes for axis in axes]
    ).sum()


def landmark_miss(placed: Tensor, target: Tensor, weights: Tensor, tolerance: float) -> Tensor:
    """The weighted mean miss of (d, n) points: squared up to `tolerance`, and linear beyond."""
    squared = (placed - target).square().sum(0) / tolerance**2
    return (weights * 2 * ((1 + squared).sqrt() - 1)).sum() / weights.sum()
