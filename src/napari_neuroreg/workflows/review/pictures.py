"""What the canvas shows of a registration: its two planes, laid out and ready to draw."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...model import ROLES, Array, Grid, Image, Role
from ...result.registration import Registration
from ...result.views.comparison import around_field, evened_part
from ...result.views.panels import Panel, bounds_of, side_by_side, superimposed
from ...result.views.planes import Depth, Planes, cut_planes, similarity
from .channels import Channels

#: Two views that move together; one image on the other; both beside each other in one view.
Layout: TypeAlias = Literal["linked", "overlay", "overview"]

#: The fewest and the most squares along the longer side of a checkerboard.
_SQUARES = (2, 16)


@dataclass(frozen=True)
class Look:
    """How a person has chosen to look at a registration."""

    layout: Layout = "linked"
    depth: Depth = field(default_factory=Depth)
    #: The side that stays unwarped, unless the layout is the overview.
    frame: Role = "moving"
    #: In the overview, the fixed plane is laid like the moving one.
    turned: bool = True
    #: In the overlay, haze is removed and dim cells are brightened.
    evened: bool = True


@dataclass(frozen=True, eq=False)
class Picture:
    #: With its fit cached, if it has one.
    registration: Registration
    #: The overview, whatever was asked for, while nothing says where the field is.
    layout: Layout
    evened: bool
    planes: Planes
    images: dict[Role, Image]
    panels: dict[Role, Panel]
    pixels: dict[Role, Array]

    @property
    def bounds(self) -> Array:
        return bounds_of(*self.panels.values())

    def to_world(self, role: Role, points: ArrayLike) -> Array:
        """Where (..., d) µm points of one side show on the canvas."""
        return self.panels[role].to_world(self.planes.flatten(role, points))

    def to_side(self, role: Role, world: ArrayLike) -> Array:
        """The µm points of one side that show at (..., 2) places on the canvas."""
        return self.planes.lift(role, self.panels[role].to_plane(world))

    def dragged(self, role: Role, point: Array, world: Array) -> Array:
        """A point of one side taken to a place on the canvas, at the same depth from the plane."""
        flat, slab = self.panels[role].to_plane(world), self.planes.slabs.get(role)
        below_um = self.planes.below_um(role, point[None])[0]
        return flat if slab is None else slab.surface.lift(flat, below_um)


def paint(registration: Registration, look: Look, channels: Channels) -> Picture:
    """Raises `InputError` where another depth is asked for and the volume's file has gone."""
    planes = cut_planes(registration, look.depth)
    images = shown = {role: channels.matched(registration, role, planes) for role in ROLES}
    moving, warp = planes.grids["moving"], planes.warp
    layout = "overview" if warp is None else look.layout
    if layout == "overview":
        nodes = moving.lattice()
        turn = similarity(nodes, warp(nodes)) if warp is not None and look.turned else None
        panels = side_by_side(moving, planes.grids["fixed"], turn)
    else:
        panels = superimposed(planes, look.frame if planes.depth.section is None else "fixed")
    evened = look.evened and layout == "overlay"
    if evened and warp is not None:
        parts = moving.bounds, around_field(moving, warp)
        shown = {r: evened_part(images[r], part) for r, part in zip(ROLES, parts, strict=True)}
    pixels = {role: panels[role].pixels(shown[role]) for role in ROLES}
    return Picture(registration, layout, evened, planes, images, panels, pixels)


def moving_part(
    pattern: Literal["checkerboard", "swipe"], position: float, grid: Grid, bounds: Array
) -> Array:
    """Mask of the pixels of `grid` at which the moving image shows, and the fixed one does not.

    `position`, 0 to 1, is the size of the squares, or where the edge lies across `bounds`.
    """
    y, x = (
        grid.origin[axis] + grid.spacing[axis] * index - bounds[0, axis]
        for axis, index in enumerate(np.indices(grid.shape, sparse=True))
    )
    size = np.ptp(bounds, axis=0)
    if pattern == "swipe":
        return np.broadcast_to(x < position * size[1], grid.shape)
    side = size.max() / round(np.interp(position, (0, 1), _SQUARES[::-1]))
    return np.asarray((y // side + x // side) % 2 == 0)


def thinned(points: Array, priority: Array, apart: float) -> Array:
    """Mask of those (n, 2) points that have no more important one in their square of a lattice."""
    order = np.argsort(-priority, kind="stable")
    squares = np.floor(points[order] / apart).astype(np.int64)
    chosen = np.zeros(len(points), bool)
    chosen[order[np.unique(squares[:, 0] * 2**32 + squares[:, 1], return_index=True)[1]]] = True
    return chosen
