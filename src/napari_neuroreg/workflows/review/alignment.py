"""Placing by hand: the whole field by dragging and turning it, and a pair by clicking."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, sample
from ...model import Array, Grid, Image, Pose
from ...result.views.planes import similarity

#: Tissue is neither shrunk nor expanded beyond this, even where a pixel size is not known.
SCALES = (0.05, 20.0)
#: A stack's start is given at its section and this far below, in µm.
_DEPTH_UM = 50.0
#: A click snaps no farther than this: a little over a soma's radius.
SNAP_REACH_UM = 7.0
#: Blurred this much, a soma has one peak, and even a ring-shaped one has it near its centre.
_SOMA_BLUR_UM = 3.0
_SNAP_STEP_UM = 0.25


@dataclass(frozen=True)
class Alignment:
    """From µm of the in-vivo preview to µm of the ex-vivo one."""

    #: The middle of the field, and where it lands.
    middle: tuple[float, float]
    centre: tuple[float, float]
    #: Anticlockwise on screen, after any left-right flip.
    turn_deg: float = 0.0
    scale: float = 1.0
    flipped: bool = False

    @classmethod
    def centred(cls, moving: Grid, fixed: Grid) -> "Alignment":
        return cls(_pair(moving.bounds.mean(axis=0)), _pair(fixed.bounds.mean(axis=0)))

    @property
    def transform(self) -> Affine:
        cos, sin = np.cos(np.radians(self.turn_deg)), np.sin(np.radians(self.turn_deg))
        linear = self.scale * np.array([[cos, -sin], [sin, cos]]) * (1, -1 if self.flipped else 1)
        return Affine(linear, np.subtract(self.centre, linear @ self.middle))

    def through(self, moving: Array, fixed: Array) -> "Alignment":
        """The nearest alignment to (n, 2) pairs of µm points; this one if they are seen edge-on."""
        if (fit := similarity(moving, fixed)) is None:
            return self
        pose = Pose(fit.linear, fit.shift, 0.0)
        centre = _pair(fit(self.middle))
        return Alignment(self.middle, centre, pose.rotation_deg, pose.scale, pose.mirrored)

    def shifted(self, step: Array) -> "Alignment":
        return replace(self, centre=_pair(self.centre + step))

    def turned(self, start: Array, end: Array) -> "Alignment":
        """Turned about its centre, as far as a drag goes round that."""
        before, after = (np.degrees(np.arctan2(*(at - self.centre))) for at in (start, end))
        return replace(self, turn_deg=float((self.turn_deg + before - after) % 360))

    def scaled(self, start: Array, end: Array) -> "Alignment":
        """Scaled about its centre, as much as a drag goes away from that."""
        before, after = (np.linalg.norm(at - self.centre) for at in (start, end))
        return replace(self, scale=float(np.clip(self.scale * after / max(before, 1e-6), *SCALES)))

    def pairs(
        self, field: Grid, depths_um: tuple[float | None, float | None], upside_down: bool = False
    ) -> tuple[Array, Array]:
        """µm points of the moving side, and where they lie in the fixed one.

        `depths_um` are those of the two previews, or None for a side that is a plane. Depth runs
        the other way in two volumes of which one is `upside_down`.
        """
        moving = field.lattice(3)
        fixed, (moving_um, fixed_um) = self.transform(moving), depths_um
        if fixed_um is None:
            return moving, fixed
        if moving_um is None:
            return moving, np.insert(fixed, 0, fixed_um, axis=1)
        below_um = np.repeat([0.0, _DEPTH_UM], len(moving))
        landed_um = fixed_um + below_um * self.scale * (-1 if upside_down else 1)
        return (
            np.column_stack([moving_um + below_um, np.tile(moving, (2, 1))]),
            np.column_stack([landed_um, np.tile(fixed, (2, 1))]),
        )


def _pair(point: Array) -> tuple[float, float]:
    return float(point[0]), float(point[1])


def snap_to_peak(image: Image, point: ArrayLike) -> Array:
    """The brightness peak of a plane nearest to a µm point; the point itself if none is near."""
    point = np.asarray(point, float)
    half_um = SNAP_REACH_UM + 3 * _SOMA_BLUR_UM
    grid = Grid.spanning(point - half_um, point + half_um, _SNAP_STEP_UM)
    points = grid.points()
    values = sample(image, points)
    if np.isnan(values).all():
        return point
    values = np.nan_to_num(values - np.nanmin(values))
    smooth = scipy.ndimage.gaussian_filter(values.astype(float), _SOMA_BLUR_UM / _SNAP_STEP_UM)
    is_peak = (smooth == scipy.ndimage.maximum_filter(smooth, 3)) & (smooth > np.median(smooth))
    peaks = points[is_peak]
    distance = np.linalg.norm(peaks - point, axis=1)
    return peaks[distance.argmin()] if (distance <= SNAP_REACH_UM).any() else point
