"""All that the registrations of a study say about its cells, as votes on pairs of them.

Each two datasets are compared once: by their registration if they have one, and else through the
composed warps. A comparison votes on a pair of cells with its probability. The vote's weight is the
mean of how well each of the two cells could be looked for in the other's dataset, so a cell that
lies outside an image, or where the warp is not trusted, has no vote against it.

A comparison through composed warps joins a cell that was silent in between. It weighs half as much
as a registration, and less as the expected error grows.
"""

from dataclasses import dataclass

import numpy as np

from ....model import Array, Progress
from .composed import composed_chances
from .hops import Carried
from .network import Network, along

#: A comparison by positions alone weighs this much beside a registration's, if its warp is exact.
_COMPOSED_WEIGHT = 0.5
#: An expected error of this many radii quarters that weight.
_TELLING_RADII = 0.4
#: The weight of a pair that a registration names where its warp is not trusted.
_UNTRUSTED_WEIGHT = 0.02
#: A plane may miss a cell that lies more radii than this from it, so that is no sign of absence.
_SHOWN_RADII = 0.6
_NEGLIGIBLE = 0.005
_MIN_CELLS = 3


@dataclass(frozen=True, eq=False)
class Evidence:
    """Cells are numbered as in the `Network`."""

    #: (k, 2) pairs of cells, and the (k,) probability times the weight of a vote on each.
    pairs: Array
    votes: Array
    #: (cells, datasets): the weight with which each cell was looked for in each dataset.
    sight: Array
    #: (cells, datasets) bool: if the dataset had the cell, it would have been found.
    seen: Array


def gather(network: Network, progress: Progress) -> Evidence:
    """Compare each two datasets."""
    shape = network.starts[-1], len(network.datasets)
    sight, (looked, seen) = np.zeros(shape, np.float32), np.zeros((2, *shape), bool)
    with progress.step("compare datasets"):
        parts = _registered(network, sight, looked, seen)
        parts += _composed(network, sight, looked, seen, progress)
    pairs, votes = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Evidence(pairs, votes, sight, seen)


def _registered(
    network: Network, sight: Array, looked: Array, seen: Array
) -> list[tuple[Array, Array]]:
    """The votes of the registrations, which mark the cells that they `looked` for."""
    parts = []
    for edge in network.edges:
        own, other = edge.pair.candidates.T
        pairs = np.column_stack([edge.moving_cells[own], edge.fixed_cells[other]])
        weights = np.zeros(len(pairs))
        ends = (edge.forward, edge.moving_cells, own), (edge.backward, edge.fixed_cells, other)
        for step, cells, named in ends:
            centres = network.datasets[step.source].cells.centres
            carried = along([step], centres[cells - network.starts[step.source]])
            in_sight = network.in_sight(carried, step.target)
            weight = in_sight.astype(float)
            weight[named] = weight[named].clip(_UNTRUSTED_WEIGHT)
            sight[cells, step.target] += weight
            looked[cells, step.target] |= in_sight
            seen[cells, step.target] |= in_sight & _well_in_plane(carried, network, step.target)
            weights += weight[named] / 2
        parts.append(_votes(pairs, edge.pair.probabilities, weights))
    return parts


def _composed(
    network: Network, sight: Array, looked: Array, seen: Array, progress: Progress
) -> list[tuple[Array, Array]]:
    """Likewise through the best chain of warps, for the cells that no registration looked for."""
    datasets, parts = network.datasets, []
    added = np.zeros_like(sight)
    # Volumes come first, so that a plane is always compared by carrying it into a volume.
    order = sorted(range(len(datasets)), key=lambda index: -datasets[index].grid.ndim)
    for source in progress.each(order):
        own = network.cells_of(source)
        for target, carried in network.spread(source, datasets[source].cells.centres).items():
            if target == source:
                continue
            in_sight, other = network.in_sight(carried, target), network.cells_of(target)
            new = in_sight & ~looked[own, target]
            added[own, target][new] = _weight(carried[new], datasets[target].radius_um)
            looked[own, target] |= in_sight
            seen[own, target] |= in_sight & _well_in_plane(carried, network, target)
            ready = order.index(target) < order.index(source) and in_sight.sum() >= _MIN_CELLS
            if ready and (new.any() or added[other, source].any()):
                rivals = int(looked[other, source].sum())
                rows, chances = composed_chances(
                    datasets[source], carried, in_sight, datasets[target], rivals
                )
                first = np.repeat(own.start + np.flatnonzero(in_sight), rows.shape[1])
                second = other.start + rows.ravel()
                weights = (added[first, target] + added[second, source]) / 2
                parts.append(_votes(np.column_stack([first, second]), chances.ravel(), weights))
    sight += added
    return parts


def _well_in_plane(carried: Carried, network: Network, target: int) -> Array:
    return np.asarray(carried.depth_um < _SHOWN_RADII * network.datasets[target].radius_um)


def _weight(carried: Carried, radius_um: float) -> Array:
    blur = carried.variance / (_TELLING_RADII * radius_um) ** 2
    # The farther from a plane a cell lies, the less it says that the plane does not show it.
    in_plane = np.exp(-((carried.depth_um / radius_um) ** 2))
    return np.asarray(_COMPOSED_WEIGHT * in_plane / (1 + blur) ** 2)


def _votes(pairs: Array, chances: Array, weights: Array) -> tuple[Array, Array]:
    kept = (chances > _NEGLIGIBLE) & (weights > 0)
    return pairs[kept].astype(np.int32), (chances * weights)[kept].astype(np.float32)
