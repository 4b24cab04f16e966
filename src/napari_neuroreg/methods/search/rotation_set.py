"""The Maximum Rotation Set (Chen et al.): the most pairs of cells that agree in distances.

Two pairs agree if their moving cells are as far apart as their fixed cells, and they share no
cell. A set in which all agree is a turn of the one side, with or without a mirror. The largest is
a maximum clique, found by branch and bound with sets held as the bits of an integer.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ...model import Array, Progress

#: A laptop bounds about this many pairs in a second.
_STEPS_PER_SECOND = 2_000_000


@dataclass(frozen=True, eq=False)
class Branch:
    """A set of pairs that agree, and the pairs that could still join it."""

    chosen: tuple[int, ...]
    #: (pair, the most that it and those before it can add), in the order of that bound.
    options: list[tuple[int, int]]


def agreement(moving: Array, fixed: Array, pairs: Array, tolerance_um: float) -> Array:
    """(c, c): which of the (c, 2) `pairs`, rows of `moving` and `fixed` points, agree."""
    moving_ends, fixed_ends = moving[pairs[:, 0]], fixed[pairs[:, 1]]
    distinct = (pairs[:, None] != pairs[None]).all(axis=2)
    return np.asarray(
        distinct
        & (np.abs(cdist(moving_ends, moving_ends) - cdist(fixed_ends, fixed_ends)) <= tolerance_um)
    )


def maximum_rotation_set(agree: Array, seconds: float, progress: Progress) -> tuple[Array, bool]:
    """The rows of the largest set that all `agree`, and whether none larger can exist.

    After as many steps as take a laptop about `seconds`, the best so far is given, unproved. The
    clock is never read, so the answer is the same on every machine.
    """
    best = _greedy(agree)
    order = _worth_trying(agree, len(best))
    packed = np.packbits(agree[np.ix_(order, order)], axis=1, bitorder="little")
    friends = [int.from_bytes(row.tobytes(), "little") for row in packed]

    everyone = (1 << len(order)) - 1
    path, left, steps = [Branch((), _bounded(everyone, friends))], [everyone], 0
    while path:
        chosen, options = path[-1].chosen, path[-1].options
        if not options or len(chosen) + options[-1][1] <= len(best):
            path.pop()
            left.pop()
            continue
        progress.check()
        if steps >= seconds * _STEPS_PER_SECOND:
            return np.sort(best), False
        pair = options.pop()[0]
        left[-1] ^= 1 << pair
        if len(chosen) >= len(best):
            best = order[[*chosen, pair]]
        left.append(left[-1] & friends[pair])
        path.append(Branch((*chosen, pair), _bounded(left[-1], friends)))
        steps += 1 + len(path[-1].options)
    return np.sort(best), True


def _greedy(agree: Array) -> Array:
    """A first lower bound: again and again, take the pair that agrees with the most of the rest."""
    chosen, rest = [], np.arange(len(agree))
    while len(rest):
        chosen.append(rest[agree[np.ix_(rest, rest)].sum(axis=1).argmax()])
        rest = rest[agree[chosen[-1], rest]]
    return np.array(chosen, int)


def _worth_trying(agree: Array, known: int) -> Array:
    """The rows that could be in a set larger than `known`, the best connected first."""
    degree, alive, order = agree.sum(axis=1), np.ones(len(agree), bool), list[int]()
    for _ in range(len(agree)):
        row = int(np.where(alive, degree, len(agree)).argmin())
        if order or degree[row] >= known:
            order.append(row)
        alive[row] = False
        degree -= agree[row]
    return np.array(order[::-1], int)


def _bounded(pairs: int, friends: list[int]) -> list[tuple[int, int]]:
    """Sort pairs into groups within which none agree. A set holds at most one of each group."""
    options, groups = [], 0
    while pairs:
        groups += 1
        free = pairs
        while free:
            bit = free & -free
            pair = bit.bit_length() - 1
            options.append((pair, groups))
            pairs ^= bit
            free &= ~(friends[pair] | bit)
    return options
