"""The inner loop of `growth.py`, compiled by Numba: one cell after another corrects the warp.

Depth and the two axes across it each have a Kalman filter over the weights of the warp's basis.
"""

from typing import NamedTuple

import numpy as np

from ...model import Array
from ..evidence.scatter import FREEDOMS, density_within, miss_density
from .beam import compiled

_CANDIDATES = 8
#: The share of partners is judged from the cells around, and so many more like the whole.
_LIKE_ALL, _MOST_SHARED = 12.0, 0.95
#: The density of no miss at all, and that of one cell within 1 µm.
_FREEDOM, _PEAK = FREEDOMS[0], float(miss_density(np.zeros(()), 1.0, 3))
_ONE_WITHIN = float(density_within(1, np.ones(()), 3))


class Warp(NamedTuple):
    """Its posterior at n cells, which `take_cells` updates in place."""

    #: (n, 3) the cells, and (n, k) the basis there.
    points: Array
    basis: Array
    #: (3, k) the mean of the weights along each axis, and (2, k, k) each filter's covariance.
    weights: Array
    covariances: Array
    #: (n, 2) the variance of a partner about the warp, for each filter.
    noise: Array
    #: (n,) that of each cell's predicted place across, which sets their order.
    waiting: Array


class Others(NamedTuple):
    """The m cells among which partners are sought, in the order of their last coordinate."""

    points: Array
    #: (m,) the density of strangers at each.
    crowding: Array
    #: A place that is this far from all of them lies beyond their side.
    beyond_um: float
    #: At this density of theirs, this share of the cells should have a partner.
    density: float
    shared: float


@compiled
def take_cells(
    warp: Warp, others: Others, around: Array, is_seed: Array, hopeless: float
) -> tuple[Array, Array, Array, Array]:
    """The rows in the order taken and their gains, and each cell's (n,) chance and partner.

    `around` holds the (n, c) rows of the cells near each. The growth ends early if it loses twice
    the `hopeless` log odds before it has gained them once.
    """
    count, waiting = len(warp.points), warp.waiting
    order, partners = np.zeros(count, np.int64), np.zeros(count, np.int64)
    gains, chances = np.zeros(count), np.zeros(count)
    paired, tried, total, most = np.zeros(count), np.zeros(count), 0.0, 0.0
    rough, claims = warp.basis.astype(np.float32), np.zeros(len(others.points))
    for step in range(count):
        row = order[step] = int(waiting.argmin())
        waiting[row] = np.inf
        levers, variance, predicted = _predicted(warp, row)
        distance, rows = _nearest(others.points, predicted)
        # Beyond the other side's cells, to have no partner is no loss.
        if distance[0] > others.beyond_um:
            continue
        presence = min(len(rows) * _ONE_WITHIN / distance[-1] ** 3 / others.density, 1.0)
        hits, tries = _LIKE_ALL * others.shared, _LIKE_ALL
        for column in range(around.shape[1]):
            hits += paired[around[row, column]]
            tries += tried[around[row, column]]
        share = presence * min(hits / tries, _MOST_SHARED)
        either, chance, pull, narrowed = _weighed(others, claims, rows, predicted, variance, share)
        for rank in range(len(rows)):
            claims[rows[rank]] += chance[rank]
        _correct(warp, rough, levers, pull, narrowed)
        chances[row], partners[row] = chance[chance.argmax()], rows[chance.argmax()]
        paired[row], tried[row] = chance.sum(), presence
        gains[step] = 0.0 if is_seed[row] else np.log(either)
        total += gains[step]
        most = max(most, total)
        if total < -2 * hopeless and most < hopeless:
            break
    return order[: step + 1], gains[: step + 1], chances, partners


@compiled
def _predicted(warp: Warp, row: int) -> tuple[Array, Array, Array]:
    """A cell's (2, k) covariances with the weights, and its partner's (3,) variance and place."""
    basis, covariances, terms = warp.basis, warp.covariances, warp.basis.shape[1]
    levers, variance, place = np.zeros((2, terms)), np.zeros(3), np.zeros(3)
    for group in range(2):
        for i in range(terms):
            lever = 0.0
            for j in range(terms):
                lever += covariances[group, i, j] * basis[row, j]
            levers[group, i] = lever
    for axis in range(3):
        variance[axis], place[axis] = warp.noise[row, min(axis, 1)], warp.points[row, axis]
        for i in range(terms):
            variance[axis] += levers[min(axis, 1), i] * basis[row, i]
            place[axis] += warp.weights[axis, i] * basis[row, i]
    return levers, variance, place


@compiled
def _nearest(points: Array, place: Array) -> tuple[Array, Array]:
    """The distances and rows of the few points that are nearest to a place, in that order."""
    count = min(_CANDIDATES, len(points))
    squares, rows = np.full(count, np.inf), np.zeros(count, np.int64)
    start = np.searchsorted(points[:, 2], place[2])
    for first, stop, step in ((start, len(points), 1), (start - 1, -1, -1)):
        for row in range(first, stop, step):
            square = (points[row, 2] - place[2]) ** 2
            if square >= squares[-1]:
                break
            square += (points[row, 0] - place[0]) ** 2 + (points[row, 1] - place[1]) ** 2
            if square < squares[-1]:
                rank = count - 1
                while rank and squares[rank - 1] > square:
                    squares[rank], rows[rank] = squares[rank - 1], rows[rank - 1]
                    rank -= 1
                squares[rank], rows[rank] = square, row
    return np.sqrt(squares), rows


@compiled
def _weighed(
    others: Others, claims: Array, rows: Array, place: Array, variance: Array, share: float
) -> tuple[float, Array, Array, Array]:
    """A cell's odds, each candidate's chance, and the (3,) pull and (2,) narrowing that follow.

    `claims` is the (m,) number of cells that each of the others is the partner of so far. A soma
    may be listed twice, but a warp must gain nothing by laying more cells on one.
    """
    chance, trust, either = np.zeros(len(rows)), np.zeros(len(rows)), 1 - share
    peak = share * _PEAK / np.sqrt(variance[0] * variance[1] * variance[2])
    for i, row in enumerate(rows):
        squared = 0.0
        for axis in range(3):
            squared += (others.points[row, axis] - place[axis]) ** 2 / variance[axis]
        density = peak * (1 + squared / _FREEDOM) ** (-(_FREEDOM + 3) / 2)
        chance[i] = density * min(max(2 - claims[row], 0.0), 1.0) / others.crowding[row]
        trust[i] = min((_FREEDOM + 3) / (_FREEDOM + squared), 1.0)
        either += chance[i]
    for i in range(len(rows)):
        chance[i] /= either
    pull, narrowed = np.zeros(3), np.zeros(2)
    for axis in range(3):
        weight = mean = square = 0.0
        for i, row in enumerate(rows):
            miss = trust[i] * (others.points[row, axis] - place[axis])
            weight += chance[i] * trust[i]
            mean += chance[i] * miss
            square += chance[i] * miss**2
        pull[axis] = mean / variance[axis]
        along_axis = (weight - (square - mean**2) / variance[axis]) / variance[axis]
        narrowed[min(axis, 1)] += along_axis / 2 if axis else along_axis
    return either, chance, pull, narrowed


@compiled
def _correct(warp: Warp, rough: Array, levers: Array, pull: Array, narrowed: Array) -> None:
    """Update the warp by one cell. `rough` is the basis in float32."""
    covariances, waiting, terms = warp.covariances, warp.waiting, levers.shape[1]
    for axis in range(3):
        for i in range(terms):
            warp.weights[axis, i] += levers[min(axis, 1), i] * pull[axis]
    for group in range(2):
        for i in range(terms):
            scaled = levers[group, i] * narrowed[group]
            for j in range(terms):
                covariances[group, i, j] -= scaled * levers[group, j]
    across = levers[1].astype(np.float32)
    for row in range(len(waiting)):
        if waiting[row] < np.inf:
            shared = np.float32(0)
            for i in range(terms):
                shared += rough[row, i] * across[i]
            waiting[row] -= shared**2 * narrowed[1]
