"""A person's decisions, from the study and from each of its results, as limits on the linking.

Decisions outrank all votes. Those made in the study come first, and then those made in its results.
"""

from dataclasses import dataclass

import numpy as np

from ....model import Array
from .decisions import StudyDecisions
from .network import Edge, Network


@dataclass(frozen=True, eq=False)
class Rules:
    """Cells are numbered as in the `Network`."""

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


def rules_of(network: Network, decisions: StudyDecisions) -> Rules:
    """Where decisions contradict each other, the study's come first, then the earlier result's."""
    count, dataset_of = int(network.starts[-1]), network.dataset_of
    found = {mark: mark.find(network) for mark in decisions.marks}
    unit, confirmed = np.arange(count), np.zeros(count, bool)
    barred = np.zeros((count, len(network.datasets)), bool)
    members: dict[int, list[int]] = {}
    ends = ([found[mark] for mark in pair] for pair in decisions.apart)
    apart = np.array([e for e in ends if len(e) == 2 and None not in e], int).reshape(-1, 2)

    def join(first: int, second: int) -> bool:
        own, other = (members.get(unit[cell], [cell]) for cell in (first, second))
        if unit[first] == unit[second]:
            return True
        both = own + other
        if (
            len(set(dataset_of[both])) < len(both)
            or barred[own][:, dataset_of[other]].any()
            or barred[other][:, dataset_of[own]].any()
            or np.isin(apart, both).all(axis=1).any()
        ):
            return False
        unit[both], members[min(both)] = min(both), both
        return True

    for group in sorted(map(sorted, decisions.confirmed)):
        cells = [cell for mark in group if (cell := found[mark]) is not None]
        confirmed[cells] = True
        for cell in cells[1:]:
            join(cells[0], cell)
        if len(group) == 1:
            barred[cells] = True
    given = []
    for edge in network.edges:
        moving, fixed = edge.pair.moving.cells, edge.pair.fixed.cells
        for own, other in edge.pair.decisions.items():
            assert moving is not None
            cell = int(edge.moving_cells[moving.rows[own]])
            if other is None or fixed is None:
                barred[cell, edge.forward.target] = True
            else:
                given.append((edge, cell, int(edge.fixed_cells[fixed.rows[other]])))
    overruled = [(edge, own, other) for edge, own, other in given if not join(own, other)]
    return Rules(unit, apart, barred, confirmed, overruled)
