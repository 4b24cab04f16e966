"""A linked study as data: what was gathered from its results, and the neurons that follow."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...model import InputError, Progress
from .brightness import Brightness, measure, measurement_key
from .linking.datasets import Dataset
from .linking.decisions import Mark, StudyDecisions
from .linking.evidence import Evidence, gather
from .linking.loops import OpenLoop, open_loops
from .linking.network import Edge, Network
from .linking.neurons import Neurons, find_neurons
from .linking.pairs import Given, read_pairs
from .linking.rules import Rules, rules_of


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

    #: With every registration, and without the wrong ones.
    whole: Network
    network: Network
    loops: list[OpenLoop]
    names: Mapping[str, str]
    notes: tuple[str, ...]
    #: What was measured when the study was last saved, by `measurement_key`.
    earlier: Mapping[str, Brightness] = field(default_factory=dict)
    _measured: dict[int, Brightness | str | None] = field(default_factory=dict)
    _evidence: list[Evidence] = field(default_factory=list)

    @classmethod
    def of(
        cls, results: Given | Iterable[Given], names: Mapping[str, str], progress: Progress
    ) -> "Gathered":
        run = progress.fresh()
        whole = Network.of(read_pairs(results, run), names)
        whole.require_connected()
        loops = open_loops(whole, run)
        network = whole.without([loop.edge for loop in loops if loop.wrong])
        return cls(whole, network, loops, names, tuple(run.warnings))

    def evidence(self, progress: Progress) -> Evidence:
        """Gathered on first use, as carrying points and images does without it."""
        if not self._evidence:
            self._evidence.append(gather(self.network, progress))
        return self._evidence[0]

    def brightness(self, progress: Progress) -> dict[int, Brightness]:
        """By dataset, measured on first use. `progress` is warned of each that cannot be read."""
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

    def _measure(self, dataset: Dataset, progress: Progress) -> Brightness | str | None:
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

    @property
    def network(self) -> Network:
        return self.gathered.network

    @cached_property
    def rules(self) -> Rules:
        # What a person said of two cells holds even if the warp that showed them was wrong.
        return rules_of(self.gathered.whole, self.decisions)

    @cached_property
    def found(self) -> Neurons:
        return self.find(Progress())

    def find(self, progress: Progress) -> Neurons:
        """`found`, with progress reported if it is not known yet."""
        if "found" not in vars(self):
            evidence = self.gathered.evidence(progress)
            neurons = find_neurons(self.network.dataset_of, evidence, self.rules, progress)
            vars(self)["found"] = neurons
        return self.found

    def splitting(self, cells: Collection[int]) -> "Linked":
        """With these cells apart from the others of their neurons."""
        others = set(self.found.cells[self.found.neuron_of[list(cells)]].ravel()) - {-1, *cells}
        if not others:
            raise InputError("Those are all of the neuron's cells. Choose the ones to split off.")
        part, rest = ([Mark.of(self.network, cell) for cell in own] for own in (cells, others))
        return replace(self, decisions=self.decisions.splitting(part, rest))

    def confirming(self, cells: Collection[int]) -> "Linked":
        """With these cells as one neuron."""
        marks = (Mark.of(self.network, cell) for cell in cells)
        return replace(self, decisions=self.decisions.confirming(marks))

    @cached_property
    def conflict_rows(self) -> list[Conflict]:
        """Registrations that disagree with a loop, and then pairs that the study does not keep."""
        rows, names = [], [dataset.name for dataset in self.network.datasets]
        for loop in self.gathered.loops:
            kind, step = "wrong registration" if loop.wrong else "open loop", loop.edge.forward
            ends = names[step.source], None, names[step.target], None
            rows.append(Conflict(kind, loop.edge.pair.label, *ends, None, loop.message))
        overruled = set(self.rules.overruled)
        for edge, own, other in self.rules.overruled:
            cause = "It was confirmed in this result, but another decision rules it out."
            rows.append(self._broken("decisions", edge, own, other, 1.0, cause))
        neuron_of, cells = self.found.neuron_of, []
        for edge in self.network.edges:
            pair = edge.pair
            owns, others = (
                edge.moving_cells[pair.candidates[:, 0]],
                edge.fixed_cells[pair.candidates[:, 1]],
            )
            broken = (pair.probabilities > 0.5) & (neuron_of[owns] != neuron_of[others])
            for own, other, chance in zip(
                owns[broken], others[broken], pair.probabilities[broken], strict=True
            ):
                if (edge, own, other) not in overruled:
                    cause = (
                        "This result pairs them, but other paths or a decision put them in the "
                        f"neurons {neuron_of[own]} and {neuron_of[other]}."
                    )
                    cells.append(self._broken("cells", edge, own, other, chance, cause))
        return rows + sorted(cells, key=lambda row: -(row.probability or 0))

    def _broken(
        self, kind: str, edge: Edge, own: int, other: int, chance: float, cause: str
    ) -> Conflict:
        (first, row), (second, other_row) = map(self.network.locate, (own, other))
        ends = first.name, first.cells.ids[row], second.name, second.cells.ids[other_row]
        return Conflict(kind, edge.pair.label, *ends, round(float(chance), 4), cause)

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """What a user must know before relying on the table, a sentence each."""
        said = [loop.message for loop in self.gathered.loops] + list(self.gathered.notes)
        said += [
            f"The registration {edge.pair.name} is graded doubtful. Review it in napari."
            for edge in self.network.edges
            if edge.pair.grade == "doubtful"
        ]
        if count := len(self.rules.overruled):
            said.append(f"Other decisions rule out {count} confirmed pairs; see conflicts.csv.")
        if lost := [mark for mark in self.decisions.marks if mark.find(self.network) is None]:
            mark = min(lost)
            said.append(
                f"{len(lost)} cells that were decided on are not in the study any more, such as "
                f"{mark.cell_id} of {mark.dataset}. Their decisions are kept, but have no effect."
            )
        return tuple(said)
