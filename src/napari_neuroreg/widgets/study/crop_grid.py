"""A neuron's crops, side by side and as large as there is room for."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, QSize, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...geometry.outlines import CIRCLE
from ...model import Array
from ...result.views.cell_crops import VERDICT_COLOURS, Crop
from ..controls.colours import SELECTED
from ..controls.factories import pixmap, tooltip
from .study_scene import cell_at, dataset_colour

_SMALLEST_PX, _GAP_PX, _STRIPE_PX = 76, 4, 3
_NEIGHBOUR, _PICKED_FILL = "#a0a0a0", "#60ffffff"


class CropGrid(QWidget):
    """Put it in a scroll area, which it needs when many datasets leave each too little room."""

    #: The number of the cell that was clicked.
    clicked = Signal(int)

    def __init__(self) -> None:
        super().__init__()
        self.crops: Sequence[Crop] = ()
        self._picked: Collection[int] = ()
        font = self.font()
        font.setPointSize(8)
        self.setFont(font)
        self.setToolTip(tooltip("Click a cell to pick it, and click it again to let it go."))
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def show_crops(self, crops: Sequence[Crop]) -> None:
        self.crops = crops
        self._fit()

    def show_picked(self, cells: Collection[int]) -> None:
        self._picked = cells
        self.update()

    def square(self, index: int) -> QRectF:
        """Where the picture of one dataset is."""
        count, room = len(self.crops), (self.parentWidget() or self).size()
        columns = np.arange(1, count + 1)
        across = room.width() / columns - _GAP_PX
        sides = np.minimum(across, room.height() / np.ceil(count / columns) - self._caption_px)
        side = int(max(sides.max(), _SMALLEST_PX))
        row, column = divmod(index, max(1, room.width() // (side + _GAP_PX)))
        return QRectF(column * (side + _GAP_PX), row * (side + self._caption_px), side, side)

    def sizeHint(self) -> QSize:
        return QSize(_SMALLEST_PX, _SMALLEST_PX)

    def resizeEvent(self, _: Any) -> None:
        self._fit()

    def mousePressEvent(self, event: Any) -> None:
        place = QPointF(event.pos())
        for index, crop in enumerate(self.crops):
            if (square := self.square(index)).contains(place):
                inside = (place - square.topLeft()) / square.width()
                outlines = np.array(list(crop.outlines.values()))
                if (row := cell_at(outlines, np.array([inside.y(), inside.x()]))) is not None:
                    self.clicked.emit(list(crop.outlines)[row])

    def paintEvent(self, _: Any) -> None:
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        for index, crop in enumerate(self.crops):
            square = self.square(index)
            painter.save()
            painter.setClipRect(square)
            painter.drawPixmap(square.toRect(), pixmap(crop.pixels))
            self._paint_outlines(painter, crop, square)
            painter.restore()
            stripe = QRectF(square.left(), square.bottom(), square.width(), _STRIPE_PX)
            painter.fillRect(stripe, QColor(dataset_colour(index)))
            metrics, width = self.fontMetrics(), int(square.width())
            for line, text in enumerate((crop.title, crop.note)):
                base = stripe.bottom() + metrics.ascent() + line * metrics.height()
                text = metrics.elidedText(text, Qt.TextElideMode.ElideMiddle, width)
                painter.drawText(QPointF(square.left(), base), text)
        painter.end()

    @property
    def _caption_px(self) -> int:
        return _STRIPE_PX + 2 * self.fontMetrics().height() + _GAP_PX

    def _fit(self) -> None:
        last = self.square(len(self.crops) - 1).bottom() if self.crops else 0
        self.setMinimumHeight(int(last) + self._caption_px)
        self.update()

    def _paint_outlines(self, painter: QPainter, crop: Crop, square: QRectF) -> None:
        def draw(outline: Array, pen: QPen, picked: bool) -> None:
            corners = (square.width() * outline).tolist()
            painter.setPen(pen)
            painter.setBrush(QColor(_PICKED_FILL if picked else "transparent"))
            painter.drawPolygon(QPolygonF([square.topLeft() + QPointF(x, y) for y, x in corners]))

        for cell, outline in crop.outlines.items():
            if cell != crop.cell:
                picked = cell in self._picked
                draw(
                    outline, QPen(QColor(SELECTED if picked else _NEIGHBOUR), 0.8 + picked), picked
                )
        style = Qt.PenStyle.SolidLine if crop.found else Qt.PenStyle.DashLine
        pen = QPen(QColor(VERDICT_COLOURS[crop.verdict]), 2.0 if crop.found else 1.2, style)
        own = crop.outlines.get(crop.cell, 0.5 + crop.ring * CIRCLE)
        draw(own, pen, crop.cell in self._picked)
