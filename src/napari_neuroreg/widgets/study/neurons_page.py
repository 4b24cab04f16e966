"""Reviewing a study: its neurons or its conflicts in a table, and one neuron in every dataset."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QComboBox, QScrollArea, QSizePolicy, QSplitter, QWidget

from ...model import Array, NeuroregError, Progress
from ...result.views.cell_crops import VERDICT_COLOURS, Crop
from ...workflows.review.walk import Walk
from ..canvas.layer_manager import LayerManager, position
from ..controls.factories import column, label, row, tame, timer, tooltip
from ..controls.table import Column, IdTable, SearchField
from ..controls.worker import Worker
from ..page import Page
from ..scene.gestures import clicked
from ..state import ReviewState
from .crop_grid import CropGrid
from .study_scene import StudyScene

if TYPE_CHECKING:
    from ...workflows.study.linked import Conflict, Linked
    from ...workflows.study.review import StudyReview
    from ...workflows.study.tables import ConflictList

#: The table and the crops share the spare height in this ratio.
_HEIGHTS_PX = [110, 350]
#: The tables are written once no decision has been made for this long.
_WRITE_PAUSE_MS = 700
_DECIDED = "#f0e442"
_STATES = {
    "linked": VERDICT_COLOURS["paired"],
    "unsure": VERDICT_COLOURS["unsure"],
    "alone": VERDICT_COLOURS["unknown"],
    "confirmed": _DECIDED,
}
_COLUMNS = (
    Column("No.", "The neuron's number in neurons.csv.", "d"),
    Column("Cells", "In how many datasets it has a cell.", "d"),
    Column("Prob.", "The probability that all its cells belong together.", ".3f"),
    Column("State", "You confirm a neuron; the other states are the program's.", colours=_STATES),
    Column("First cell", "Its cell in the first dataset that has one."),
)
_CONFLICT_COLUMNS = (
    Column("Cell", "A cell that one registration pairs otherwise than the study."),
    Column("Paired with", "Its partner in that registration."),
    Column("Prob.", "How sure that registration is of the pair.", ".2f"),
    Column(
        "State",
        "A conflict of the state 'warp' is about a whole registration.",
        colours={"open": _STATES["unsure"], "decided": _DECIDED, "warp": VERDICT_COLOURS["absent"]},
    ),
)


class NeuronsPage(Page):
    """A neuron is followed by one of its cells, since neurons are numbered anew after a change."""

    #: The folder of a registration, and the id of one of its moving cells or None.
    pair_wanted = Signal(object, object)
    #: How many conflicts are open.
    counted = Signal(int)

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__(state, stage)
        self.review: StudyReview | None = None
        self.neuron: int | None = None
        #: The row of the selected conflict, and whether Next goes through the conflicts.
        self.conflict: int | None = None
        self.by_conflicts = False
        #: Some of the neuron's own cells, or else one cell of another neuron.
        self.picked: list[int] = []
        #: The study that is on show, and the one whose tables are on disk.
        self._shown: Linked | None = None
        self._written: Linked | None = None
        self._conflicts: ConflictList | None = None
        self.scene = StudyScene(state, stage)
        self._linker, self._painter = state.new_worker(), state.new_worker()
        #: Closing the dock does not stop it, so that tables that are being written are finished.
        self._writer, self._pause = Worker(), timer(_WRITE_PAUSE_MS, self._write)
        self._neuron_walk, self._conflict_walk = Walk(self._doubtful), Walk(self._open_conflicts)
        self._build()
        self._connect()
        self._enable()

    @property
    def available(self) -> bool:
        return self.review is not None

    @property
    def writing(self) -> bool:
        """Whether the tables are being written, or are about to be."""
        return self._writer.busy or self._pause.isActive()

    @property
    def cells(self) -> list[int]:
        """The numbers of the selected neuron's cells."""
        return [] if self.neuron is None else self._cells_of(self.neuron)

    def open(self, review: "StudyReview") -> None:
        self._flush()
        self.review, self._shown, self._written = review, None, None
        self.neuron, self.conflict, self.picked = None, None, []
        self.scene.open(review.frame)
        self._neuron_walk.restart()
        self._conflict_walk.restart()
        self.shown_dataset.clear()
        names = (dataset.name for dataset in review.study.network.datasets)
        self.shown_dataset.addItems(["All datasets", *names])
        self._relink(None, zoom=False)

    def enter(self) -> None:
        super().enter()
        self.stage.on_press = self._on_press
        self._draw()
        self.scene.zoom([] if self.conflict is None else self.cells)

    def leave(self) -> None:
        super().leave()
        self.scene.put_away()

    def list_conflicts(self, wanted: bool) -> None:
        """Go through the conflicts, or else through the doubtful neurons."""
        changed, self.by_conflicts = wanted != self.by_conflicts, wanted
        self.table.setVisible(not wanted)
        self.search.setVisible(not wanted)
        for widget in (self.conflict_table, self.open_pair):
            widget.setVisible(wanted)
        if changed and self._shown is not None:
            walk = self._conflict_walk if wanted else self._neuron_walk
            self._visit(walk.forward() if walk.here is None else walk.here)

    def _build(self) -> None:
        self.summary, self.heading, self.saved = label(), label(), label()
        self.table, self.crops = IdTable(_COLUMNS, sort_by=2), CropGrid()
        self.conflict_table = IdTable(_CONFLICT_COLUMNS, sort_by=2)
        self.conflict_table.sortByColumn(2, Qt.SortOrder.DescendingOrder)
        self.search = SearchField("Find: day1 17", "A part of a dataset's name, and a cell's id.")
        self.shown_dataset = QComboBox()
        self.shown_dataset.setToolTip(tooltip("The dataset on the canvas."))
        tame(self.shown_dataset)
        keyed = self.keyed
        self.turn = keyed("▶", "D", "Show the next dataset on the canvas.", self._turn)
        self.zoom = keyed("Zoom", "G", "Close in on the neuron, or show it all.", self._zoom)
        self.confirm = keyed("Confirm", "K", "This neuron is right as it is.", self._confirm)
        self.confirm.setStyleSheet("QPushButton { font-weight: bold; }")
        self.split = keyed("Split off", "J", "The picked cells are not this neuron.", self._split)
        self.choose = keyed(
            "Use cell", "U", "Confirm the neuron with the picked cell in that dataset.", self._use
        )
        self.join = keyed(
            "Join", "M", "Confirm this neuron and that of the picked cell as one.", self._join
        )
        self.open_pair = keyed(
            "Open pair", "P", "Review the registration behind this conflict.", self._open_pair
        )
        self.back = keyed("Back", "Shift-N", "Go to the one before.", self._back)
        self.next = keyed("Next", "N", "Go to the most urgent one that is left.", self._next)
        self.undo = keyed("Undo", "Control-Z", "Take back a decision.", self._undo)
        self.redo = keyed("Redo", "Control-Shift-Z", "Make it again.", self._redo)
        area, above, below = QScrollArea(), QWidget(), QWidget()
        area.setWidgetResizable(True)
        area.setFrameShape(QScrollArea.Shape.NoFrame)
        area.setWidget(self.crops)
        above.setLayout(column(self.table, self.conflict_table))
        below.setLayout(column(self.heading, area))
        # So that the crops keep their size and place from one neuron to the next.
        self.heading.setMinimumHeight(3 * self.fontMetrics().lineSpacing())
        parts = QSplitter(Qt.Orientation.Vertical)
        parts.addWidget(above)
        parts.addWidget(below)
        parts.setChildrenCollapsible(False)
        parts.setSizes(_HEIGHTS_PX)
        parts.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        finding = row(self.search, self.open_pair, self.shown_dataset, self.turn, self.zoom)
        for stretched in (self.search, self.shown_dataset):
            finding.setStretchFactor(stretched, 1)
        self.fill(
            self.summary,
            finding,
            parts,
            row(self.confirm, self.split, self.choose, self.join),
            row(self.back, self.next, self.undo, self.redo),
            self.saved,
        )
        self.list_conflicts(False)

    def _connect(self) -> None:
        for worker in (self._linker, self._painter, self._writer, self.state.task):
            worker.busy_changed.connect(self._enable)
        self._writer.failed.connect(lambda error: self.state.warn(str(error)))
        self.state.closed.connect(self._on_closed)
        self.table.picked.connect(lambda ids: self._show_neuron(ids[-1] if ids else None))
        self.conflict_table.picked.connect(lambda ids: self._show_conflict(*ids[-1:]))
        self.crops.clicked.connect(self._pick)
        self.search.returnPressed.connect(self._find)
        self.shown_dataset.activated.connect(self._draw)

    def _on_closed(self) -> None:
        self._writer.blockSignals(True)
        self._flush()

    def _flush(self) -> None:
        """Start to write the tables now, if the last decision is not in them."""
        if self._pause.isActive() or self._linker.busy:
            self._pause.stop()
            self._write()

    def _cells_of(self, neuron: int) -> list[int]:
        assert self._shown is not None
        return [cell for cell in self._shown.found.cells[neuron].tolist() if cell >= 0]

    def _neuron_of(self, cell: int) -> int:
        assert self._shown is not None
        return int(self._shown.found.neuron_of[cell])

    @property
    def _other(self) -> int | None:
        """The picked cell, if it is another neuron's."""
        return next((cell for cell in self.picked if cell not in self.cells), None)

    @property
    def _conflict_row(self) -> "Conflict | None":
        if self._shown is None or self.conflict is None:
            return None
        return self._shown.conflict_rows[self.conflict]

    def _doubtful(self) -> Array:
        assert self._shown is not None
        return self._shown.found.first_cells[self._shown.found.queue]

    def _open_conflicts(self) -> Array:
        assert self._conflicts is not None
        return self._conflicts.keys[~self._conflicts.decided]

    def _relink(self, cell: int | None, zoom: bool = True) -> None:
        """Show the latest study at the neuron of `cell`, or else at the next in the queue."""
        assert self.review is not None
        study = self.review.study

        def work(progress: Progress) -> tuple[list[Array], "ConflictList"]:
            from ...workflows.study.tables import conflict_list, review_columns

            study.find(progress)
            return review_columns(study), conflict_list(study)

        def done(found: tuple[list[Array], "ConflictList"]) -> None:
            self._shown, (columns, self._conflicts) = study, found
            self.conflict_table.show_selection([])
            self.table.set_rows(np.arange(len(study.found)), columns)
            self.conflict_table.set_rows(np.arange(len(found[1].keys)), found[1].columns)
            several, left = int((study.found.sizes > 1).sum()), len(self._open_conflicts())
            self.summary.setText(
                f"{len(study.found):,} neurons: {several:,} in several datasets, "
                f"{study.found.confirmed.sum():,} confirmed."
            )
            self.counted.emit(left)
            if cell is None:
                self._next(zoom)
            else:
                self._show_neuron(self._neuron_of(cell))
            self._pause.start()
            self._enable()

        self._linker.run(work, done)

    def _next(self, zoom: bool = True) -> None:
        walk = self._conflict_walk if self.by_conflicts else self._neuron_walk
        self._visit(walk.forward(), zoom)

    def _back(self) -> None:
        assert self._conflicts is not None
        if self.by_conflicts:
            here = None if self.conflict is None else int(self._conflicts.keys[self.conflict])
            self._visit(self._conflict_walk.back(here))
        else:
            self._visit(self._neuron_walk.back(min(self.cells, default=None)))

    def _visit(self, item: int | None, zoom: bool = True) -> None:
        """Show an item of the walk, which is a conflict's key or a cell."""
        assert self._conflicts is not None
        if self.by_conflicts:
            self._show_conflict(*np.flatnonzero(self._conflicts.keys == item)[:1].tolist())
        else:
            self._show_neuron(None if item is None else self._neuron_of(item), zoom)

    def _show_conflict(self, conflict: int | None = None) -> None:
        """Show the larger of its two neurons, with the other's cell picked."""
        assert self._conflicts is not None
        cells = [] if conflict is None else self._conflicts.cells[conflict].tolist()
        cells = [cell for cell in cells if cell >= 0]
        cells.sort(key=lambda cell: -len(self._cells_of(self._neuron_of(cell))))
        self._show_neuron(self._neuron_of(cells[0]) if cells else None, True, conflict, cells[1:])

    def _show_neuron(
        self,
        neuron: int | None,
        zoom: bool = True,
        conflict: int | None = None,
        picked: list[int] | None = None,
    ) -> None:
        assert self.review is not None and self._shown is not None
        self.neuron, self.conflict, self.picked = neuron, conflict, picked or []
        self.table.show_selection([] if neuron is None else [neuron])
        self.conflict_table.show_selection([] if conflict is None else [conflict])
        if neuron is None:
            self._painter.cancel()
            self.crops.show_crops(())
        else:
            frame, study = self.review.frame, self._shown

            def work(progress: Progress) -> list[Crop]:
                from ...workflows.study.crops import neuron_crops

                return neuron_crops(frame, study, [neuron], progress)[0]

            self._painter.run(work, self.crops.show_crops)
        self._show_picked()
        if zoom and self.active:
            self.scene.zoom(self.cells)

    def _pick(self, cell: int) -> None:
        if self.neuron is None or self._linker.busy or self._painter.busy:
            return
        if cell in self.picked:
            self.picked.remove(cell)
        elif cell in self.cells and self._other is None:
            self.picked.append(cell)
        else:
            self.picked = [cell]
        self._show_picked()

    def _show_picked(self) -> None:
        self.heading.setText(self._describe())
        self._draw()
        self._enable()

    def _draw(self) -> None:
        other = self._other
        white = self.picked if other is None else self._cells_of(self._neuron_of(other))
        self.crops.show_picked(white)
        if self.active:
            dataset = self.shown_dataset.currentIndex() - 1
            self.scene.draw(None if dataset < 0 else dataset, self.cells, white)

    def _describe(self) -> str:
        assert self._shown is not None
        conflict, other = self._conflict_row, self._other
        if self.neuron is None:
            things = "conflict" if self.by_conflicts else "neuron"
            left = len(self._open_conflicts() if self.by_conflicts else self._doubtful())
            idle = f"Pick a {things} in the table." if left else f"No {things} is left to review."
            return conflict.message if conflict else idle
        found, network = self._shown.found, self._shown.network
        state = f"has the probability {found.probability[self.neuron]:.3f}"
        state = "is confirmed" if found.confirmed[self.neuron] else state
        first = f"Neuron {self.neuron} {state}."
        if other is None:
            return f"{first} Click its cells to split them off, or another cell to use or join it."
        dataset, at = network.locate(other)
        who = f"cell {dataset.cells.ids[at]} of {dataset.name}"
        assert self._conflicts is not None
        disputed = self.conflict is not None and other in self._conflicts.cells[self.conflict]
        lead = f"One registration pairs it with {who}" if disputed else f"You picked {who}"
        second = f"{lead}, which is in neuron {self._neuron_of(other)} (white)."
        return " ".join([first, second, *["The two share a dataset."] * bool(self._objection())])

    def _objection(self) -> str:
        from ...workflows.study.review import objection_to_joining

        other = self._other
        assert self._shown is not None and other is not None
        return objection_to_joining(self._shown, self.cells, self._cells_of(self._neuron_of(other)))

    def _on_press(self, event: Any) -> Iterator[None]:
        point, picking = position(event), "Shift" in event.modifiers
        if (yield from clicked(event)) and self._shown and not self._linker.busy:
            if (cell := self.scene.cell_at(point)) is not None and picking:
                self._pick(cell)
            elif cell is not None:
                self._show_neuron(self._neuron_of(cell), zoom=False)

    def _turn(self) -> None:
        choice = self.shown_dataset
        choice.setCurrentIndex((choice.currentIndex() + 1) % choice.count())
        self._draw()

    def _zoom(self) -> None:
        self.scene.zoom([] if self.scene.is_close else self.cells)

    def _find(self) -> None:
        assert self._shown is not None
        try:
            cell = self._shown.network.search(self.search.text())
        except NeuroregError as error:
            self.state.warn(str(error))
            return
        self._show_neuron(self._neuron_of(cell))
        self.state.announced.emit("", False)
        self.search.clearFocus()
        self.table.setFocus()

    def _confirm(self) -> None:
        self._decide(lambda review: review.confirm(self.cells))

    def _split(self) -> None:
        rest = [cell for cell in self.cells if cell not in self.picked]
        self._decide(lambda review: review.split(self.picked), rest[0])

    def _use(self) -> None:
        other = self._other
        assert other is not None
        self._decide(lambda review: review.choose(self.cells, other), other)

    def _join(self) -> None:
        other = self._other
        assert other is not None
        others = self._cells_of(self._neuron_of(other))
        self._decide(lambda review: review.join(self.cells, others), other)

    def _undo(self) -> None:
        self._decide(lambda review: review.undo())

    def _redo(self) -> None:
        self._decide(lambda review: review.redo())

    def _decide(
        self, change: Callable[["StudyReview"], int | None], then: int | None = None
    ) -> None:
        """Apply `change`, and show the cell that it returns, or `then`, or else the next one."""
        assert self.review is not None
        try:
            cell = change(self.review)
        except NeuroregError as error:
            self.state.warn(str(error))
        else:
            self._relink(then if cell is None else cell)
            self.state.announced.emit(" ".join(self.review.warnings), True)

    def _open_pair(self) -> None:
        conflict = self._conflict_row
        assert conflict is not None
        self.pair_wanted.emit(Path(conflict.result), conflict.cell_id)

    def _write(self) -> None:
        """Bring the tables up to date. The decisions themselves are on disk already."""
        assert self.review is not None
        study, folder, just_opened = self.review.study, self.review.folder, self._written is None

        def work(progress: Progress) -> list[str]:
            from ...workflows.study.folder import is_up_to_date, write_tables

            if not (just_opened and is_up_to_date(study, folder)):
                write_tables(study, folder, False, progress)
            return progress.warnings

        def done(warnings: list[str]) -> None:
            self._written = study
            if warnings:
                self.state.warn(" ".join([*study.warnings, *warnings]))
            self._enable()

        self._writer.run(work, done)

    def _enable(self) -> None:
        review, other = self.review, self._other
        ready = self._shown is not None and not (self._linker.busy or self.state.task.busy)
        for widget in (self.back, self.next, self.search, self.table, self.conflict_table):
            widget.setEnabled(self._shown is not None)
        for widget in (self.back, self.next, self.turn, self.zoom):
            widget.setEnabled(ready)
        # Nothing is decided before it has been seen.
        seen = ready and self.neuron is not None and not self._painter.busy
        own = len(self.picked) if other is None else 0
        self.confirm.setEnabled(seen and not own)
        self.confirm.setText("Confirm (K)" if other is None else "Keep as is (K)")
        self.split.setEnabled(seen and 0 < own < len(self.cells))
        self.choose.setEnabled(seen and other is not None)
        self.join.setEnabled(seen and other is not None and not self._objection())
        self.open_pair.setEnabled(ready and self.conflict is not None)
        self.undo.setEnabled(ready and review is not None and review.can_undo)
        self.redo.setEnabled(ready and review is not None and review.can_redo)
        if review is not None:
            tables = "up to date" if self._written is review.study else "not up to date"
            tables = "being updated" if self.writing or self._linker.busy else tables
            self.saved.setText(f"Decisions are saved. The tables are {tables}.")
