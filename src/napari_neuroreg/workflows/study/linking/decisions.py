"""What a person has said about the neurons of a study."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .network import Network

#: A cell is still the one that was decided on if its centre is within this many pixels.
_SAME_PX = 0.5


class Mark(NamedTuple):
    """A cell as it is saved. Its position tells it when ids have changed, as Suite2p's do."""

    dataset: str
    cell_id: str
    pixel: tuple[float, ...]

    @classmethod
    def of(cls, network: Network, cell: int) -> "Mark":
        dataset, row = network.locate(cell)
        pixel = dataset.grid.to_pixels(dataset.cells.centres[row]).round(2)
        return cls(dataset.name, dataset.cells.ids[row], tuple(pixel.tolist()))

    def find(self, network: Network) -> int | None:
        """The cell's number in the study; None if it is there no more."""
        # A dataset's name grows longer when a namesake joins the study.
        indices = range(len(network.datasets))
        named = [index for index in indices if network.datasets[index].name == self.dataset]
        for index in named or indices:
            dataset = network.datasets[index]
            if not len(dataset.cells) or dataset.grid.ndim != len(self.pixel):
                continue
            nearest = dataset.tree.query(dataset.grid.to_um(self.pixel))[1] if named else None
            for row in (dataset.cells.rows.get(self.cell_id), nearest):
                if row is not None:
                    pixel = dataset.grid.to_pixels(dataset.cells.centres[row])
                    if np.abs(pixel - self.pixel).max() < _SAME_PX:
                        return int(network.starts[index] + row)
        return None


@dataclass(frozen=True)
class StudyDecisions:
    """They never change: each new decision gives new ones, and undo keeps the old."""

    #: Cells that are one neuron. A cell by itself is in no other dataset.
    confirmed: frozenset[frozenset[Mark]] = frozenset()
    #: Pairs of cells that are two neurons.
    apart: frozenset[frozenset[Mark]] = frozenset()

    def confirming(self, cells: Iterable[Mark]) -> "StudyDecisions":
        group = frozenset(cells)
        others = {old - group for old in self.confirmed if len(old - group) > 1 or not old & group}
        apart = frozenset(pair for pair in self.apart if not pair <= group)
        return StudyDecisions(frozenset({*others, group}), apart)

    def splitting(self, part: Iterable[Mark], rest: Iterable[Mark]) -> "StudyDecisions":
        part, rest = frozenset(part), frozenset(rest)
        kept = {old for old in self.confirmed if not old & part}
        pieces = (piece for old in self.confirmed - kept for piece in (old & part, old - part))
        apart = self.apart | set(map(frozenset, itertools.product(part, rest)))
        return StudyDecisions(frozenset({*kept, *(p for p in pieces if len(p) > 1)}), apart)

    @property
    def marks(self) -> frozenset[Mark]:
        return frozenset[Mark]().union(*self.confirmed, *self.apart)

    def renamed(self, network: Network) -> "StudyDecisions":
        """With each cell as the study calls it now. Those that it lacks are kept as they were."""
        cells = {mark: mark.find(network) for mark in self.marks}
        now = {old: old if cell is None else Mark.of(network, cell) for old, cell in cells.items()}
        confirmed, apart = (
            frozenset(frozenset(now[mark] for mark in group) for group in groups)
            for groups in (self.confirmed, self.apart)
        )
        return StudyDecisions(confirmed, apart)
