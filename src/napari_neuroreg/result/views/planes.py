"""The two sides of a registration as planes. A volume is cut along a slab.

Two volumes are both cut along the moving stack's sections, after the pose has turned the fixed one.
Where one section of a series is looked at, both are cut along that instead.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import Slab
from ...geometry.transforms import Affine, Surface, ThinPlateSpline, Transform
from ...model import Array, FitError, Grid, Matches, Part, Role, Side
from ...model.parts import nearest_parts
from ..core.kinds import PlaneInVolume, StackInVolume
from ..core.result import Result

#: How far the ex-vivo plane can be moved from where the warp puts it.
_OFFSET_UM = 30.0
#: About a soma, so that a cell shows whole and its neighbours above and below do not.
THICKNESS_UM = 10.0
_MAX_SIDE_PX = 700
#: Points along each side, through which a section's warp is followed.
_WARP_POINTS = 15
#: The shown part of a section is rounded to this, so that it stays from one decision to the next.
_ROUND_UM = 20.0


@dataclass(frozen=True)
class Depth:
    """Which layers of the volumes are looked at."""

    #: The section of a moving stack; None is its middle one.
    moving_um: float | None = None
    #: How far the fixed plane lies from where the registration puts it.
    offset_um: float = 0.0
    #: Of the fixed plane; None is as it was matched.
    thickness_um: float | None = None
    #: The number of a section of the fixed side, to cut both sides along it.
    section: int | None = None


@dataclass(frozen=True, eq=False)
class ShownPart:
    """The one of a side's planes or sections that is looked at."""

    role: Role
    side: Side
    part: Part

    @classmethod
    def at(cls, registration: Result, depth: Depth) -> "ShownPart | None":
        """The section that `depth` names, or else the recorded plane that is nearest to it."""
        moving, fixed = registration.moving, registration.fixed
        for part in fixed.parts:
            if part.number == depth.section and part.found:
                return cls("fixed", fixed, part)
        if not moving.parts:
            return None
        middle_um = moving.grid.bounds[:, 0].mean()
        row = nearest_parts(moving.parts, middle_um if depth.moving_um is None else depth.moving_um)
        return cls("moving", moving, moving.parts[int(row)])

    @property
    def number(self) -> int:
        return self.part.number

    def holds(self, moving: Array, fixed: Array) -> Array:
        """Mask of the pairs of (n, d) µm points that have an end in it."""
        ends = moving if self.role == "moving" else fixed
        return np.asarray(self.side.parts_at(ends) == self.number)


@dataclass(frozen=True, eq=False)
class Planes:
    """Where the two planes lie. Each has (y, x) µm of its own."""

    grids: dict[Role, Grid]
    #: The slab of each side that is a volume.
    slabs: dict[Role, Slab]
    #: From the moving plane to the fixed one; None while nothing says where the field is.
    warp: Transform | None
    depth: Depth
    part: ShownPart | None = None

    def flatten(self, role: Role, points: ArrayLike) -> Array:
        """Where (..., d) µm points of one side appear in its plane, as (..., 2)."""
        slab = self.slabs.get(role)
        return np.asarray(points, float) if slab is None else slab.surface.flatten(points)

    def lift(self, role: Role, points: ArrayLike) -> Array:
        """The points of one side at (..., 2) µm positions in its plane."""
        slab = self.slabs.get(role)
        return np.asarray(points, float) if slab is None else slab.surface.lift(points)

    def below_um(self, role: Role, points: Array) -> Array:
        """How far (n, d) µm points of one side lie below its plane."""
        if (slab := self.slabs.get(role)) is None:
            return np.zeros(len(points))
        local = slab.surface.frame.inverse(points)
        return np.asarray(local[:, 0] - slab.surface.height(local[:, 1:])[:, 0])

    def shows(self, role: Role, matches: Matches) -> Array:
        """Mask of the matches to mark on one side: those in the part, or near a volume's slab."""
        if self.part is not None:
            return self.part.holds(matches.moving, matches.fixed)
        if "moving" not in self.slabs:
            return np.ones(len(matches), bool)
        return np.asarray(np.abs(self.below_um(role, getattr(matches, role))) <= THICKNESS_UM)


def cut_planes(registration: Result, depth: Depth) -> Planes:
    """The planes at a depth, under the fitted warp or else under the pose."""
    shown = ShownPart.at(
        registration, depth if registration.fitted else replace(depth, section=None)
    )
    if shown is not None and shown.role == "fixed":
        return _along_section(registration, shown)
    if shown is not None:
        depth = replace(depth, moving_um=shown.part.depth_um)
    slabs: dict[Role, Slab] = {}
    warp = registration.planar if registration.fitted else placement(registration)
    match registration.kind:
        case PlaneInVolume(slab):
            slabs["fixed"] = slab
        case StackInVolume():
            slabs["moving"] = section(registration, "moving", depth.moving_um)
            depth = replace(depth, moving_um=depth_of(slabs["moving"]))
            if registration.fitted:
                slabs["fixed"], warp = warped_section(registration, slabs["moving"])
            else:
                slabs["fixed"] = section(registration, "fixed", depth.moving_um if warp else None)
            if shown is not None:
                slabs["fixed"] = replace(slabs["fixed"], thickness_um=shown.part.thickness_um)
    if "fixed" in slabs and (depth.offset_um or depth.thickness_um):
        slabs["fixed"] = _moved(slabs["fixed"], depth)
    grids: dict[Role, Grid] = {
        "moving": slabs.get("moving", registration.moving.matched).grid,
        "fixed": slabs.get("fixed", registration.fixed.matched).grid,
    }
    return Planes(grids, slabs, warp, replace(depth, section=None), shown)


def _along_section(registration: Result, shown: ShownPart) -> Planes:
    """A section as it lies on its slide, and the moving side cut where the warp puts it."""
    part, field = shown.part, registration.moving.matched.grid
    own = part.grid.lattice()
    across = Affine.fit(own[:, -2:], part.to_frame(own)[:, 1:])
    linear = np.eye(3)
    linear[1:, 1:] = across.linear
    frame = Affine(linear, np.r_[part.depth_um, across.shift])
    points = field.lattice(_WARP_POINTS if field.ndim == 2 else 5)
    local = frame.inverse(registration.transform(points))
    low, high = (_ROUND_UM * np.round(end(local[:, 1:], 0) / _ROUND_UM) for end in (np.min, np.max))
    pixel_um = min(min(part.grid.spacing[-2:]), min(field.spacing))
    high = np.maximum(high, low + _ROUND_UM)
    grid = Grid.spanning(low, high, max(pixel_um, (high - low).max() / _MAX_SIDE_PX))
    # The layers at the faces of a flat section would blend in its neighbours.
    thickness_um = part.thickness_um / (1 + part.flat)
    fixed = Slab(Surface(frame, Affine(np.zeros((1, 2)), np.zeros(1))), grid, thickness_um)
    depth = Depth(section=part.number)
    if field.ndim == 2:
        warp = ThinPlateSpline.fit(points, local[:, 1:], stiffness=1e-4)
        return Planes({"moving": field, "fixed": grid}, {"fixed": fixed}, warp, depth, shown)
    back, nodes = Affine.fit(local, points), grid.lattice(_WARP_POINTS)
    landed = back.inverse(registration.transform.inverse(fixed.surface.lift(nodes)))
    nodes, landed = (one[np.isfinite(landed).all(axis=1)] for one in (nodes, landed))
    height = ThinPlateSpline.fit(landed[:, 1:], landed[:, :1], stiffness=1e-4)
    warp = ThinPlateSpline.fit(landed[:, 1:], nodes, stiffness=1e-4)
    # A recorded plane also shows the somata that lie above and below it.
    beyond_um = THICKNESS_UM * bool(registration.moving.parts)
    moving = Slab(Surface(back, height), grid, part.thickness_um + beyond_um)
    slabs: dict[Role, Slab] = {"moving": moving, "fixed": fixed}
    return Planes({"moving": grid, "fixed": grid}, slabs, warp, depth, shown)


def offset_range(registration: Result) -> tuple[float, float]:
    """The least and the greatest `Depth.offset_um`: all of a volume while nothing places it."""
    match registration.kind, registration.pose:
        case StackInVolume(), None if not registration.fitted:
            low, high = depth_range(registration, "fixed")
            return (low - high) / 2, (high - low) / 2
        case PlaneInVolume(slab), None:
            low, high = registration.fixed.grid.bounds[:, 0] - depth_of(slab)
            return min(low, -_OFFSET_UM), max(high, _OFFSET_UM)
    return -_OFFSET_UM, _OFFSET_UM


def placement(registration: Result) -> Affine | None:
    """The turn, mirror, scale and shift of the moving plane in the fixed one, without the bend.

    It follows from the matches that count, or else from the pose. None if neither says.
    """
    if isinstance(registration.kind, StackInVolume):
        # Its sections are cut so that they already lie alike.
        return None if registration.pose is None else Affine.identity(2)
    kept = registration.matches[registration.matches.kept]
    try:
        return similarity(kept.moving, registration.flatten(kept.fixed))
    except FitError:
        if (pose := registration.pose) is None:
            return None
        corners = registration.moving.grid.lattice(2)
        return similarity(corners, registration.flatten(corners @ pose.linear.T + pose.shift))


def similarity(source: Array, target: Array) -> Affine | None:
    """The affine fit of (n, 2) pairs without its shear; None if it is flat. Raises `FitError`."""
    left, stretches, right = np.linalg.svd(Affine.fit(source, target).linear)
    if stretches[1] < 1e-3 * stretches[0] or not stretches[0]:
        return None
    linear = left @ right * np.sqrt(stretches.prod())
    return Affine(linear, target.mean(axis=0) - linear @ source.mean(axis=0))


def local_turn(registration: Result, point: Array) -> Array:
    """(d, d): what becomes of offsets from a moving µm point in the fixed plane or stack."""
    warp: Transform | None = registration.planar if registration.fitted else placement(registration)
    if isinstance(registration.kind, StackInVolume) and not registration.fitted:
        warp = frame_of(registration, "fixed")
    turn = np.eye(len(point)) if warp is None else warp.jacobian(point)
    return turn if abs(np.linalg.det(turn)) > 1e-6 else np.eye(len(point))


def turn_in_volume(slab: Slab, turn: Array) -> Array:
    """(3, 3): from (depth, y, x) offsets at a moving plane to the volume's, given `local_turn`."""
    in_slab = np.eye(3)
    in_slab[1:, 1:] = turn
    return np.asarray(slab.surface.frame.linear @ in_slab)


def _moved(slab: Slab, depth: Depth) -> Slab:
    frame = slab.surface.frame
    frame = Affine(frame.linear, frame.shift + depth.offset_um * frame.linear[:, 0])
    surface = Surface(frame, slab.surface.height)
    return replace(slab, surface=surface, thickness_um=depth.thickness_um or slab.thickness_um)


def frame_of(registration: Result, role: Role) -> Affine:
    """From the (depth, y, x) that a side is shown in to its own µm."""
    pose = registration.pose
    if role == "moving" or pose is None:
        return Affine.identity(3)
    return Affine(pose.linear, pose.shift)


def depth_range(registration: Result, role: Role) -> tuple[float, float]:
    grid = getattr(registration, role).matched.grid
    depths = frame_of(registration, role).inverse(grid.lattice(2))[:, 0]
    return float(depths.min()), float(depths.max())


def section(registration: Result, role: Role, depth_um: float | None = None) -> Slab:
    """The flat section of one side at a depth, by default its middle one."""
    posed = registration.pose is not None
    if depth_um is None:
        depth_um = float(np.mean(depth_range(registration, "moving" if posed else role)))
    volume = (registration.moving if posed else getattr(registration, role)).matched
    low, high = volume.grid.bounds[:, 1:]
    pixel_um = max(min(volume.spacing) / 2, (high - low).max() / _MAX_SIDE_PX)
    surface = Surface(frame_of(registration, role), Affine(np.zeros((1, 2)), np.array([depth_um])))
    return Slab(surface, Grid.spanning(low, high, pixel_um), THICKNESS_UM)


def depth_of(slab: Slab) -> float:
    """The depth of a flat `section`."""
    return float(slab.surface.height(np.zeros(2))[0])


def warped_section(registration: Result, moving: Slab) -> tuple[Slab, Transform]:
    """The curved slab of the fixed side that a moving section goes to, and the 2D map into it."""
    frame, points = frame_of(registration, "fixed"), moving.grid.lattice(_WARP_POINTS)
    landed = registration.transform(moving.surface.lift(points))
    if registration.pose is None:
        source = registration.quality.smoother.source
        frame = Affine.fit(source, registration.quality.smoother.target)
    landed = frame.inverse(landed)
    height = ThinPlateSpline.fit(landed[:, 1:], landed[:, :1], stiffness=1e-4)
    warp = ThinPlateSpline.fit(points, landed[:, 1:], stiffness=1e-4)
    return replace(moving, surface=Surface(frame, height)), warp
