"""From a few pairs of cells to all, neighbour by neighbour.

Each cell is placed by an affine fit of all pairs, and by how the pairs around it depart from that
(kriging), which also says how far off it may be. When the front first reaches a cell, nothing has
been fitted to it, so a growth that finds no partners there is soon given up.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from ...model import Array, Progress
from ...model.identities import pair_probabilities
from ..evidence.scatter import miss_density, miss_weight
from .clouds import Cloud, restrained_fit

#: Tissue departs from an affine map by about this strain, over about this many cell spacings.
_STRAIN, _BEND_SPACINGS = 0.1, 10.0
#: Pairs that place a cell, and fixed cells that it could then be.
_ANCHORS, _CANDIDATES = 14, 3
#: Each step tests this share more cells, and at least so many.
_FRONT_SHARE, _MIN_FRONT = 0.3, 8
#: The share of cells that is taken to have a partner. A low figure forgives sparse labelling.
_SHARED = 0.4
#: The expected scatter weighs as much as this many pairs. No scatter is wider than this share of
#: the cells' spacing, which would explain any two clouds as partners.
_PRIOR_PAIRS, _MAX_SCATTER_SHARE = 12.0, 0.25
#: A pair counts only if this many cells around it, taken together, support the placement.
_NEIGHBOURS = 14
#: Growth that has gained no evidence from this many cells began at a wrong place.
_PATIENCE = 60
#: Once every cell is tested, rounds go on while they add pairs, but only so many.
_SETTLING_ROUNDS = 25
_DECOYS = 6


@dataclass(frozen=True, eq=False)
class Growth:
    pairs: Array  #: (k, 2) rows of the moving and the fixed cells
    probability: Array  #: (k,)
    support: Array  #: (k,) 0 to 1: how well the cells around each pair bear the placement out


def grow(moving: Cloud, fixed: Cloud, source: Array, target: Array, progress: Progress) -> Growth:
    """Pair all the cells that can be reached from four or more (k, 3) corresponding points."""
    seeds = source, target
    tested = np.zeros(len(moving), bool)
    tested[moving.tree.query(source)[1]] = True
    scatter = fixed.scatter_um**2 * np.eye(3)
    total, most, settling = 0.0, 0, _SETTLING_ROUNDS
    while settling:
        progress.check()
        waiting = np.flatnonzero(~tested)
        gap = KDTree(source).query(moving.points[waiting])[0]
        front = waiting[np.argsort(gap)[: max(_MIN_FRONT, int(_FRONT_SHARE * tested.sum()))]]
        settling -= not len(front)
        tested[front] = True
        rows = np.flatnonzero(tested)
        points = moving.points[rows]

        placed, widening = _placed(points, source, target, moving, fixed)
        partners, misses, odds = _odds(placed, widening, scatter, fixed)
        gains = np.log(1 - _SHARED + _SHARED * odds.sum(axis=1))
        total += gains[np.searchsorted(rows, front)].sum()

        chances = pair_probabilities(partners, odds, rounds=15)
        around = KDTree(points).query(points, np.arange(min(_NEIGHBOURS, len(rows))) + 1)[1]
        support = expit(gains[around].sum(axis=1) / 2)
        own, which = np.nonzero((chances > 0.5) & (support > 0.5)[:, None])
        pairs = np.column_stack([rows[own], partners[own, which]])
        scatter = _scatter(misses[own, which], scatter, fixed)
        source, target = moving.points[pairs[:, 0]], fixed.points[pairs[:, 1]]
        if len(pairs) < 2 * _ANCHORS:
            source, target = np.vstack([source, seeds[0]]), np.vstack([target, seeds[1]])
        hopeless = len(rows) > _PATIENCE and total < 0 and len(pairs) < 2 * _ANCHORS
        if hopeless or (not len(front) and len(pairs) <= most):
            break
        most = len(pairs)
    return Growth(pairs, chances[own, which], support[own])


def _placed(
    points: Array, source: Array, target: Array, moving: Cloud, fixed: Cloud
) -> tuple[Array, Array]:
    """Where the other pairs put each point, and its miss as a multiple of the cells' scatter."""
    linear, shift = restrained_fit(source, target, np.ones(len(source)), 2 / len(source))
    left = target - source @ linear.T - shift
    distance, rows = KDTree(source).query(points, np.arange(min(_ANCHORS, len(source))) + 1)
    others = distance > 1e-9
    bend = _STRAIN * _BEND_SPACINGS * fixed.spacing_um / np.sqrt(3) / fixed.scatter_um

    def covariance(apart: Array) -> Array:
        apart = apart * (np.sqrt(3) / (_BEND_SPACINGS * moving.spacing_um))
        return np.asarray(bend**2 * (1 + apart) * np.exp(-apart))

    near = source[rows] - points[:, None]
    squared = distance[:, :, None] ** 2 + distance[:, None] ** 2 - 2 * near @ near.swapaxes(1, 2)
    between = covariance(np.sqrt(squared.clip(0))) * others[:, None] * others[:, :, None]
    towards = covariance(distance) * others
    weights = np.linalg.solve(between + np.eye(rows.shape[1]), towards[..., None])[..., 0]
    placed = points @ linear.T + shift + (weights[..., None] * left[rows]).sum(axis=1)
    return placed, np.sqrt(1 + (bend**2 - (weights * towards).sum(axis=1)).clip(0))


def _odds(
    placed: Array, widening: Array, scatter: Array, fixed: Cloud
) -> tuple[Array, Array, Array]:
    """Each point's nearest fixed cells, their misses over `widening`, and their odds."""
    whiten = np.linalg.inv(np.linalg.cholesky(scatter))

    def near(points: Array, widening: Array) -> tuple[Array, Array, Array]:
        rows = fixed.tree.query(points, _CANDIDATES)[1]
        misses = (fixed.points[rows] - points[:, None]) / widening[:, None, None]
        squared = ((misses @ whiten.T) ** 2).sum(axis=2)
        likelihood = miss_density(squared, widening[:, None] ** 3 / np.linalg.det(whiten), 3)
        return rows, misses, likelihood

    rows, misses, likelihood = near(placed, widening)
    # Cells that lie in sheets or rows meet by chance more often than their density says. Decoys,
    # moved by the step between two cells nearby, stay in such a sheet and show by how much.
    some = slice(None, None, 1 + len(placed) // 200)
    around = fixed.points[fixed.neighbours(_DECOYS + 1, rows[some, 0])]
    steps = np.diff(around, axis=1)
    own, which = np.nonzero(np.linalg.norm(steps, axis=2) > fixed.spacing_um / 2)
    met, _, by_chance = near(placed[some][own] + steps[own, which], widening[some][own])
    crowding = by_chance.sum() / (fixed.density[met[:, 0]].sum() + 1e-12)
    return rows, misses, likelihood / fixed.density[rows] / max(crowding, 1.0)


def _scatter(misses: Array, last: Array, fixed: Cloud) -> Array:
    """(3, 3): the scatter of partners, which in most stacks is widest along the light's path."""
    trust = miss_weight((misses @ np.linalg.inv(last) * misses).sum(axis=1), 3)
    total = (trust * misses.T) @ misses + _PRIOR_PAIRS * fixed.scatter_um**2 * np.eye(3)
    variance, axes = np.linalg.eigh(total / (len(misses) + _PRIOR_PAIRS))
    widest = (_MAX_SCATTER_SHARE * fixed.spacing_um) ** 2
    return np.asarray(axes * np.minimum(variance, widest) @ axes.T)
