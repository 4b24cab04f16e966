"""Reviewing a saved study: decisions with undo, each on disk as soon as it is made."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ...model import InputError, Progress
from .crops import Cropper
from .folder import save_decisions
from .linked import Linked
from .linking.decisions import StudyDecisions
from .saved import DECISIONS_FILE, read_decisions
from .study import open_study


class StudyReview:
    """`study` has the latest decisions; its neurons are found when they are first asked for."""

    def __init__(self, path: Path, progress: Progress) -> None:
        self.folder = path if path.is_dir() else path.parent
        self.study = open_study(path, progress)
        self.study.find(progress)
        self.cropper = Cropper(self.study.network, keep=True)
        #: The decisions before each step, and a cell of the neuron that the step was about.
        self._done: list[tuple[StudyDecisions, int]] = []
        self._undone: list[tuple[StudyDecisions, int]] = []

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
        """Take back the last decision, and give a cell that it was about."""
        return self._step(self._done, self._undone)

    def redo(self) -> int:
        return self._step(self._undone, self._done)

    def _decide(self, study: Linked, cell: int) -> None:
        self._done.append((self._become(study), cell))
        self._undone.clear()

    def _step(
        self, source: list[tuple[StudyDecisions, int]], target: list[tuple[StudyDecisions, int]]
    ) -> int:
        decisions, cell = source[-1]
        target.append((self._become(replace(self.study, decisions=decisions)), cell))
        source.pop()
        return cell

    def _become(self, study: Linked) -> StudyDecisions:
        """Gives the decisions until now. If the new cannot be saved, nothing changes."""
        if (
            read_decisions(self.folder / DECISIONS_FILE).renamed(study.network)
            != self.study.decisions
        ):
            raise InputError(
                f"The decisions in {self.folder} have been changed elsewhere. Open the study again."
            )
        save_decisions(study, self.folder)
        before, self.study = self.study.decisions, study
        return before
