"""The jobs that a registration can be, and the geometry in which they differ."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import Slab
from ...geometry.transforms import Lifted, Transform
from ...model import Array


class JobKind:
    """The warp is fitted into the fixed side's matched image, which most jobs share with it."""

    #: So many pairs placed by hand define an affine map, and say where the field is.
    seed_pairs: ClassVar[int] = 3
    #: Whether people expect the fixed image on the moving pixels, rather than the reverse.
    warps_back: ClassVar[bool] = False

    def flatten(self, fixed_points: ArrayLike) -> Array:
        """Where fixed µm points appear in the matched image."""
        return np.asarray(fixed_points, float)

    def lift(self, image_points: ArrayLike, depth_um: ArrayLike = 0.0) -> Array:
        """The fixed µm points at positions in the matched image, `depth_um` below it."""
        return np.asarray(image_points, float)

    def depths(self, fixed_points: ArrayLike) -> Array | None:
        """How far fixed µm points lie below the matched image; None where none can leave it."""
        return None

    def full_transform(self, fitted: Transform) -> Transform:
        """The map into fixed µm, from the map into the matched image."""
        return fitted


class PlaneToPlane(JobKind):
    pass


@dataclass(frozen=True, eq=False)
class PlaneInVolume(JobKind):
    """The matched image is a curved slab of the volume."""

    slab: Slab
    warps_back = True

    def flatten(self, fixed_points: ArrayLike) -> Array:
        return self.slab.surface.flatten(np.asarray(fixed_points, float))

    def lift(self, image_points: ArrayLike, depth_um: ArrayLike = 0.0) -> Array:
        return self.slab.surface.lift(np.asarray(image_points, float), depth_um)

    def depths(self, fixed_points: ArrayLike) -> Array:
        local = self.slab.surface.frame.inverse(fixed_points)
        return np.asarray(local[..., 0] - self.slab.surface.height(local[..., 1:])[..., 0])

    def full_transform(self, fitted: Transform) -> Transform:
        return Lifted(fitted, self.slab.surface)


class StackInVolume(JobKind):
    seed_pairs = 4


class BrainToBrain(StackInVolume):
    pass
