"""A person's decisions, from the study and from each of its results, as constraints on the linking.

Decisions outrank all votes. Those made in the study come first, and then those made in its results.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ...model import Array
from .network import Dataset, Edge, Network


@dataclass(frozen=True, eq=False)
class Constraints:
    """What the linking must obey. Cells are numbered as in the `Network`."""

    #: (cells,) the first cell of the group that a person put each cell in; else the cell itself.
    unit: Array
    #: (k, 2) pairs of cells that are different neurons.
    apart: Array
    #: (cells, datasets) bool: a person said that the cell is not in the dataset.
    barred: Array
    #: (cells,) bool: its neuron was confirmed in the study.
    confirmed: Array
    #: The pairs that were confirmed in a result, but which other decisions rule out.
    overruled: list[tuple[Edge, int, int]]


def constraints_of(
    network: Network[Dataset], groups: Iterable[Sequence[int]], splits: Iterable[Sequence[int]]
) -> Constraints:
    """The constraints that follow from a study's decisions and from the pairings of its edges.

    `groups` are the cells of each confirmed neuron, and `splits` are pairs of cells that are
    different neurons. In both, -1 is a cell that the study lacks. Where decisions contradict each
    other, the study's come first, and then those of the earlier edge.
    """
    count, dataset_of = int(network.starts[-1]), network.dataset_of
    unit, confirmed = np.arange(count), np.zeros(count, bool)
    barred = np.zeros((count, len(network.datasets)), bool)
    members: dict[int, list[int]] = {}
    apart = np.array([pair for pair in splits if min(pair) >= 0], int).reshape(-1, 2)

    def join(one: int, another: int) -> bool:
        first, second = (members.get(unit[cell], [cell]) for cell in (one, another))
        if unit[one] == unit[another]:
            return True
        both = first + second
        if (
            len(set(dataset_of[both])) < len(both)
            or barred[first][:, dataset_of[second]].any()
            or barred[second][:, dataset_of[first]].any()
            or np.isin(apart, both).all(axis=1).any()
        ):
            return False
        unit[both], members[min(both)] = min(both), both
        return True

    for group in sorted(map(sorted, groups)):
        cells = [cell for cell in group if cell >= 0]
        confirmed[cells] = True
        for cell in cells[1:]:
            join(cells[0], cell)
        if len(group) == 1:
            barred[cells] = True
    paired = []
    for edge in network.edges:
        for moving, fixed in edge.pairings.items():
            if fixed is None:
                barred[moving, edge.forward.target] = True
            else:
                paired.append((edge, moving, fixed))
    overruled = [(edge, moving, fixed) for edge, moving, fixed in paired if not join(moving, fixed)]
    return Constraints(unit, apart, barred, confirmed, overruled)
