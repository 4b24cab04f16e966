"""Taking an arbor apart and putting it together. Each function returns a new `Arbor`."""

from dataclasses import replace

import numpy as np
import scipy

from ..model import Array
from .arbor import SOMA, UNDEFINED, Arbor

#: A doubtful junction and a fork, or an edit, that are this close are the same place.
SAME_PLACE_UM = 5.0
#: Two tracings of one neurite lie within this distance of its surface.
_SAME_NEURITE_UM = 1.0


def branch_start(arbor: Arbor, row: int) -> int:
    """The first row of the branch that a node is on.

    A branch begins after the nearest fork or soma towards the root. It begins after a doubtful
    junction instead if it runs through one, as it does where the tips of two cells' neurites meet.
    """
    forks = (arbor.children > 1) | (arbor.kinds == SOMA) | (arbor.parents < 0)
    if arbor.parents[row] < 0:
        return row
    stretch = [row]
    while not forks[parent := int(arbor.parents[stretch[-1]])]:
        stretch.append(parent)
    for node in stretch:
        above = int(arbor.parents[node])
        away_um = np.linalg.norm(arbor.points[above] - arbor.points[parent])
        if above in arbor.doubtful and away_um > SAME_PLACE_UM:
            return node
    return stretch[-1]


def beyond(arbor: Arbor, row: int) -> Array:
    """The (n,) mask of a node and of all nodes that lie beyond it, seen from the root."""
    mask = np.zeros(len(arbor), bool)
    mask[scipy.sparse.csgraph.breadth_first_order(_edges(arbor), row)[0]] = True
    return mask


def part(arbor: Arbor, mask: Array) -> Arbor:
    """The nodes in an (n,) mask. One whose parent is not among them becomes a root."""
    return _reordered(arbor, np.flatnonzero(mask), arbor.parents)


def rooted_at(arbor: Arbor, row: int) -> Arbor:
    """The tree that holds a node, with that node as its root."""
    order, parents = scipy.sparse.csgraph.depth_first_order(_edges(arbor), row, directed=False)
    return _reordered(arbor, order, parents.clip(-1))


def settled(arbor: Arbor, point: Array) -> Arbor:
    """The arbor without the doubtful junctions at a (3,) µm point."""
    away_um = np.linalg.norm(arbor.points[list(arbor.doubtful)] - point, axis=1)
    return replace(arbor, doubtful=tuple(np.compress(away_um > SAME_PLACE_UM, arbor.doubtful)))


def nearest_rows(arbor: Arbor, points: Array) -> tuple[Array, Array]:
    """For each of (m, 3) µm points, its distance from the nearest node, and that node's row."""
    distances, rows = scipy.spatial.KDTree(arbor.points).query(points)
    return np.asarray(distances), np.asarray(rows)


def extended(arbor: Arbor, path: Array) -> Arbor:
    """The arbor with a neurite along (m, 3) µm points, from the node that is nearest the first."""
    row, count = int(nearest_rows(arbor, path[:1])[1][0]), len(path) - 1
    radius, kind = arbor.radii[row], arbor.kinds[row]
    if kind == SOMA:
        others = arbor.radii[arbor.kinds != SOMA]
        radius, kind = np.median(others) if len(others) else 0.0, UNDEFINED
    neurite = Arbor(path[1:], np.full(count, radius), np.arange(count) - 1, np.full(count, kind))
    return _attached(arbor, neurite, np.full(len(neurite.roots), row))


def facing(piece: Arbor, arbor: Arbor) -> Arbor:
    """A piece of one tree, rooted at that of its ends which is nearest to another arbor."""
    ends = np.flatnonzero(piece.children + (piece.parents >= 0) <= 1)
    return rooted_at(piece, int(ends[nearest_rows(arbor, piece.points[ends])[0].argmin()]))


def grafted(arbor: Arbor, piece: Arbor) -> Arbor:
    """The arbor with a piece attached by its root.

    As far as the piece runs along the arbor from that root, it is not added a second time.
    """
    distances, rows = nearest_rows(arbor, piece.points)
    known = distances <= arbor.radii[rows] + _SAME_NEURITE_UM
    for row in np.flatnonzero(known & (piece.parents >= 0)):
        known[row] = known[piece.parents[row]]
    new = part(piece, ~known)
    return _attached(arbor, new, rows[~known][new.roots])


def _attached(arbor: Arbor, piece: Arbor, rows: Array) -> Arbor:
    """Both as one arbor, in which each root of the piece is the child of one of `rows`."""
    parents = piece.parents + len(arbor)
    parents[piece.roots] = rows
    return Arbor(
        np.concatenate([arbor.points, piece.points]),
        np.concatenate([arbor.radii, piece.radii]),
        np.concatenate([arbor.parents, parents]),
        np.concatenate([arbor.kinds, piece.kinds]),
        comments=arbor.comments,
        doubtful=(*arbor.doubtful, *(row + len(arbor) for row in piece.doubtful)),
    )


def _edges(arbor: Arbor) -> "scipy.sparse.csr_array":
    rows = np.flatnonzero(arbor.parents >= 0).astype(np.int32)
    ends = arbor.parents[rows].astype(np.int32), rows
    return scipy.sparse.csr_array((np.ones(len(rows)), ends), (len(arbor),) * 2)


def _reordered(arbor: Arbor, order: Array, parents: Array) -> Arbor:
    """The rows in `order`, with `parents` in the numbers of the old rows."""
    # The last entry stands for the parent -1.
    new = np.full(len(arbor) + 1, -1)
    new[order] = np.arange(len(order))
    doubtful = new[list(arbor.doubtful)]
    nodes = arbor.points[order], arbor.radii[order], new[parents[order]], arbor.kinds[order]
    return Arbor(*nodes, comments=arbor.comments, doubtful=tuple(doubtful[doubtful >= 0]))
