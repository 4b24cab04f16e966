"""Cells of neighbouring planes that are one soma, of which a study links only the first."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...model import Array
from ...model.identities import SURE
from .pairs import Pair


def first_duplicates(planes: Array, pairs: Sequence[tuple[Pair, Array]]) -> Array:
    """Return, for each of a dataset's n cells, the row of the first cell of the same soma.

    `planes` are the cells' (n,) planes. With each pair goes the dataset's row of each of its moving
    cells, or -1. Two cells are one soma if a pair surely gives them the same partner.
    """
    ends, count = [np.empty((0, 2), int)], len(planes)
    for pair, rows in pairs:
        moving, fixed = pair.candidates[pair.probabilities >= SURE].T
        ends.append(np.column_stack([rows[moving], count + fixed])[rows[moving] >= 0])
        count += fixed.max(initial=0) + 1
    cells, partners = np.vstack(ends).T
    graph = sparse.coo_array((np.ones(len(cells)), (cells, partners)), (count, count))
    somata = connected_components(graph, directed=False)[1][: len(planes)]
    _, first, soma = np.unique(somata, return_index=True, return_inverse=True)
    # Where the pairs disagree so that a soma has two cells in one plane, none is joined.
    in_plane, cells_there = np.unique(np.column_stack([soma, planes]), axis=0, return_counts=True)
    disputed = np.isin(soma, in_plane[cells_there > 1, 0])
    return np.where(disputed, np.arange(len(planes)), first[soma])


def joined_votes(rows: Array, cells: Array, probabilities: Array) -> tuple[Array, Array]:
    """Return each of the (k, 2) pairs of a study's `cells` once, with its probability.

    `rows` are the (k,) moving cells as they were registered. Each spreads its probability over
    the duplicates of a fixed soma, and the duplicates of a moving soma each repeat it.
    """
    pairs, pair = np.unique(cells, axis=0, return_inverse=True)
    votes, vote = np.unique(np.column_stack([pair.ravel(), rows]), axis=0, return_inverse=True)
    best = np.zeros(len(pairs))
    np.maximum.at(best, votes[:, 0], np.bincount(vote.ravel(), probabilities, len(votes)))
    return pairs, best.clip(max=1)
