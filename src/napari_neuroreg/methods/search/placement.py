"""One answer of the search."""

from dataclasses import dataclass

from ...geometry.transforms import Affine, Transform
from ...model import Grid, Pose

#: A placement counts from this significance; docs/benchmarks.md shows what chance gives.
SIGNIFICANT = 7.5


@dataclass(frozen=True, eq=False)
class Placement:
    """A smooth `guess` from moving to fixed µm, and its affine summary."""

    guess: Transform
    pose: Pose

    @classmethod
    def over(cls, field: Grid, guess: Transform, significance: float) -> "Placement":
        points = field.lattice()
        affine = Affine.fit(points, guess(points))
        return cls(guess, Pose(affine.linear, affine.shift, significance))

    @property
    def significance(self) -> float:
        return self.pose.significance
