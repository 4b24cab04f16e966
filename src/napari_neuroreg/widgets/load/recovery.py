"""The offer to go on with work that was not saved."""

import time
from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ...workflows.review.autosave import Recoverable, Work, discard, find_recoverable
from ..controls.factories import button, column, label, row
from ..state import ReviewState


class Recovery(QWidget):
    """Shows the newest such work; discarding it brings up the one before."""

    #: The `Recoverable` to go on with.
    wanted = Signal(object)

    def __init__(self, state: ReviewState, jobs: tuple[Work, ...]) -> None:
        super().__init__()
        self.state, self.finder = state, state.new_worker()
        self._jobs = jobs
        self._found: list[Recoverable] = []
        #: The folders that the user does not want to hear of again in this window.
        self._put_off: set[Path] = set()
        self.text = label()
        self.recover = button(
            "Recover", "Go on where it ended.", lambda: self.wanted.emit(self._found[0])
        )
        self.older = button("Older", "Show the next unsaved work.", self._turn)
        self.discard = button("Discard", "Delete this work for good.", self._discard)
        self.later = button("Later", "Keep it, and ask again next time.", self._later)
        self.setLayout(column(self.text, row(self.recover, self.older, self.later, self.discard)))
        self.hide()
        state.opened.connect(self._look)
        state.set_aside.connect(self._look)
        self._look()

    def _look(self) -> None:
        self._show([])
        self.finder.run(lambda _: find_recoverable(self._jobs), self._show)

    def _show(self, found: list[Recoverable]) -> None:
        ours = {f for live in self.state.autosaves for f in (live.folder, live.supersedes)}
        self._found = found = [work for work in found if work.folder not in ours | self._put_off]
        self.setVisible(bool(found))
        self.older.setVisible(len(found) > 1)
        if found:
            work = found[0]
            when = time.strftime("%d %b, %H:%M", time.localtime(work.time))
            count, s = work.decisions, "s" * (work.decisions != 1)
            what = {
                "review": f"An unsaved review of {work.title} has {count} decision{s}",
                "arbors": f"Tracing in {work.title} left {count} unsaved arbor{s}",
                "brain": f"The registration of {work.title} was not saved",
            }
            self.text.setText(f"{what[work.job]} ({when}).")

    def _turn(self) -> None:
        self._show([*self._found[1:], self._found[0]])

    def _later(self) -> None:
        self._put_off |= {work.folder for work in self._found}
        self._show([])

    def _discard(self) -> None:
        discard(self._found[0].folder)
        self._show(self._found[1:])
