"""The parts of a side: several recorded planes, or a series of sections.

All parts of a side lie in one frame of tissue, with the axes z, y, x in µm, and one smooth warp
joins the frames of the two sides. A recorded plane lies at its stated depth. A section was mounted
in its own way, so it also has a pose, which the search finds.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .image import Array, Grid


class PointMap(Protocol):
    """A `Transform` from (..., 2) points to (..., 2) points."""

    def __call__(self, points: ArrayLike) -> Array: ...

    @property
    def inverse(self) -> "PointMap": ...

    def to_dict(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Part:
    """One plane or section, and where it lies in its side's frame."""

    #: What the user's files call it.
    number: int
    #: Its own pixels: (y, x), or (z, y, x) for a section that was imaged as a stack.
    grid: Grid
    #: The frame's z at its middle.
    depth_um: float
    #: The centres of its cells lie within half of this from its middle.
    thickness_um: float
    #: From its own (y, x) µm to the frame's. None where they are the same, as for a plane.
    pose: PointMap | None = None
    #: For a stack, the frame's µm for each of its own along z. It is negative if face down.
    depth_scale: float = 1.0
    #: False for a section that has no place. None of its cells is among those of the side.
    found: bool = True

    @property
    def flat(self) -> bool:
        """Whether the depths of its cells within it are unknown."""
        return self.grid.ndim == 2

    def to_frame(self, points: ArrayLike) -> Array:
        """Return the (..., 3) frame µm of points in its own (..., 2) or (..., 3) µm."""
        points = np.asarray(points, float)
        across = points[..., -2:] if self.pose is None else self.pose(points[..., -2:])
        depth = np.zeros(points.shape[:-1]) if self.flat else points[..., 0] - self._middle_um
        return np.concatenate([(self.depth_um + self.depth_scale * depth)[..., None], across], -1)

    def from_frame(self, points: ArrayLike) -> Array:
        """Return its own µm at (..., 3) frame points. It reverses `to_frame`."""
        points = np.asarray(points, float)
        across = points[..., 1:] if self.pose is None else self.pose.inverse(points[..., 1:])
        depth = (points[..., :1] - self.depth_um) / self.depth_scale + self._middle_um
        return across if self.flat else np.concatenate([depth, across], -1)

    @property
    def _middle_um(self) -> float:
        return float(self.grid.bounds[:, 0].mean())


def nearest_parts(parts: tuple[Part, ...], depths_um: ArrayLike) -> Array:
    """Return the (...) rows in `parts` of those whose middles are nearest to frame depths."""
    middles = np.array([part.depth_um if part.found else np.inf for part in parts])
    return np.asarray(np.abs(np.asarray(depths_um)[..., None] - middles).argmin(axis=-1))
