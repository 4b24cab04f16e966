"""The kinds of job that a registration can be, and what differs between them.

Code that depends on the job asks `Result.kind`. Where a layer above needs a whole other way for
each kind, it matches on the classes here.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import Slab
from ...geometry.transforms import Lifted, Transform
from ...model import Array, Grid


class JobKind:
    """The defaults, for a job in which the fixed side's matched image is the fixed side itself.

    The warp is always fitted from the moving side into that matched image, `fixed.image`.
    """

    #: The number of axes of the fitted warp, and of both matched images.
    warp_ndim: ClassVar[int] = 2
    #: How many orthogonal views show the surroundings of a point.
    views: ClassVar[int] = 1
    #: So many pairs placed by hand define an affine map, if they also meet `seed_condition`.
    seed_pairs: ClassVar[int] = 3
    seed_condition: ClassVar[str] = ""
    #: Whether people expect the fixed image on the moving pixels, rather than the reverse.
    warps_back: ClassVar[bool] = False
    #: Whether the pose's tilt against the axes of the fixed side is worth reporting.
    has_tilt: ClassVar[bool] = False
    #: Whether the sides show cells that can be paired, linked and traced.
    has_cells: ClassVar[bool] = True
    #: Whether the matches can train the matcher, which sees planes.
    trains_matcher: ClassVar[bool] = True

    def flatten(self, fixed_points: ArrayLike) -> Array:
        """Project (..., 2) or (..., 3) fixed points in µm into the matched image."""
        return np.asarray(fixed_points, float)

    def lift(self, image_points: ArrayLike, depth_um: ArrayLike = 0.0) -> Array:
        """Return the fixed points in µm that lie `depth_um` below points of the matched image."""
        return np.asarray(image_points, float)

    def depths(self, fixed_points: ArrayLike) -> Array | None:
        """Return the (...) depths in µm of fixed points below the matched image, or else None."""
        return None

    def depth_error_um(self, fitted: Transform, points: Array) -> Array:
        """The (n,) error in depth of the matched image, where `fitted` puts (n, d) points."""
        return np.zeros(len(points))

    def full_transform(self, fitted: Transform) -> Transform:
        """Extend the map into the matched image to a map into fixed µm."""
        return fitted

    def output_grid(self, fixed: Grid) -> Grid:
        """Return the pixels onto which a moving image is warped, given the fixed side's."""
        return fixed


class PlaneToPlane(JobKind):
    """Both sides are planes."""


@dataclass(frozen=True, eq=False)
class PlaneInVolume(JobKind):
    """The moving side is a plane, and the matched image is a curved slab of the fixed volume."""

    slab: Slab
    views = 2
    warps_back = True
    has_tilt = True

    def flatten(self, fixed_points: ArrayLike) -> Array:
        return self.slab.surface.flatten(np.asarray(fixed_points, float))

    def lift(self, image_points: ArrayLike, depth_um: ArrayLike = 0.0) -> Array:
        return self.slab.surface.lift(np.asarray(image_points, float), depth_um)

    def depths(self, fixed_points: ArrayLike) -> Array:
        return self.slab.surface.depths(fixed_points)

    def depth_error_um(self, fitted: Transform, points: Array) -> Array:
        return self.slab.depth_error_at(fitted(points))

    def full_transform(self, fitted: Transform) -> Transform:
        return Lifted(fitted, self.slab.surface)

    def output_grid(self, fixed: Grid) -> Grid:
        return self.slab.grid


class StackInVolume(JobKind):
    """Both sides are volumes, and the warp is fitted in three dimensions."""

    warp_ndim = 3
    views = 3
    seed_pairs = 4
    seed_condition = "not all at one depth"
    trains_matcher = False
