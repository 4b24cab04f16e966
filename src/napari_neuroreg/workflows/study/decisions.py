"""What a person has decided about the neurons of a study, and which of its cells that is about."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...model.decisions import (
    DIFFERENT_NEURONS,
    SAME_NEURON,
    Anchor,
    Decision,
    DecisionSet,
    anchors_of,
    contradict,
)
from .contents import Content, find_contents
from .datasets import StudyNetwork

#: A cell is still the one that was decided on if its centre is within this many pixels.
SAME_CELL_PX = 0.5


@dataclass(frozen=True)
class StudyDecisions:
    """Decisions, with the content of each dataset that their anchors name. They never change."""

    records: DecisionSet = frozenset()
    contents: Mapping[str, Content] = field(default_factory=dict, compare=False)

    def confirming(self, cells: Iterable[Anchor]) -> "StudyDecisions":
        """With these cells as one neuron, and so in no other that was confirmed."""
        group = _record(SAME_NEURON, cells)
        ended = {old for old in self.records if contradict(old, group)}
        rests = ({*old.anchors} - {*group.anchors} for old in ended if old.kind == SAME_NEURON)
        kept = {_record(SAME_NEURON, rest) for rest in rests if len(rest) > 1}
        return replace(self, records=self.records - ended | kept | {group})

    def splitting(self, part: set[Anchor], rest: set[Anchor]) -> "StudyDecisions":
        """With each cell of `part` in another neuron than each of `rest`."""
        ended = {old for old in self.of_kind(SAME_NEURON) if not part.isdisjoint(old.anchors)}
        pieces = (p for old in ended for p in ({*old.anchors} & part, {*old.anchors} - part))
        kept = {_record(SAME_NEURON, piece) for piece in pieces if len(piece) > 1}
        apart = {_record(DIFFERENT_NEURONS, pair) for pair in itertools.product(part, rest)}
        return replace(self, records=self.records - ended | kept | apart)

    def of_kind(self, kind: str) -> list[Decision]:
        return [one for one in self.records if one.kind == kind]

    def placed(self, network: StudyNetwork) -> "StudyDecisions":
        """With each dataset and cell as the study has it now. Those that it lacks are kept."""
        datasets = network.datasets
        found = find_contents(self.contents, [(d.content, d.origins_px) for d in datasets])

        def place(anchor: Anchor) -> Anchor:
            if anchor.dataset not in found:
                return anchor
            anchor = anchor._replace(dataset=datasets[found[anchor.dataset]].content.key)
            cell = find_cell(network, anchor)
            return anchor if cell < 0 else anchor_of(network, cell)

        now = {anchor: place(anchor) for anchor in anchors_of(self.records)}
        records = (one.mapped(now.__getitem__) for one in self.records)
        unordered = (SAME_NEURON, DIFFERENT_NEURONS)
        named = {anchor.dataset for anchor in now.values()}
        return StudyDecisions(
            frozenset(_record(r.kind, r.anchors) if r.kind in unordered else r for r in records),
            {key: content for key, content in self.contents.items() if key in named}
            | {dataset.content.key: dataset.content for dataset in datasets},
        )


def anchor_of(network: StudyNetwork, cell: int) -> Anchor:
    """The anchor of the cell that has this number in the study."""
    dataset, row = network.locate(cell)
    return Anchor.at(dataset.content.key, dataset.anchors_px[row], dataset.cells.ids[row])


def find_cell(network: StudyNetwork, anchor: Anchor) -> int:
    """The number of a cell in the study, or -1. It is found by position if ids have changed."""
    for index, dataset in enumerate(network.datasets):
        if dataset.content.key != anchor.dataset or dataset.grid.ndim != len(anchor.pixel):
            continue
        if not (anchor.cell and len(dataset.cells)):
            break
        nearest = int(dataset.origins_tree.query(anchor.pixel)[1])
        for row in (dataset.cells.rows.get(anchor.cell, nearest), nearest):
            # Version 1 of the decisions holds a moved cell at its new position.
            places = dataset.anchors_px[row], dataset.grid.to_pixels(dataset.cells.centres[row])
            if np.abs(np.subtract(places, anchor.pixel)).max(axis=1).min() < SAME_CELL_PX:
                return int(network.starts[index] + row)
    return -1


def _record(kind: str, cells: Iterable[Anchor]) -> Decision:
    return Decision(kind, tuple(sorted(cells)))
