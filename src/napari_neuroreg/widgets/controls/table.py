"""A sortable table of things that have ids, fed with whole columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qtpy.QtCore import (
    QAbstractTableModel,
    QItemSelection,
    QItemSelectionModel,
    QModelIndex,
    QSize,
    Qt,
    Signal,
)
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QLineEdit, QTableView

from ...model import Array
from .factories import tooltip

_ROW_PX = 19
#: Room for a swatch and the longest state.
_STATE_PX = 88
_NUMBER_PX = 50
_NO_PARENT = QModelIndex()


@dataclass(frozen=True)
class Column:
    title: str
    tip: str
    #: A format specification for its numbers. NaN is shown as nothing.
    style: str = ""
    #: The swatch that goes with each of its values.
    colours: Mapping[Any, str] | None = None


class SearchField(QLineEdit):
    """While it has the focus, letters are typed, and are not the review's keys."""

    def __init__(self, placeholder: str, tip: str) -> None:
        super().__init__()
        self.setPlaceholderText(placeholder)
        self.setToolTip(tooltip(tip))
        self.setClearButtonEnabled(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)


class _Model(QAbstractTableModel):
    def __init__(self, columns: Sequence[Column]) -> None:
        super().__init__()
        self.columns = columns
        self.ids: Array = np.empty(0, int)
        self.values: Sequence[Array] = [self.ids] * len(columns)
        #: For each row on screen, its row in `values`.
        self.order: Array = np.empty(0, int)

    def rowCount(self, parent: QModelIndex = _NO_PARENT) -> int:
        return 0 if parent.isValid() else len(self.order)

    def columnCount(self, parent: QModelIndex = _NO_PARENT) -> int:
        return 0 if parent.isValid() else len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> Any:
        if orientation == Qt.Orientation.Horizontal:
            if role == Qt.ItemDataRole.DisplayRole:
                return self.columns[section].title
            if role == Qt.ItemDataRole.ToolTipRole:
                return tooltip(self.columns[section].tip)
        return None

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        column, value = self.columns[index.column()], self.values[index.column()]
        if role == Qt.ItemDataRole.DisplayRole:
            value = value[self.order[index.row()]]
            return "" if value != value else format(value, column.style)
        if role == Qt.ItemDataRole.DecorationRole and column.colours is not None:
            return QColor(column.colours[value[self.order[index.row()]]])
        return None


class IdTable(QTableView):
    """It stays sorted as values change, and the selection moves with its rows."""

    #: The ids that the user has selected, the current one last.
    picked = Signal(list)

    def __init__(self, columns: Sequence[Column], sort_by: int) -> None:
        super().__init__()
        self._model = _Model(columns)
        self._selection: Sequence[int] = ()
        self._quiet = False
        self.setModel(self._model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setShowGrid(False)
        self.setWordWrap(False)
        # Long ids differ at their ends.
        self.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.setMinimumHeight(4 * _ROW_PX)
        self.setIconSize(QSize(9, 9))
        # Qt's types allow None for each of these, which a table with a model never has.
        rows: Any = self.verticalHeader()
        header: Any = self.horizontalHeader()
        chosen: Any = self.selectionModel()
        self._canvas: Any = self.viewport()
        self._header: Any = header
        self._chosen: Any = chosen
        rows.hide()
        rows.setMinimumSectionSize(_ROW_PX)
        rows.setDefaultSectionSize(_ROW_PX)
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        for section, column in enumerate(columns):
            if column.colours or column.style:
                header.setSectionResizeMode(section, QHeaderView.ResizeMode.Fixed)
                width = max(_NUMBER_PX, self.fontMetrics().horizontalAdvance(column.title) + 24)
                header.resizeSection(section, _STATE_PX if column.colours else width)
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
        header.setHighlightSections(False)
        header.setSortIndicatorShown(True)
        header.setSortIndicator(sort_by, Qt.SortOrder.AscendingOrder)
        header.sortIndicatorChanged.connect(self.resort)
        chosen.selectionChanged.connect(self._on_selection)

    @property
    def shown_ids(self) -> Array:
        """The ids from top to bottom."""
        return self._model.ids[self._model.order]

    def sizeHint(self) -> QSize:
        return self.minimumSize()

    def set_rows(self, ids: Array, values: Sequence[Array]) -> None:
        header, model = self._header, self._model
        keys = values[header.sortIndicatorSection()]
        if keys.dtype.kind == "U":
            # Ids are text, and yet 9 comes before 10.
            keys = np.array([re.sub(r"\d+", lambda digits: digits[0].zfill(12), k) for k in keys])
        order = np.argsort(keys, kind="stable")
        if header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder:
            # Empty cells stay at the bottom.
            order = np.roll(order[::-1], -int((keys != keys).sum()))
        if np.array_equal(ids, model.ids) and np.array_equal(order, model.order):
            model.values = values
            self._canvas.update()
            return
        model.beginResetModel()
        model.ids, model.values, model.order = ids, values, order
        model.endResetModel()
        selection, self._selection = self._selection, ()
        self.show_selection(selection)

    def resort(self) -> None:
        self.set_rows(self._model.ids, self._model.values)

    def show_selection(self, ids: Sequence[int]) -> None:
        if tuple(ids) == tuple(self._selection):
            return
        self._selection, shown, model = ids, self.shown_ids, self._model
        chosen = np.concatenate([[False], np.isin(shown, ids), [False]])
        selection = QItemSelection()
        for start, stop in np.flatnonzero(np.diff(chosen)).reshape(-1, 2).tolist():
            selection.select(model.index(start, 0), model.index(stop - 1, len(model.columns) - 1))
        flags = QItemSelectionModel.SelectionFlag
        self._quiet = True
        self._chosen.select(selection, flags.ClearAndSelect)
        for row in np.flatnonzero(np.isin(shown, ids[-1:])).tolist():
            self._chosen.setCurrentIndex(model.index(row, 0), flags.NoUpdate)
            self.scrollTo(model.index(row, 0))
        self._quiet = False

    def keyPressEvent(self, event: Any) -> None:
        # Letters are the review's keys, which reach napari if the table does not search by them.
        if Qt.Key.Key_A < event.key() <= Qt.Key.Key_Z:
            event.ignore()
        else:
            super().keyPressEvent(event)

    def _on_selection(self) -> None:
        if self._quiet:
            return
        spans = self._chosen.selection()
        rows = {row for span in spans for row in range(span.top(), span.bottom() + 1)}
        current = self.currentIndex().row()
        ids = self.shown_ids[sorted(rows, key=lambda row: (row == current, row))].tolist()
        self._selection = ids
        self.picked.emit(ids)
