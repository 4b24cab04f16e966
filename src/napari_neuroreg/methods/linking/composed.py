"""Which cells are the same in two datasets that only a chain of warps connects.

The model is that of a registered pair, cut down to positions, since a study of thirty datasets has
over four hundred such pairs. Partners scatter about the mapped point with heavy tails, and
unrelated cells lie at random. The scatter and the share of cells with a partner are learnt from the
two lists.
"""

import numpy as np

from ...model import Array
from ...model.identities import pair_probabilities
from ..evidence.scatter import OVERLAPPING, miss_density, miss_weight
from .network import Dataset
from .tabulated import MappedPoints

_CANDIDATES = {2: 3, 3: 4}
_ROUNDS, _PROPAGATIONS = 5, 4
#: The scatter in radii before any data, and its upper limit; then the same two in depth.
_SCATTER, _MAX_SCATTER, _DEPTH, _MAX_DEPTH = 0.3, 0.45, 0.7, 1.2
#: The priors above weigh as much as this many pairs, and the whole field as this many neighbours.
_PRIOR_PAIRS, _LIKE_THE_FIELD = 5.0, 6.0


def composed_chances(
    source: Dataset, mapped: MappedPoints, seen: Array, target: Dataset, rivals: int
) -> tuple[Array, Array]:
    """Return (n, k) rows of `target` for the `seen` cells of `source`, and their probabilities.

    `rivals` is how many of the target's cells lie where `source` would show them.
    """
    placed, ndim, radius = mapped[seen], target.grid.ndim, target.radius_um
    ranks = np.arange(min(_CANDIDATES[ndim], len(target.cells))) + 1
    rows = target.tree.query(placed.points, ranks)[1]
    misses = target.cells.centres[rows] - placed.points[:, None]
    variance = (_SCATTER * radius) ** 2 + placed.variance / ndim
    typical = np.median(variance)
    widening = (variance / typical)[:, None]
    prior = typical * np.eye(ndim)
    if (normal := _unsure_direction(source, placed, seen, target)) is not None:
        prior += (_DEPTH * radius) ** 2 * np.outer(normal, normal)
    widest = (np.array([_MAX_SCATTER, _MAX_SCATTER, _MAX_DEPTH][:ndim]) * radius) ** 2 + typical

    neighbours = source.surroundings[0][seen]
    tries = seen[neighbours].sum(axis=1) + _LIKE_THE_FIELD
    strangers = target.surroundings[1][rows] * OVERLAPPING
    scatter, shown, lonely = prior, np.full(len(rows), 0.3), 1.0
    for _ in range(_ROUNDS):
        spreads, axes = np.linalg.eigh(scatter)
        spreads = np.minimum(spreads, widest)
        squared = (misses.reshape(-1, ndim) @ axes) ** 2 @ (1 / spreads)
        squared = squared.reshape(rows.shape) / widening
        odds = miss_density(squared, np.sqrt(widening**ndim * spreads.prod()), ndim) / strangers
        odds *= (shown / (1 - shown) / lonely)[:, None]
        chances = pair_probabilities(rows, odds, _PROPAGATIONS)

        paired = chances.sum()
        weights = chances * miss_weight(squared, ndim) / widening
        moments = (misses * weights[..., None]).reshape(-1, ndim).T @ misses.reshape(-1, ndim)
        scatter = (moments + _PRIOR_PAIRS * prior) / (paired + _PRIOR_PAIRS)
        # The share is local, so where a warp is off and few cells pair up, those get low odds.
        hits = np.zeros(len(seen))
        hits[seen] = chances.sum(axis=1)
        overall = paired / (len(rows) + _PRIOR_PAIRS)
        shown = ((hits[neighbours].sum(axis=1) + _LIKE_THE_FIELD * overall) / tries).clip(0, 0.97)
        lonely = max(1 - paired / (max(rivals, paired) + _PRIOR_PAIRS), 0.05)
    return rows, chances


def _unsure_direction(
    source: Dataset, placed: MappedPoints, seen: Array, target: Dataset
) -> Array | None:
    """Return the normal of the planes in which cells were recorded, in a target that has depth."""
    if target.grid.ndim == 2:
        return None
    if target.planes_um:
        return np.eye(3)[0]
    if source.planes_um:
        centres = source.cells.centres[seen]
        along = np.linalg.lstsq(centres - centres.mean(axis=0), placed.points)[0]
        return np.asarray(np.linalg.svd(along[1:])[2][-1])
    if placed.flat.mean() > 0.5:
        return np.asarray(np.linalg.eigh(np.cov(placed.points.T, bias=True))[1][:, 0])
    return None
