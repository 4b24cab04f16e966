"""The buttons that open a saved result, or begin a new one."""

from functools import partial
from pathlib import Path

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QMenu, QWidget

from ...workflows.review.recent import recent_results
from ..controls.factories import ask_folder, button, row, tooltip
from ..state import ReviewState


class ResultBar(QWidget):
    #: The user wants to start on other data.
    cleared = Signal()

    def __init__(self, state: ReviewState) -> None:
        super().__init__()
        self.state = state
        self.new = button(
            "New",
            "Put the present result and its inputs away. Unsaved decisions can be recovered.",
            self.cleared.emit,
        )
        self.open = button("Open result…", "Go on with a saved result or a batch.", self._ask)
        self.recent = button("Recent", "The results that you last opened or saved.", lambda: None)
        self.menu = QMenu(self.recent)
        self.menu.setToolTipsVisible(True)
        self.menu.aboutToShow.connect(self._list)
        self.recent.setMenu(self.menu)
        self.setLayout(row(self.new, self.open, self.recent))
        state.task.busy_changed.connect(self.setDisabled)

    def _ask(self) -> None:
        if (folder := ask_folder(self, "Open a saved result or a batch")) is not None:
            self._open(folder)

    def _open(self, folder: Path) -> None:
        self.state.result_chosen.emit(folder)

    def _list(self) -> None:
        self.menu.clear()
        for folder in recent_results():
            # A single "&" would underline the next letter.
            name = str(Path(*folder.parts[-3:])).replace("&", "&&")
            if entry := self.menu.addAction(name, partial(self._open, folder)):
                entry.setToolTip(tooltip(str(folder)))
        if self.menu.isEmpty() and (entry := self.menu.addAction("No result yet")):
            entry.setEnabled(False)
