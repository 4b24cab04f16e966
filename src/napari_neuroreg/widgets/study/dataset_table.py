"""The table in which each dataset gets its name, kind, sizes and channel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QAbstractItemView,
    QComboBox,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
)

from ...model import InputError
from ..controls.factories import tame, tooltip

if TYPE_CHECKING:
    from ...workflows.study.listing import Listed

NAME, KIND, PIXEL, STEP, CHANNEL = range(5)
_COLUMNS = {
    "Name": "What the tables call the dataset.",
    "Kind": "A day of recording, a z-stack of the living tissue, or a round of staining. "
    "Choose sections for a round whose sections were mounted separately.",
    "Pixel µm": "The width of a pixel. A grey one is what the file states.",
    "Step µm": "The distance between the planes or the sections.",
    "Chan.": "The channel to register, from 0. If it is empty, each one is tried.",
}
_WIDTHS_PX = {KIND: 96, PIXEL: 62, STEP: 60, CHANNEL: 44}
_ROW_PX = 23
_STATED = "#909090"


class DatasetTable(QTableWidget):
    #: The whole list after an edit.
    edited = Signal(list)
    #: Why an edit was not taken.
    refused = Signal(str)

    def __init__(self) -> None:
        super().__init__(0, len(_COLUMNS))
        self._listed: Sequence[Listed] = ()
        for column, (title, tip) in enumerate(_COLUMNS.items()):
            heading = QTableWidgetItem(title)
            heading.setToolTip(tooltip(tip))
            self.setHorizontalHeaderItem(column, heading)
        rows: Any = self.verticalHeader()
        header: Any = self.horizontalHeader()
        rows.hide()
        rows.setDefaultSectionSize(_ROW_PX)
        header.setHighlightSections(False)
        header.setSectionResizeMode(NAME, QHeaderView.ResizeMode.Stretch)
        for column, width_px in _WIDTHS_PX.items():
            header.resizeSection(column, width_px)
        self.setWordWrap(False)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setMinimumHeight(5 * _ROW_PX)
        self.itemChanged.connect(self._on_text)

    def show_list(self, listed: Sequence["Listed"]) -> None:
        from ...workflows.study.listing import LISTED_KINDS

        self._listed = listed
        self.blockSignals(True)
        self.setRowCount(len(listed))
        for row, dataset in enumerate(listed):
            if self.cellWidget(row, KIND) is None:
                choice = QComboBox()
                choice.addItems(LISTED_KINDS)
                tame(choice)
                choice.textActivated.connect(partial(self._on_kind, row))
                self.setCellWidget(row, KIND, choice)
            kinds: Any = self.cellWidget(row, KIND)
            kinds.setCurrentText(dataset.kind)
            step, _, pixel = dataset.stated
            self._fill(row, NAME, dataset.name).setToolTip(tooltip(str(dataset.image)))
            self._fill(row, PIXEL, _sizes(*dataset.pixel_um or ()), _sizes(pixel))
            self._fill(row, STEP, _sizes(dataset.step_um), _sizes(step))
            self._fill(row, CHANNEL, "" if dataset.channel is None else str(dataset.channel))
        self.blockSignals(False)

    def _fill(self, row: int, column: int, given: str, stated: str = "") -> QTableWidgetItem:
        if (item := self.item(row, column)) is None:
            self.setItem(row, column, item := QTableWidgetItem())
        item.setText(given or stated)
        item.setData(Qt.ItemDataRole.ForegroundRole, None if given else QColor(_STATED))
        return item

    def _on_kind(self, row: int, kind: str) -> None:
        self.edited.emit(self._with(row, kind=kind))

    def _on_text(self, item: QTableWidgetItem) -> None:
        try:
            self.edited.emit(self._with_text(item.row(), item.column(), item.text().strip()))
        except InputError as error:
            self.show_list(self._listed)
            self.refused.emit(str(error))

    def _with_text(self, row: int, column: int, text: str) -> list["Listed"]:
        from ...workflows.study.listing import with_size

        if column == NAME:
            others = (one for one in self._listed if one is not self._listed[row])
            if not text or text.casefold() in (one.name.casefold() for one in others):
                raise InputError("Each dataset needs a name of its own.")
            return self._with(row, name=text)
        if column == CHANNEL:
            if text and not text.isdecimal():
                raise InputError(f"{text!r} is no channel. Give its number, from 0.")
            return self._with(row, channel=int(text) if text else None)
        sizes = (
            tuple(map(_size, text.replace("×", "x").split("x", column == PIXEL))) if text else ()
        )
        if column == PIXEL:
            return with_size(self._listed, row, "pixel_um", sizes or None)
        return with_size(self._listed, row, "step_um", sizes[0] if sizes else None)

    def _with(self, row: int, **changes: Any) -> list["Listed"]:
        return [replace(one, **changes) if i == row else one for i, one in enumerate(self._listed)]


def _sizes(*sizes_um: float | None) -> str:
    return " x ".join(f"{size:.5g}" for size in dict.fromkeys(sizes_um) if size is not None)


def _size(text: str) -> float:
    try:
        size = float(text.replace(",", "."))
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise InputError(f"{text.strip()!r} is no size. Give a number of µm, such as 1.2.")
    return size
