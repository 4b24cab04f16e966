"""The matches of two planes, held to the inliers that the placement was accepted by."""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from ...geometry.transforms import ThinPlateSpline, Transform
from ...model import Array, FitError, Grid, Image, Matches, Progress, Settings, State
from ..evidence.observations import frame_of, offsets_in
from ..evidence.pairs import Pairs, fit_pairs
from ..evidence.process import Process
from ..evidence.tears import find_tears
from .correlation import match_correlation, matches_at

#: A match has an error of its own, of about this much along an axis.
_MATCH_UM = 1.5
#: The probability that a match is right, before the tiles are compared with it. Correlation finds a
#: peak in any window, so its matches count only where the tiles support them.
_RIGHT = {"learned": 0.9, "correlation": 0.1}
#: A match is in the piece that most of so many inliers around it are in.
_VOTERS = 7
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
        rows = scipy.spatial.KDTree(seen).query(matches.moving, min(_VOTERS, len(seen)))[1]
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
        matches = matches.extended(inliers[in_holes(matches, inliers.moving)])
    with suppress(FitError):
        for _ in range(_SEAM_ROUNDS):
            count, matches = len(matches), _up_to_seams(moving, fixed, matches)
            if len(matches) == count:
                break
    return matches, methods[0]


def in_holes(matches: Matches, points: Array) -> Array:
    """The (n,) mask of the (n, 2) moving points near which no match is kept."""
    return np.asarray(
        scipy.spatial.KDTree(matches.moving[matches.kept]).query(points)[0] > _HOLE_UM
    )


def _up_to_seams(moving: Image, fixed: Image, matches: Matches) -> Matches:
    """With matches along a tear, where one smooth guess has distorted both sides of it."""
    kept = matches[matches.kept]
    tears = find_tears(kept.moving, kept.fixed)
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
        options.append((*_held_to(found, inliers, "learned"), "learned"))
        if settings.method == "learned":
            matches, share, _ = options[0]
            if share < _LEAST:
                matches = matches.with_state(matches.ids, State.PRUNED)
            return matches, "learned"
    if not options or options[0][1] < _ENOUGH:
        # Such as for an activity image of filled discs, beside a stain that shows rings.
        found = match_correlation(moving, fixed, guess, progress)
        options.append((*_held_to(found, inliers, "correlation"), "correlation"))
    matches, share, used = max(options, key=lambda option: option[1])
    if share < _ENOUGH and len(inliers) > matches.kept.sum():
        return inliers, "correlation"
    return matches, used


def _held_to(matches: Matches, inliers: Matches, method: str) -> tuple[Matches, float]:
    """With those pruned that are outliers by the tiles' `inliers`, and the share of these that
    has two matches nearby."""
    try:
        frame = frame_of(inliers.moving, inliers.fixed)[0]
    except FitError:
        matches = matches.with_state(
            matches.ids[: len(matches) * (method != "learned")], State.PRUNED
        )
        return matches, float(matches.kept.any())
    both, tiles = inliers.extended(matches), np.arange(len(inliers) + len(matches)) < len(inliers)
    values = offsets_in(frame, both.moving, both.fixed)
    pairs = Pairs(
        both.moving,
        values,
        1.0 * tiles,
        np.where(tiles, 0.9, _RIGHT[method]),
        ~tiles * _MATCH_UM**2,
    )
    wrong = fit_pairs(Process(inliers.moving, beyond=matches.moving), pairs).inliers[~tiles] < 0.5
    if method == "learned":
        # Away from the inliers the tissue may be torn, and only GCCM can judge.
        wrong &= (
            scipy.spatial.KDTree(inliers.moving).query(matches.moving, [3])[0][:, 0]
            < 1.5 * _HOLE_UM
        )
    matches = replace(matches, consistency=np.where(wrong, 0.0, matches.consistency))
    matches = matches.with_state(matches.ids[wrong], State.PRUNED)
    gap = scipy.spatial.KDTree(matches.moving[matches.kept]).query(inliers.moving, [2])[0]
    return matches, float(np.mean(gap < 1.5 * _HOLE_UM))
