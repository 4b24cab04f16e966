"""Where the moving plane or stack lies in the fixed image or volume, before fine matching."""

from dataclasses import dataclass

import numpy as np

from .image import Array


@dataclass(frozen=True, eq=False)
class Pose:
    """The affine placement `fixed = linear @ moving + shift`, in µm."""

    #: (2, 2) for a fixed plane, (3, 2) for a plane in a volume, (3, 3) for a stack in one.
    linear: Array
    shift: Array
    #: How far the agreement of the two sides exceeds chance, in Gaussian standard deviations.
    significance: float

    @property
    def scale(self) -> float:
        """The ratio of fixed size to moving size. Below 1, the tissue has shrunk."""
        return float(np.prod(self.stretches) ** (1 / len(self.stretches)))

    @property
    def stretches(self) -> Array:
        """The principal scales as a (2,) or (3,) array, with the largest first."""
        return np.linalg.svd(self.linear, compute_uv=False)

    @property
    def normal(self) -> Array:
        """The unit normal (z, y, x) of the moving planes, with its largest component positive."""
        if len(self.linear) == 2:
            return np.array([1.0, 0.0, 0.0])
        normal = np.cross(*self.linear.T[-2:])
        return normal * np.sign(normal[np.abs(normal).argmax()]) / np.linalg.norm(normal)

    @property
    def tilt_deg(self) -> float:
        """The angle in degrees between the plane's normal and the nearest axis of the volume."""
        return float(np.degrees(np.arccos(min(self.normal.max(), 1.0))))

    @property
    def mirrored(self) -> bool:
        """Whether one side is the mirror image of the other."""
        return bool(np.linalg.det(self.linear if self._of_stack else self._in_plane) < 0)

    @property
    def rotation_deg(self) -> float:
        """The anticlockwise rotation on screen, from 0 to 360°, after any left-right mirroring.

        For a stack it is the angle of the rotation about its axis in space, from 0 to 180°.
        """
        if self._of_stack:
            left, _, right = np.linalg.svd(self.linear * (1, 1, -1 if self.mirrored else 1))
            return float(np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1))))
        (a, b), (c, d) = self._in_plane * (1, -1 if self.mirrored else 1)
        return float(np.degrees(np.arctan2(c - b, a + d)) % 360)

    @property
    def _of_stack(self) -> bool:
        return bool(self.linear.shape[1] == 3)

    @property
    def _in_plane(self) -> Array:
        """`linear` as seen along the volume's axis that is nearest to the normal."""
        if len(self.linear) == 2:
            return self.linear
        return np.delete(self.linear, self.normal.argmax(), axis=0)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A placement that the search found, but that failed the acceptance test."""

    pose: Pose
    #: Points spread over the field and where they land, in the pixels of each input.
    pairs_px: tuple[Array, Array]
    #: (y, x, 3) uint8: the moving side in green over the fixed one in magenta.
    picture: Array


@dataclass(frozen=True)
class RotationSet:
    """The size of the largest set of cell pairs that one rotation explains, in a stack."""

    candidates: int
    pairs: int
    #: No larger set exists among the candidates. False where its steps ran out first.
    proved: bool
