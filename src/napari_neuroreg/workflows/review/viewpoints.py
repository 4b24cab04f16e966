"""One side as a person looks at it: panned, zoomed, turned, mirrored, and cut along a slice.

A view has world (y, x) coordinates of its own, with 0 in its middle.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.slab import mean_of_finite
from ...geometry.transforms import Affine, resample, sample
from ...model import Array, Grid, Image, Pose, Progress
from ...model.cells import USUAL_RADIUS_UM
from ...result.views.planes import similarity

#: A slice stands upright at this tilt, and every slice of a volume has one of at most this.
MAX_TILT_DEG = 90.0
#: The most pixels along a side of a picture, and the most layers that are averaged in a slice.
_MAX_SIDE_PX, _MAX_LAYERS = 900, 9
#: The brightness along the line of sight is taken at this step, in µm.
_DEPTH_STEP_UM = 0.5


@dataclass(frozen=True)
class Viewpoint:
    """The map between a side's µm and the world of its view."""

    #: The (z,) y, x point in µm that is in the middle. A volume's slice passes through it.
    centre: tuple[float, ...]
    #: World units for each µm.
    zoom: float = 1.0
    #: Anticlockwise on screen, after any left-right mirroring.
    turn_deg: float = 0.0
    mirrored: bool = False
    #: How steeply the slice goes deeper along the volume's y, and along its x.
    tilt_deg: tuple[float, float] = (0.0, 0.0)
    thickness_um: float = 20.0

    @cached_property
    def axes(self) -> Array:
        """The slice's normal, y and x as the columns of a (3, 3) array; of a plane, y and x."""
        if len(self.centre) == 2:
            return np.eye(2)
        turn = 0.0, self.tilt_deg[1], -self.tilt_deg[0]
        return np.asarray(scipy.spatial.transform.Rotation.from_rotvec(turn, True).as_matrix())

    @cached_property
    def to_side(self) -> Affine:
        """From (..., 2) world points to the points of the side that the slice has there."""
        on_screen = self.zoom * turning(self.turn_deg, self.mirrored)
        return Affine(self.axes[:, -2:] @ np.linalg.inv(on_screen), np.array(self.centre))

    @property
    def to_world(self) -> Affine:
        """From points of the side to where they show, seen square to the slice."""
        return self.to_side.inverse

    def below_um(self, points: ArrayLike) -> Array:
        """The (n,) depths of (n, d) points below the slice; 0 in a plane."""
        return np.asarray(np.subtract(points, self.centre) @ self.axes[:, :-2].sum(axis=1))

    def at(self, centre: ArrayLike) -> "Viewpoint":
        return replace(self, centre=tuple(np.asarray(centre, float).tolist()))

    def panned(self, step: Array) -> "Viewpoint":
        """With the picture moved by a world step."""
        return self.at(self.to_side(-step))

    def zoomed(self, factor: float, about: Array) -> "Viewpoint":
        """Enlarged, so that what is at a world point stays there."""
        return replace(self.panned(about * (1 / factor - 1)), zoom=self.zoom * factor)

    def turned(self, start: Array, end: Array) -> "Viewpoint":
        """Turned about the middle, as far as a drag between two world points goes round it."""
        return replace(self, turn_deg=(self.turn_deg + swept_deg(start, end)) % 360)

    def deeper(self, by_um: float) -> "Viewpoint":
        """With the slice moved along its normal."""
        return self.at(self.centre + by_um * self.axes[:, :-2].sum(axis=1))

    def tilted(self, on_screen_deg: Array) -> "Viewpoint":
        """With the slice sunk by so many degrees towards the bottom and the right of the screen."""
        tilt = self.tilt_deg + turning(self.turn_deg, self.mirrored).T @ on_screen_deg
        y, x = np.clip(tilt, -MAX_TILT_DEG, MAX_TILT_DEG).tolist()
        return replace(self, tilt_deg=(y, x))

    def showing(self, world: Array, points: Array) -> "Viewpoint":
        """The view that best shows (n, d) points of the side at (n, 2) world points.

        Raises `FitError` unless there are three, and not on one line.
        """
        fit, view = Affine.fit(world, points), self
        if len(self.centre) == 3 and (normal := np.cross(*fit.linear.T)).any():
            normal *= np.copysign(1, normal[0]) / np.linalg.norm(normal)
            steep = np.arccos(min(normal[0], 1.0))
            y, x = np.degrees(-normal[1:] / np.sinc(steep / np.pi)).tolist()
            view = replace(self, tilt_deg=(y, x))
        if (flat := similarity(fit(world) @ view.axes[:, -2:], world)) is None:
            return self
        pose = Pose(flat.linear, flat.shift, 0.0)
        view = replace(view, zoom=pose.scale, turn_deg=pose.rotation_deg, mirrored=pose.mirrored)
        return view.at(fit.shift)

    def picture(self, image: Image, bounds: Array, progress: Progress) -> Image:
        """What shows within (2, 2) world bounds, in world coordinates and NaN outside `image`."""
        pixel = max(
            self.zoom * min(image.spacing[-2:]), np.ptp(bounds, axis=0).max() / _MAX_SIDE_PX
        )
        coarse = [one for one in image.pyramid if self.zoom * min(one.spacing[-2:]) <= pixel]
        level, grid = [image, *coarse][-1], Grid.spanning(bounds[0], bounds[1], pixel)
        if image.ndim == 2:
            data = resample(level, self.to_side, grid, progress=progress)
        else:
            voxel_um = float(np.linalg.norm(self.axes[:, 0] * level.spacing))
            step_um = max(voxel_um, self.thickness_um / (_MAX_LAYERS - 1))
            frame = Affine(np.c_[self.axes[:, 0], self.to_side.linear], np.array(self.centre))
            layers = grid.stacked(self.thickness_um / 2, step_um)
            data = mean_of_finite(resample(level, frame, layers, progress=progress))
        return Image(data, grid.spacing, grid.origin, image.name)

    def nearest_of(self, centres: Array, point: Array, reach_um: float) -> Array:
        """That of (n, d) listed cells which shows at a µm point of the slice; or else the point."""
        across_um = np.linalg.norm((centres - point) @ self.axes[:, -2:], axis=1)
        off = self.below_um(centres) / (self.thickness_um / 2 + USUAL_RADIUS_UM)
        apart = np.hypot(across_um / reach_um, off)
        return np.asarray(centres[apart.argmin()]) if (apart <= 1).any() else point

    def brightest_below(self, volume: Image, point: Array) -> Array:
        """The centre in depth of the soma that shows at a µm point of the slice.

        Of several in the line of sight, one near the slice's middle is the likelier. It is the
        point itself if the brightness has no peak there.
        """
        reach_um = self.thickness_um / 2 + USUAL_RADIUS_UM
        depths = np.arange(-reach_um, reach_um, _DEPTH_STEP_UM)[:, None]
        disc = 0.5 * USUAL_RADIUS_UM * (np.indices((3, 3)).reshape(2, -1).T - 1)
        line = point + depths * self.axes[:, 0]
        values = mean_of_finite(sample(volume, (disc @ self.axes[:, 1:].T)[:, None] + line))
        if np.isnan(values).all():
            return point
        values = np.nan_to_num(values - np.nanmin(values))
        sigma = 0.5 * USUAL_RADIUS_UM / _DEPTH_STEP_UM
        values = scipy.ndimage.gaussian_filter1d(values, sigma, mode="nearest")
        peaks = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
        likelihood = values[peaks] * np.exp(-0.5 * (3 * depths[peaks, 0] / reach_um) ** 2)
        return np.asarray(line[peaks[likelihood.argmax()]]) if len(peaks) else point


def turning(turn_deg: float, mirrored: bool) -> Array:
    """The (2, 2) matrix that mirrors left and right if asked, and then turns anticlockwise."""
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    return np.asarray(np.array([[cos, -sin], [sin, cos]]) * (1, -1 if mirrored else 1))


def swept_deg(start: Array, end: Array) -> float:
    """The anticlockwise angle on screen from one (y, x) direction to another."""
    return float(np.degrees(np.arctan2(*start) - np.arctan2(*end)))
