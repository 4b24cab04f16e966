"""What a deformation is judged by, in 2D and 3D. Fields are as in `flow`; lower is better."""

import itertools
import math

import torch
from torch import Tensor

from .flow import along_axes, gaussian_weights

#: Added to each local variance, so that flat areas correlate with nothing. Images have unit spread.
_FLAT = 0.02
#: A pixel has hit its label unless the other labels around it have more than this share. Borders
#: are known only to a pixel, and their steps would otherwise spoil a fit that is finer than that.
_FREE_SHARE = 0.75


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


class LabelOverlap:
    """One minus the mean soft Dice of `own` labels with the `other` ones that they land on.

    Labels run from 1 to `count`, and 0 is none. The cost does not grow with their number.
    """

    def __init__(self, own: Tensor, weight: Tensor, other: Tensor, count: int) -> None:
        self._own, self._weight, self._other = own.flatten(), weight.flatten(), other
        self._sizes = weight.new_zeros(count + 1).index_add(0, self._own, self._weight)

    def __call__(self, at: Tensor) -> Tensor:
        """`at` is (d, *own.shape): where each of the own labels lies among the other ones."""
        last = at.new_tensor(self._other.shape)[:, None] - 1
        at = at.reshape(len(at), -1).clamp(min=0).minimum(last)
        low = at.detach().floor().minimum(last - 1)
        shares, rows = (low + 1 - at, at - low), low.long()
        corners = []
        for corner in itertools.product((0, 1), repeat=len(at)):
            share = math.prod(shares[side][axis] for axis, side in enumerate(corner))
            label = self._other[tuple(rows[axis] + side for axis, side in enumerate(corner))].long()
            corners.append((label, share * (label != self._own)))
        foreign = torch.stack([share for _, share in corners]).sum(0)
        miss = ((foreign - _FREE_SHARE) / (1 - _FREE_SHARE)).clamp(min=0).square()
        zeros = torch.zeros_like(self._sizes)
        shared = landed = zeros.index_add(0, self._own, self._weight * (1 - miss))
        lost = self._weight * miss / foreign.clamp(min=_FREE_SHARE)
        for label, share in corners:
            landed = landed.index_add(0, label, share * lost)
        dice = 2 * shared[1:] / (self._sizes + landed)[1:].clamp(min=1e-6)
        return 1 - dice.sum() / (self._sizes[1:] > 0).sum().clamp(min=1)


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
