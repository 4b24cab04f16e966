"""From many local hits, most of them wrong, to a few placements that several agree on."""

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import Smoother
from ...model import Array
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

    agree = _agreement(moving, fixed, linear)
    found: list[Transform] = []
    while len(found) < count:
        votes = (agree * weight.astype(np.float32)).reshape(-1, anchors, kept)
        support = votes.max(axis=2).sum(axis=1) * (weight > 0)
        leader = int(support.argmax())
        if support[leader] <= 0:
            break
        voters = np.flatnonzero(votes[leader].max(axis=1) > 0)
        members = voters * kept + votes[leader].argmax(axis=1)[voters]
        for _ in range(3):
            guess = _fit(moving[members], fixed[members], linear[members], weight[members])
            reach = np.linalg.norm(moving[:, None] - moving[members], axis=2).min(axis=1)
            miss = np.linalg.norm(guess(moving) - fixed, axis=1)
            alike = _difference(guess.jacobian(moving), linear) < _MAX_LINEAR_DIFFERENCE
            close = alike & (miss < _TOLERANCE_UM + _STRAIN * np.minimum(reach, 80)) & (weight > 0)
            if close.any():
                rank = np.where(close, weight / (1 + miss), 0).reshape(anchors, kept)
                voters = np.flatnonzero(rank.max(axis=1) > 0)
                members = voters * kept + rank.argmax(axis=1)[voters]
        found.append(_fit(moving[members], fixed[members], linear[members], weight[members]))
        weight = np.where(agree[leader] | agree[members].any(axis=0) | close, 0, weight)
    return found


def _agreement(moving: Array, fixed: Array, linear: Array) -> Array:
    """(n, n): which hits could belong to one smooth map."""
    flat = linear.reshape(len(linear), -1).astype(np.float32)
    # `_difference`, squared and multiplied out, so that one matrix product compares all pairs.
    power = (flat**2).sum(axis=1) * np.float32(0.5 - _MAX_LINEAR_DIFFERENCE**2 / 8)
    first, second = np.nonzero(np.triu(flat @ flat.T - power[:, None] > power))
    apart = (moving[second] - moving[first])[..., None]
    predicted = ((linear[first] + linear[second]) / 2 @ apart)[..., 0]
    miss = np.linalg.norm(fixed[second] - fixed[first] - predicted, axis=1)
    agree = np.zeros((len(moving), len(moving)), bool)
    agree[first, second] = miss < _TOLERANCE_UM + _STRAIN * np.linalg.norm(predicted, axis=1) / 2
    return agree | agree.T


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
