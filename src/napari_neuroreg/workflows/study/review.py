"""Reviewing a saved study: decisions with undo, each on disk as soon as it is made."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ...model import Progress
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

    def __init__(self, path: Path, progress: Progress) -> None:
        self.folder = path if path.is_dir() else path.parent
        self.study = open_study(path, progress)
        self.study.find(progress)
        # This reads the cell files, which the dock's own thread must not wait for.
        _ = self.study.warnings
        self.frame = Frame(self.study.network, keep=True)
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
