"""Pairs of cells that could be one, from their surroundings alone, at any 3D orientation.

A cell and three neighbours form a tetrahedron, whose edges no turn or mirror changes. Each like
tetrahedron of the other side starts an ICP of the patches around the two cells. The best patches,
also judged by the correlation of their images, vote for the pairs that occur in them.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ...model import Array, Progress
from .clouds import Cloud, restrained_fit

#: Gives the (p,) correlation of the images around (p, 3) moving points, under (p, 3, 3) linear
#: maps that take them to (p, 3) fixed points.
Likeness = Callable[[Array, Array, Array], Array]

#: Tetrahedra are made from this many neighbours: few for the moving side, and for the fixed side
#: enough to hold those few. The denser side needs more, up to the last figure.
_NEIGHBOURS = (5, 7, 14)
_DENSER = 1.3
_MAX_TETRAHEDRA = 2_000_000
#: In one draw: tetrahedra looked up, and the likest that are tried for each.
_LOOKED_UP, _LIKEST = 4000, 16
#: The rounds of ICP: cells in a patch, patches that go on, and the restraint of their next fit.
_ROUNDS = ((10, 4000, 0.5), (16, 1000, 0.25), (24, 300, 0.15), (24, 120, 0.15))
#: A patch misplaces a cell by this share of its distance from the middle, at first and once fitted.
_STRAIN = (0.09, 0.04)
#: The log odds that a correlation of 1 between two patches' images adds.
_LIKENESS_ODDS = 20.0
#: Enough for a set that spans the region of rigid agreement, and few enough to prove it the best.
_MAX_CANDIDATES = 300
_EDGES = np.array(list(itertools.combinations(range(4), 2)))


@dataclass(frozen=True, eq=False)
class Candidates:
    """Possible pairs, the likeliest first."""

    pairs: Array  #: (c, 2) rows of the moving and the fixed cells
    scales: Array  #: (c,) fixed size over moving size, in the best patch that holds each


class PatchSearch:
    """Draws candidates between two clouds, in which the fixed one is about `scale` as large."""

    def __init__(
        self, moving: Cloud, fixed: Cloud, scale: float, likeness: Likeness | None = None
    ) -> None:
        self._moving, self._fixed, self._likeness = moving, fixed, likeness
        few, enough, most = _NEIGHBOURS
        denser = (scale * moving.spacing_um / fixed.spacing_um) ** 3
        self._own = _tetrahedra(moving, int(np.clip(few / denser, few, most)))
        neighbours = enough if denser < _DENSER else most
        indexed = fixed.shape_indexes
        if neighbours not in indexed:
            other = _tetrahedra(fixed, neighbours)
            indexed[neighbours] = other, KDTree(_shapes(fixed.points, other), balanced_tree=False)
        self._other, self._index = indexed[neighbours]

    @property
    def draws(self) -> int:
        """How many draws it takes to look up about every moving tetrahedron."""
        return -(-len(self._own) // _LOOKED_UP)

    def draw(self, scale: float, rng: np.random.Generator, progress: Progress) -> Candidates:
        """Candidates from a random sample of the moving cells, at about this `scale`."""
        moving, fixed = self._moving, self._fixed
        own = self._own[rng.permutation(len(self._own))[:_LOOKED_UP]]
        ranks = np.arange(min(_LIKEST, len(self._other))) + 1
        likest = self._index.query(_shapes(scale * moving.points, own), ranks, eps=0.5)[1]
        other = self._other[likest.ravel()]
        around = moving.neighbours(_ROUNDS[-1][0], own[:, 0]).repeat(len(ranks), axis=0)
        own = own.repeat(len(ranks), axis=0)
        around = np.column_stack([own[:, 0], around])
        linear, shift = restrained_fit(
            moving.points[own], fixed.points[other], np.ones(own.shape), 1.0
        )
        for done, (size, kept, restraint) in enumerate(_ROUNDS):
            progress.check()
            source = moving.points[around[:, : size + 1]]
            placed = source @ np.swapaxes(linear, 1, 2) + shift[:, None]
            partners, odds = self._nearest(placed, other[:, 0], _STRAIN[done > 0])
            score = np.log(0.5 + 0.5 * odds).sum(axis=1)
            if self._likeness is not None and done == len(_ROUNDS) - 1:
                score += _LIKENESS_ODDS * self._likeness(source[:, 0], linear, placed[:, 0])
            # Several tetrahedra lead to one patch, which must vote only once.
            best = np.argsort(-score, kind="stable")
            key = around[best, 0] * len(fixed) + other[best, 0]
            best = best[np.sort(np.unique(key, return_index=True)[1])][:kept]
            around, other, partners, score = (a[best] for a in (around, other, partners, score))
            chance = odds[best] / (1 + odds[best])
            linear, shift = restrained_fit(
                source[best], fixed.points[partners], chance + 1e-6, restraint
            )
        return _co_occurring(around, partners, chance, score, np.cbrt(abs(np.linalg.det(linear))))

    def _nearest(self, placed: Array, middles: Array, strain: float) -> tuple[Array, Array]:
        """For (p, k, 3) points, the nearest fixed cells, and their odds against chance."""
        fixed = self._fixed
        miss, rows = fixed.tree.query(placed, distance_upper_bound=fixed.spacing_um)
        variance = fixed.scatter_um**2 + strain**2 * ((placed - placed[:, :1]) ** 2).sum(axis=2)
        rows = np.where(np.isfinite(miss), rows, middles[:, None])
        density = np.maximum(fixed.density[rows], fixed.density[middles, None])
        return rows, np.exp(-(miss**2) / (2 * variance)) / (2 * np.pi * variance) ** 1.5 / density


def _co_occurring(
    moving: Array, fixed: Array, chance: Array, score: Array, scales: Array
) -> Candidates:
    """The pairs that most of the best patches hold. The patches come best first."""
    patch, place = np.nonzero(chance > 0.5)
    pairs = np.column_stack([moving[patch, place], fixed[patch, place]])
    pairs, first, which = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    weight = score - score.min() + 1
    votes = np.bincount(which.ravel(), weight[patch] * chance[patch, place], len(pairs))
    best = np.argsort(-votes, kind="stable")[:_MAX_CANDIDATES]
    return Candidates(pairs[best], scales[patch[first[best]]])


def _tetrahedra(cloud: Cloud, neighbours: int) -> Array:
    """(t, 4) rows: each cell with every three of its neighbours, the nearest first."""
    around = cloud.neighbours(neighbours).astype(np.int32)
    triples = sorted(itertools.combinations(range(around.shape[1]), 3), key=max)
    triples = triples[: max(_MAX_TETRAHEDRA // len(cloud), 1)]
    middles = np.arange(len(cloud), dtype=np.int32).repeat(len(triples))
    return np.column_stack([middles, around[:, triples].reshape(-1, 3)])


def _shapes(points: Array, tetrahedra: Array) -> Array:
    """(t, 7): the edges over their mean, and the log of that. Shrinkage moves all about alike."""
    edges = np.column_stack(
        [
            np.linalg.norm(points[tetrahedra[:, a]] - points[tetrahedra[:, b]], axis=1)
            for a, b in _EDGES
        ]
    )
    size = edges.mean(axis=1, keepdims=True) + 1e-6
    return np.column_stack([edges / size, np.log(size)])
