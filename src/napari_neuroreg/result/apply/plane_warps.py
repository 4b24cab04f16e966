"""Warping from and onto several recorded planes, which a file holds as a stack of one layer each.

The layers are in the order of the planes' numbers. A volume is shown at each plane as its mean over
10 µm around it, or over `--slab-thickness-um`. In a volume, a plane fills the 20 µm around its
depth, and the space between planes that are farther apart is 0.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.transforms import Transform
from ...inputs.planes import nearest_planes
from ...io.arrays.lazy import LazyArray, stacked
from ...model import Array, Grid, Image, Progress, Recording, Side
from ...model.parts import plane_image
from .resampling import PlaneWarp, StackWarp, Warp

#: A two-photon microscope sees about this much depth at once.
_SEEN_UM = 10.0
_STEP_UM = 2.5


def stored_grid(side: Side) -> Grid:
    """Return the pixels of an image of the side. Several planes have a layer each."""
    grid, count = side.grid, len(side.parts)
    if side.part_name != "plane":
        return grid
    step_um = grid.spacing[0] * (grid.shape[0] - 1) / (count - 1)
    return Grid((count, *grid.shape[1:]), (step_um, *grid.spacing[1:]), grid.origin)


def stored_image(side: Side, image: Image) -> Image:
    """Return a volume of the side with its layers as `stored_grid` has them."""
    if side.part_name != "plane":
        return image
    data, grid = np.stack([plane_image(image, p).data for p in side.parts]), stored_grid(side)
    spacing, origin = (grid.spacing[0], *image.spacing[1:]), (grid.origin[0], *image.origin[1:])
    return Image(data, spacing, origin, image.name)


def stored_recording(side: Side, recording: Recording) -> Recording:
    """Return a file of the side with a layer for each plane, if it has them in any order."""
    if side.part_name != "plane":
        return recording
    data, numbers = LazyArray.over(recording.data), [plane.number for plane in side.parts]
    if data.shape[2] == 1 and data.shape[0] == len(numbers):
        data = data.transpose([2, 1, 0, 3, 4])
    layers = list(recording.stored_planes or range(data.shape[2]))
    if len(layers) > max(len(numbers), numbers[-1]):
        # The file also has planes that were left out, such as the flyback.
        layers = [layers[number] for number in numbers]
    data = stacked([data[:, :, z] for z in layers]).transpose([1, 2, 0, 3, 4])
    return replace(recording, data=data, pyramid=(), stored_planes=(), depths_um=())


def volume_warp(
    transform: Transform,
    source: Grid,
    side: Side,
    target: Side,
    labels: bool,
    crop: bool,
    thickness_um: float | None = None,
) -> Warp:
    """Return the warp from the pixels `source` of one side with depth onto those of another."""

    def onward(grid: Grid) -> Warp:
        if target.part_name != "plane":
            return StackWarp(transform, grid, target.grid, labels, crop)
        return _OntoPlanes(grid, transform.inverse, target, labels, thickness_um or _SEEN_UM)

    return _FromPlanes(source, side, onward) if side.part_name == "plane" else onward(source)


class _OntoPlanes:
    """Takes volumes on the `source` grid onto the planes of `side`, from which `pull` leads."""

    def __init__(
        self, source: Grid, pull: Transform, side: Side, labels: bool, thickness_um: float
    ) -> None:
        self.grid, self.offset = stored_grid(side), tuple([0] * 3)
        flat = Grid(self.grid.shape[1:], self.grid.spacing[1:], self.grid.origin[1:])
        around = flat.stacked(0 if labels else thickness_um / 2, _STEP_UM)
        origins = ((around.origin[0] + plane.depth_um, *flat.origin) for plane in side.parts)
        self._warps = [
            PlaneWarp(source, pull, flat, labels, replace(around, origin=at)) for at in origins
        ]

    def __call__(self, data: Any, progress: Progress) -> Array:
        return np.stack([warp(data, progress) for warp in progress.each(self._warps)])


class _FromPlanes:
    """Takes the planes of `side`, on the pixels `source`, wherever a volume of them would go.

    `onward` gives the warp for that volume's grid.
    """

    def __init__(self, source: Grid, side: Side, onward: Callable[[Grid], Warp]) -> None:
        depths = np.array([plane.depth_um for plane in side.parts])
        reach_um = side.parts[0].thickness_um / 2
        layers = np.arange(depths.min() - reach_um, depths.max() + reach_um + 1e-6, _STEP_UM)
        grid = Grid(
            (len(layers), *source.shape[1:]),
            (_STEP_UM, *source.spacing[1:]),
            (float(layers[0]), *source.origin[1:]),
        )
        rows = np.array(nearest_planes(side.parts, grid))
        self._rows = np.where(np.abs(depths[rows] - layers) <= reach_um + 1e-6, rows, -1)
        self._warp = onward(grid)
        self.grid, self.offset = self._warp.grid, self._warp.offset

    def __call__(self, data: Any, progress: Progress) -> Any:
        planes = [*np.asarray(data), np.zeros(data.shape[1:], data.dtype)]
        return self._warp(stacked([planes[row] for row in self._rows]), progress)
