"""A plane that has become a curved surface in a volume."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model import Array
from .affine import Affine
from .base import NumericalInverse, Transform


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Transform):
    """Slab coordinates (depth, y, x) to volume coordinates (z, y, x).

    The slab's y and x run along a flat reference plane, true to scale. Its depth is measured along
    that plane's normal, from the curved surface.
    """

    #: The rigid map from (height above the reference plane, y, x) to the volume.
    frame: Affine
    #: (y, x) to the surface's (height,).
    height: Transform

    @property
    def dims(self) -> tuple[int, int]:
        return 3, 3

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(self, self.frame.inverse)

    def lift(self, points: ArrayLike, depth_um: ArrayLike = 0.0) -> Array:
        """The volume's (..., 3) points that lie `depth_um` from the slab's (..., 2) points."""
        points = np.asarray(points, float)
        depth = np.broadcast_to(depth_um, points.shape[:-1])[..., None]
        return self(np.concatenate([depth, points], axis=-1))

    def flatten(self, points: ArrayLike) -> Array:
        """Where the volume's (..., 3) points appear in the slab, as (..., 2)."""
        return self.frame.inverse(points)[..., 1:]

    def depths(self, points: ArrayLike) -> Array:
        """How far the volume's (..., 3) points lie from the surface, as (...) µm."""
        local = self.frame.inverse(points)
        return np.asarray(local[..., 0] - self.height(local[..., 1:])[..., 0])

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "surface", "frame": self.frame.to_dict(), "height": self.height.to_dict()}

    def _apply(self, points: Array) -> Array:
        across = points[:, 1:]
        return self.frame(np.column_stack([points[:, :1] + self.height(across), across]))


@dataclass(frozen=True, eq=False, repr=False)
class Lifted(Transform):
    """(y, x) to (z, y, x): `planar` into the slab, then onto `surface`."""

    planar: Transform
    surface: Surface

    @property
    def dims(self) -> tuple[int, int]:
        return 2, 3

    @property
    def torn(self) -> bool:
        return self.planar.torn

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(
            self, lambda points: self.planar.inverse(self.surface.flatten(points))
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": "lifted",
            "planar": self.planar.to_dict(),
            "surface": self.surface.to_dict(),
        }

    def _apply(self, points: Array) -> Array:
        return self.surface.lift(self.planar(points))
