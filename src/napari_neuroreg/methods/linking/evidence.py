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

from ...model import Array, Progress
from .composed import composed_chances
from .network import Dataset, Network, along
from .tabulated import MappedPoints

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
    """The votes on pairs of cells, which are numbered as in the `Network`."""

    #: (k, 2) pairs of cells, and the (k,) probability times the weight of a vote on each.
    pairs: Array
    votes: Array
    #: (cells, datasets): the weight with which each cell was looked for in each dataset.
    weights: Array
    #: (cells, datasets) bool: if the dataset had the cell, it would have been found.
    seen: Array


def gather(network: Network[Dataset], progress: Progress) -> Evidence:
    """Compare each two datasets, and return all of the votes."""
    shape = network.starts[-1], len(network.datasets)
    search_weights, (looked, seen) = np.zeros(shape, np.float32), np.zeros((2, *shape), bool)
    with progress.step("compare datasets"):
        parts = _registered(network, search_weights, looked, seen)
        parts += _composed(network, search_weights, looked, seen, progress)
    pairs, votes = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Evidence(pairs, votes, search_weights, seen)


def _registered(
    network: Network[Dataset], search_weights: Array, looked: Array, seen: Array
) -> list[tuple[Array, Array]]:
    """Return the votes of the registrations, and fill in the three (cells, datasets) arrays."""
    parts = []
    for edge in network.edges:
        moving, fixed = edge.candidates.T
        pairs = np.column_stack([edge.moving_cells[moving], edge.fixed_cells[fixed]])
        weights = np.zeros(len(pairs))
        ends = (edge.forward, edge.moving_cells, moving), (edge.backward, edge.fixed_cells, fixed)
        for step, cells, named in ends:
            centres = network.datasets[step.source].cells.centres
            mapped = along([step], centres[cells - network.starts[step.source]])
            searchable = network.searchable(mapped, step.target)
            weight = searchable.astype(float)
            weight[named] = weight[named].clip(_UNTRUSTED_WEIGHT)
            search_weights[cells, step.target] += weight
            looked[cells, step.target] |= searchable
            seen[cells, step.target] |= searchable & _well_in_plane(mapped, network, step.target)
            weights += weight[named] / 2
        parts.append(_votes(pairs, edge.probabilities, weights))
    return parts


def _composed(
    network: Network[Dataset], search_weights: Array, looked: Array, seen: Array, progress: Progress
) -> list[tuple[Array, Array]]:
    """Return the votes of composed warps, for the cells that no registration `looked` for."""
    datasets, parts = network.datasets, []
    added = np.zeros_like(search_weights)
    # Volumes come first, so that planes are always compared by mapping them into a volume.
    ranks = [(-dataset.grid.ndim, bool(dataset.planes_um)) for dataset in datasets]
    order = sorted(range(len(datasets)), key=ranks.__getitem__)
    for source in progress.each(order):
        source_cells = network.cells_of(source)
        for target, mapped in network.spread(source, datasets[source].cells.centres).items():
            if target == source:
                continue
            searchable, target_cells = network.searchable(mapped, target), network.cells_of(target)
            new = searchable & ~looked[source_cells, target]
            added[source_cells, target][new] = _weight(mapped[new], datasets[target])
            looked[source_cells, target] |= searchable
            seen[source_cells, target] |= searchable & _well_in_plane(mapped, network, target)
            ready = order.index(target) < order.index(source) and searchable.sum() >= _MIN_CELLS
            if ready and (new.any() or added[target_cells, source].any()):
                rivals = int(looked[target_cells, source].sum())
                rows, chances = composed_chances(
                    datasets[source], mapped, searchable, datasets[target], rivals
                )
                first = np.repeat(source_cells.start + np.flatnonzero(searchable), rows.shape[1])
                second = target_cells.start + rows.ravel()
                weights = (added[first, target] + added[second, source]) / 2
                parts.append(_votes(np.column_stack([first, second]), chances.ravel(), weights))
    search_weights += added
    return parts


def _well_in_plane(mapped: MappedPoints, network: Network[Dataset], target: int) -> Array:
    dataset = network.datasets[target]
    return np.asarray(dataset.off_plane_um(mapped) < _SHOWN_RADII * dataset.radius_um)


def _weight(mapped: MappedPoints, target: Dataset) -> Array:
    blur = mapped.variance / (_TELLING_RADII * target.radius_um) ** 2
    # The farther from a plane a cell lies, the less it says that the plane does not show it.
    in_plane = np.exp(-((target.off_plane_um(mapped) / target.radius_um) ** 2))
    return np.asarray(_COMPOSED_WEIGHT * in_plane / (1 + blur) ** 2)


def _votes(pairs: Array, chances: Array, weights: Array) -> tuple[Array, Array]:
    kept = (chances > _NEGLIGIBLE) & (weights > 0)
    return pairs[kept].astype(np.int32), (chances * weights)[kept].astype(np.float32)
