"""Where the two planes lie on the canvas, side by side, and the comparison below them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, resample
from ...model import Array, Grid, Image

#: The gap between panels, and the rim of the fixed plane shown around the field, as shares of it.
_GAP = 0.04
_RIM = 0.04
#: A turned plane is resampled to at most this many pixels along a side.
_MAX_TURNED_PX = 3000
#: Contrast limits are taken from about this many pixels along each side.
_CONTRAST_SAMPLES = 256


@dataclass(frozen=True, eq=False)
class Panel:
    """A rectangle of the canvas that shows a plane."""

    #: The shown pixels, in world coordinates.
    grid: Grid
    #: From the world to the plane's own µm.
    to_plane: Affine

    @classmethod
    def shifted(cls, grid: Grid, corner: ArrayLike, turn: Affine | None = None) -> "Panel":
        """`grid` moved so that it starts at `corner`; `turn` takes it to the plane's µm."""
        turn = turn or Affine.identity(2)
        origin = np.asarray(corner, float)
        to_plane = Affine(turn.linear, turn(np.subtract(grid.origin, origin)))
        return cls(replace(grid, origin=tuple(origin.tolist())), to_plane)

    def to_world(self, points: ArrayLike) -> Array:
        return self.to_plane.inverse(points)

    def pixels(self, image: Image) -> Array:
        """`image` as this panel shows it."""
        as_it_is = (image.grid.shape, image.spacing) == (self.grid.shape, self.grid.spacing)
        if as_it_is and np.array_equal(self.to_plane.linear, np.eye(2)):
            return np.asarray(image.data)
        return resample(image, self.to_plane, self.grid)


def side_by_side(moving: Grid, fixed: Grid, turn: Affine | None = None) -> tuple[Panel, Panel]:
    """The moving plane, and to its right the fixed one: whole, or by `turn` laid like the first."""
    left = Panel.shifted(moving, (0, 0))
    if turn is not None:
        rim = _RIM * moving.size_um.max()
        scale = np.sqrt(abs(np.linalg.det(turn.linear)))
        spacing = max(min(fixed.spacing) / scale, moving.size_um.max() / _MAX_TURNED_PX)
        fixed = Grid.spanning(moving.bounds[0] - rim, moving.bounds[1] + rim, spacing)
    gap = _GAP * max(moving.size_um[1], fixed.size_um[1])
    corner = (moving.size_um[0] - fixed.size_um[0]) / 2, moving.size_um[1] + gap
    return left, Panel.shifted(fixed, corner, turn)


def below(panels: tuple[Panel, Panel], grid: Grid) -> Panel:
    """A panel for `grid`, centred under the other two."""
    (_, left), (bottom, right) = bounds_of(*panels)
    gap = _GAP * (right - left) / 2
    return Panel.shifted(grid, (bottom + gap, (left + right - grid.size_um[1]) / 2))


def bounds_of(*panels: Panel) -> Array:
    corners = np.concatenate([panel.grid.bounds for panel in panels])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def placed(grid: Grid) -> dict[str, Any]:
    """The properties that put an image layer on `grid`."""
    return {"scale": grid.spacing, "translate": grid.origin}


def contrast(data: Array) -> dict[str, Any]:
    """The properties that show an image layer's values well, whatever their range."""
    steps = tuple(slice(None, None, max(1, size // _CONTRAST_SAMPLES)) for size in data.shape)
    values = data[steps][np.isfinite(data[steps])]
    least, low, high, most = np.percentile(values, [0, 1, 99.8, 100]) if values.size else [0] * 4
    high = high if high > low else max(most, low + 1)
    return {
        "contrast_limits_range": (float(least), float(max(most, high))),
        "contrast_limits": (float(low), float(high)),
    }
