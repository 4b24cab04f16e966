"""Optimising the two fields for one pair of brains, coarse to fine.

1. The volume is warped as a stack is. At most a million voxels are compared, which makes them 1.7
   mm wide in a human brain.
2. The nearest vertices give the turn between the spheres. A velocity field is then fitted on a grid
   of latitude and longitude, weighted by area and closed at the seam and the poles.
3. Both warps are fitted together, so that they take each vertex to the same place.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...methods.deform.diffeomorphic import minimise
from ...methods.deform.flow import along_axes
from ...model import Progress
from . import sphere
from .objective import (
    SphereLoss,
    VolumeLoss,
    Weights,
    blurs,
    carried,
    consistency,
    displacement,
    partners,
    resized,
    strided_shape,
)
from .subjects import Subject


@dataclass(frozen=True)
class Level:
    #: Every so many voxels are compared, and every so many have a node.
    stride: int
    node_stride: int
    #: A step is blurred over so many nodes, which spreads each pull to its neighbours.
    blur_nodes: float
    steps: int


#: The volume alone first comes near. It then goes on with the sphere, if there is one.
COARSE = (Level(4, 8, 1.0, 20), Level(2, 4, 1.2, 30))
FINE = (Level(2, 2, 1.5, 25), Level(1, 2, 1.2, 25))
#: The sphere alone, before it joins: its stride, the blur of a step in radians, and steps.
_SPHERE_LEVELS = ((4, 0.4, 20), (2, 0.15, 30))
_NODE_ROWS = 48
#: Beside the volume: the blur of the sphere's steps, and their length against the volume's.
_JOINT_BLUR, _JOINT_PACE = 0.08, 0.25
#: One in so many patches of the sphere is left out of the first joint level. A patch is a cube
#: of this side, which on a human cortex is about 15 mm wide.
_HELD_OUT_EVERY, _PATCH = 8, 0.2


def fit_volume(
    moving: Subject, fixed: Subject, levels: tuple[Level, ...], weights: Weights, progress: Progress
) -> Tensor:
    """The volume's velocity, by the volumes alone."""
    velocity = moving.image.new_zeros(3, 2, 2, 2)
    for level in progress.each(levels):
        step = _VolumeStep(moving, fixed, velocity, level, weights, progress)
        velocity = step.velocity(*minimise(step.alone, [step.start], level.steps))
    return velocity


def fit_sphere(
    moving: Subject, fixed: Subject, velocity: Tensor, weights: Weights, progress: Progress
) -> Tensor:
    """The sphere's velocity, while the volume's stays as it is."""
    shape = moving.image.shape
    landed = carried(moving.cortex.vertices, displacement(velocity, shape), shape)
    spin = velocity.new_zeros(3, _NODE_ROWS, 2 * _NODE_ROWS)
    for stride, blur, steps in progress.each(_SPHERE_LEVELS):
        step = _SphereStep(moving, fixed, spin, stride, blur, weights)
        spin = step.velocity(*minimise(partial(step.alone, landed), [spin], steps))
    return spin


def fit_both(
    moving: Subject,
    fixed: Subject,
    velocity: Tensor,
    spin: Tensor,
    weights: Weights,
    progress: Progress,
) -> tuple[Tensor, Tensor, float]:
    """Both velocities, and their median disagreement in voxels at vertices that were held out."""
    patches = (moving.cortex.directions / _PATCH).floor().long()
    hidden = (patches[0] + 3 * patches[1] + 5 * patches[2]) % _HELD_OUT_EVERY == 0
    shape, misses = moving.image.shape, list[float]()
    for level in progress.each(FINE):
        volume = _VolumeStep(moving, fixed, velocity, level, weights, progress)
        ball = _SphereStep(moving, fixed, spin, level.stride, _JOINT_BLUR, weights, _JOINT_PACE)
        counted = torch.ones_like(hidden) if misses else ~hidden
        loss = partial(_together, volume, ball, counted.float())
        change, turn = minimise(loss, [volume.start, spin], level.steps)
        velocity, spin = volume.velocity(change), ball.velocity(turn)
        landed = carried(moving.cortex.vertices, displacement(velocity, shape), shape)
        miss = landed - partners(moving.cortex, fixed.cortex, sphere.integrate(spin))
        misses.append(float(miss.norm(dim=0)[hidden].median()))
    return velocity, spin, misses[0]


class _VolumeStep:
    """The volume's velocity and its loss, after a change that is made smooth.

    Losses are sums over nodes, not means, which keeps the first step of a useful length.
    """

    def __init__(
        self,
        moving: Subject,
        fixed: Subject,
        velocity: Tensor,
        level: Level,
        weights: Weights,
        progress: Progress,
    ) -> None:
        self.moving, self._progress = moving, progress
        self.start = resized(velocity, strided_shape(moving.image.shape, level.node_stride))
        self._blurs = blurs(self.start[0], level.blur_nodes)
        moved = displacement(self.start, moving.image.shape)
        self._loss = VolumeLoss(moving, fixed, level.stride, weights, moved)

    def velocity(self, change: Tensor) -> Tensor:
        return self.start + along_axes(change, self._blurs)

    def judged(self, change: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss, and the displacement."""
        self._progress.check()
        velocity = self.velocity(change)
        moved = displacement(velocity, self.moving.image.shape)
        return self._loss(velocity, moved), moved

    def alone(self, change: Tensor) -> Tensor:
        return self.judged(change)[0] * change[0].numel()


class _SphereStep:
    """Likewise for the sphere. Its loss includes the consistency with the volume."""

    def __init__(
        self,
        moving: Subject,
        fixed: Subject,
        start: Tensor,
        stride: int,
        blur: float,
        weights: Weights,
        pace: float = 1.0,
    ) -> None:
        rows, device = start.shape[1], start.device
        self._sheets, self._weights = (moving.cortex, fixed.cortex), weights
        self._start, self._at = start, sphere.nodes(rows, device)
        self._blur = sphere.Blur(rows, blur, device)
        # Nodes near a pole stand for less area, and would otherwise lag behind.
        self._scale = pace * math.pi / rows * sphere.areas(rows, device).rsqrt()
        self._loss = SphereLoss(*self._sheets, stride, weights)

    def velocity(self, change: Tensor) -> Tensor:
        return self._start + sphere.tangent(self._blur(change * self._scale), self._at)

    def judged(self, change: Tensor, landed: Tensor, counted: Tensor) -> Tensor:
        """The mean loss, given where the volume's field has `landed` the vertices."""
        velocity = self.velocity(change)
        turned = sphere.integrate(velocity)
        tie = consistency(landed, partners(*self._sheets, turned), counted, self._weights)
        return self._loss(velocity, turned) + tie

    def alone(self, landed: Tensor, change: Tensor) -> Tensor:
        return self.judged(change, landed, torch.ones_like(landed[0])) * change[0].numel()


def _together(
    volume: _VolumeStep, ball: _SphereStep, counted: Tensor, change: Tensor, turn: Tensor
) -> Tensor:
    loss, moved = volume.judged(change)
    landed = carried(volume.moving.cortex.vertices, moved, volume.moving.image.shape)
    return (loss + ball.judged(turn, landed, counted)) * change[0].numel()
