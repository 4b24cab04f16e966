"""Iterative closest points, trimmed and weighted by likeness (after kpmoorse/sim_reg).

Among packed cells the closest one is often the neighbour of the right one, and weights alone do
not lead out of that. So `capture` first lets each cell choose among several, by likeness and by
what the cells around it choose. `icp` then settles the pairs.

`moving` points are (n, 2). `fixed` ones are (m, 2), or (m, 3) with the depth from the plane first.
`placed` says where each moving point is thought to lie among the fixed ones.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...geometry.points import neighbour_distance
from ...geometry.transforms import ThinPlateSpline
from ...geometry.transforms.smoothing import MAX_CENTRES, STIFFNESSES, Smoother
from ...model import Array, FitError, Progress
from ...model.cells import MIN_PAIRS
from .zernike import Likeness

#: At least this share of the closest pairs is kept: the overlap that is taken for granted.
MIN_OVERLAP = 0.3
_ICP_ROUNDS = 12
_CAPTURE_ROUNDS = 8
#: Rounds stop once fewer than this share of the pairs change.
_SETTLED = 0.02
#: A cell's choices, for each coordinate beyond the first, and how many cells around it vote.
_CHOICES = 8
_VOTERS = 16
#: Two cells vote alike if their shifts differ by less than the first share of the distance
#: between neighbours, plus the second share of their own distance.
_JITTER, _STRAIN = 0.16, 0.04
#: Beyond this distance between neighbours, centres get no less exact.
_SPARSE_UM = 18.0
#: The log odds that a unit of correlation is worth.
_LIKENESS_GAIN = 5.0
#: A choice counts with this share of the support that the best eighth of the cells have.
_MIN_SUPPORT = 0.55
_PAIRS_PER_CENTRE = 5


@dataclass(frozen=True, eq=False)
class Alignment:
    """One-to-one pairs of rows, and where their smooth fit puts every moving point."""

    moving_rows: Array
    fixed_rows: Array
    #: A paired point is placed by the other pairs, so that no pair can confirm itself.
    placed: Array

    def resembles(self, other: "Alignment") -> bool:
        ours, theirs = (a.moving_rows + 1j * a.fixed_rows for a in (self, other))
        return len(np.setxor1d(ours, theirs)) <= 2 * _SETTLED * len(ours)


def capture(
    moving: Array, fixed: Array, placed: Array, likeness: Likeness | None, progress: Progress
) -> Array:
    """Places that are right to within a cell, from ones that may be a cell or two off.

    Each round extends the part of the field that is right. Raises `FitError`.
    """
    require_enough(min(len(moving), len(fixed)))
    tree, rows = KDTree(fixed), np.arange(len(moving))
    apart = neighbour_distance(placed)
    reach = 1.5 * max(apart, neighbour_distance(fixed))
    choices = np.arange(min(_CHOICES * (fixed.shape[1] - 1), len(fixed))) + 1
    span, voters = KDTree(placed).query(placed, np.arange(min(_VOTERS, len(moving) - 1)) + 2)
    tolerance = _JITTER * min(apart, _SPARSE_UM) + _STRAIN * span
    paired = 0
    for _ in range(_CAPTURE_ROUNDS):
        progress.check()
        distance, partners = tree.query(placed, choices)
        alike = likeness(rows[:, None], partners) if likeness else np.zeros(partners.shape)
        odds = np.exp(_LIKENESS_GAIN * alike - (distance / reach) ** 2 / 2)
        support = _support(fixed[partners] - placed[:, None], odds, voters, tolerance)
        best = rows, (support * odds**0.1).argmax(axis=1)
        support, partners = support[best], partners[best]
        kept = _without_duplicates(partners, support)
        ranked = np.sort(support[kept])[::-1]
        bar = min(_MIN_SUPPORT * ranked[len(kept) // 8], ranked[: 2 * MIN_PAIRS][-1])
        kept = kept[support[kept] >= bar]
        placed = aligned(moving, fixed, kept, partners[kept], support[kept]).placed
        misses = np.linalg.norm(placed[kept] - fixed[partners[kept]], axis=1)
        kept = kept[misses <= max(3 * np.median(misses), np.sort(misses)[MIN_PAIRS - 1])]
        placed = aligned(moving, fixed, kept, partners[kept], support[kept]).placed
        if len(kept) <= (1 + _SETTLED) * paired:
            break
        paired = len(kept)
    return placed


def icp(
    moving: Array, fixed: Array, placed: Array, likeness: Likeness | None, progress: Progress
) -> Alignment:
    """Pair closest points and refit until nothing changes. Raises `FitError`.

    Without `likeness` it is plain trimmed ICP, and duplicates are culled by distance.
    """
    tree = KDTree(fixed)

    def step(last: Alignment) -> Alignment:
        progress.check()
        distance, partners = tree.query(last.placed)
        close = _trimmed(distance, len(np.unique(partners)))
        alike = likeness(close, partners[close]) if likeness else np.zeros(len(close))
        best = _without_duplicates(partners[close], alike if likeness else -distance[close])
        return aligned(moving, fixed, close[best], partners[close[best]], (1.05 + alike[best]) ** 2)

    found = Alignment(np.empty(0, int), np.empty(0, int), placed)
    for _ in range(_ICP_ROUNDS):
        last, found = found, step(found)
        if found.resembles(last):
            break
    return found


def _support(shifts: Array, odds: Array, voters: Array, tolerance: Array) -> Array:
    """(n, choices): how many of a cell's voters could make the same shift, and would like to."""
    agreement = np.zeros((*voters.shape, odds.shape[1], odds.shape[1]), np.float32)
    for axis in np.moveaxis(shifts.astype(np.float32), -1, 0):
        agreement += (axis[:, None, :, None] - axis[voters][:, :, None, :]) ** 2
    agreement *= (-0.5 / tolerance**2).astype(np.float32)[..., None, None]
    np.exp(np.maximum(agreement, -30), out=agreement)
    belief = odds
    for _ in range(2):
        # The 1 stands for having no partner at all.
        votes = (belief / (1 + belief.sum(axis=1, keepdims=True))).astype(np.float32)
        support = np.einsum("nvab,nvb->na", agreement, votes[voters]).astype(float) + 1e-9
        belief = odds * (support / support.mean(axis=1, keepdims=True)) ** 2
    return np.asarray(support)


def _trimmed(distance: Array, possible: int) -> Array:
    """The rows of the closest pairs: the share that Chetverikov's criterion finds to overlap."""
    order = np.argsort(distance, kind="stable")
    count = np.arange(1, len(order) + 1)
    # The constant keeps all of the pairs that coincide but for rounding.
    cost = (np.cumsum(distance[order] ** 2) / count + 1e-4) / count**3.0
    least = min(max(int(MIN_OVERLAP * possible), MIN_PAIRS), len(order))
    return order[: least + int(cost[least - 1 :].argmin())]


def _without_duplicates(partners: Array, merit: Array) -> Array:
    """The rows that are the best of all those with their partner."""
    order = np.argsort(-merit, kind="stable")
    return np.sort(order[np.unique(partners[order], return_index=True)[1]])


def require_enough(count: int) -> None:
    if count < MIN_PAIRS:
        raise FitError(f"Only {count} cells could be paired; at least {MIN_PAIRS} are needed.")


def aligned(
    moving: Array, fixed: Array, moving_rows: Array, fixed_rows: Array, weights: Array
) -> Alignment:
    """The spline that best predicts each pair from the others; depth gets its own stiffness."""
    require_enough(len(moving_rows))
    centres = int(np.clip(len(moving_rows) // _PAIRS_PER_CENTRE, 30, MAX_CENTRES))
    smoother = Smoother(moving[moving_rows], fixed[fixed_rows], weights / weights.mean(), centres)
    left_out = np.array([smoother.left_out(stiffness)[0] for stiffness in STIFFNESSES])
    placed = np.empty((len(moving), fixed.shape[1]))
    for axes in ([0], [1, 2]) if fixed.shape[1] == 3 else ([0, 1],):
        best = int(np.linalg.norm(left_out[..., axes], axis=2).mean(axis=1).argmin())
        spline = ThinPlateSpline.solve(smoother, STIFFNESSES[best])(moving)
        spline[moving_rows] = smoother.target - left_out[best]
        placed[:, axes] = spline[:, axes]
    return Alignment(moving_rows, fixed_rows, placed)
