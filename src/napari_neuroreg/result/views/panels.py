"""Where the two planes lie on a canvas: side by side, or one on the other through the warp."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, Transform, resample
from ...geometry.transforms.base import NumericalInverse
from ...model import Array, Grid, Image, Role
from .comparison import around_field, screen_grid
from .planes import Planes

#: The gap between panels, and the rim of the fixed plane shown around the field, as shares of it.
_GAP = 0.04
_RIM = 0.04
#: A warp is tabulated at this many nodes along each side: 15 µm apart in a usual field, between
#: which tissue is straight to a tenth of a micrometre.
_NODES = 36


@dataclass(frozen=True, eq=False)
class Panel:
    """A rectangle of the canvas that shows a plane."""

    #: The shown pixels, in world coordinates.
    grid: Grid
    #: From the world to the plane's own µm.
    to_plane: Transform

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
        as_it_is = (
            (image.grid.shape, image.spacing) == (self.grid.shape, self.grid.spacing)
            and isinstance(self.to_plane, Affine)
            and np.allclose(self.to_plane(self.grid.lattice(2)), image.grid.lattice(2))
        )
        return np.asarray(image.data) if as_it_is else resample(image, self.to_plane, self.grid)


@dataclass(frozen=True, eq=False)
class _Tabulated(Transform):
    """A 2D warp that is looked up instead of computed, so that a view can follow the mouse."""

    exact: Transform
    field: Grid

    @property
    def dims(self) -> tuple[int, int]:
        return 2, 2

    @cached_property
    def inverse(self) -> Transform:
        return NumericalInverse(self, self._table[0].inverse)

    def to_dict(self) -> dict[str, Any]:
        return self.exact.to_dict()

    @cached_property
    def _table(self) -> tuple[Affine, Array]:
        """The affine part, and the (2, nodes, nodes) bend beyond it."""
        nodes = self.field.lattice(_NODES)
        landed = self.exact(nodes)
        straight = Affine.fit(nodes, landed)
        return straight, (landed - straight(nodes)).T.reshape(2, _NODES, _NODES)

    def _apply(self, points: Array) -> Array:
        (straight, bend), (low, high) = self._table, self.field.bounds
        at = np.nan_to_num((points - low) / (high - low) * (_NODES - 1)).T
        bent = [scipy.ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in bend]
        return np.asarray(straight(points) + np.transpose(bent))


def side_by_side(moving: Grid, fixed: Grid, turn: Affine | None = None) -> dict[Role, Panel]:
    """The moving plane, and to its right the fixed one: whole, or by `turn` laid like the first."""
    if turn is not None:
        fixed = _under(moving, fixed, turn)
    gap = _GAP * max(moving.size_um[1], fixed.size_um[1])
    corner = (moving.size_um[0] - fixed.size_um[0]) / 2, moving.size_um[1] + gap
    return {"moving": Panel.shifted(moving, (0, 0)), "fixed": Panel.shifted(fixed, corner, turn)}


def superimposed(planes: Planes, frame: Role) -> dict[Role, Panel]:
    """Panels in which the same tissue has the same world position: that in the plane of `frame`."""
    assert planes.warp is not None
    moving, fixed, same = planes.grids["moving"], planes.grids["fixed"], Affine.identity(2)
    under = _under(moving, fixed, planes.warp)
    # A table would smear the seam of a torn field.
    warp = planes.warp if planes.warp.torn else _Tabulated(planes.warp, under)
    if frame == "moving":
        return {"moving": Panel(moving, same), "fixed": Panel(under, warp)}
    grid = screen_grid(around_field(moving, warp), min(fixed.spacing))
    return {"moving": Panel(grid, warp.inverse), "fixed": Panel(grid, same)}


def bounds_of(*panels: Panel) -> Array:
    corners = np.concatenate([panel.grid.bounds for panel in panels])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def _under(moving: Grid, fixed: Grid, warp: Transform) -> Grid:
    """Pixels as fine as the fixed ones, over the moving field and a rim around it."""
    corners = moving.lattice(3)
    scale = np.sqrt(abs(np.linalg.det(Affine.fit(corners, warp(corners)).linear)))
    rim = _RIM * moving.size_um.max()
    # Rounded, so that the pixels stay the same from one decision to the next.
    spacing_um = float(f"{min(fixed.spacing) / max(scale, 1e-3):.2g}")
    return screen_grid(np.add(moving.bounds, [[-rim], [rim]]), min(spacing_um, max(moving.spacing)))
