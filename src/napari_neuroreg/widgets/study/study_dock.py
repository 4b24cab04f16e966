"""The study's dock: every neuron in a table, and the chosen one in every dataset."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QLineEdit, QPushButton, QShortcut, QSizePolicy, QSplitter, QWidget

from ...model import Array, NeuroregError, Progress
from ...result.views.cell_crops import VERDICT_COLOURS, Crop
from ...workflows.review.walk import Walk
from ..controls.factories import (
    ask_folder,
    button,
    column,
    dropped_path,
    label,
    primary,
    row,
    tooltip,
)
from ..controls.status import Message, ProgressRow
from ..controls.table import Column, IdTable
from ..controls.worker import Worker
from .crop_grid import CropGrid

if TYPE_CHECKING:
    from ...workflows.study.linked import Linked
    from ...workflows.study.review import StudyReview

_WIDTH_PX = 440
#: Of the table, and of two rows of crops with their heading.
_HEIGHTS_PX = [200, 320]
_STATES = {
    "linked": VERDICT_COLOURS["paired"],
    "unsure": VERDICT_COLOURS["unsure"],
    "alone": VERDICT_COLOURS["unknown"],
    "confirmed": "#f0e442",
}
_COLUMNS = (
    Column("Neuron", "Its number in neurons.csv.", "d"),
    Column("Cells", "In how many datasets it has a cell.", "d"),
    Column("Prob.", "The probability that all its cells belong together.", ".3f"),
    Column("State", "Confirmed is your word; the others are the program's.", colours=_STATES),
    Column("First cell", "Its cell in the first dataset that has one."),
)


class StudyDock(QWidget):
    """A neuron is followed by one of its cells, since neurons are numbered anew after a split."""

    def __init__(self) -> None:
        super().__init__()
        self.review: StudyReview | None = None
        self.neuron: int | None = None
        #: The study whose neurons are on show, and the one whose tables are on disk.
        self._shown: Linked | None = None
        self._written: Linked | None = None
        self._linker, self._painter, self._writer = Worker(), Worker(), Worker()
        self._walk = Walk(self._queue)
        self.summary = label("Open the folder that `neuroreg link` wrote, or drop it here.")
        self.heading, self.saved = label(), label()
        self.table, self.crops, self.message = IdTable(_COLUMNS, sort_by=2), CropGrid(), Message()
        self.search = QLineEdit()
        self.search.setPlaceholderText("Find a cell, such as: day1 17")
        self.search.setToolTip(tooltip("A part of a dataset's name, and then a cell's id."))
        self.open_button = button("Open a study…", "Choose a study's folder.", self._ask)
        self.confirm = primary(
            self._keyed("Confirm (K)", "K", "These cells are one neuron.", self._confirm)
        )
        self.split = self._keyed(
            "Split off (J)", "J", "The crops that you clicked are not this neuron.", self._split
        )
        self.back = self._keyed("Back (⇧N)", "Shift+N", "The neuron before.", self._back)
        self.next = self._keyed("Next (N)", "N", "The most doubtful that is left.", self._next)
        self.undo = self._keyed("Undo", "Ctrl+Z", "Take back a decision.", self._undo)
        self.redo = self._keyed("Redo", "Ctrl+Shift+Z", "Make it again.", self._redo)
        self._lay_out()
        for worker in (self._linker, self._painter, self._writer):
            worker.failed.connect(self._complain)
            worker.busy_changed.connect(self._enable)
        self._linker.cancelled.connect(self._relink)
        self.destroyed.connect(partial(_abandon, self._linker, self._painter, self._writer))
        self.table.picked.connect(lambda ids: self._show_neuron(ids[-1] if ids else None))
        self.crops.itemSelectionChanged.connect(self._enable)
        self.search.returnPressed.connect(self._find)
        self._enable()

    @property
    def settled(self) -> bool:
        """Whether all that was started has ended."""
        return not (self._linker.busy or self._painter.busy or self._writer.busy)

    def open(self, path: Path) -> None:
        """Review the study in this folder."""

        def work(progress: Progress) -> "StudyReview":
            from ...workflows.study.review import StudyReview

            return StudyReview(path, progress)

        self.message.say("")
        self._linker.run(work, self._opened)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH_PX, super().sizeHint().height())

    def dragEnterEvent(self, event: Any) -> None:
        if dropped_path(event):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        if path := dropped_path(event):
            event.acceptProposedAction()
            self.open(path)

    def _lay_out(self) -> None:
        below, parts = QWidget(), QSplitter(Qt.Orientation.Vertical)
        below.setLayout(column(self.heading, self.crops))
        parts.addWidget(self.table)
        parts.addWidget(below)
        parts.setChildrenCollapsible(False)
        parts.setSizes(_HEIGHTS_PX)
        parts.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        layout = column(
            row(self.open_button, self.search),
            self.summary,
            parts,
            row(self.confirm, self.split),
            row(self.back, self.next, self.undo, self.redo),
            self.saved,
            self.message,
            ProgressRow(self._linker),
        )
        layout.setContentsMargins(4, 4, 4, 4)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setAcceptDrops(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)

    def _keyed(self, text: str, key: str, tip: str, action: Callable[[], Any]) -> QPushButton:
        """The keys act while this dock has the focus, and so never take those of napari."""
        widget = button(text, f"{tip} Key: {key}.", action)
        widget.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        shortcut = QShortcut(QKeySequence(key), self)
        shortcut.setContext(Qt.ShortcutContext.WidgetWithChildrenShortcut)
        shortcut.activated.connect(widget.click)
        return widget

    def _ask(self) -> None:
        if folder := ask_folder(self, "The folder of a study"):
            self.open(folder)

    def _opened(self, review: "StudyReview") -> None:
        self.review, self._written = review, None
        self._walk.restart()
        self._show_study(review.study, None)
        self.table.resort()
        self.message.say(" ".join(review.study.warnings), wrong=True)
        self.setFocus()

    def _show_study(self, study: "Linked", cell: int | None) -> None:
        """Go to the neuron of `cell`, or else to the most doubtful that is left."""
        from ...workflows.study.page import summary
        from ...workflows.study.tables import review_columns

        self._shown = study
        self.table.set_rows(np.arange(len(study.found)), review_columns(study))
        self.summary.setText(f"{summary(study)} Confirmed: {study.found.confirmed.sum()}.")
        self._go(self._walk.forward() if cell is None else cell)
        self._write()

    def _queue(self) -> Array:
        assert self._shown is not None
        return self._shown.found.first_cells[self._shown.found.queue]

    def _go(self, cell: int | None) -> None:
        assert self._shown is not None
        neuron = None if cell is None else int(self._shown.found.neuron_of[cell])
        self.table.show_selection([] if neuron is None else [neuron])
        self._show_neuron(neuron)

    def _show_neuron(self, neuron: int | None) -> None:
        self.neuron, study = neuron, self._shown
        self.crops.show_crops(())
        if neuron is None or study is None or self.review is None:
            self._painter.cancel()
            self.heading.setText("Pick a neuron in the table.")
        else:
            from ...workflows.study.crops import neuron_crops

            frame = self.review.frame
            self.heading.setText(
                f"Neuron {neuron}, probability {study.found.probability[neuron]:.3f}. Click the "
                "crops that are another cell, and split them off."
            )

            def work(progress: Progress) -> list[Crop]:
                return neuron_crops(frame, study, [neuron], progress)[0]

            self._painter.run(work, self._show_crops)
        self._enable()

    def _show_crops(self, crops: list[Crop]) -> None:
        self.crops.show_crops(crops)
        self._enable()

    def _cells(self) -> Array:
        """The chosen neuron's cell in each dataset, or -1."""
        assert self._shown is not None and self.neuron is not None
        return np.asarray(self._shown.found.cells[self.neuron])

    def _confirm(self) -> None:
        cells = self._cells()
        self._decide(lambda review: review.confirm(cells[cells >= 0].tolist()))

    def _split(self) -> None:
        cells, marked = self._cells(), self.crops.marked
        rest = np.delete(cells, marked)

        def split(review: "StudyReview") -> int:
            review.split(cells[marked].tolist())
            return int(rest[rest >= 0][0])

        self._decide(split)

    def _undo(self) -> None:
        self._decide(lambda review: review.undo())

    def _redo(self) -> None:
        self._decide(lambda review: review.redo())

    def _decide(self, change: Callable[["StudyReview"], int | None]) -> None:
        """Apply `change`. It returns the cell to show next, or None for the next in the queue."""
        assert self.review is not None
        self.message.say("")
        try:
            self._relink(change(self.review))
            self.message.say(" ".join(self.review.warnings), wrong=True)
        except NeuroregError as error:
            self._complain(error)

    def _relink(self, cell: int | None = None) -> None:
        if self.review is not None and (study := self.review.study) is not self._shown:
            self._linker.run(study.find, lambda _: self._show_study(study, cell))

    def _write(self) -> None:
        """Bring the tables up to date. The decisions themselves are on disk already."""
        from ...workflows.study.folder import is_up_to_date, write_tables

        assert self.review is not None and self._shown is not None
        study, folder, just_opened = self._shown, self.review.folder, self._written is None

        def work(progress: Progress) -> list[str]:
            if not (just_opened and is_up_to_date(study, folder)):
                write_tables(study, folder, False, progress)
            return progress.warnings

        self._writer.run(work, partial(self._wrote, study))

    def _wrote(self, study: "Linked", warnings: list[str]) -> None:
        self._written = study
        if warnings:
            self.message.say(" ".join([*study.warnings, *warnings]), wrong=True)
        self._enable()

    def _next(self) -> None:
        self._go(self._walk.forward())

    def _back(self) -> None:
        assert self._shown is not None
        here = None if self.neuron is None else int(self._shown.found.first_cells[self.neuron])
        self._go(self._walk.back(here))

    def _find(self) -> None:
        assert self._shown is not None
        try:
            self._go(self._shown.network.search(self.search.text()))
            self.message.say("")
            self.setFocus()
        except NeuroregError as error:
            self._complain(error)

    def _complain(self, error: Exception) -> None:
        self.message.say(str(error), wrong=True)

    def _enable(self) -> None:
        review, crops = self.review, self.crops.crops
        ready = review is not None and not self._linker.busy
        for widget in (self.back, self.next, self.search):
            widget.setEnabled(ready)
        # Nothing is confirmed before it has been seen.
        self.confirm.setEnabled(ready and bool(crops) and not self.crops.marked)
        self.split.setEnabled(ready and 0 < len(self.crops.marked) < sum(c.found for c in crops))
        self.undo.setEnabled(ready and review is not None and review.can_undo)
        self.redo.setEnabled(ready and review is not None and review.can_redo)
        if review is not None:
            tables = "up to date" if self._written is review.study else "not up to date"
            tables = "being updated" if self._writer.busy or self._linker.busy else tables
            self.saved.setText(f"Decisions are saved at once. The tables are {tables}.")


def _abandon(linker: Worker, painter: Worker, writer: Worker, *_: object) -> None:
    """The dock is gone, so nothing may call it. Tables that are being written are finished."""
    # When Python itself ends, Qt may have deleted the workers first.
    with suppress(RuntimeError):
        for worker in (linker, painter, writer):
            worker.blockSignals(True)
        linker.cancel()
        painter.cancel()
