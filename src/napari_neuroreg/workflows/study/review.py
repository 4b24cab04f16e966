"""Reviewing a saved study: decisions with undo, each on disk as soon as it is made."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...model import InputError, Progress
from ...model.decisions import DecisionSet, merge
from .folder import open_study, save_decisions
from .frame import Frame
from .linked import Linked


class _Step(NamedTuple):
    before: DecisionSet
    after: DecisionSet
    #: A cell of the neuron that the step was about.
    cell: int


class StudyReview:
    """`study` has the latest decisions; its neurons are found when they are first asked for.

    Each step also takes in what has been decided in the same folder from elsewhere. If a step
    cannot be saved, it raises `InputError` and nothing changes.
    """

    def __init__(self, path: Path, progress: Progress, linked: Linked | None = None) -> None:
        """Open the study at `path`, unless it has just been `linked` there."""
        self.folder = path if path.is_dir() else path.parent
        self.study = linked or open_study(path, progress)
        self.study.find(progress)
        self.frame = Frame(self.study.network, keep=True)
        # These take a while the first time, which the dock's own thread must not wait for.
        _ = self.study.warnings, self.frame.outlines(self.frame.cells_in(0.0))
        #: What the user must hear of the last step's save.
        self.warnings: list[str] = []
        self._done: list[_Step] = []
        self._undone: list[_Step] = []

    @property
    def can_undo(self) -> bool:
        return bool(self._done)

    @property
    def can_redo(self) -> bool:
        return bool(self._undone)

    def confirm(self, cells: Collection[int]) -> None:
        self._decide(self.study.confirming(cells), min(cells))

    def split(self, cells: Collection[int]) -> None:
        self._decide(self.study.splitting(cells), min(cells))

    def join(self, cells: Collection[int], others: Collection[int]) -> None:
        """Make two neurons one. Raises `InputError` if both have a cell in the same dataset."""
        if objection := objection_to_joining(self.study, cells, others):
            raise InputError(objection)
        self._decide(self.study.confirming([*cells, *others]), min(cells))

    def choose(self, cells: Collection[int], other: int) -> None:
        """Give the neuron of these cells another, in place of any that it has in that dataset."""
        dataset_of = self.study.network.dataset_of
        kept = [cell for cell in cells if dataset_of[cell] != dataset_of[other]]
        if not kept:
            raise InputError("That is in the same dataset as the neuron's only cell.")
        self._decide(self.study.confirming([*kept, other]), min(kept))

    def undo(self) -> int:
        """Take back the last decision, and return a cell that it was about."""
        return self._reverse(self._done, self._undone)

    def redo(self) -> int:
        """Make the last undone decision again, and return a cell that it is about."""
        return self._reverse(self._undone, self._done)

    def _decide(self, study: Linked, cell: int) -> None:
        step = _Step(self.study.decisions.records, study.decisions.records, cell)
        self._save(study)
        self._done.append(step)
        self._undone.clear()

    def _reverse(self, source: list[_Step], target: list[_Step]) -> int:
        before, after, cell = source[-1]
        decisions = self.study.decisions
        # What others have decided since the step stays as they left it.
        records = merge(decisions.records - (after - before), before, after)[0]
        self._save(replace(self.study, decisions=replace(decisions, records=records)))
        source.pop()
        target.append(_Step(after, before, cell))
        return cell

    def _save(self, study: Linked) -> None:
        progress = Progress()
        self.study = save_decisions(study, self.folder, progress)
        self.warnings = progress.warnings


def objection_to_joining(study: Linked, cells: Collection[int], others: Collection[int]) -> str:
    """Return why two neurons cannot be one, or an empty string if they can."""
    network = study.network
    shared = sorted({*network.dataset_of[list(cells)]} & {*network.dataset_of[list(others)]})
    names = ", ".join(network.datasets[index].name for index in shared)
    return names and f"The two neurons cannot be joined, since each has a cell in {names}."
