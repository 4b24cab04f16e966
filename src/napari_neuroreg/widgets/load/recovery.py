"""The offer to go on with a review that was not saved."""

import time
from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ...workflows.review.autosave import Recoverable, discard, find_recoverable
from ..controls.factories import button, column, label, row
from ..session.state import ReviewState


class Recovery(QWidget):
    """Shows the newest such review; discarding it brings up the one before."""

    #: The autosave folder to recover.
    wanted = Signal(Path)

    def __init__(self, state: ReviewState) -> None:
        super().__init__()
        self.state, self.finder = state, state.new_worker()
        self._found: list[Recoverable] = []
        self.text = label()
        self.recover = button(
            "Recover", "Go on where it ended.", lambda: self.wanted.emit(self._found[0].folder)
        )
        self.older = button("Older", "Show the next unsaved review.", self._turn)
        self.discard = button("Discard", "Delete those decisions for good.", self._discard)
        self.setLayout(column(self.text, row(self.recover, self.older, self.discard)))
        self.hide()
        state.opened.connect(self._look)
        self._look()

    def _look(self) -> None:
        self._show([])
        self.finder.run(lambda _: find_recoverable(), self._show)

    def _show(self, found: list[Recoverable]) -> None:
        live = self.state.autosave
        ours = () if live is None else (live.folder, live.supersedes)
        self._found = found = [review for review in found if review.folder not in ours]
        self.setVisible(bool(found))
        self.older.setVisible(len(found) > 1)
        if found:
            review = found[0]
            when = time.strftime("%d %b, %H:%M", time.localtime(review.time))
            count = f"{review.decisions} decision{'s' * (review.decisions != 1)}"
            self.text.setText(f"An unsaved review of {review.title} has {count} ({when}).")

    def _turn(self) -> None:
        self._show([*self._found[1:], self._found[0]])

    def _discard(self) -> None:
        discard(self._found[0].folder)
        self._show(self._found[1:])
