"""A linked study as data: what was gathered from its results, and the neurons that follow."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...methods.linking.constraints import Constraints, constraints_of
from ...methods.linking.evidence import Evidence, gather
from ...methods.linking.loops import OpenLoop, open_loops
from ...methods.linking.network import Edge
from ...methods.linking.neurons import Neurons, find_neurons
from ...model import InputError, Progress
from ...model.decisions import DIFFERENT_NEURONS, SAME_NEURON, Anchor, DecisionSet, anchors_of
from ...result.apply.brightness import Brightness
from ...result.core.provenance import has_changed
from .brightness import measure, measurement_key
from .datasets import StudyDataset, StudyNetwork, build_network
from .decisions import StudyDecisions, anchor_of, find_cell
from .pairs import Pair


class Conflict(NamedTuple):
    """A row of conflicts.csv. One about a whole registration names no cells."""

    kind: str
    result: str
    dataset: str
    cell_id: str | None
    other_dataset: str
    other_cell_id: str | None
    probability: float | None
    message: str


@dataclass(frozen=True, eq=False)
class Gathered:
    """The part of a study that no decision made in it changes."""

    #: `whole` has every registration, and `network` lacks the wrong ones.
    whole: StudyNetwork
    network: StudyNetwork
    #: The registration that each edge was made from.
    pairs: Mapping[Edge, Pair]
    loops: list[OpenLoop]
    names: Mapping[str, str]
    notes: tuple[str, ...]
    #: What was measured when the study was last saved, by `measurement_key`.
    earlier: Mapping[str, Brightness] = field(default_factory=dict)
    _measured: dict[int, Brightness | str | None] = field(default_factory=dict)
    _evidence: list[Evidence] = field(default_factory=list)

    @classmethod
    def of(cls, pairs: Sequence[Pair], names: Mapping[str, str], progress: Progress) -> "Gathered":
        """`names` are by `name_key`. The warnings that `progress` holds become the `notes`."""
        whole = build_network(pairs, names)
        whole.require_connected()
        loops = open_loops(whole, progress)
        network = whole.without([loop.edge for loop in loops if loop.wrong])
        by_edge = dict(zip(whole.edges, pairs, strict=True))
        return cls(whole, network, by_edge, loops, names, tuple(progress.warnings))

    @cached_property
    def changed_cell_files(self) -> list[Path]:
        """The cell files that no longer hold what was registered, so that ids may differ."""
        sides = (use.side for dataset in self.whole.datasets for use in dataset.uses)
        versions = {side.files["cells"]: side for side in sides if "cells" in side.files}
        return sorted({file.path for file, side in versions.items() if has_changed(side, "cells")})

    def evidence(self, progress: Progress) -> Evidence:
        """The votes on pairs of cells. They are counted on first use, as mapping needs none."""
        if not self._evidence:
            self._evidence.append(gather(self.network, progress))
        return self._evidence[0]

    def brightness(self, progress: Progress) -> dict[int, Brightness]:
        """Each dataset's brightness, measured on first use. Unreadable images give a warning."""
        with progress.step("measure brightness"):
            for index in progress.each(range(len(self.network.datasets))):
                if index not in self._measured:
                    self._measured[index] = self._measure(self.network.datasets[index], progress)
        for note in self.unmeasured:
            progress.warn(note)
        return {i: found for i, found in self._measured.items() if isinstance(found, Brightness)}

    @property
    def unmeasured(self) -> list[str]:
        """Why `brightness` lacks a dataset, for each that it should have had."""
        return [found for found in self._measured.values() if isinstance(found, str)]

    def _measure(self, dataset: StudyDataset, progress: Progress) -> Brightness | str | None:
        earlier = self.earlier.get(measurement_key(dataset)) if self.earlier else None
        # Without a fingerprint, only measuring again tells that the file is still the same.
        if earlier and dataset.side.fingerprint:
            return earlier
        try:
            return measure(dataset, progress.quiet())
        except InputError as error:
            return earlier or f"{dataset.name} has no brightness columns: {error}"

    @property
    def inputs(self) -> list[Path]:
        """The files that its results were made from."""
        sides = (use.side for dataset in self.whole.datasets for use in dataset.uses)
        files = [file for side in sides for file in side.files.values()]
        return [path for file in files for path in (file.path, *file.copies)]


@dataclass(frozen=True, eq=False)
class Linked:
    """The data of a `Study`. It never changes."""

    gathered: Gathered
    decisions: StudyDecisions
    #: The folder that it was opened from or last saved in, and the decisions that were there then.
    saved: tuple[Path, DecisionSet] | None = None

    @property
    def network(self) -> StudyNetwork:
        return self.gathered.network

    @cached_property
    def constraints(self) -> Constraints:
        groups, splits = (
            [[self._numbers[at] for at in one.anchors] for one in self.decisions.of_kind(kind)]
            for kind in (SAME_NEURON, DIFFERENT_NEURONS)
        )
        # What a person said of two cells holds even if the warp that showed them was wrong.
        return constraints_of(self.gathered.whole, groups, splits)

    @cached_property
    def _numbers(self) -> dict[Anchor, int]:
        """The number of each cell that was decided on, or -1 if the study lacks it."""
        cells = (anchor for anchor in anchors_of(self.decisions.records) if anchor.cell)
        return {anchor: find_cell(self.network, anchor) for anchor in cells}

    @cached_property
    def found(self) -> Neurons:
        return self.find(Progress())

    def find(self, progress: Progress) -> Neurons:
        """`found`, with progress reported if it is not known yet."""
        if "found" not in vars(self):
            evidence = self.gathered.evidence(progress)
            neurons = find_neurons(self.network.dataset_of, evidence, self.constraints, progress)
            vars(self)["found"] = neurons
        return self.found

    def splitting(self, cells: Collection[int]) -> "Linked":
        """With these cells apart from the others of their neurons."""
        others = set(self.found.cells[self.found.neuron_of[list(cells)]].ravel()) - {-1, *cells}
        if not others:
            raise InputError("Those are all of the neuron's cells. Choose the ones to split off.")
        part, rest = ({anchor_of(self.network, c) for c in group} for group in (cells, others))
        return replace(self, decisions=self.decisions.splitting(part, rest))

    def confirming(self, cells: Collection[int]) -> "Linked":
        """With these cells as one neuron."""
        anchors = {anchor_of(self.network, cell) for cell in cells}
        return replace(self, decisions=self.decisions.confirming(anchors))

    @cached_property
    def conflict_rows(self) -> list[Conflict]:
        """Registrations that disagree with a loop, and then pairs that the study does not keep."""
        rows, names = [], [dataset.name for dataset in self.network.datasets]
        for loop in self.gathered.loops:
            kind, step = "wrong registration" if loop.wrong else "open loop", loop.edge.forward
            ends = names[step.source], None, names[step.target], None
            rows.append(
                Conflict(kind, self.gathered.pairs[loop.edge].label, *ends, None, loop.message)
            )
        overruled = set(self.constraints.overruled)
        for edge, moving, fixed in self.constraints.overruled:
            cause = "It was confirmed in this result, but another decision rules it out."
            rows.append(self._broken("decisions", edge, moving, fixed, 1.0, cause))
        neuron_of, cells = self.found.neuron_of, []
        for edge in self.network.edges:
            moving_cells, fixed_cells = (
                edge.moving_cells[edge.candidates[:, 0]],
                edge.fixed_cells[edge.candidates[:, 1]],
            )
            broken = (edge.probabilities > 0.5) & (
                neuron_of[moving_cells] != neuron_of[fixed_cells]
            )
            for moving, fixed, chance in zip(
                moving_cells[broken], fixed_cells[broken], edge.probabilities[broken], strict=True
            ):
                if (edge, moving, fixed) not in overruled:
                    cause = (
                        "This result pairs them, but other paths or a decision put them in the "
                        f"neurons {neuron_of[moving]} and {neuron_of[fixed]}."
                    )
                    cells.append(self._broken("cells", edge, moving, fixed, chance, cause))
        return rows + sorted(cells, key=lambda row: -(row.probability or 0))

    def _broken(
        self, kind: str, edge: Edge, moving: int, fixed: int, chance: float, cause: str
    ) -> Conflict:
        (first, row), (second, other_row) = map(self.network.locate, (moving, fixed))
        ends = first.name, first.cells.ids[row], second.name, second.cells.ids[other_row]
        return Conflict(
            kind, self.gathered.pairs[edge].label, *ends, round(float(chance), 4), cause
        )

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What a user must know before relying on the table, a sentence each."""
        said = [loop.message for loop in self.gathered.loops] + list(self.gathered.notes)
        said += [
            f"The registration {edge.name} is graded doubtful. Review it in napari."
            for edge in self.network.edges
            if edge.doubtful
        ]
        if count := len(self.constraints.overruled):
            said.append(f"Other decisions rule out {count} confirmed pairs; see conflicts.csv.")
        said += [
            f"{path} has changed since it was registered, so the tables' ids may not be its own. "
            "Put back the file that was registered, or register again."
            for path in self.gathered.changed_cell_files
        ]
        if lost := [anchor for anchor, number in self._numbers.items() if number < 0]:
            first = min(lost)
            said.append(
                f"{len(lost)} cells that were decided on are not in the study any more, such as "
                f"{first.cell} of {self.decisions.contents[first.dataset].name}. Their decisions "
                "are kept, but have no effect."
            )
        return tuple(said)
