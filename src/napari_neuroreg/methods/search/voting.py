"""From many local hits, most of them wrong, to a few placements that several agree on."""

from typing import Any

import numpy as np
import scipy

from ...geometry.offload import cast, like, offloaded, pieces
from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import Smoother
from ...model import Array
from ...model.cores import spread
from .discs import Hits

#: Two hits agree when each predicts the other to this many µm, plus this share of their distance,
#: and their local maps differ by no more than that. Strongly bent tissue is strained by 25%.
_TOLERANCE_UM = 9.0
_STRAIN = 0.22
_MAX_LINEAR_DIFFERENCE = 0.5
#: Each hit also pins four points this far around it, weakly, so that even one hit gives a map.
_ARM_UM = 40.0
_ARM_WEIGHT = 0.04
_STIFFNESS = 0.04
#: Discs cannot show a bend that is shorter than they are, so the spline needs few centres.
_CENTRES, _CENTRES_APART_UM = 20, 90.0
#: Pairs of hits that are compared at once.
_PIECE = 2**16


def placements(blobs: Array, hits: Hits, count: int) -> list[Transform]:
    """Up to `count` smooth maps from moving to fixed µm, those with the most support first."""
    score = hits.score
    anchors, kept = score.shape
    moving = np.repeat(blobs, kept, axis=0)
    fixed = hits.fixed.reshape(len(moving), -1)
    linear = hits.linear.reshape(len(moving), -1, 2)
    # The last hit marks the level of chance for its blob; this is roughly the log odds.
    excess = (score / np.maximum(hits.score[:, -1:], 1e-3)) ** 2 - 1
    weight = np.clip(0.3 + 8 * excess, 0, 8).ravel() * (score.ravel() > 0)

    centred = (points - points.mean(axis=0) for points in (moving, fixed))
    agree = offloaded(_agreement, *centred, linear, values=len(moving) ** 2)
    # Few pairs agree. Each hit has one vote from each blob: that of its weightiest hit that agrees.
    backed, backers = np.divmod(np.flatnonzero(agree), len(agree))
    ballots = np.flatnonzero(np.diff(backed * anchors + backers // kept, prepend=-1))
    found: list[Transform] = []
    while len(found) < count:
        votes = np.maximum.reduceat(weight[backers], ballots) if len(ballots) else weight[:0]
        support = np.bincount(backed[ballots], votes, len(agree)) * (weight > 0)
        leader = int(support.argmax())
        if support[leader] <= 0:
            break
        votes = (agree[leader] * weight).reshape(anchors, kept)
        voters = np.flatnonzero(votes.max(axis=1) > 0)
        members = voters * kept + votes.argmax(axis=1)[voters]
        fitted = members[:0]
        for _ in range(3):
            if np.array_equal(members, fitted):
                break
            fitted = members
            guess = _fit(moving[members], fixed[members], linear[members], weight[members])
            reach = scipy.spatial.distance.cdist(blobs, moving[members]).min(axis=1).repeat(kept)
            miss = np.linalg.norm(guess(blobs).repeat(kept, axis=0) - fixed, axis=1)
            slopes = guess.jacobian(blobs).repeat(kept, axis=0)
            alike = _difference(slopes, linear) < _MAX_LINEAR_DIFFERENCE
            close = alike & (miss < _TOLERANCE_UM + _STRAIN * np.minimum(reach, 80)) & (weight > 0)
            if close.any():
                rank = np.where(close, weight / (1 + miss), 0).reshape(anchors, kept)
                voters = np.flatnonzero(rank.max(axis=1) > 0)
                members = voters * kept + rank.argmax(axis=1)[voters]
        if not np.array_equal(members, fitted):
            guess = _fit(moving[members], fixed[members], linear[members], weight[members])
        found.append(guess)
        weight = np.where(agree[leader] | agree[members].any(axis=0) | close, 0, weight)
    return found


def _agreement(xp: Any, moving: Any, fixed: Any, linear: Any) -> Any:
    """A kernel, (n, n): which hits could belong to one smooth map.

    Each measure of a pair is multiplied out, so that one matrix product gives it for all pairs.
    """
    moving, fixed, linear = (cast(xp, x, xp.float32) for x in (moving, fixed, linear))
    flat, one = linear.reshape(len(linear), -1), like(xp, np.ones((len(linear), 1)), linear)
    # This is `_difference`, squared.
    power = (flat**2).sum(1) * (0.5 - _MAX_LINEAR_DIFFERENCE**2 / 8)
    # The mean of two local maps takes the step between the blobs to `left[i] @ right[j]`.
    own = (linear * moving[:, None]).sum(2)
    steps = [
        (
            xp.concatenate([row, -moving, one, -own[:, axis, None]], 1) / 2,
            xp.concatenate([moving, row, own[:, axis, None], one], 1).T,
            fixed[:, axis],
        )
        for axis, row in enumerate(linear.swapaxes(0, 1))
    ]
    agree = xp.empty((len(flat), len(flat)), dtype=xp.bool, device=flat.device)

    def fill(rows: slice) -> None:
        length = miss = 0
        for left, right, place in steps:
            predicted = left[rows] @ right
            length = length + predicted**2
            miss = miss + (place - place[rows, None] - predicted) ** 2
        close = xp.sqrt(miss) < _TOLERANCE_UM + _STRAIN / 2 * xp.sqrt(length)
        agree[rows] = close & (flat[rows] @ flat.T - power[rows, None] > power)

    spread(fill, pieces(xp, len(flat), _PIECE // len(flat)))
    return agree


def _difference(first: Array, second: Array) -> Array:
    """The distance between local maps, as a share of their scale."""
    scale = np.sqrt((first**2 + second**2).sum(axis=(1, 2)) / 4)
    return np.asarray(np.linalg.norm(first - second, axis=(1, 2)) / scale)


def _fit(moving: Array, fixed: Array, linear: Array, weight: Array) -> Transform:
    arms = _ARM_UM * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    source = (moving[:, None] + arms).reshape(-1, 2)
    target = (fixed[:, None] + arms @ np.swapaxes(linear, 1, 2)).reshape(len(source), -1)
    weights = np.outer(np.sqrt(weight / weight.mean()), [1, *[_ARM_WEIGHT] * 4]).ravel()
    if len(moving) < 6:
        return Affine.fit(source, target, weights)
    centres = min(len(source), _CENTRES + int(np.prod(np.ptp(source, axis=0) / _CENTRES_APART_UM)))
    return ThinPlateSpline.solve(Smoother(source, target, weights, centres), _STIFFNESS)
