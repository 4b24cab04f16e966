"""The two planes of a registration on one grid, and the ways of looking at them together."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal, TypeAlias

import numpy as np
from scipy import ndimage

from ..model import Array, Grid, Image, InputError, Role
from ..registration import Registration
from ..transforms import Affine, Transform, resample
from .overlay import stretched

View: TypeAlias = Literal["overlay", "checkerboard", "swipe", "moving", "fixed"]

#: No screen shows more of a picture than this many pixels along a side.
MAX_SIDE_PX = 1200
#: In the fixed frame, this share of the field's size is shown around it.
_MARGIN = 0.06
#: The fewest and the most squares along the longer side of a checkerboard.
_SQUARES = (2, 16)
#: The illumination is estimated from this many samples along a side. It is taken to be at least
#: this share of the mean, so that the empty parts of a sparse image do not turn into noise.
_LIGHT_SAMPLES = 128
_MIN_LIGHT = 0.3
#: This share of the median is shown as black. The knee keeps the root from lifting noise above it.
_BACKGROUND = 0.7
_KNEE = 0.15


@dataclass(frozen=True, eq=False)
class Comparison:
    """`moving` and `fixed` are uint8 on `grid`, which lies in the plane of `frame`."""

    frame: Role
    grid: Grid
    moving: Array
    fixed: Array
    #: Moving µm to µm of the fixed plane.
    warp: Transform

    def to_plane(self, role: Role) -> Transform:
        """From µm of `grid` to µm of one side's own, unwarped plane."""
        return Affine.identity(2) if role == self.frame else _across(self.warp, self.frame)

    def picture(self, view: View = "overlay", position: float = 0.5) -> Array:
        """(y, x, 3) uint8. The overlay has moving in green and fixed in magenta.

        `position`, 0 to 1, is the size of a checkerboard's squares, or the place of the swipe.
        """
        if view == "overlay":
            return np.stack([self.fixed, self.moving, self.fixed], axis=-1)
        y, x = np.indices(self.grid.shape, sparse=True)
        if view == "checkerboard":
            squares = round(np.interp(position, (0, 1), _SQUARES[::-1]))
            side = np.ceil(max(self.grid.shape) / squares)
            shows_moving = (y // side + x // side) % 2 == 0
        elif view == "swipe":
            shows_moving = x < position * self.grid.shape[1]
        else:
            shows_moving = np.array(view == "moving")
        return np.repeat(np.where(shows_moving, self.moving, self.fixed)[..., None], 3, axis=-1)


def compare(registration: Registration, frame: Role = "moving") -> Comparison:
    """Bring the other plane into the frame of one. Raises `FitError` where there is no warp."""
    moving, fixed = planes(registration)
    warp = registration.planar
    bounds = moving.grid.bounds
    if frame == "fixed":
        reached = warp(lattice(moving.grid, 9).points().reshape(-1, 2))
        margin = _MARGIN * np.ptp(reached, axis=0)
        bounds = np.array([reached.min(axis=0) - margin, reached.max(axis=0) + margin])
    grid = screen_grid(bounds, min((moving if frame == "moving" else fixed).spacing))
    own, other = (moving, fixed) if frame == "moving" else (fixed, moving)
    pictures = _unwarped(own, grid), _evenly_lit(resample(other, _across(warp, frame), grid))
    green, magenta = pictures if frame == "moving" else pictures[::-1]
    return Comparison(frame, grid, green, magenta, warp)


def planes(registration: Registration) -> tuple[Image, Image]:
    """The moving and the fixed plane. Raises `InputError` for a side that has none."""
    moving, fixed = registration.moving.image, registration.fixed.image
    if moving is None or fixed is None:
        name = (registration.moving if moving is None else registration.fixed).name
        raise InputError(
            f"The result lacks its picture of {name}. Put back the matched-*.ome.tif files that "
            "were saved beside registration.json, or register again."
        )
    return moving, fixed


def screen_grid(bounds: Array, spacing_um: float) -> Grid:
    """Square pixels over (2, 2) `bounds`: of `spacing_um`, or coarser if those are too many."""
    low, high = bounds
    return Grid.spanning(low, high, max(spacing_um, float((high - low).max()) / MAX_SIDE_PX))


def lattice(grid: Grid, count: int) -> Grid:
    """A coarser grid that covers the same area with `count` pixels along each side."""
    spacing = grid.size_um / count
    origin = grid.bounds[0] + (spacing - grid.spacing) / 2
    return Grid((count,) * grid.ndim, tuple(spacing.tolist()), tuple(origin.tolist()))


def as_bytes(data: Array) -> Array:
    return np.asarray(np.rint(255 * stretched(data)), np.uint8)


@lru_cache(maxsize=1)
def _unwarped(image: Image, grid: Grid) -> Array:
    """It is the same from one decision to the next."""
    return _evenly_lit(resample(image, Affine.identity(2), grid))


def _evenly_lit(data: Array) -> Array:
    """As bytes, less the slow changes of brightness that would tint whole parts of an overlay."""
    step = -(-max(data.shape) // _LIGHT_SAMPLES)
    coarse = data[::step, ::step]
    seen = np.isfinite(coarse)
    if not seen.any():
        return as_bytes(data)
    dark = np.percentile(coarse[seen], 1)
    coarse = np.where(seen, coarse - dark, 0).clip(0)
    blur = partial(ndimage.gaussian_filter, sigma=_LIGHT_SAMPLES / 12)
    local = blur(coarse) / np.maximum(blur(seen.astype(np.float32)), 1e-3)
    light = local + _MIN_LIGHT * coarse[seen].mean() + np.finfo(np.float32).tiny
    light = light.repeat(step, axis=0).repeat(step, axis=1)[: len(data), : data.shape[1]]
    even = (data - dark) / light
    floor = _BACKGROUND * np.median(even[::step, ::step][seen])
    # A cell is seldom as bright in one image as in the other; the root brings the two closer.
    return as_bytes(np.sqrt(np.maximum(even - floor, 0) + _KNEE))


def _across(warp: Transform, frame: Role) -> Transform:
    return warp if frame == "moving" else warp.inverse
