"""Two registered volumes as planes that a person can look at.

Both are cut along the moving stack's own sections: the fixed one is first turned by the pose.
"""

from dataclasses import replace

import numpy as np

from ...geometry.slab import Slab
from ...geometry.transforms import Affine, Surface, ThinPlateSpline, Transform
from ...model import Grid, Role
from ..core.result import Result

#: About a soma, so that a cell shows whole and its neighbours above and below do not.
THICKNESS_UM = 10.0
_MAX_SIDE_PX = 700
#: Points along each side, through which a section's warp is followed.
_WARP_POINTS = 15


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


def warped_section(registration: Result, own: Slab) -> tuple[Slab, Transform]:
    """The curved slab of the fixed side that a moving section goes to, and the 2D map into it."""
    frame, points = frame_of(registration, "fixed"), own.grid.lattice(_WARP_POINTS)
    landed = registration.transform(own.surface.lift(points))
    if registration.pose is None:
        source = registration.quality.smoother.source
        frame = Affine.fit(source, registration.quality.smoother.target)
    landed = frame.inverse(landed)
    height = ThinPlateSpline.fit(landed[:, 1:], landed[:, :1], stiffness=1e-4)
    warp = ThinPlateSpline.fit(points, landed[:, 1:], stiffness=1e-4)
    return replace(own, surface=Surface(frame, height)), warp
