"""The two planes of a registration on one grid, and the ways of looking at them together."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from ...geometry.transforms import Affine, Transform, resample
from ...model import Array, Grid, Image, Role
from ...model.parts import nearest_parts, plane_image
from ..core.kinds import StackInVolume
from ..core.overlay import evened
from ..core.result import Result
from .planes import THICKNESS_UM, depth_of, section, warped_section

View: TypeAlias = Literal["overlay", "moving", "fixed"]

#: No screen shows more of a picture than this many pixels along a side.
MAX_SIDE_PX = 1200
#: In the fixed frame, this share of the field's size is shown around it.
_MARGIN = 0.06
_ROUND_UM = 100.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """`moving` and `fixed` are uint8 on `grid`, which lies in the plane of `frame`."""

    frame: Role
    grid: Grid
    moving: Array
    fixed: Array
    #: Moving µm to µm of the fixed plane.
    warp: Transform
    #: The pixels of the moving plane, and its depth if it is a section of a stack.
    field: Grid
    depth_um: float | None = None

    def in_moving(self, points: Array) -> Array:
        """(..., 2) µm points of the moving plane as points of the moving side."""
        return points if self.depth_um is None else np.insert(points, 0, self.depth_um, axis=-1)

    def on_plane(self, points: Array) -> Array:
        """Those of the moving side's (n, d) µm points that show in its plane, as (k, 2)."""
        if self.depth_um is None:
            return points
        return np.asarray(points[np.abs(points[:, 0] - self.depth_um) <= THICKNESS_UM, 1:])

    def to_plane(self, role: Role) -> Transform:
        """From µm of `grid` to µm of one side's own, unwarped plane."""
        if role == self.frame:
            return Affine.identity(2)
        return self.warp if self.frame == "moving" else self.warp.inverse

    def picture(self, view: View = "overlay") -> Array:
        """(y, x, 3) uint8. The overlay has moving in green and fixed in magenta."""
        if view == "overlay":
            return np.stack([self.fixed, self.moving, self.fixed], axis=-1)
        return np.repeat(getattr(self, view)[..., None], 3, axis=-1)


def compare(
    registration: Result, frame: Role = "moving", depth_um: float | None = None
) -> Comparison:
    """Bring the other plane into the frame of one. Raises `FitError` where there is no warp.

    Of a stack, the section at `depth_um` is compared, by default the middle one. Of several planes,
    the nearest to that is.
    """
    moving, fixed = planes(registration)
    warp, section_um = registration.planar, None
    if isinstance(registration.kind, StackInVolume):
        moving_slab = section(registration, "moving", depth_um)
        if parts := registration.moving.parts:
            plane = parts[int(nearest_parts(parts, depth_of(moving_slab)))]
            moving_slab = section(registration, "moving", plane.depth_um)
        fixed_slab, warp = warped_section(registration, moving_slab)
        # A slab would blend in the neighbouring planes.
        own = parts and not registration.moving.cells_only
        moving = plane_image(moving, plane) if own else moving_slab.project(moving)
        fixed = fixed_slab.project(fixed)
        section_um = depth_of(moving_slab)
    around = around_field(moving.grid, warp)
    green, magenta = evened_part(moving, moving.grid.bounds), evened_part(fixed, around)
    if frame == "moving":
        grid = screen_grid(moving.grid.bounds, min(moving.spacing))
        pictures = _shown(green, Affine.identity(2), grid), _shown(magenta, warp, grid)
    else:
        grid = screen_grid(around, min(fixed.spacing))
        pictures = _shown(green, warp.inverse, grid), _shown(magenta, Affine.identity(2), grid)
    return Comparison(frame, grid, *pictures, warp, moving.grid, section_um)


def planes(registration: Result) -> tuple[Image, Image]:
    """The moving and the fixed plane. Raises `InputError` for a side that has none."""
    return registration.moving.matched, registration.fixed.matched


def around_field(field: Grid, warp: Transform) -> Array:
    """(2, 2): the bounds of the warped field, with a margin."""
    reached = warp(lattice(field, 9).points().reshape(-1, 2))
    margin = _MARGIN * np.ptp(reached, axis=0)
    return np.array([reached.min(axis=0) - margin, reached.max(axis=0) + margin])


def evened_part(image: Image, bounds: Array) -> Image:
    """A plane from 0 to 1 with its brightness evened out; of a large one, the part in `bounds`."""
    return _evened(image, _part(image.grid, bounds))


def screen_grid(bounds: Array, spacing_um: float) -> Grid:
    """Square pixels over (2, 2) `bounds`: of `spacing_um`, or coarser if those are too many."""
    low, high = bounds
    return Grid.spanning(low, high, max(spacing_um, float((high - low).max()) / MAX_SIDE_PX))


def lattice(grid: Grid, count: int) -> Grid:
    """A coarser grid that covers the same area with `count` pixels along each side."""
    spacing = grid.size_um / count
    origin = grid.bounds[0] + (spacing - grid.spacing) / 2
    return Grid((count,) * grid.ndim, tuple(spacing.tolist()), tuple(origin.tolist()))


def _part(grid: Grid, bounds: Array) -> Grid:
    """Square pixels all over a plane, or if it is large, over `bounds` and a little more."""
    if max(grid.shape) <= 2 * MAX_SIDE_PX:
        return Grid.spanning(grid.bounds[0], grid.bounds[1], max(grid.spacing))
    # Rounded outwards, so that it is the same from one decision to the next.
    rounded = _ROUND_UM * np.array(
        [np.floor(bounds[0] / _ROUND_UM), np.ceil(bounds[1] / _ROUND_UM)]
    )
    return screen_grid(rounded, min(grid.spacing))


@lru_cache(maxsize=2)
def _evened(image: Image, grid: Grid) -> Image:
    data = resample(image, Affine.identity(2), grid)
    return Image(evened(data, grid.spacing[0]), grid.spacing, grid.origin)


def _shown(image: Image, transform: Transform, grid: Grid) -> Array:
    return np.asarray(np.rint(255 * resample(image, transform, grid, fill=0.0)), np.uint8)
