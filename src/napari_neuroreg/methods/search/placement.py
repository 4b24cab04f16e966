"""One answer of the search."""

from dataclasses import dataclass

from ...geometry.transforms import Affine, Transform
from ...model import Grid, Matches, Pose


@dataclass(frozen=True, eq=False)
class Placement:
    """A smooth `guess` from moving to fixed µm, and its affine summary."""

    guess: Transform
    pose: Pose
    #: The pairs that bear it out.
    inliers: Matches | None = None

    @classmethod
    def over(
        cls, field: Grid, guess: Transform, significance: float, inliers: Matches | None = None
    ) -> "Placement":
        points = field.lattice()
        affine = Affine.fit(points, guess(points))
        return cls(guess, Pose(affine.linear, affine.shift, significance), inliers)
