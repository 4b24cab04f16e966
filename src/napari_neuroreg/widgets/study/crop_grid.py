"""A neuron's crops, side by side."""

from collections.abc import Sequence

from qtpy.QtCore import QRectF, QSize, Qt
from qtpy.QtGui import QColor, QIcon, QPainter, QPen, QPixmap
from qtpy.QtWidgets import QAbstractItemView, QListView, QListWidget, QListWidgetItem

from ...result.views.cell_crops import VERDICT_COLOURS, Crop
from ..controls.factories import pixmap, tooltip

_SIDE_PX = 96
_GAP_PX = 6


class CropGrid(QListWidget):
    """A click marks a crop that has a cell, and a second click clears the mark."""

    def __init__(self) -> None:
        super().__init__()
        self.crops: Sequence[Crop] = ()
        self.setViewMode(QListView.ViewMode.IconMode)
        self.setResizeMode(QListView.ResizeMode.Adjust)
        self.setMovement(QListView.Movement.Static)
        self.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
        self.setIconSize(QSize(_SIDE_PX, _SIDE_PX))
        self._cell = QSize(_SIDE_PX + _GAP_PX, _SIDE_PX + 2 * self.fontMetrics().height() + 12)
        self.setGridSize(self._cell)
        # Long names differ at their ends.
        self.setTextElideMode(Qt.TextElideMode.ElideLeft)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setMinimumHeight(self._cell.height() + 2 * _GAP_PX)
        self.setStyleSheet(
            "QListView { font-size: 8pt; } QListView::item { padding: 0; margin: 0; }"
        )

    @property
    def marked(self) -> list[int]:
        """The places of the marked crops, which are the numbers of their datasets."""
        return sorted(index.row() for index in self.selectedIndexes())

    def show_crops(self, crops: Sequence[Crop]) -> None:
        self.clear()
        self.crops = crops
        for crop in crops:
            item = QListWidgetItem(_icon(crop), f"{crop.title}\n{crop.note}")
            item.setToolTip(tooltip(f"{crop.title}: {crop.note}"))
            item.setSizeHint(self._cell - QSize(2, 2))
            if not crop.found:
                item.setFlags(Qt.ItemFlag.ItemIsEnabled)
            self.addItem(item)


def _icon(crop: Crop) -> QIcon:
    picture: QPixmap = pixmap(crop.pixels).scaled(
        _SIDE_PX, _SIDE_PX, transformMode=Qt.TransformationMode.SmoothTransformation
    )
    painter = QPainter(picture)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    style = Qt.PenStyle.SolidLine if crop.found else Qt.PenStyle.DashLine
    painter.setPen(QPen(QColor(VERDICT_COLOURS[crop.verdict]), 1.5, style))
    radius = crop.ring * _SIDE_PX
    painter.drawEllipse(
        QRectF(_SIDE_PX / 2 - radius, _SIDE_PX / 2 - radius, 2 * radius, 2 * radius)
    )
    painter.end()
    return QIcon(picture)
