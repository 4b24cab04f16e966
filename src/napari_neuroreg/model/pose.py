"""Where the moving plane lies in the fixed image or volume, before fine matching."""

from dataclasses import dataclass

import numpy as np

from .image import Array


@dataclass(frozen=True, eq=False)
class Pose:
    """The affine placement `fixed = linear @ moving + shift`, in µm."""

    #: (2, 2) for a fixed plane, (3, 2) for a fixed volume.
    linear: Array
    shift: Array
    #: How many robust deviations the images' agreement stands above that at wrong placements.
    significance: float

    @property
    def scale(self) -> float:
        """Size in the fixed image over size in the moving one; below 1 the tissue has shrunk."""
        return float(np.sqrt(np.prod(np.linalg.svd(self.linear, compute_uv=False))))

    @property
    def normal(self) -> Array:
        """The plane's unit normal (z, y, x), with its largest component positive."""
        if len(self.linear) == 2:
            return np.array([1.0, 0.0, 0.0])
        normal = np.cross(*self.linear.T)
        return normal * np.sign(normal[np.abs(normal).argmax()]) / np.linalg.norm(normal)

    @property
    def tilt_deg(self) -> float:
        """The angle between the plane's normal and the nearest axis of the volume."""
        return float(np.degrees(np.arccos(min(self.normal.max(), 1.0))))

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self._in_plane) < 0)

    @property
    def rotation_deg(self) -> float:
        """The anticlockwise turn on screen, 0 to 360, after any left-right mirroring."""
        (a, b), (c, d) = self._in_plane * (1, -1 if self.mirrored else 1)
        return float(np.degrees(np.arctan2(c - b, a + d)) % 360)

    @property
    def _in_plane(self) -> Array:
        """`linear` as seen along the volume's axis that is nearest to the normal."""
        if len(self.linear) == 2:
            return self.linear
        return np.delete(self.linear, self.normal.argmax(), axis=0)
