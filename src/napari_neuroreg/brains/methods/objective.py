"""What a pair of fields is judged by, whether they are fitted to one pair or come from a network.

The volume's velocity lies on every `node_stride`-th voxel of the working grid, in voxels, and the
sphere's on a grid of its own, in radians. Both lead from the moving brain to the fixed one.

The loss has four terms, with the weights of the NeurAlign paper. The scale of each term was chosen
on warps of the template that the benchmark also uses.

- Likeness, with weight 1: the local correlation of intensity, and of curvature and depth on the
  sphere.
- Smoothness, with weight 1: the bending of the volume's velocity, and a quarter of the sphere's
  squared gradient.
- Consistency, with weight 0.05: the distance between where the two fields take each vertex, in half
  voxels. It is squared up to 1, and linear beyond.
- Labels, if given, with weight 10: their soft Dice score after a blur of one pixel, on the sphere,
  and a tenth of that in the volume. With more than 16 labels some share a map, and the border
  between two of those does not count.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...methods.deform.flow import (
    along_axes,
    gaussian_weights,
    integrate,
    linear_weights,
    positions,
    read,
)
from ...methods.deform.losses import LocalCorrelation, bending, label_miss, landmark_miss
from . import sphere
from .subjects import Sheet, Subject

#: The windows of the local correlation, as Gaussians in the pixels that are compared.
_VOLUME_WINDOW_PX, _SPHERE_WINDOW_PX = 2.0, 5.0
#: Lengths in the losses are in halves of a voxel, which at the usual 2 mm are the paper's mm.
_UNIT_PX = 0.5
#: Bending counts as a gradient does over this many voxels.
_BENDING_PX = 1.0
#: Two inflations of one cortex differ far more than tissue does, so the sphere's field is softer.
_SPHERE_STIFFNESS = 0.25
#: A vertex that misses by more units than this pulls no harder.
_TOLERANCE = 1.0
#: Labels are blurred by so many of the pixels that are compared: their steps are no anatomy.
_LABEL_BLUR_PX = 1.0
#: A ribbon is a few voxels in a hundred; at full weight its ragged edges would outweigh the image.
_VOLUME_LABEL_SCALE = 0.1
_SQUARINGS = 4


@dataclass(frozen=True)
class Weights:
    """Against the similarities. The defaults are those of the NeurAlign paper."""

    smoothness: float = 1.0  #: lambda
    consistency: float = 0.05  #: gamma
    labels: float = 10.0  #: kappa


def resized(field: Tensor, shape: tuple[int, ...] | torch.Size) -> Tensor:
    """The field on another grid with the same corners."""
    matrices = [
        linear_weights(torch.linspace(0, old - 1, new, device=field.device), old)
        for old, new in zip(field.shape[1:], shape, strict=True)
    ]
    return along_axes(field, matrices)


def blurs(image: Tensor, sigma: float) -> list[Tensor]:
    """The matrices with which `along_axes` blurs fields on the grid of this image."""
    return [gaussian_weights(torch.arange(n, device=image.device), n, sigma) for n in image.shape]


def strided_shape(shape: torch.Size, stride: int) -> tuple[int, ...]:
    return tuple((size - 1) // stride + 1 for size in shape)


def displacement(velocity: Tensor, shape: torch.Size) -> Tensor:
    """The flow at the nodes of `velocity`, in voxels of a working grid of this shape."""
    stride = _node_stride(velocity, shape)
    return integrate(velocity / stride, _SQUARINGS) * stride


def carried(points: Tensor, moved: Tensor, shape: torch.Size) -> Tensor:
    """Where (3, ...) points go by a `displacement`."""
    return points + read(moved, points / _node_stride(moved, shape))


def partners(moving: Sheet, fixed: Sheet, turned: Tensor) -> Tensor:
    """(3, n): the fixed surface where the sphere's displacement takes each moving vertex."""
    return sphere.read(fixed.positions, sphere.moved(turned, moving.directions))


class VolumeLoss:
    """Similarity of intensity and labels on every `stride`-th voxel, and smoothness."""

    def __init__(
        self, moving: Subject, fixed: Subject, stride: int, weights: Weights, start: Tensor | None
    ) -> None:
        """The overlap stays as under the displacement `start`, or the fit could shrink it."""
        self._weights, self._shape = weights, moving.image.shape
        coarse = (slice(None, None, stride),) * 3
        source, self._target = (_blurred(s.image, 0.5 * stride) for s in (moving, fixed))
        self._at = positions(self._shape, source.device)[:, *coarse]
        at = self._at if start is None else self._landed(start)
        weight = moving.known[coarse] * (read(fixed.known[None], at)[0] > 0.99)
        self._correlation = LocalCorrelation(source[coarse], weight, _VOLUME_WINDOW_PX)
        self._labels = None
        if moving.labels is not None and fixed.labels is not None:
            blur = blurs(source, _LABEL_BLUR_PX * stride)
            labels = along_axes(moving.labels, blur)[:, *coarse]
            # Far from any label, a voxel can neither gain nor lose.
            near = _blurred(labels.sum(0), 1.0) > 0.01
            self._labels = near, labels[:, near], along_axes(fixed.labels, blur), weight[near]

    def __call__(self, velocity: Tensor, moved: Tensor) -> Tensor:
        at = self._landed(moved)
        loss = self._correlation(read(self._target[None], at)[0])
        if self._labels is not None:
            near, source, target, weight = self._labels
            miss = label_miss(source, read(target, at[:, near]), weight)
            loss = loss + self._weights.labels * _VOLUME_LABEL_SCALE * miss
        rough = bending(velocity) * _BENDING_PX**2 / _node_stride(velocity, self._shape) ** 4
        return loss + self._weights.smoothness * rough

    def _landed(self, moved: Tensor) -> Tensor:
        return self._at + resized(moved, self._at.shape[1:])


class SphereLoss:
    """Similarity of curvature, depth and labels on every `stride`-th row, and smoothness."""

    def __init__(self, moving: Sheet, fixed: Sheet, stride: int, weights: Weights) -> None:
        rows, device = moving.features.shape[1] // stride, moving.features.device
        self._weights, self._at = weights, sphere.nodes(rows, device)
        blur = sphere.Blur(moving.features.shape[1], 0.6 * math.pi / rows, device)
        source, self._target = sphere.read(blur(moving.features), self._at), blur(fixed.features)
        area = sphere.areas(rows, device)
        self._correlations = [
            LocalCorrelation(one, area, _SPHERE_WINDOW_PX, True) for one in source
        ]
        self._labels = None
        if moving.labels is not None and fixed.labels is not None:
            blur = sphere.Blur(moving.features.shape[1], _LABEL_BLUR_PX * math.pi / rows, device)
            labels = sphere.read(blur(moving.labels), self._at)
            self._labels = labels, sphere.padded(blur(fixed.labels)), area

    def __call__(self, velocity: Tensor, turned: Tensor) -> Tensor:
        at = sphere.pixels(self._at + sphere.read(turned, self._at), self._target.shape[1])
        seen = read(sphere.padded(self._target), at)
        loss = torch.stack([c(one) for c, one in zip(self._correlations, seen, strict=True)]).mean()
        if self._labels is not None:
            source, target, area = self._labels
            loss = loss + self._weights.labels * label_miss(source, read(target, at), area)
        return loss + self._weights.smoothness * _SPHERE_STIFFNESS * sphere.roughness(velocity)


def consistency(source: Tensor, target: Tensor, counted: Tensor, weights: Weights) -> Tensor:
    """The miss between where the volume's field and the sphere's take the `counted` vertices."""
    miss = landmark_miss(source, target, counted, _TOLERANCE * _UNIT_PX)
    return weights.consistency * _TOLERANCE**2 * miss


def _node_stride(field: Tensor, shape: torch.Size) -> float:
    return (shape[0] - 1) / (field.shape[1] - 1)


def _blurred(image: Tensor, sigma: float) -> Tensor:
    return along_axes(image[None], blurs(image, sigma))[0]
