"""Matching by window correlation: the most precise way, but only from near the answer."""

from dataclasses import replace

import numpy as np

from ...geometry.filters import blur, local_contrast
from ...geometry.posed import PosedPair, pose_pair
from ...geometry.transforms import Affine, Transform, resample
from ...geometry.windows import correlation_maps, peaks, structured_points
from ...model import Array, FitError, Image, Matches, Progress
from ...model.cores import spread
from ..evidence.pairs import without_outliers

#: (window, search reach, distance between windows) in µm. A round starts from the last one's fit.
_ROUNDS = ((64, 16, 36), (48, 9, 26), (36, 6, 16))
#: Dendrites, nuclei and the rims of somata lie in the band between these Gaussians.
_FINE_UM = 1.0
_COARSE_UM = 7.0
#: Finer pixels add noise and time, and no precision.
_FINEST_PIXEL_UM = 1.0
_MIN_HALF_WINDOW_PX = 10
_MAX_WINDOWS = 2500
#: A window counts when it scores above this percentile of windows paired with wrong places.
_CHANCE_PERCENTILE = 90


def match_correlation(moving: Image, fixed: Image, guess: Transform, progress: Progress) -> Matches:
    """Matches between two planes that `guess` aligns to about 15 µm; outliers are `pruned`."""
    pair = _contrasts(moving, fixed, guess, margin_um=2 * _ROUNDS[0][1])
    pixel_um = pair.grid.spacing[0]
    fixed_contrast = Image(pair.fixed, pair.grid.spacing, pair.grid.origin)
    landmarks = blur(pair.moving, 1.0)
    correction: Transform = Affine.identity(2)
    for window_um, reach_um, step_um in progress.each(_ROUNDS):
        step = max(step_um / pixel_um, np.sqrt(np.count_nonzero(pair.moving) / _MAX_WINDOWS), 4)
        seen = resample(fixed_contrast, correction, pair.grid, fill=0)
        centres = structured_points(landmarks * (seen != 0) * (pair.moving != 0), round(step))
        offsets, score = _correlate(
            replace(pair, fixed=seen), centres, centres, window_um, reach_um
        )
        found = score > 0
        source = pair.grid.to_um(centres[found])
        target = correction(pair.grid.to_um((centres + offsets)[found]))
        try:
            matches = Matches.proposed(source, target, score[found])
            matches, correction = without_outliers(matches, window_um)
        except FitError:
            return Matches.proposed(np.empty((0, 2)), np.empty((0, 2)))
    return replace(matches, fixed=guess(matches.fixed))


def polish(
    moving: Image,
    fixed: Image,
    matches: Matches,
    guess: Transform,
    window_um: float = 36.0,
    reach_um: float = 5.0,
) -> tuple[Matches, Array]:
    """Move each match's fixed end to the correlation peak within `reach_um` of it.

    `guess` only gives the windows their local shape. Also returns the mask of the matches that had
    a peak above chance; the others are as they were.
    """
    if not len(matches):
        return matches, np.zeros(0, bool)
    pair = _contrasts(moving, fixed, guess, margin_um=window_um)
    moving_px = pair.grid.to_pixels(matches.moving)
    fixed_px = pair.grid.to_pixels(guess.inverse(matches.fixed))
    last = np.subtract(pair.grid.shape, 1)
    centres, partners = (np.rint(at).astype(int).clip(0, last) for at in (moving_px, fixed_px))
    offsets, score = _correlate(pair, centres, partners, window_um, reach_um)
    found = (score > 0) & (np.abs(partners - fixed_px).max(axis=1) < 1)
    polished = guess(pair.grid.to_um(partners + offsets + moving_px - centres))
    return replace(matches, fixed=np.where(found[:, None], polished, matches.fixed)), found


def matches_at(
    moving: Image, fixed: Image, points: Array, guess: Transform, window_um: float, reach_um: float
) -> Matches:
    """The peak within `reach_um` of where `guess` puts each (n, 2) point, or a score of 0."""
    pair = _contrasts(moving, fixed, guess, margin_um=window_um)
    centres = (
        np.rint(pair.grid.to_pixels(points)).astype(int).clip(0, np.subtract(pair.grid.shape, 1))
    )
    offsets, score = _correlate(pair, centres, centres, window_um, reach_um)
    return pair.matches(centres, centres + offsets, score)


def _contrasts(moving: Image, fixed: Image, guess: Transform, margin_um: float) -> PosedPair:
    """The posed pair, band-passed, with 0 where there is no data."""
    pixel_um = max(_FINEST_PIXEL_UM, min(moving.spacing))
    pair = pose_pair(moving, fixed, guess, pixel_um, margin_um)
    fine, coarse = max(_FINE_UM / pixel_um, 0.6), max(_COARSE_UM / pixel_um, 3.0)
    moving_band, fixed_band = spread(
        lambda data: np.nan_to_num(local_contrast(data, fine, coarse, 2 * coarse, floor=0.5)),
        (pair.moving, pair.fixed),
    )
    return replace(pair, moving=moving_band, fixed=fixed_band)


def _correlate(
    pair: PosedPair, centres: Array, partners: Array, window_um: float, reach_um: float
) -> tuple[Array, Array]:
    """Each window's offset from its partner in pixels, and its score: 0 unless above chance."""
    if not len(centres):
        return np.empty((0, 2)), np.empty(0)
    pixel_um = pair.grid.spacing[0]
    half = max(round(window_um / pixel_um / 2), _MIN_HALF_WINDOW_PX)
    reach = max(round(reach_um / pixel_um), 3)
    offsets, score = peaks(
        correlation_maps(pair.moving, pair.fixed, centres, partners, half, reach)
    )
    # Turned upside down, a partner keeps its texture and loses all it had in common.
    some = slice(None, None, max(1, len(centres) // 100))
    flipped = np.subtract(pair.grid.shape, 1) - partners[some]
    wrong = correlation_maps(
        pair.moving, pair.fixed[::-1, ::-1], centres[some], flipped, half, reach
    )
    chance = np.percentile(wrong.max(axis=(1, 2)), _CHANCE_PERCENTILE)
    return offsets, np.where(score > chance, np.minimum(score, 1), 0.0)
