"""The map of a torn or folded field: one smooth map for each piece."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...model import Array
from .base import Transform

#: Halvings of the way from a piece to a point beyond it, which find the seam to under a µm.
_BISECTIONS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Pieces(Transform):
    """A point takes the map that `labels` names for the nearest of the (n, d) `points`."""

    maps: tuple[Transform, ...]
    points: Array
    labels: Array

    @property
    def dims(self) -> tuple[int, int]:
        return self.maps[0].dims

    @property
    def torn(self) -> bool:
        return True

    @property
    def inverse(self) -> Transform:
        return _Rejoined(self)

    def piece_of(self, points: Array) -> Array:
        """The number of the piece at each of the (..., d) points."""
        return np.asarray(self.labels[self._tree.query(np.nan_to_num(points))[1]])

    def distances(self, points: Array) -> Array:
        """(..., pieces): how far each piece's nearest point is."""
        trees = (scipy.spatial.KDTree(self._own(piece)) for piece in range(len(self.maps)))
        return np.stack([tree.query(points)[0] for tree in trees], axis=-1)

    def arrivals(self, mapped: Array) -> Array:
        """How many pieces arrive at each (n, e) point: none in a tear, and two in a fold."""
        parts = enumerate(self.maps)
        return np.sum([self.piece_of(part.inverse(mapped)) == n for n, part in parts], axis=0)

    def jacobian(self, points: Any) -> Array:
        points = np.asarray(points, float)
        slopes = np.empty((*points.shape[:-1], *self.dims[::-1]))
        pieces = self.piece_of(points)
        for piece, part in enumerate(self.maps):
            slopes[pieces == piece] = part.jacobian(points[pieces == piece])
        return slopes

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": "pieces",
            "maps": [part.to_dict() for part in self.maps],
            "points": self.points.tolist(),
            "labels": self.labels.tolist(),
        }

    def within(self, piece: int, points: Array) -> Array:
        """The (n, d) points, of which those outside a piece are drawn back onto its seam."""
        outside = np.flatnonzero((self.piece_of(points) != piece) & np.isfinite(points).all(axis=1))
        own, far = self._own(piece), points[outside]
        near = own[scipy.spatial.KDTree(own).query(far)[1]]
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            inside = (self.piece_of(middle) == piece)[:, None]
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        points = points.copy()
        points[outside] = near
        return points

    def _apply(self, points: Array) -> Array:
        mapped, pieces = np.empty((len(points), self.dims[1])), self.piece_of(points)
        for piece, part in enumerate(self.maps):
            mapped[pieces == piece] = part(points[pieces == piece])
        return mapped

    def _own(self, piece: int) -> Array:
        return np.asarray(self.points[self.labels == piece])

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.points)


@dataclass(frozen=True, eq=False, repr=False)
class _Rejoined(Transform):
    """The way back. A point in the gap of a tear goes to the seam, which is the nearest tissue."""

    forward: Pieces

    @property
    def dims(self) -> tuple[int, int]:
        return self.forward.dims[::-1]

    @property
    def torn(self) -> bool:
        return True

    @property
    def inverse(self) -> Transform:
        return self.forward

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "inverse", "of": self.forward.to_dict()}

    def _apply(self, points: Array) -> Array:
        maps = self.forward.maps
        options = np.array([self.forward.within(n, m.inverse(points)) for n, m in enumerate(maps)])
        misses = [
            np.linalg.norm(m(at) - points, axis=1) for m, at in zip(maps, options, strict=True)
        ]
        # In a fold two pieces arrive, and rounding must not choose between them.
        return np.asarray(options[np.argmin(np.round(misses, 3), axis=0), np.arange(len(points))])
