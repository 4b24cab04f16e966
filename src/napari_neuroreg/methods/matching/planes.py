"""The matches of two planes, held to the inliers that the placement was accepted by."""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.tears import find_tears
from ...model import Array, FitError, Grid, Image, Matches, Progress, Settings, State
from .correlation import match_correlation, matches_at

#: A match agrees with an inlier if the step between them is as expected to within this many µm,
#: plus this share of its length. It is compared with so many inliers, up to so far away.
_TOLERANCE_UM, _STRAIN = 6.0, 0.25
_NEAREST, _REACH_UM = 6, 60.0
#: An inlier is met if two of the three nearest matches agree with it by this stricter measure.
#: Matches between unlike stains stay on their keypoints, and are often right but not that exact.
_EXACT_UM, _EXACT_STRAIN = 3.0, 0.1
#: A matcher has done its job if it meets the first share of the inliers, and has found mere
#: clumps of chance matches under the second.
_ENOUGH, _LEAST = 0.6, 0.3
#: An inlier is added as a match where there is none within this distance.
_HOLE_UM = 36.0
#: Between two pieces, points this far apart are tried with the map of each, in a window of this
#: width and reach. One counts if it scores this share of what is usual, and the other less of it.
_SEAM_STEP_UM, _SEAM_REACH_UM, _SEAM_WINDOW_UM, _CLEAR = 10.0, 160.0, (22.0, 5.0), 0.75
_SEAM_ROUNDS = 3


def match_planes(
    moving: Image,
    fixed: Image,
    pieces: list[tuple[Transform, Matches]],
    method: str,
    settings: Settings,
    progress: Progress,
) -> tuple[Matches, str]:
    """The matches of all pieces of the field, each from its guess and inliers; and the method."""
    seen = np.vstack([inliers.moving for _, inliers in pieces])
    owners = np.repeat(np.arange(len(pieces)), [len(inliers) for _, inliers in pieces])

    def in_piece(matches: Matches, number: int) -> Matches:
        """By the vote of the inliers around: each piece has a few in the others by chance."""
        if len(pieces) == 1:
            return matches
        rows = scipy.spatial.KDTree(seen).query(matches.moving, min(_NEAREST + 1, len(seen)))[1]
        return matches[(owners[rows] == number).mean(axis=1) > 0.5]

    parts, methods, sure = [], [], []
    for number, (guess, inliers) in enumerate(pieces):
        sure.append(in_piece(inliers, number))
        matches, used = _matched(moving, fixed, guess, sure[-1], method, settings, progress)
        parts.append(in_piece(matches, number))
        methods.append(used)
    if methods[0] != method:
        progress.warn(
            "The learned matcher found too little in these images, so window correlation was "
            "used, which follows strong bends less well. Look at the overlay."
        )
    matches = reduce(Matches.extended, parts)
    if settings.method != "learned":
        inliers = reduce(Matches.extended, sure)
        gap = scipy.spatial.KDTree(matches.moving[matches.kept]).query(inliers.moving)[0]
        matches = matches.extended(inliers[gap > _HOLE_UM])
    with suppress(FitError):
        for _ in range(_SEAM_ROUNDS):
            count, matches = len(matches), _up_to_seams(moving, fixed, matches)
            if len(matches) == count:
                break
    return matches, methods[0]


def _up_to_seams(moving: Image, fixed: Image, matches: Matches) -> Matches:
    """With matches along a tear, where one smooth guess has distorted both sides of it."""
    kept = matches[matches.kept]
    tears = find_tears(kept.moving, kept.fixed, np.ones(len(kept)))
    if tears is None:
        return matches
    torn = tears.opened(ThinPlateSpline.fit(kept.moving, tears.closed(kept.fixed), stiffness=0.05))
    low, high = moving.grid.bounds
    points = Grid.spanning(low, high, _SEAM_STEP_UM).points().reshape(-1, 2)
    distances = np.sort(torn.distances(points), axis=1)
    points = points[(distances[:, 0] > _SEAM_STEP_UM) & (distances[:, 1] < _SEAM_REACH_UM)]
    options = []
    for piece, part in enumerate(torn.maps):
        known = kept.moving[tears.labels == piece]
        found = matches_at(moving, fixed, np.vstack([points, known[::4]]), part, *_SEAM_WINDOW_UM)
        usual = np.median(found.score[len(points) :])
        options.append((found[: len(points)], usual, known))
    scores = np.sort([found.score for found, *_ in options], axis=0)
    for found, usual, known in options:
        clear = found[
            (found.score > _CLEAR * usual) & (usual > 0) & (_CLEAR * found.score > scores[-2])
        ]
        matches = matches.extended(clear[_adjoining(clear.moving, known)])
    return matches


def _adjoining(points: Array, piece: Array) -> Array:
    """Mask of the points that can be reached from a piece's matches, step by step."""
    reached = np.zeros(len(points), bool)
    while True:
        gap = scipy.spatial.KDTree(np.vstack([piece, points[reached]])).query(points)[0]
        if (more := gap < 2.3 * _SEAM_STEP_UM).sum() == reached.sum():
            return reached
        reached = more


def _matched(
    moving: Image,
    fixed: Image,
    guess: Transform,
    inliers: Matches,
    method: str,
    settings: Settings,
    progress: Progress,
) -> tuple[Matches, str]:
    """By the first matcher that does its job, or else by the inliers themselves."""
    options = []
    if method == "learned":
        from .learned import match_learned

        found = match_learned(moving, fixed, guess, settings, progress)
        options.append((*_held_to(found, inliers, needs_inlier=False), "learned"))
        if settings.method == "learned":
            matches, share, _ = options[0]
            if share < _LEAST:
                matches = matches.with_state(matches.ids, State.PRUNED)
            return matches, "learned"
    if not options or options[0][1] < _ENOUGH:
        # Such as for an activity image of filled discs, beside a stain that shows rings.
        found = match_correlation(moving, fixed, guess, progress)
        options.append((*_held_to(found, inliers, needs_inlier=True), "correlation"))
    matches, share, used = max(options, key=lambda option: option[1])
    if share < _ENOUGH and len(inliers) > matches.kept.sum():
        return inliers, "correlation"
    return matches, used


def _held_to(matches: Matches, inliers: Matches, needs_inlier: bool) -> tuple[Matches, float]:
    """With those pruned that the inliers contradict, and the share of these that is met.

    Correlation finds a peak in any window, so its matches also need an inlier to speak for them.
    """
    try:
        back = Affine.fit(inliers.moving, inliers.fixed).inverse
    except FitError:
        return matches, float(matches.kept.any())
    miss, distance = _compared(matches, inliers, back, _NEAREST)
    agreed = (miss < _TOLERANCE_UM + _STRAIN * distance).any(axis=1)
    wrong = ~agreed & (needs_inlier | (np.isfinite(miss).sum(axis=1) >= _NEAREST // 2))
    matches = replace(matches, consistency=np.where(wrong, 0.0, matches.consistency))
    matches = matches.with_state(matches.ids[wrong], State.PRUNED)
    miss, distance = _compared(inliers, matches[matches.kept], back, 3)
    return matches, float(np.mean((miss < _EXACT_UM + _EXACT_STRAIN * distance).sum(axis=1) >= 2))


def _compared(asked: Matches, others: Matches, back: Transform, count: int) -> tuple[Array, Array]:
    """(n, k): by how much the nearest `others` disagree with each pair, and how far away they are.

    Those out of reach disagree infinitely.
    """
    if not len(others):
        return np.empty((len(asked), 0)), np.empty((len(asked), 0))
    ranks = np.arange(min(count, len(others))) + 1
    distance, rows = scipy.spatial.KDTree(others.moving).query(asked.moving, ranks)
    moving, fixed = (back(pairs.fixed) - pairs.moving for pairs in (asked, others))
    miss = np.linalg.norm(fixed[rows] - moving[:, None], axis=2)
    return np.where(distance < _REACH_UM, miss, np.inf), distance
