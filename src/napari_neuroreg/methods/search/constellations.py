"""Placing one flat list of cells in another by their exact positions, at any scale.

Two neighbouring cells on each side fix a rotation, a scale and a shift. The cells around them
then bear that out or not, ring by ring, each ring predicted from those within it. As no cell is
judged by a fit that has seen it, their hits rank the placements fairly.

Points are complex numbers here, so that a similarity is a product.
"""

from dataclasses import dataclass, field, fields, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...geometry.transforms.affine import require_spread
from ...model import Array, FitError, Progress

#: Lengths are in a list's own spacing: the side of the square that holds one cell.
#: Centres scatter by about this much, and by more as seen from a single pair of cells.
_SCATTER, _ROUGH_SCATTER = 0.075, 0.12
#: The share of cells that are expected to have a partner.
_SHARED = 0.42
#: A base joins a cell to one of these neighbours, and is tried on this many of a fixed cell's.
_BASE_RANKS, _FIXED_RANKS = (1, 2, 3, 4), 18
_BASES, _BASES_AT_ONCE = 160, 10
#: The moving cells may come out at most this much closer together than the fixed ones.
_MIN_SPACING = 0.6
#: Cells that give a first verdict, and the share of placements that pass it.
_JURY, _PASSING = 12, 0.003
#: Ring by ring: how many cells have been judged, and the share of placements that go on.
_RINGS = (
    *((3, 1), (7, 0.7), (12, 0.5), (18, 0.3), (26, 0.3), (36, 0.4), (48, 0.5)),
    *((count, 0) for count in (62, 80, 100, 125, 155, 190, 230, 280)),
)
_RIVALS = 4
#: How far the constant, linear, square and cubic terms of a map stray from the base's similarity.
_POWERS = [(i, n - i) for n in range(4) for i in range(n + 1)]
_STRAY = np.array([(1.0, 0.06, 0.004, 0.0004)[sum(powers)] for powers in _POWERS])
#: A placement with these log odds ends the search at once.
_DECISIVE = 40.0
_MAX_MAP_SIDE = 4096
_MIN_CELLS = 6
#: A position this far from every cell lies outside the list's field.
_RIM = 1.5


@dataclass(frozen=True, eq=False)
class Constellation:
    """Rows of cells that pair up in one part of the field."""

    moving_rows: Array = field(default_factory=lambda: np.empty(0, int))
    fixed_rows: Array = field(default_factory=lambda: np.empty(0, int))
    #: The log odds of their hits, by which placements are ranked.
    evidence: float = -np.inf

    @property
    def decisive(self) -> bool:
        return self.evidence >= _DECISIVE


def find_constellation(
    moving: Array, fixed: Array, seed: int, thorough: bool, progress: Progress
) -> Constellation:
    """The best agreement between (n, 2) and (m, 2) points, each in any unit of its own."""
    best = Constellation()
    lists = [_List(points) for points in (moving, fixed)]
    if min(len(found.points) for found in lists) < _MIN_CELLS:
        return best
    rng = np.random.default_rng(seed)
    # The sparser list has to be looked for in the denser, and without a scale either may be that.
    for own, other in (lists, lists[::-1]):
        bases = rng.permutation(len(own.points) * len(_BASE_RANKS))[
            : _BASES if thorough else _BASES_AT_ONCE
        ]
        for start in progress.each(range(0, len(bases), _BASES_AT_ONCE)):
            found = _grown(own, other, bases[start : start + _BASES_AT_ONCE])
            if found.evidence > best.evidence:
                swapped = Constellation(found.fixed_rows, found.moving_rows, found.evidence)
                best = found if own is lists[0] else swapped
            if best.decisive:
                return best
    return best


class _List:
    """Distinct points in units of their spacing, and what is looked up about them."""

    def __init__(self, points: Array) -> None:
        points, self.rows = np.unique(points, axis=0, return_index=True)
        self.points = points @ (1, 1j)
        if len(points) < _MIN_CELLS:
            return
        ranks = min(_FIXED_RANKS, len(points) - 1)
        distance, neighbours = KDTree(points).query(points, ranks + 1)
        near = min(8, ranks)
        density = near / (np.pi * distance[:, near] ** 2)
        self.corner, self.spacing = points.min(axis=0), np.median(density) ** -0.5
        points = (points - self.corner) / self.spacing
        self.points, self.tree = points @ (1, 1j), KDTree(points)
        self.neighbours = neighbours[:, 1:]
        #: In a clump a hit says less; in a gap it is not taken to say more.
        self.density = np.maximum(density / np.median(density), 1)

        # The map wraps around, so that no position needs a check of its bounds.
        self._per_spacing = 1.5 / _ROUGH_SCATTER
        side = min(2 ** int(np.ceil(np.log2(points.max() * self._per_spacing + 8))), _MAX_MAP_SIDE)
        hits = np.zeros((side, side), np.float32)
        pixels = (points * self._per_spacing).astype(int) % side
        np.add.at(hits, tuple(pixels.T), self._per_spacing**2 / self.density)
        hits = ndimage.gaussian_filter(hits, 1.5, mode="wrap", truncate=3)
        self._log_odds = np.log(1 - _SHARED + _SHARED * hits)

    def rough_log_odds(self, points: Array) -> Array:
        side = len(self._log_odds)
        y, x = (
            (axis * self._per_spacing).astype(np.int32) & (side - 1)
            for axis in (points.real, points.imag)
        )
        return np.asarray(self._log_odds.ravel()[y * side + x])

    def nearest(self, points: Array, count: int = 1) -> tuple[Array, Array]:
        return self.tree.query(np.stack([points.real, points.imag], axis=-1), count)


@dataclass(frozen=True, eq=False)
class _Trials:
    """Placements `centre + turn * (z + bend(z))`, of offsets `z` from a base's middle."""

    base: Array  #: (h,)
    mirrored: Array  #: (h,) z is conjugated first
    centre: Array  #: (h,)
    turn: Array  #: (h,)
    evidence: Array  #: (h,) log odds
    #: (h, cells judged so far): the fixed cell nearest to where each was predicted, and the
    #: probability that this is its partner.
    partners: Array
    chances: Array

    def __getitem__(self, rows: Array) -> "_Trials":
        return _Trials(*(getattr(self, column.name)[rows] for column in fields(self)))


def _grown(moving: _List, fixed: _List, bases: Array) -> Constellation:
    """The best placement that starts from one of the numbered bases."""
    first, rank = np.divmod(bases, len(_BASE_RANKS))
    second = moving.neighbours[
        first, np.minimum(np.take(_BASE_RANKS, rank), moving.neighbours.shape[1]) - 1
    ]
    middles = (moving.points[first] + moving.points[second]) / 2
    around = moving.nearest(middles, min(_RINGS[-1][0] + 2, len(moving.points)))[1]
    ends = np.column_stack([first, second])
    rest = np.argsort((around[..., None] == ends[:, None]).any(axis=2), axis=1, kind="stable")
    order = np.hstack([ends, np.take_along_axis(around, rest, axis=1)[:, :-2]])
    offsets = moving.points[order] - middles[:, None]

    parts = [_passing(fixed, base, z) for base, z in enumerate(offsets)]
    trials = _Trials(
        *(np.concatenate([getattr(p, c.name) for p in parts]) for c in fields(_Trials))
    )
    for count, share in _RINGS:
        if trials.partners.shape[1] < order.shape[1]:
            trials = _with_ring(trials, offsets[trials.base, : count + 2], fixed)
            going_on = max(round(share * len(trials.base)), _RIVALS)
            trials = trials[np.argsort(-trials.evidence, kind="stable")[:going_on]]
    if not len(trials.base):
        return Constellation()
    paired = trials.chances[0] > 0.5
    try:
        require_spread(fixed.tree.data[trials.partners[0, paired]])
        require_spread(moving.tree.data[order[trials.base[0]][paired]])
    except FitError:
        return Constellation()
    rows = moving.rows[order[trials.base[0]][paired]], fixed.rows[trials.partners[0, paired]]
    return Constellation(*rows, float(trials.evidence[0]))


def _passing(other: _List, base: int, offsets: Array) -> _Trials:
    """Lay a base on every pair of neighbours, both ways up, and keep what its jury likes best."""
    first = np.repeat(np.arange(len(other.points)), other.neighbours.shape[1])
    ends = np.column_stack([first, other.neighbours.ravel()])
    span = np.diff(other.points[ends])[:, 0]
    possible = np.abs(span) > _MIN_SPACING * abs(offsets[1] - offsets[0])
    ends, span = ends[possible], span[possible]
    centre = other.points[ends].mean(axis=1)
    jury = offsets[2 : 2 + _JURY] / (offsets[1] - offsets[0])
    rough = centre.astype(np.complex64), span.astype(np.complex64)
    scores = np.concatenate(
        [
            sum(other.rough_log_odds(rough[0] + rough[1] * complex(z)) for z in side)
            for side in (jury, jury.conj())
        ]
    )
    count = min(max(round(_PASSING * len(scores)), 4 * _RIVALS), len(scores))
    mirrored, rows = np.divmod(np.argpartition(scores, -count)[-count:], max(len(ends), 1))
    along = np.where(mirrored, np.conj(offsets[1] - offsets[0]), offsets[1] - offsets[0])
    return _Trials(
        np.full(count, base),
        mirrored.astype(bool),
        centre[rows],
        span[rows] / along,
        np.zeros(count),
        ends[rows],
        np.ones((count, 2)),
    )


def _with_ring(trials: _Trials, offsets: Array, other: _List) -> _Trials:
    """Judge the further cells among the (h, n) `offsets` by a Bayesian fit to those before."""
    known = trials.partners.shape[1]
    z = np.where(trials.mirrored[:, None], offsets.conj(), offsets)
    terms = np.stack([z.real**i * z.imag**j for i, j in _POWERS], axis=-1) * _STRAY
    centre, turn = trials.centre[:, None], trials.turn[:, None]
    bends = (other.points[trials.partners] - centre) / turn - z[:, :known]
    weighted = np.swapaxes(terms[:, :known] * trials.chances[..., None], 1, 2)
    normal, moments = weighted @ terms[:, :known], weighted @ bends[..., None]

    usual = (_SCATTER / np.abs(turn)) ** 2
    noise = usual
    for _ in range(2):
        covariance = np.linalg.inv(normal / noise[..., None] + np.eye(len(_POWERS)))
        fitted = (terms @ (covariance @ moments))[..., 0] / noise
        missed = (trials.chances * np.abs(fitted[:, :known] - bends) ** 2).sum(1, keepdims=True)
        freedom = np.maximum(trials.chances.sum(axis=1, keepdims=True) - 3, 0)
        used, noise = noise, (missed / 2 + 3 * usual) / (freedom + 3)
    ring = terms[:, known:]
    variance = (used + ((ring @ covariance) * ring).sum(axis=2)) * np.abs(turn) ** 2
    predicted = centre + turn * (z + fitted)[:, known:]

    distance, partners = other.nearest(predicted)
    hit = np.exp(-(distance**2) / (2 * variance)) / (2 * np.pi * variance * other.density[partners])
    # A fixed cell can bear out only one moving cell.
    seen = np.hstack(
        [np.where(trials.chances > 0.5, trials.partners, -1), np.where(hit > 1, partners, -1)]
    )
    earlier = np.arange(seen.shape[1]) < np.arange(known, seen.shape[1])[:, None]
    hit[((partners[..., None] == seen[:, None]) & earlier).any(axis=2)] = 0
    shared = _SHARED * np.minimum(np.abs(turn) ** 2, 1)
    odds = 1 - shared + shared * hit
    # Beyond the rim of the fixed list, a cell without a partner is no evidence either way.
    evidence = np.where(distance < _RIM, np.log(odds), 0).sum(axis=1)
    return replace(
        trials,
        evidence=trials.evidence + evidence,
        partners=np.hstack([trials.partners, partners]),
        chances=np.hstack([trials.chances, shared * hit / odds]),
    )
