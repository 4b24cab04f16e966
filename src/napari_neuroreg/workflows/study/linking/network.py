"""Datasets joined by registrations, and the paths from each to the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from ....geometry.transforms import Chain, Transform
from ....methods.evidence.trust import SOMA_RADIUS_UM
from ....model import Array, InputError
from .datasets import Dataset, find_datasets
from .hops import Carried, Hop
from .pairs import Pair

#: A plane shows the cells whose centres lie within about this many radii of it.
_IN_PLANE_RADII = 1.3
#: Flattening loses depth, so a path between volumes goes through a plane only if no other does.
_FLATTENING_COST = 100.0


@dataclass(frozen=True, eq=False)
class Step:
    """A registration in one direction, between the µm of two datasets."""

    pair: Pair
    source: int
    target: int
    hop: Hop
    transform: Transform


@dataclass(frozen=True, eq=False)
class Edge:
    """A registration in the network."""

    pair: Pair
    forward: Step
    backward: Step
    #: The number in the study of each of the pair's moving cells, and of each of its fixed ones.
    moving_cells: Array
    fixed_cells: Array


@dataclass(frozen=True, eq=False)
class Network:
    """Cells are numbered through all the datasets, in their order."""

    datasets: Sequence[Dataset]
    edges: Sequence[Edge]

    @classmethod
    def of(cls, pairs: Sequence[Pair], names: Mapping[str, str]) -> "Network":
        datasets, places = find_datasets(pairs, names)
        starts, edges = cls(datasets, []).starts, []
        for pair in pairs:
            (own, own_rows), (other, other_rows) = places[pair, "moving"], places[pair, "fixed"]
            first = datasets[own].from_side(pair.moving)
            last = datasets[other].from_side(pair.fixed)
            warp = Chain((first.inverse, pair.transform, last))
            there = Step(pair, own, other, pair.hops[0].between(first.inverse, last), warp)
            back = Step(pair, other, own, pair.hops[1].between(last.inverse, first), warp.inverse)
            edges.append(
                Edge(pair, there, back, starts[own] + own_rows, starts[other] + other_rows)
            )
        return cls(datasets, edges)

    @cached_property
    def starts(self) -> Array:
        """The number of each dataset's first cell, and then the count of all."""
        return np.cumsum([0, *(len(dataset.cells) for dataset in self.datasets)])

    @cached_property
    def dataset_of(self) -> Array:
        """The dataset of each cell."""
        return np.repeat(np.arange(len(self.datasets)), np.diff(self.starts))

    def cells_of(self, dataset: int) -> slice:
        return slice(self.starts[dataset], self.starts[dataset + 1])

    def locate(self, cell: int) -> tuple[Dataset, int]:
        """A cell's dataset, and its row there."""
        index = self.dataset_of[cell]
        return self.datasets[index], int(cell - self.starts[index])

    def index(self, name: str) -> int:
        """The dataset of this name. Raises `InputError` if there is none."""
        names = [dataset.name for dataset in self.datasets]
        if name not in names:
            raise InputError(f"The study has no dataset {name!r}. Give one of {', '.join(names)}.")
        return names.index(name)

    def search(self, text: str) -> int:
        """The cell that "day1 17" means: part of a name, and an id. Raises `InputError`."""
        words = text.split()
        for count in range(len(words)):
            part, name = " ".join(words[:count]).casefold(), " ".join(words[count:])
            found = [i for i, own in enumerate(self.datasets) if part in own.name.casefold()]
            for index in sorted(found, key=lambda i: self.datasets[i].name.casefold() != part):
                if (row := self.datasets[index].cells.rows.get(name)) is not None:
                    return int(self.starts[index] + row)
        raise InputError(f"No cell fits {text!r}. Give a dataset's name, and then a cell's id.")

    def without(self, edges: Collection[Edge]) -> "Network":
        return replace(self, edges=[edge for edge in self.edges if edge not in edges])

    def require_connected(self) -> None:
        count, groups = connected_components(self._costs, directed=False)
        if count > 1:
            names = np.array([dataset.name for dataset in self.datasets])
            listed = "; ".join(f"({n + 1}) {', '.join(names[groups == n])}" for n in range(count))
            raise InputError(
                f"The datasets cannot be connected: no registration joins these {count} groups. "
                f"{listed}. Register a dataset of one group to a dataset of another, or link each "
                "group by itself."
            )

    def path(self, source: int, target: int) -> list[Step] | None:
        """The steps with the least expected error in all; None where there is no way."""
        previous, steps = dijkstra(self._costs, indices=source, return_predecessors=True)[1], []
        while target != source:
            if previous[target] < 0:
                return None
            steps.append(min(self._steps[previous[target]][target], key=self._cost))
            target = previous[target]
        return steps[::-1]

    def spread(self, source: int, points: Array) -> dict[int, Carried]:
        """(n, d) µm points of one dataset in each that they reach, each point by its best path."""
        costs = dijkstra(self._costs, indices=source)
        reached, settled = {source: Carried.start(points)}, set()
        for index in np.argsort(costs, kind="stable").tolist():
            settled.add(index)
            if (here := reached.get(index)) is None:
                continue
            for target in self._steps[index].keys() - settled:
                for step in self._steps[index][target]:
                    if target not in reached:
                        ndim = self.datasets[target].grid.ndim
                        reached[target] = Carried.nowhere(len(points), ndim)
                    _improve(reached[target], here, step.hop)
        return reached

    def in_sight(self, carried: Carried, target: int) -> Array:
        """Which points land surely enough, and where the dataset has cells, to look for theirs."""
        dataset = self.datasets[target]
        sure = self.is_sure(carried, target) & dataset.grid.contains(carried.points)
        if not len(dataset.cells):
            return np.zeros_like(sure)
        # Cells may have been outlined, or kept, in only a part of the image.
        reach_um = np.median(dataset.surroundings[1])
        gap = dataset.tree.query(carried.points[sure], distance_upper_bound=reach_um)[0]
        sure[sure] = np.isfinite(gap)
        return np.asarray(sure)

    def is_sure(self, carried: Carried, target: int) -> Array:
        """Which points are placed well enough to tell one cell from the next."""
        radius_um = self.datasets[target].radius_um
        close = carried.variance < max(radius_um, SOMA_RADIUS_UM) ** 2
        return np.asarray(close & (carried.depth_um < _IN_PLANE_RADII * radius_um))

    @cached_property
    def _steps(self) -> list[dict[int, list[Step]]]:
        """By source, and then by target."""
        steps: list[dict[int, list[Step]]] = [{} for _ in self.datasets]
        for edge in self.edges:
            for step in (edge.forward, edge.backward):
                steps[step.source].setdefault(step.target, []).append(step)
        return steps

    @cached_property
    def _costs(self) -> Array:
        costs = np.zeros((len(self.datasets),) * 2)
        for source, targets in enumerate(self._steps):
            for target, steps in targets.items():
                costs[source, target] = min(map(self._cost, steps))
        return costs

    def _cost(self, step: Step) -> float:
        error = step.hop.error_um / self.datasets[step.target].radius_um
        return error**2 + _FLATTENING_COST * step.hop.flattens


def along(steps: Sequence[Step], points: Array) -> Carried:
    """(n, d) µm points after each of the steps."""
    carried = Carried.start(points)
    for step in steps:
        carried = step.hop(carried)
    return carried


def _improve(best: Carried, start: Carried, hop: Hop) -> None:
    rows = np.flatnonzero(start.cost < best.cost)
    if len(rows):
        landed = hop(start[rows])
        better = landed.cost < best.cost[rows]
        best[rows[better]] = landed[better]
