"""Placing a patch of neighbouring cells in a cloud, by their positions alone.

Over a few dozen cells the map between two sides is affine, however the tissue is bent as a whole.
Two neighbours of the source, the base, are laid on every two neighbours of the target, which fixes
a turn about the direction from which the target is seen. The cells around the base then follow one
at a time. Each is predicted from those before it by a Kalman filter over the affine map, and
either takes the nearest cell as its partner or has none. A placement's score is the log of its
prior times its likelihood ratio, and only the best go on to the next cell (a beam search).

Positions across that direction are complex numbers w, so the map is t + a·w + b·conj(w) + c·depth.
There a is the turn and the scale, and b the squeeze. For a mirror image the two change places.
"""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from ...model import Array
from .beam import Beam, Filter, Start, best_placement, highest
from .clouds import Cloud, Partners
from .lookup import LEVELS, Lookup
from .poses import Deformation

#: A patch has as many cells as should give this many pairs, up to the second number.
_PATCH_PAIRS, _MAX_CELLS = 26, 130
#: So many placements start for each target cell, and at least the second number in all. This share
#: goes on for each further pair that is expected, down to the last number.
_WIDTH, _LEAST_START, _NARROWING, _LEAST_WIDTH = 6, 16_000, 0.69, 24
#: Each cell of a patch takes as long as judging so many placements, however few are left.
_PER_CELL = 200
#: A base is laid on between so many neighbours of a cell.
_NEIGHBOURS = (16, 96)
#: Placements compete in blocks of so many target cells, which fit a processor's cache.
_AT_ONCE = 4096
#: A bend takes a cell from the affine map by the square of its distance over this.
_BEND_UM = 8000.0
#: The turn is known only from the base, so its prior is wider than that of the scale.
_TURN = 0.2
#: Where the target has no cells, a patch still expects partners as at this share of its usual
#: density. Otherwise the best placements would be those that lie beside it, and so miss nothing.
_LEAST_LEVEL = 0.5
#: No map squeezes any direction to less than this share of the scale.
_COLLAPSED = 0.6


@dataclass(frozen=True, eq=False)
class Patch:
    """The best placement of a base."""

    pairs: Array  #: (k, 2) rows of the source and the target cells
    #: The log odds of its hits against those of the same search among unrelated cells.
    score: float
    #: (3, 3) its linear map, from source offsets to target offsets.
    linear: Array


class PatchSearch:
    """Seeks patches of `source`, whose z lies near the normal of `target`, either way up."""

    def __init__(self, source: Cloud, target: Lookup, prior: Deformation) -> None:
        self._source, self._target, self._prior = source, target, prior
        self._partners = Partners.between(source, target.cloud, prior.scale, prior.depth_scale)

    def best(self, row: int) -> Patch:
        """The best placement of the patch around a cell of the source."""
        rows, target = self._patch(row), self._target
        offsets = self._source.points[rows] - self._source.points[rows[0]]
        blocks = np.array_split(target.cloud.tree.indices, -(-len(target.cloud) // _AT_ONCE))
        filters, beam = self._filters(offsets), self._beam(len(rows), _starts(len(blocks[0])))
        placed = (self._placed(offsets[1], cells, beam, *filters) for cells in blocks)
        score, found, (_, a, b, c), (_, dy, dx, dz) = max(placed, key=itemgetter(0))
        columns = np.array([c, a + b, 1j * (a - b)])
        linear = target.frame @ np.array([[dz, dy, dx], columns.real, columns.imag])
        pairs = np.column_stack([rows, found])[found >= 0]
        return Patch(pairs, float(score - np.log(len(target.cloud))), linear)

    def _patch(self, row: int) -> Array:
        """The rows of the base, and then of the cells around its middle."""
        source, share = self._source, self._partners.share
        around = source.neighbours(_patch_cells(share), np.array([row]))[0]
        offsets = source.points[around] - source.points[row]
        wide = self._partners.fit_for_base(offsets * self._prior.scale)
        second = (wide & (np.arange(len(wide)) >= 0.5 / share - 1)).argmax()
        order = np.linalg.norm(offsets - offsets[second] / 2, axis=1).argsort(kind="stable")
        return np.r_[row, around[second], around[order[order != second]]]

    def _filters(self, offsets: Array) -> tuple[Filter, Filter]:
        """Those across and along, for cells at (n, 3) offsets from the first."""
        prior, expected = self._prior, self._partners
        w, one, z = offsets[:, 1:] @ (1, 1j), np.ones(len(offsets)), offsets[:, 0]
        spin, squeeze, tilt = prior.scale * np.array([_TURN, prior.squeeze, prior.tilt])
        bends = (prior.scale * ((offsets - offsets[1] / 2) ** 2).sum(axis=1) / _BEND_UM) ** 2

        def made(terms: Array, variance: float, slopes: Array, kind: type) -> Filter:
            variances = np.c_[
                [variance] * 2, slopes**2, [(prior.tilt * prior.depth_scale) ** 2] * 2
            ]
            noise, covariance = bends + variance, variances[..., None] * np.eye(4)
            return Filter(terms.astype(kind), noise.astype(np.float32), covariance.astype(kind))

        turns, tilts = np.array([[spin, squeeze], [squeeze, spin]]), np.full((2, 2), tilt)
        return (
            made(np.c_[one, w, w.conj(), z], expected.variance, turns, np.complex64),
            made(np.c_[one, offsets[:, 1:], z], expected.depth_variance, tilts, np.float32),
        )

    def _beam(self, cells: int, starts: int) -> Beam:
        """For a patch of so many cells."""
        expected = self._partners
        narrowing = _NARROWING ** (_PATCH_PAIRS / _patch_cells(expected.share))
        widths = np.maximum(starts * narrowing ** (np.arange(cells) - 2).clip(0), _LEAST_WIDTH)
        shares = expected.shared * np.minimum(np.maximum(LEVELS, _LEAST_LEVEL) * expected.denser, 1)
        log_shares = np.log(np.c_[1 - shares, shares]).astype(np.float32)
        return Beam(widths.astype(int), log_shares, _COLLAPSED * self._prior.scale)

    def _placed(
        self, offset: Array, cells: Array, beam: Beam, across: Filter, along: Filter
    ) -> tuple[float, Array, Array, Array]:
        """The `best_placement` whose first cell is one of these `cells` of the target."""
        voxels, prior = self._target.voxels, self._prior
        first, second, up, score = self._bases(offset, cells, beam.widths[0] // 2)
        turns, tilts = (np.zeros((2, len(first), 4), one.terms.dtype) for one in (across, along))
        turns[..., 0], tilts[..., 0] = voxels.across[first], voxels.depth[first]
        heading = voxels.across[second] - turns[0, :, 0]
        heading *= np.float32(prior.scale) / (np.abs(heading) + np.float32(1e-3))
        turn = complex(np.exp(1j * np.angle(offset[1:] @ (1, 1j))))
        turns[0, :, 1], turns[1, :, 2] = heading * turn.conjugate(), heading * turn
        tilts[..., 3] = prior.depth_scale * up
        bases = np.tile(np.c_[first, second], (2, 1))
        start = Start(bases, np.tile(score, 2), turns.reshape(-1, 4), tilts.reshape(-1, 4))
        return best_placement(start, beam, across, along, voxels)

    def _bases(self, offset: Array, cells: Array, count: int) -> tuple[Array, Array, Array, Array]:
        """(count,) each: the two cells that the base is laid on, the sign of its z, its score."""
        prior, target, expected = self._prior, self._target, self._partners
        length_um = float(prior.scale * np.hypot(*offset[1:]))
        rise_um = float(prior.depth_scale * offset[0])
        within = (1.3 * np.hypot(length_um, rise_um) / target.cloud.spacing_um) ** 3 * 0.7
        around = _NEIGHBOURS[0] * 2 ** np.ceil(np.log2(max(within / _NEIGHBOURS[0], 1)))
        steps = target.steps(int(min(around, _NEIGHBOURS[1])))
        rows, length, depth = (part.take(cells, axis=0) for part in steps)
        radial = 2 * expected.variance + (prior.tilt * rise_um) ** 2
        radial += (prior.swelling**2 + prior.squeeze**2) * length_um**2
        score = (length - length_um) ** 2 / np.float32(-2 * radial) - np.log(length)
        peak = 4 * np.pi * np.sqrt(2 * np.pi * radial)
        score -= target.voxels.log_density[cells, None] + float(np.log(peak))
        signs = np.array([1] if self._source.flat or target.cloud.flat else [1, -1], np.float32)
        if not target.cloud.flat:
            deep = 2 * expected.depth_variance + prior.tilt**2 * (length_um**2 + rise_um**2)
            score = score - (depth - signs[:, None, None] * rise_um) ** 2 / np.float32(2 * deep)
            score -= float(np.log(len(signs) * np.sqrt(2 * np.pi * deep)))
        chosen = highest(score.ravel(), count)
        side, edge = np.divmod(chosen, rows.size)
        return cells[edge // rows.shape[1]], rows.take(edge), signs[side], score.take(chosen)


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
