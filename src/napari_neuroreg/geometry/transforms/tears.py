"""Finding tears and folds in a plane's matches, and closing them so that one spline fits all."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from ...model import Array
from .affine import Affine
from .pieces import Pieces
from .smoothing import Smoother
from .spline import ThinPlateSpline

#: Two neighbouring matches are parted if the step between them is not as expected to within so many
#: µm plus a share of its length, and joined if it is within a part of that. The share is a multiple
#: of the strain that the tissue shows elsewhere, between limits.
_PARTED_UM, _TIMES_STRAIN, _SHARES = 9.0, 3.0, (0.2, 0.5)
_JOINED = 0.4
#: Over a step longer than the first, a tear could pass for a bend, so it counts only if parted.
_LONG_UM, _LONGEST_UM = 100.0, 240.0
#: A piece has at least so many matches, and so many steps that cross its seam.
_MIN_MATCHES, _MIN_SEAM = 10, 4
#: Its matches spread at least this far each way, and closing it leaves at most this share parted.
_NARROWEST_UM, _LEFT_PARTED = 12.0, 0.25
_STIFFNESS, _CENTRES = 0.1, 60


@dataclass(frozen=True, eq=False)
class Tears:
    """The piece of each of the (n, 2) `source` points, and how each piece has moved."""

    source: Array
    labels: Array
    #: What is added to the smooth map in each piece; nothing in the first.
    moves: tuple[Affine, ...]

    def closed(self, target: Array) -> Array:
        """Where the matches would lie had the tissue stayed whole."""
        moved = np.array([move(self.source) for move in self.moves])
        return np.asarray(target - moved[self.labels, np.arange(len(target))])

    def opened(self, whole: ThinPlateSpline) -> Pieces:
        """The map of the torn tissue, from that of the whole."""
        linear, shift = whole.affine.linear, whole.affine.shift
        maps = (
            replace(whole, affine=Affine(linear + m.linear, shift + m.shift)) for m in self.moves
        )
        return Pieces(tuple(maps), self.source, self.labels)


def find_tears(source: Array, target: Array, weights: Array) -> Tears | None:
    """None where the (n, d) matches all lie in one piece, as is always taken of a stack."""
    if source.shape[1] != 2 or len(source) < 2 * _MIN_MATCHES:
        return None
    labels = _pieces(source, target)
    if not labels.any():
        return None
    plane = np.column_stack([np.ones(len(source)), source - source.mean(axis=0)])
    terms = np.hstack([plane * (labels == piece)[:, None] for piece in range(1, labels.max() + 1)])
    # The spline is linear in its targets, so what it leaves of each term can be fitted directly.
    smoother = Smoother(source, np.hstack([target, terms]), weights, _CENTRES)
    miss, leverage = smoother.left_out(_STIFFNESS)
    left = (terms.T * weights) @ (miss * (1 - leverage)[:, None])
    solved = np.linalg.lstsq(left[:, 2:], left[:, :2])[0].reshape(-1, 3, 2)
    moves = (Affine(part[1:].T, part[0] - source.mean(axis=0) @ part[1:]) for part in solved)
    tears = Tears(source, labels, (Affine(np.zeros((2, 2)), np.zeros(2)), *moves))
    # A steep bend also parts its neighbours, but no move of whole pieces joins them again.
    before, after = (np.sum(~_steps(source, to).usual) for to in (target, tears.closed(target)))
    return tears if after <= _LEFT_PARTED * before else None


class _Steps(NamedTuple):
    ends: Array  #: (s, 2) rows of neighbouring matches
    usual: Array  #: (s,) not parted
    joined: Array  #: (s,)
    #: Takes fixed steps to moving ones, and the share of a step's length that is allowed.
    back: Array
    share: float


def _steps(source: Array, target: Array) -> _Steps:
    corners = scipy.spatial.Delaunay(source, qhull_options="QJ").simplices
    ends = np.sort(np.vstack([corners[:, pair] for pair in ([0, 1], [1, 2], [2, 0])]), axis=1)
    ends = np.column_stack(np.divmod(np.unique(ends @ (len(source), 1)), len(source)))
    lengths = np.linalg.norm(np.diff(source[ends], axis=1)[:, 0], axis=1)
    near = lengths <= max(_LONGEST_UM, np.sort(lengths)[_MIN_MATCHES])
    ends, lengths = ends[near], lengths[near]
    usual = lengths <= np.percentile(lengths, 80)
    moving, fixed = (np.diff(points[ends], axis=1)[:, 0] for points in (source, target))
    # Long steps cross the tear, and must not set what is usual.
    weights = 1 / (lengths[:, None] + _PARTED_UM)
    for _ in range(3):
        back = np.linalg.pinv(
            np.linalg.lstsq((moving * weights)[usual], (fixed * weights)[usual])[0]
        )
        miss = np.linalg.norm(fixed @ back - moving, axis=1)
        strain = np.percentile(miss / (lengths + _PARTED_UM), 70)
        share = float(np.clip(_TIMES_STRAIN * strain, *_SHARES))
        usual = miss < _PARTED_UM + share * lengths
    joined, telling = miss < _JOINED * (_PARTED_UM + share * lengths), ~usual | (lengths < _LONG_UM)
    return _Steps(ends[telling], usual[telling], joined[telling], back, share)


def _pieces(source: Array, target: Array) -> Array:
    """A number for each match, with 0 for the largest piece."""
    ends, usual, close, back, share = _steps(source, target)
    whole = np.zeros(len(source), int)
    if np.count_nonzero(~usual) < _MIN_SEAM:
        return whole
    joined = ends[close]
    graph = scipy.sparse.coo_array((np.ones(len(joined)), joined.T), (len(source),) * 2)
    labels = _merged(scipy.sparse.csgraph.connected_components(graph)[1], ends, usual)
    sizes = np.bincount(labels)
    parted = ends[~usual & (sizes[labels[ends]] >= _MIN_MATCHES).all(axis=1)]
    seams = np.bincount(
        labels[parted[np.diff(labels[parted])[:, 0] != 0]].ravel(), None, len(sizes)
    )
    pieces = [
        label
        for label in np.argsort(-sizes, kind="stable")
        if seams[label] >= _MIN_SEAM
        and np.linalg.eigvalsh(np.cov(source[labels == label].T))[0] > _NARROWEST_UM**2
    ]
    if len(pieces) < 2:
        return whole
    # Every other match goes with the piece nearby whose nearest match predicts it best.
    gaps, misses = [], []
    for piece in pieces:
        rows = np.flatnonzero(labels == piece)
        gap, nearest = scipy.spatial.KDTree(source[rows]).query(source)
        step = (target - target[rows[nearest]]) @ back - (source - source[rows[nearest]])
        gaps.append(gap)
        misses.append(np.linalg.norm(step, axis=1) + share * gap)
    nearby = gaps <= 2 * np.min(gaps, axis=0) + _PARTED_UM
    return np.asarray(np.argmin(np.where(nearby, misses, np.inf), axis=0))


def _merged(labels: Array, ends: Array, usual: Array) -> Array:
    """Join groups of matches again and again, while most steps between two of them are usual."""
    while True:
        pairs = np.sort(labels[ends], axis=1)
        across = pairs[:, 0] != pairs[:, 1]
        keys, which = np.unique(pairs[across] @ (len(labels), 1), return_inverse=True)
        votes = np.bincount(which, np.where(usual[across], 1, -2), len(keys))
        if votes.max(initial=0) <= 0:
            return labels
        renamed, taken = np.arange(len(labels)), set[int]()
        for key in keys[np.argsort(-votes, kind="stable")][: np.count_nonzero(votes > 0)]:
            first, second = divmod(int(key), len(labels))
            if not {first, second} & taken:
                renamed[second] = first
                taken |= {first, second}
        labels = renamed[labels]
