"""The images of placed sections as one volume, which is resampled only where it is read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..geometry.transforms import Resampler
from ..io.arrays.lazy import Box, LazyArray, box_shape, indices
from ..model import Array, Grid, Image, Part
from ..model.parts import nearest_parts

#: A flat section is repeated in layers at most this far apart, so that it keeps its own faces.
_LAYER_UM = 5.0


def frame_grid(parts: Sequence[Part], bounds: Array, pixel_um: float) -> Grid:
    """Return voxels that span the whole depth of the placed `parts`, and (2, 2) µm across."""
    placed = [part for part in parts if part.found]
    top = min(part.depth_um - _reach_um(part) for part in placed)
    bottom = max(part.depth_um + _reach_um(part) for part in placed)
    step_um = min(
        part.thickness_um / math.ceil(part.thickness_um / _LAYER_UM)
        if part.flat
        else abs(part.depth_scale) * part.grid.spacing[0]
        for part in placed
    )
    across = Grid.spanning(bounds[0], bounds[1], pixel_um)
    shape = (max(round((bottom - top) / step_um), 2), *across.shape)
    step_um = (bottom - top) / shape[0]
    return Grid(shape, (step_um, *across.spacing), (top + step_um / 2, *across.origin))


def covered_bounds(parts: Sequence[Part], images: Mapping[int, Image]) -> Array:
    """Return the (2, 2) corners, in the frame's (y, x) µm, of the box around the placed images."""
    placed = (part for part in parts if part.found)
    points = np.vstack([part.to_frame(images[part.number].grid.lattice()) for part in placed])
    return np.array([points.min(axis=0)[1:], points.max(axis=0)[1:]])


def section_volume(
    name: str, parts: Sequence[Part], images: Mapping[int, Image], grid: Grid, labels: bool = False
) -> Image:
    """Lay the sections' `images`, which are given by number, on the voxels of the frame.

    The volume is float32, with NaN where no placed section has data. With `labels`, it keeps exact
    values and has 0 there.
    """
    dtype = np.result_type(*{one.data.dtype for one in images.values()}) if labels else np.float32
    placed = tuple(part for part in parts if part.found)
    data = LazyArray(_Layers(placed, images, grid, dtype, labels), grid.shape, dtype)
    return Image(data, grid.spacing, grid.origin, name)


def _reach_um(part: Part) -> float:
    """Return how far a section's image extends from its middle, along the frame's z."""
    stack_um = 0.0 if part.flat else abs(part.depth_scale) * part.grid.size_um[0]
    return float(max(part.thickness_um, stack_um)) / 2


@dataclass(frozen=True, eq=False)
class _Layers:
    parts: tuple[Part, ...]
    images: Mapping[int, Image]
    grid: Grid
    dtype: Any
    labels: bool
    _resamplers: dict[int, Resampler] = field(default_factory=dict)

    def __call__(self, box: Box) -> Array:
        layers = np.full(box_shape(box), 0 if self.labels else np.nan, self.dtype)
        depths = self.grid.origin[0] + self.grid.spacing[0] * np.array(indices(box[0]))
        nearest = nearest_parts(self.parts, depths)
        for row in np.unique(nearest):
            part = self.parts[row]
            image = self.images[part.number]
            own = (nearest == row) & (abs(depths - part.depth_um) <= _reach_um(part) + 1e-6)
            if part.flat and own.any():
                layers[own] = self._plane(part, image.data, box[1:])
            elif own.any():
                own_um = part.grid.bounds[:, 0].mean() + (depths - part.depth_um) / part.depth_scale
                planes = np.rint((own_um - image.origin[0]) / image.spacing[0]).astype(int)
                for z in np.unique(planes[own & (planes >= 0) & (planes < image.grid.shape[0])]):
                    layers[own & (planes == z)] = self._plane(part, image.data[int(z)], box[1:])
        return layers

    def _plane(self, part: Part, data: Any, box: Box) -> Array:
        if part.number not in self._resamplers:
            source, frame = (
                Grid(grid.shape[-2:], grid.spacing[-2:], grid.origin[-2:])
                for grid in (self.images[part.number].grid, self.grid)
            )
            pull = np.asarray if part.pose is None else part.pose.inverse
            self._resamplers[part.number] = Resampler(source, pull, frame)
        order, fill = (0, 0) if self.labels else (1, np.nan)
        return self._resamplers[part.number].part(data, box, order, fill)
