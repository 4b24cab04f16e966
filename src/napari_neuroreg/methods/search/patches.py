"""Placing a patch of neighbouring cells in a cloud, by their positions alone.

Over a few dozen cells the map between two sides is affine, however the tissue is bent as a whole.
Two neighbours of the source, the base, are laid on every two neighbours of the target, which fixes
a turn about the direction from which the target is seen. The cells around the base then follow one
at a time. Each is predicted from those before it by a Kalman filter over the affine map, and
either takes the nearest cell as its partner or has none. A placement's score is the log of its
prior times its likelihood ratio, and only the best go on to the next cell (a beam search).

Positions across that direction are complex numbers w, so the map is t + a·w + b·conj(w) + c·depth.
There a is the turn and the scale, and b the squeeze. For a mirror image the two change places. The
filter's covariance depends only on which cells had partners, so placements share it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...model import Array
from .clouds import Cloud, Partners
from .lookup import Lookup

#: A patch has as many cells as should give this many pairs, up to the second number.
_PATCH_PAIRS, _MAX_CELLS = 26, 130
#: So many placements start for each target cell, and at least the second number in all. This share
#: goes on for each further pair that is expected, down to the last number.
_WIDTH, _LEAST_START, _NARROWING, _LEAST_WIDTH = 6, 16_000, 0.69, 24
#: Each cell of a patch takes as long as judging so many placements, however few are left.
_PER_CELL = 2000
#: A base is laid on between so many neighbours of a cell, and on so many cells at once.
_NEIGHBOURS, _AT_ONCE = (16, 96), 2**16
#: A bend takes a cell from the affine map by the square of its distance over this.
_BEND_UM = 8000.0
#: The turn is known only from the base, so its prior is wider than that of the scale.
_TURN = 0.2
#: No map squeezes any direction to less than this share of the scale.
_COLLAPSED = 0.6


@dataclass(frozen=True)
class Deformation:
    """The prior over affine maps: the target's size over the source's, and deviations from it."""

    scale: float
    depth_scale: float
    #: As shares of the scale: of a tilt, of the scale itself, and of a squeeze.
    tilt: float = 0.17
    swelling: float = 0.11
    squeeze: float = 0.06


@dataclass(frozen=True, eq=False)
class Patch:
    """The best placement of a base."""

    pairs: Array  #: (k, 2) rows of the source and the target cells
    #: The log odds of its hits against those of the same search among unrelated cells.
    score: float
    #: (3, 3) its linear map, from source offsets to target offsets.
    linear: Array


@dataclass(frozen=True, eq=False)
class _Filter:
    """The Kalman filter of h placements along the depth, or across it."""

    #: (cells, terms) what the map multiplies at each cell of the patch.
    terms: Array
    #: (cells,) the variance of each one's partner about the true map, along an axis.
    noise: Array
    #: (terms, h) each placement's mean, and the (p, terms, terms) covariances that they share.
    mean: Array
    covariance: Array

    def spread(self, cell: int) -> tuple[Array, Array]:
        """The (p, terms) covariance of the map with a cell's place, and that of its partner."""
        terms = self.terms[cell]
        lever = (self.covariance.reshape(-1, len(terms)) @ terms.conj()).reshape(-1, len(terms))
        return lever, (lever @ terms).real + self.noise[cell]

    def updated(self, cell: int, parents: Array, misses: Array, kinds: Array, rows: Array) -> Self:
        """For placements that come from `parents` and have the (h,) `rows` of new covariances.

        Each of the (p,) `kinds` is twice the row of an old one, plus 1 if the cell had a partner.
        """
        covariance, lever, variance = (
            part.take(kinds // 2, axis=0) for part in (self.covariance, *self.spread(cell))
        )
        gain = lever * ((kinds % 2).astype(np.float32) / variance)[:, None]
        mean = self.mean.take(parents, axis=1)
        mean += gain.T.take(rows, axis=1) * misses.take(parents)
        covariance -= gain[:, :, None] * lever.conj()[:, None]
        return type(self)(self.terms, self.noise, mean, covariance)


class PatchSearch:
    """Seeks patches of `source`, whose z lies near the normal of `target`, either way up."""

    def __init__(self, source: Cloud, target: Lookup, prior: Deformation) -> None:
        self._source, self._target, self._prior = source, target, prior
        self._partners = Partners.between(source, target.cloud, prior.scale, prior.depth_scale)

    def best(self, row: int) -> Patch:
        """The best placement of the patch around a cell of the source."""
        rows, count = self._patch(row), len(self._target.cloud)
        blocks = np.array_split(np.arange(count), -(-count // _AT_ONCE))
        return max((self._placed(rows, cells) for cells in blocks), key=lambda patch: patch.score)

    def _patch(self, row: int) -> Array:
        """The rows of the base, and then of the cells around its middle."""
        source, share = self._source, self._partners.share
        around = source.neighbours(_patch_cells(share), np.array([row]))[0]
        offsets = source.points[around] - source.points[row]
        # A base that is short, or steep, says little of the turn.
        least_um = 8 * np.sqrt(self._partners.variance) / self._prior.scale
        wide = np.linalg.norm(offsets[:, 1:], axis=1) > np.maximum(least_um, abs(offsets[:, 0]))
        second = (wide & (np.arange(len(wide)) >= 0.5 / share - 1)).argmax()
        order = np.linalg.norm(offsets - offsets[second] / 2, axis=1).argsort(kind="stable")
        return np.r_[row, around[second], around[order[order != second]]]

    def _placed(self, rows: Array, cells: Array) -> Patch:
        """The best placement of a patch whose first cell is one of these `cells` of the target."""
        target, share = self._target, self._partners.share
        offsets = self._source.points[rows] - self._source.points[rows[0]]
        first, second, up, score = (np.tile(v, 2) for v in self._bases(offsets[1], cells))
        depth, across = self._filters(offsets, first, second, up)
        filters = [across] if target.cloud.flat else [across, depth]
        shared, width = np.repeat([0, 1], len(score) // 2), float(len(score))
        parents, hit = np.arange(len(score)), np.ones(len(score), bool)
        history, narrowing = [(parents, first)], _NARROWING ** (_PATCH_PAIRS / _patch_cells(share))
        least = _COLLAPSED * self._prior.scale
        for cell in range(1, len(rows)):
            places = [one.terms[cell] @ one.mean for one in filters]
            partners = second if cell == 1 else target.nearest(*places)
            ends = zip((target.across, target.depth), places, strict=False)
            misses = [end.take(partners) - place for end, place in ends]
            if cell > 1:
                gain = np.float32(np.log(share)) - target.log_density.take(partners)
                for one, miss, axes in zip(filters, misses, (2, 1), strict=False):
                    variance = one.spread(cell)[1]
                    squared = miss.real**2 + miss.imag**2 if axes == 2 else miss**2
                    gain -= squared * (0.5 / variance).take(shared)
                    gain -= (axes / 2 * np.log(2 * np.pi * variance)).take(shared)
                gain[partners == history[-1][1]] = -np.inf
                if cell % 4 == 0:
                    # A map that has collapsed would lay many cells on each of a few.
                    turn, squeeze = np.abs(filters[0].mean[1:3])
                    score = np.where(abs(turn - squeeze) < least, np.float32(-1e4), score)
                both = np.concatenate([score + np.float32(np.log(1 - share)), score + gain])
                chosen = _highest(both, int(max(width, _LEAST_WIDTH)))
                hit = chosen >= len(score)
                parents, score, width = chosen - hit * len(score), both[chosen], width * narrowing
            keys = 2 * shared.take(parents) + hit
            used = np.bincount(keys) > 0
            kinds, shared = np.flatnonzero(used), (np.cumsum(used) - 1).take(keys)
            filters = [
                one.updated(cell, parents, miss, kinds, shared)
                for one, miss in zip(filters, misses, strict=True)
            ]
            history.append((parents, np.where(hit, partners.take(parents), -1)))
        best = at = int(score.argmax())
        found = np.empty(len(rows), int)
        for cell in range(len(rows))[::-1]:
            at, found[cell] = history[cell][0][at], history[cell][1][at]
        means = np.zeros((2, 4), complex)
        means[: len(filters), : len(across.mean)] = [one.mean[:, best] for one in filters]
        (_, a, b, c), (_, dy, dx, dz) = means
        columns = np.array([c, a + b, 1j * (a - b)])
        linear = target.frame @ np.array([np.real([dz, dy, dx]), columns.real, columns.imag])
        return Patch(
            np.column_stack([rows, found])[found >= 0],
            float(score[best] - np.log(len(target.cloud))),
            linear,
        )

    def _bases(self, offset: Array, cells: Array) -> tuple[Array, Array, Array, Array]:
        """(h,) each: the two cells that the base is laid on, the sign of its z, and the score."""
        prior, target, expected = self._prior, self._target, self._partners
        length_um = float(prior.scale * np.hypot(*offset[1:]))
        rise_um = float(prior.depth_scale * offset[0])
        within = (1.3 * np.hypot(length_um, rise_um) / target.cloud.spacing_um) ** 3 * 0.7
        count = _NEIGHBOURS[0] * 2 ** np.ceil(np.log2(max(within / _NEIGHBOURS[0], 1)))
        steps = target.steps(int(min(count, _NEIGHBOURS[1])))
        rows, length, depth = (part[cells[0] : cells[-1] + 1] for part in steps)
        radial = 2 * expected.variance + (prior.tilt * rise_um) ** 2
        radial += (prior.swelling**2 + prior.squeeze**2) * length_um**2
        score = (length - length_um) ** 2 / np.float32(-2 * radial) - np.log(length)
        score -= target.log_density[cells, None] + float(
            np.log(4 * np.pi * (2 * np.pi * radial) ** 0.5)
        )
        signs = np.array([1] if self._source.flat else [1, -1], np.float32)
        if target.cloud.flat:
            signs = signs[:1]
        else:
            deep = 2 * expected.depth_variance + prior.tilt**2 * (length_um**2 + rise_um**2)
            score = score - (depth - signs[:, None, None] * rise_um) ** 2 / np.float32(2 * deep)
            score -= float(np.log(len(signs) * np.sqrt(2 * np.pi * deep)))
        chosen = _highest(score.ravel(), _starts(len(cells)) // 2)
        side, edge = np.divmod(chosen, rows.size)
        return cells[edge // rows.shape[1]], rows.take(edge), signs[side], score.take(chosen)

    def _filters(self, offsets: Array, first: Array, second: Array, up: Array) -> list[_Filter]:
        """Those along the depth and across it. The second half of the placements are mirrored."""
        prior, target, expected = self._prior, self._target, self._partners
        w, one, used = offsets[:, 1:] @ (1, 1j), np.ones(len(offsets)), 4 - self._source.flat
        terms = (
            np.column_stack([one, offsets[:, 1:], offsets[:, 0]])[:, :used].astype(np.float32),
            np.column_stack([one, w, w.conj(), offsets[:, 0]])[:, :used].astype(np.complex64),
        )
        depth, across = (np.zeros((used, len(first)), kind.dtype) for kind in terms)
        depth[0], depth[3:], across[0] = (
            target.depth[first],
            prior.depth_scale * up,
            target.across[first],
        )
        heading = target.across[second] - across[0]
        heading *= np.float32(prior.scale) / (np.abs(heading) + np.float32(1e-3))
        half, turn = len(first) // 2, np.exp(1j * np.angle(w[1]))
        across[1, :half], across[2, half:] = heading[:half] / turn, heading[half:] * turn
        spin, squeeze, tilt = prior.scale * np.array([_TURN, prior.squeeze, prior.tilt])
        variances = expected.depth_variance, expected.variance
        (deep, wide), steep = np.sqrt(variances), prior.tilt * prior.depth_scale
        deviations = (
            [(deep, tilt, tilt, steep)] * 2,
            [(wide, spin, squeeze, steep), (wide, squeeze, spin, steep)],
        )
        bends = (prior.scale * ((offsets - offsets[1] / 2) ** 2).sum(axis=1) / _BEND_UM) ** 2
        return [
            _Filter(
                kind,
                (bends + variance).astype(np.float32),
                mean,
                np.array([np.diag(np.square(row[:used])) for row in both], mean.dtype),
            )
            for kind, variance, mean, both in zip(
                terms, variances, (depth, across), deviations, strict=True
            )
        ]


def work(cells: int, share: float) -> float:
    """How many placements are judged for one base among so many cells. The time is in proportion.

    `share` is that of the patch's cells which should have a partner.
    """
    count = _patch_cells(share)
    return float(_starts(cells) / (1 - _NARROWING ** (_PATCH_PAIRS / count)) + _PER_CELL * count)


def _patch_cells(share: float) -> int:
    return min(round(_PATCH_PAIRS / share), _MAX_CELLS)


def _starts(cells: int) -> int:
    return max(_WIDTH * cells, _LEAST_START)


def _highest(scores: Array, count: int) -> Array:
    """The rows of about `count` of the highest scores, in their own order."""
    if count >= len(scores):
        return np.arange(len(scores))
    # A sample tells the threshold well enough, and a prime step meets every column.
    some = scores[:: 1 if count < 2000 else 7]
    rank = len(some) - 1 - count * len(some) // len(scores)
    return np.flatnonzero(scores >= np.partition(some, rank)[rank])
