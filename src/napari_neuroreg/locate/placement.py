"""One answer of the search."""

from dataclasses import dataclass

import numpy as np

from ..model import Array, Grid, Pose
from ..transforms import Affine, Transform

#: A placement counts from this significance; docs/benchmarks.md shows what chance gives.
SIGNIFICANT = 7.5


@dataclass(frozen=True, eq=False)
class Placement:
    """A smooth `guess` from moving to fixed µm, and its affine summary."""

    guess: Transform
    pose: Pose

    @classmethod
    def over(cls, field: Grid, guess: Transform, significance: float) -> "Placement":
        points = field_points(field)
        affine = Affine.fit(points, guess(points))
        return cls(guess, Pose(affine.linear, affine.shift, significance))

    @property
    def significance(self) -> float:
        return self.pose.significance


def field_points(field: Grid, side: int = 9) -> Array:
    """(n, ndim): an even lattice over a field, with `side` points along each axis."""
    low, high = field.bounds
    axes = np.linspace(low, high, side).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, field.ndim)
