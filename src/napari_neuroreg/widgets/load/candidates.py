"""After "no match": the placements that the search could not confirm, as pictures."""

from collections.abc import Sequence

from qtpy.QtCore import QSize, Signal
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from ...model.pose import Candidate
from ..controls.factories import button, column, icon, label, row

_PICTURE_PX = 100


class Candidates(QWidget):
    """Hidden while there are none."""

    #: The index of the candidate to look at; of the one to go on from.
    selected = Signal(int)
    chosen = Signal(int)
    #: The pairs of pixels of the one to align by hand.
    adjusted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.found: Sequence[Candidate] = ()
        self.list = QListWidget()
        self.list.setViewMode(QListWidget.ViewMode.IconMode)
        self.list.setMovement(QListWidget.Movement.Static)
        self.list.setWrapping(False)
        self.list.setIconSize(QSize(_PICTURE_PX, _PICTURE_PX))
        self.list.setFixedHeight(_PICTURE_PX + 42)
        self.use = button(
            "Go on from this one",
            "Find matches from the selected placement. The result says that you chose it.",
            lambda: self.chosen.emit(self.list.currentRow()),
        )
        self.adjust = button(
            "Adjust it by hand",
            "Take the selected placement to the Align step.",
            lambda: self.adjusted.emit(self.found[self.list.currentRow()].pairs_px),
        )
        title = label("These placements came closest. In a right one, many cells are white.")
        self.setLayout(column(title, self.list, row(self.use, self.adjust)))
        self.hide()
        self.list.currentRowChanged.connect(self.selected)

    @property
    def current(self) -> Candidate | None:
        return self.found[max(self.list.currentRow(), 0)] if self.found else None

    def offer(self, found: Sequence[Candidate]) -> None:
        if not (found or self.found):
            return
        self.found = ()
        self.list.clear()
        self.found = found
        for index, candidate in enumerate(found):
            self.list.addItem(QListWidgetItem(icon(candidate.picture), f"Candidate {index}"))
        self.setVisible(bool(found))
        self.list.setCurrentRow(0)
