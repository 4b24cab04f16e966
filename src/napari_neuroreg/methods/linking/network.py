"""Datasets joined by registrations, and the paths from each to the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from ...geometry.transforms import Transform
from ...model import Array, Cells, Grid, InputError
from ...model.cells import USUAL_RADIUS_UM
from ..cells.odds import typical_radius_um
from ..evidence.scatter import neighbourhoods
from ..evidence.trust import SOMA_RADIUS_UM
from .tabulated import MappedPoints, TabulatedWarp

#: A plane shows the cells whose centres lie within about this many radii of it.
_IN_PLANE_RADII = 1.3
#: Flattening loses depth, so a path between volumes goes through a plane only if no other does.
_FLATTENING_COST = 100.0
#: The density of cells around a cell is estimated from so many neighbours.
_NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Dataset:
    """An image or a cell list that is part of a study, with its cells in µm."""

    name: str
    #: Its pixels, at the size that its first registration gave them.
    grid: Grid
    cells: Cells
    #: The depths in µm of its planes, if it is several recorded planes and no whole volume.
    planes_um: tuple[float, ...] = field(default=(), kw_only=True)

    def off_plane_um(self, mapped: MappedPoints) -> Array:
        """The (n,) distances of points that were mapped here from the nearest imaged plane."""
        if not self.planes_um:
            return mapped.depth_um
        apart_um = np.abs(mapped.points[:, :1] - self.planes_um).min(axis=1)
        return np.asarray(np.hypot(mapped.depth_um, apart_um))

    @cached_property
    def radius_um(self) -> float:
        return typical_radius_um(self.cells) if len(self.cells) else USUAL_RADIUS_UM

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.cells.centres)

    @cached_property
    def surroundings(self) -> tuple[Array, Array]:
        """(n, k) rows of each cell's nearest others, and the (n,) cells per µm² or µm³ there."""
        rows, density = neighbourhoods(self.cells.centres, _NEIGHBOURS, self.radius_um)
        return rows.astype(np.int32), density


D_co = TypeVar("D_co", bound=Dataset, covariant=True)


@dataclass(frozen=True, eq=False)
class Step:
    """A registration in one direction, between the µm of two datasets."""

    source: int
    target: int
    table: TabulatedWarp
    transform: Transform


@dataclass(frozen=True, eq=False)
class Edge:
    """A registration in the network."""

    #: What messages call it.
    name: str
    #: Whether it is graded doubtful.
    doubtful: bool
    #: The log odds of its warp against chance.
    evidence: float
    forward: Step
    backward: Step
    #: The number in the study of each of its moving cells, and of each of its fixed ones.
    moving_cells: Array
    fixed_cells: Array
    #: (k, 2) rows of those two that may be one cell, and the (k,) probability of each.
    candidates: Array
    probabilities: Array
    #: By a moving cell's number, that of the fixed cell which a person gave it; None is "absent".
    pairings: Mapping[int, int | None]


@dataclass(frozen=True, eq=False)
class Network(Generic[D_co]):
    """Datasets and their registrations. Cells are numbered through all the datasets, in order."""

    datasets: Sequence[D_co]
    edges: Sequence[Edge]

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

    def locate(self, cell: int) -> tuple[D_co, int]:
        """A cell's dataset, and its row there."""
        index = self.dataset_of[cell]
        return self.datasets[index], int(cell - self.starts[index])

    def index(self, name: str) -> int:
        """The index of the dataset of this name. Raises `InputError` if there is none."""
        names = [dataset.name for dataset in self.datasets]
        if name not in names:
            raise InputError(f"The study has no dataset {name!r}. Give one of {', '.join(names)}.")
        return names.index(name)

    def search(self, text: str) -> int:
        """The cell that "day1 17" means: part of a name, and an id. Raises `InputError`."""
        words = text.split()
        for count in range(len(words)):
            part, name = " ".join(words[:count]).casefold(), " ".join(words[count:])
            found = [i for i, one in enumerate(self.datasets) if part in one.name.casefold()]
            for index in sorted(found, key=lambda i: self.datasets[i].name.casefold() != part):
                if (row := self.datasets[index].cells.rows.get(name)) is not None:
                    return int(self.starts[index] + row)
        raise InputError(f"No cell fits {text!r}. Give a dataset's name, and then a cell's id.")

    def without(self, edges: Collection[Edge]) -> Self:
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
        """The steps that have the least expected error in all, or None if no path exists."""
        previous, steps = dijkstra(self._costs, indices=source, return_predecessors=True)[1], []
        while target != source:
            if previous[target] < 0:
                return None
            steps.append(min(self._steps[previous[target]][target], key=self._cost))
            target = previous[target]
        return steps[::-1]

    def spread(self, source: int, points: Array) -> dict[int, MappedPoints]:
        """Map (n, d) µm points into every dataset that they reach, each point by its best path."""
        costs = dijkstra(self._costs, indices=source)
        reached, settled = {source: MappedPoints.start(points)}, set()
        for index in np.argsort(costs, kind="stable").tolist():
            settled.add(index)
            if (here := reached.get(index)) is None:
                continue
            for target in self._steps[index].keys() - settled:
                for step in self._steps[index][target]:
                    if target not in reached:
                        ndim = self.datasets[target].grid.ndim
                        reached[target] = MappedPoints.nowhere(len(points), ndim)
                    _improve(reached[target], here, step.table)
        return reached

    def searchable(self, mapped: MappedPoints, target: int) -> Array:
        """Mask of the points that are placed well, in a part of the dataset that has cells."""
        dataset = self.datasets[target]
        sure = self.is_sure(mapped, target) & dataset.grid.contains(mapped.points)
        if not len(dataset.cells):
            return np.zeros_like(sure)
        # Cells may have been outlined, or kept, in only a part of the image.
        reach_um = (_NEIGHBOURS / np.pi / np.median(dataset.surroundings[1])) ** (
            1 / dataset.grid.ndim
        )
        gap = dataset.tree.query(mapped.points[sure], distance_upper_bound=reach_um)[0]
        sure[sure] = np.isfinite(gap)
        return np.asarray(sure)

    def is_sure(self, mapped: MappedPoints, target: int) -> Array:
        """Mask of the points that are placed well enough to tell one cell from the next."""
        dataset = self.datasets[target]
        close = mapped.variance < max(dataset.radius_um, SOMA_RADIUS_UM) ** 2
        near = dataset.off_plane_um(mapped) < _IN_PLANE_RADII * dataset.radius_um
        return np.asarray(close & near)

    @cached_property
    def _steps(self) -> list[dict[int, list[Step]]]:
        """The steps between datasets, by their source and then by their target."""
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
        error = step.table.error_um / self.datasets[step.target].radius_um
        return error**2 + _FLATTENING_COST * step.table.flattens


def along(steps: Sequence[Step], points: Array) -> MappedPoints:
    """Map (n, d) µm points through the steps in turn."""
    mapped = MappedPoints.start(points)
    for step in steps:
        mapped = step.table(mapped)
    return mapped


def _improve(best: MappedPoints, start: MappedPoints, table: TabulatedWarp) -> None:
    rows = np.flatnonzero(start.cost < best.cost)
    if len(rows):
        landed = table(start[rows])
        better = landed.cost < best.cost[rows]
        best[rows[better]] = landed[better]
