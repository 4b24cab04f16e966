"""From a few pairs of cells to pairs all over the field.

The warp has the prior of `evidence/process.py`. The cells are taken one at a time, always the one
whose place is best known by then. Each may be any of the cells near that place, or none, and the
warp takes the mean and the variance that follow from all those cases (assumed density filtering).
A cell is predicted before the warp has seen it, so the hits tell how well the growth is going.

The compiled loop is imported where it runs, so that two flat images never load Numba.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...geometry.points import halved
from ...geometry.transforms import Affine
from ...geometry.transforms.smoothing import spread_subset
from ...model import Array, FitError, Matches, Progress
from ..evidence.acceptance import CLICK_UM
from ..evidence.observations import DEPTH_WEIGHT, frame_of, offsets_in
from ..evidence.process import (
    MAX_KNOTS,
    Process,
    Regression,
    Sites,
    axis_groups,
)
from .clouds import Cloud, Partners

#: More cells than this are grown block by block. A block begins from the pairs that lie within this
#: distance of it: between so many of them.
_BLOCK, _BORDER_UM, _BORDER_PAIRS = 2000, 90.0, (12, 150)
#: The warp has a knot for so many cells, within these limits.
_CELLS_PER_KNOT, _KNOTS = 6, (30, MAX_KNOTS)
#: The bends are taken to be stronger than in usual tissue, as a warp that is too stiff gets lost.
_AMPLITUDE_UM = 14.0
#: Growth that has lost these log odds, and has never gained as many, began at a wrong place.
HOPELESS = 15.0
#: A growth can lose its way. So it begins again from the pairs among so many cells where it went
#: best, unless a cell gained this much on average, and at most so many times.
_CORE, _AMPLE, _TRIES = 40, 0.8, 4


@dataclass(frozen=True, eq=False)
class Growth:
    pairs: Matches
    #: (n, d) the cells that were reached, in turn, and (n, 3) where the warp puts them.
    points: Array
    placed: Array
    #: (n,) the log odds that each gained; 0 for a seed.
    gains: Array

    @property
    def log_odds(self) -> float:
        return float(self.gains.sum())

    @property
    def peak(self) -> float:
        """The most log odds that it had at any step."""
        return float(self.gains.cumsum().max())

    @cached_property
    def lost(self) -> Array:
        """The (n,) mask of the cells around which the warp found fewer partners than it should."""
        # A seed has no gain of its own, and counts as a usual pair.
        gains, paired = self.gains.copy(), self._paired_rows
        gains[paired[gains[paired] == 0]] = _AMPLE
        around = self._tree.query(self.points, min(_CORE, len(gains)))[1]
        return np.asarray(gains[around].sum(axis=1) < 0)

    @cached_property
    def supported(self) -> Matches:
        """Its pairs, but for those where it was lost."""
        return self.pairs[~self.lost[self._paired_rows]]

    def mended(self, other: "Growth") -> "Growth":
        """With another growth in place of this one, wherever that has found its way."""
        new = ~other.lost
        old = np.isinf(KDTree(other.points[new]).query(self.points, distance_upper_bound=1e-6)[0])
        columns = ("points", "placed", "gains")
        kept = self.pairs[old[self._paired_rows]]
        joined = (np.r_[getattr(self, name)[old], getattr(other, name)[new]] for name in columns)
        return Growth(kept.extended(other.supported), *joined)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def _paired_rows(self) -> Array:
        return np.asarray(self._tree.query(self.pairs.moving)[1])


def grow(source: Cloud, target: Cloud, guess: Affine, seeds: Matches, progress: Progress) -> Growth:
    """Pair all the cells that can be reached from `seeds`, near which the `guess` holds.

    The guess and the seeds begin at (k, 2) points if the source is flat, and else at (k, 3).
    Raises `FitError` if the source's cells lie on a line.
    """
    if len(source) <= _BLOCK:
        return _best(source, source.centres, target, guess, seeds, progress)
    nearest = KDTree(seeds.moving).query(source.centres)[0].argsort(kind="stable")[: _BLOCK // 2]
    whole = _best(source, source.centres[nearest], target, guess, seeds, progress)
    # Where a block was lost, its neighbours may since have come closer.
    for size in (_BLOCK, _BLOCK // 3):
        found = KDTree(whole.points[~whole.lost]).query(source.centres, distance_upper_bound=1)[0]
        left = source.centres[np.isinf(found)]
        blocks = [left[rows] for rows in halved(left, size)] if len(left) else []
        whole = _by_blocks(source, blocks, target, guess, whole, progress)
    return whole


def _by_blocks(
    source: Cloud,
    blocks: list[Array],
    target: Cloud,
    guess: Affine,
    whole: Growth,
    progress: Progress,
) -> Growth:
    """Extend a growth into blocks of (n, d) points, always the one with most pairs around it."""
    trees = [KDTree(block) for block in blocks]
    while trees and whole.peak > HOPELESS:
        known = whole.supported
        gaps = [tree.query(known.moving, distance_upper_bound=_BORDER_UM)[0] for tree in trees]
        counts = [np.isfinite(gap).sum() for gap in gaps]
        if counts[next_one := int(np.argmax(counts))] < _BORDER_PAIRS[0]:
            break
        border = known[np.isfinite(gaps[next_one])]
        border = border[spread_subset(border.moving, _BORDER_PAIRS[1])]
        points = np.unique(np.r_[trees.pop(next_one).data, border.moving], axis=0)
        there = Affine(guess.linear, (border.fixed - border.moving @ guess.linear.T).mean(axis=0))
        if not (found := _best(source, points, target, there, border, progress)).lost.all():
            whole = whole.mended(found)
    return whole


def _best(
    source: Cloud, points: Array, target: Cloud, guess: Affine, seeds: Matches, progress: Progress
) -> Growth:
    """The best of a few growths over some (n, d) `points` of the source."""
    best = _grown(source, points, target, guess, seeds, progress)
    for _ in range(_TRIES):
        if best.peak < HOPELESS or best.gains.mean() > _AMPLE:
            break
        reach, around = KDTree(best.points).query(best.points, min(_CORE, len(best.points)))
        middle = best.gains[around].sum(axis=1).argmax()
        apart = np.linalg.norm(best.pairs.moving - best.points[middle], axis=1)
        if (
            len(core := best.pairs[apart <= reach[middle, -1]]) < _BORDER_PAIRS[0]
            or len(seeds) > _CORE
        ):
            break
        again = _grown(source, points, target, guess, core, progress)
        last, best = best, max(best, again, key=lambda growth: growth.log_odds)
        if best.log_odds < last.log_odds + HOPELESS:
            break
    return best


def _grown(
    source: Cloud, points: Array, target: Cloud, guess: Affine, seeds: Matches, progress: Progress
) -> Growth:
    from .growth_steps import Others, Warp, take_cells

    progress.check()
    gap_um = KDTree(seeds.moving).query(points)[0]
    frame, depth_weight = frame_of(points, guess(points))[0], DEPTH_WEIGHT if source.flat else 1.0
    volume = abs(np.linalg.det(frame.linear))
    depth_scale, *scales = np.linalg.norm(frame.linear, axis=0) * (depth_weight, 1, 1)
    scale, placed = float(np.mean(scales)), guess(points)
    reach_um = np.ptp(placed, axis=0).max() / 4 + _BORDER_UM * scale
    low, high = placed.min(axis=0) - reach_um, placed.max(axis=0) + reach_um
    near = np.flatnonzero(((target.points > low) & (target.points < high)).all(axis=1))
    if not len(near):
        raise FitError("The guess puts the cells beyond those of the other side.")
    places = frame.inverse(target.points[near])
    order = places[:, 2].argsort(kind="stable")
    near = near[order]
    expected = Partners.between(source, target, scale, depth_scale)
    own = np.median(source.density) * volume / (scale**2 * depth_scale)
    others = Others(
        np.ascontiguousarray(places[order]),
        np.asarray(target.crowding[near] * volume, float),
        float(2 * target.spacing_um / scale),
        float(own),
        float(expected.shared),
    )

    process = Process(points, int(np.clip(len(points) // _CELLS_PER_KNOT, *_KNOTS)))
    basis, amplitudes = process.basis(points), _AMPLITUDE_UM * np.array([depth_weight, 1])
    values = offsets_in(frame, seeds.moving, seeds.fixed)
    known = Sites(seeds.moving, values, np.full(len(seeds), CLICK_UM**-2))
    gram, moments = known.normal_equations(process)
    fits = [
        Regression.solve(gram, moments[:, axes], process.scales(amplitude_um))
        for axes, amplitude_um in zip(axis_groups(3), amplitudes, strict=True)
    ]
    weights = np.vstack([fit.weights.T for fit in fits])
    covariances = np.array([fit.root.T @ fit.root for fit in fits])
    unresolved = (1 - (basis[:, process.affine_terms :] ** 2).sum(axis=1)).clip(0)
    noise = unresolved[:, None] * amplitudes**2
    noise += (
        expected.depth_variance * (depth_weight / depth_scale) ** 2,
        expected.variance / scale**2,
    )

    at = np.pad(points, ((0, 0), (int(source.flat), 0)))
    parts = at, basis, weights, covariances, noise, fits[1].variance(basis) + noise[:, 1]
    warp = Warp(*(np.array(part, float, order="C") for part in parts))
    around = KDTree(points).query(points, np.arange(min(_CORE, len(points))) + 1)[1]
    reached, gains, chances, partners = take_cells(warp, others, around, gap_um == 0, HOPELESS)
    found = chances > 0.5
    pairs = Matches.proposed(points[found], target.points[near[partners[found]]], chances[found])
    placed = frame(at[reached] + basis[reached] @ warp.weights.T)
    return Growth(pairs, points[reached], placed, gains)
