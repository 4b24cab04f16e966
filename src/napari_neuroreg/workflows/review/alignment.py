"""Placing by hand: the whole field by dragging and turning it, and a pair by clicking."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.bands import Band
from ...geometry.transforms import Affine, sample
from ...model import Array, FitError, Grid, Image, Matches, Pose
from ...result.core.decisions import placed_alike
from ...result.registration import Registration
from ...result.views.planes import similarity
from ..register.carryover import for_another_place
from .viewpoints import Viewpoint, swept_deg, turning

#: Tissue is neither shrunk nor expanded beyond this, even where a pixel size is not known.
SCALES = (0.05, 20.0)
#: A stack's start is given at its section and this far below, in µm.
_DEPTH_UM = 50.0
#: A click snaps no farther than this: a little over a soma's radius.
SNAP_REACH_UM = 7.0
#: Blurred this much, a soma has one peak, and even a ring-shaped one has it near its centre.
_SOMA_BLUR_UM = 3.0
_SNAP_STEP_UM = 0.25
#: The best of some thousand wrong alignments has about this `Agreement`.
CHANCE = 4.0
#: The most pixels along a side that are compared, so that the score keeps up with the mouse.
_COMPARED_PX = 256
#: Whole somata and their groups are compared, in so many tiles along each side. With those and
#: this slack, the score rises while the hand is still a cell's width away.
_COMPARED, _TILES, _SLACK_UM = Band(3.0, 5.0, 14.0, 50.0, floor=0.1), 3, 8.0


@dataclass(frozen=True)
class Alignment:
    """From µm of the in-vivo preview to µm of the ex-vivo one."""

    #: The middle of the field, and where it lands.
    middle: tuple[float, float]
    centre: tuple[float, float]
    #: Anticlockwise on screen, after any left-right flip.
    turn_deg: float = 0.0
    #: The size ex vivo over that in vivo, along the field's own y and x.
    stretch: tuple[float, float] = (1.0, 1.0)
    flipped: bool = False

    @classmethod
    def centred(cls, moving: Grid, fixed: Grid) -> "Alignment":
        return cls(_pair(moving.bounds.mean(axis=0)), _pair(fixed.bounds.mean(axis=0)))

    @property
    def scale(self) -> float:
        """The geometric mean of the two stretches."""
        return float(np.sqrt(np.prod(self.stretch)))

    @property
    def transform(self) -> Affine:
        linear = turning(self.turn_deg, self.flipped) * self.stretch
        return Affine(linear, np.subtract(self.centre, linear @ self.middle))

    def through(self, moving: Array, fixed: Array) -> "Alignment":
        """The nearest alignment to (n, 2) pairs of µm points; this one if they are seen edge-on."""
        if (turn := similarity(moving, fixed)) is None:
            return self
        pose, fit = Pose(turn.linear, turn.shift, 0.0), Affine.fit(moving, fixed)
        stretch = np.diag(turning(pose.rotation_deg, pose.mirrored).T @ fit.linear).clip(*SCALES)
        centre = _pair(fit(self.middle))
        return Alignment(self.middle, centre, pose.rotation_deg, _pair(stretch), pose.mirrored)

    def shifted(self, step: Array) -> "Alignment":
        return replace(self, centre=_pair(self.centre + step))

    def turned(self, start: Array, end: Array) -> "Alignment":
        """Turned about its centre, as far as a drag goes round that."""
        swept = swept_deg(start - self.centre, end - self.centre)
        return replace(self, turn_deg=(self.turn_deg + swept) % 360)

    def stretched(self, start: Array, end: Array, axes: list[int]) -> "Alignment":
        """Stretched about its centre along these of its own axes, as a drag goes away from it."""
        directions = turning(self.turn_deg, self.flipped)[:, axes]
        before, after = np.linalg.norm((np.array([start, end]) - self.centre) @ directions, axis=1)
        stretch = np.array(self.stretch)
        stretch[axes] *= after / max(before, 1e-6)
        return replace(self, stretch=_pair(stretch.clip(*SCALES)))

    def pairs(
        self, field: Grid, cut: Viewpoint | None, depth_um: float | None, depth_stretch: float
    ) -> tuple[Array, Array]:
        """µm points of the moving side, and where they lie in the fixed one.

        `cut` is the slice that is shown of a fixed volume. Its middle keeps its own y and x in the
        preview. `depth_um` is that of a moving stack's section. `depth_stretch` is below 0 if depth
        runs the other way in the two volumes.
        """
        moving = field.lattice(3)
        fixed = self.transform(moving)
        if cut is None:
            return moving, fixed
        fixed = cut.to_side(fixed - cut.centre[1:])
        if depth_um is None:
            return moving, fixed
        below_um = np.repeat([[0.0], [_DEPTH_UM]], len(moving), axis=0)
        return (
            np.hstack([depth_um + below_um, np.tile(moving, (2, 1))]),
            np.tile(fixed, (2, 1)) + below_um * depth_stretch * cut.axes[:, 0],
        )


@dataclass(frozen=True, eq=False)
class Agreement:
    """Scores how well the somata of two planes coincide under an alignment."""

    #: The contrast of each plane, from `of`.
    moving: Image
    fixed: Image

    @classmethod
    def of(cls, moving: Image, fixed: Image) -> "Agreement":
        # A plane of unknown pixel size, or of some millimetres, is not compared any finer.
        bands = (
            replace(_COMPARED, pixel_um=max(_COMPARED.pixel_um, one.grid.size_um.max() / most))
            for one, most in ((moving, _COMPARED_PX), (fixed, 8 * _COMPARED_PX))
        )
        return cls(*(band.of_plane(one) for band, one in zip(bands, (moving, fixed), strict=True)))

    def __call__(self, warp: Affine) -> float:
        """Their correlation, in standard deviations of that which they have at other shifts.

        Each tile of the field takes its best shift within a slack, since tissue bends.
        """
        seen = _tiles(sample(self.fixed, warp(self.moving.grid.points()), fill=0))
        spectrum = scipy.fft.rfft2(_tiles(self.moving.data)) * scipy.fft.rfft2(seen).conj()
        by_shift = scipy.fft.irfft2(spectrum, seen.shape[1:])
        window = 2 * round(_SLACK_UM / self.moving.spacing[0]) + 1
        best = scipy.ndimage.maximum_filter(by_shift, (1, window, window), mode="wrap")
        spread = np.sqrt(best.var(axis=(1, 2)).sum())
        return float((best[:, 0, 0] - best.mean(axis=(1, 2))).sum() / spread) if spread else 0.0


def _tiles(plane: Array) -> Array:
    """A (y, x) plane as (n, y, x) tiles of one size, padded with 0."""
    height, width = -(-np.array(plane.shape) // _TILES)
    plane = np.pad(plane, [(0, -size % _TILES) for size in plane.shape])
    return plane.reshape(_TILES, height, _TILES, width).swapaxes(1, 2).reshape(-1, height, width)


def affine_through(pairs: Matches) -> Affine | None:
    """The affine map that best fits hand-placed pairs, or None while they are too few."""
    try:
        if pairs.moving.shape[1] > pairs.fixed.shape[1]:
            # Three pairs place a flat section in a stack, though they do not span the stack.
            return Affine.fit(pairs.fixed, pairs.moving).inverse
        return Affine.fit(pairs.moving, pairs.fixed)
    except FitError:
        return None


def only_pairs(registration: Registration) -> Registration:
    """What a run that starts from the hand-placed pairs may take over from `registration`.

    That is all of it if its warp follows them. Otherwise it lies elsewhere, and only the pairs and
    the edited cells hold.
    """
    matches = registration.matches
    pairs = matches[matches.manual & matches.kept]
    others = registration.with_matches(matches[~matches.manual])
    if placed_alike(others, registration.with_matches(pairs)):
        return registration
    return for_another_place(registration).with_matches(pairs)


def misses_um(pairs: Matches) -> Array:
    """The (n,) distance of each fixed end from where the other pairs put it; NaN if they cannot."""
    fits = (affine_through(pairs[pairs.ids != left_out]) for left_out in pairs.ids)
    ends = zip(fits, pairs.moving, pairs.fixed, strict=True)
    return np.array(
        [np.linalg.norm(fit(own) - other) if fit else np.nan for fit, own, other in ends]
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
