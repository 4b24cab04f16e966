"""Small plots in the theme's colours."""

from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from ...model import Array, State
from ...result.views.diagnostics import Histogram
from .colours import STATE_COLOURS, scale_colours

_INK = QColor(STATE_COLOURS[State.PROPOSED])


class _Plot(QWidget):
    """Marks in a box, and under it a caption between the two ends of the axis."""

    def __init__(self, height_px: int) -> None:
        super().__init__()
        self.values: Array = np.empty(0)
        self.captions = ("", "", "")
        self._line_px = self.fontMetrics().height()
        self.setFixedHeight(height_px + self._line_px)

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.setPen(self.palette().color(self.foregroundRole()))
        whole, flags = QRectF(self.rect()), Qt.AlignmentFlag
        sides = flags.AlignLeft, flags.AlignHCenter, flags.AlignRight
        for text, side in zip(self.captions, sides, strict=True):
            painter.drawText(whole, side | flags.AlignBottom, text)
        if len(self.values):
            self._paint(painter, whole.adjusted(0, 1, 0, -self._line_px - 1))
        painter.end()

    def _paint(self, painter: QPainter, box: QRectF) -> None:
        raise NotImplementedError

    def _show(self, values: Array, left: str = "", middle: str = "", right: str = "") -> None:
        self.values, self.captions = values, (left, middle, right)
        self.update()


class HistogramPlot(_Plot):
    def __init__(self) -> None:
        super().__init__(64)

    def show_histogram(self, histogram: Histogram | None) -> None:
        if histogram is None:
            self._show(np.empty(0))
        else:
            middle = f"warp to matches, median {histogram.median_um:.1f}"
            self._show(histogram.counts, "0", middle, f"≥ {histogram.edges_um[-1]:g} µm")

    def _paint(self, painter: QPainter, box: QRectF) -> None:
        width = box.width() / len(self.values)
        for index, count in enumerate(self.values.tolist()):
            # A lone match far out is what one looks for here, so no bar is too low to see.
            height = max(box.height() * count / self.values.max(), 2.0 * (count > 0))
            painter.fillRect(QRectF(index * width, box.bottom() - height, width - 1, height), _INK)
        painter.drawLine(box.bottomLeft(), box.bottomRight())


class ColourScale(_Plot):
    def __init__(self) -> None:
        super().__init__(10)

    def show_limit(self, limit_um: float) -> None:
        colours = scale_colours(np.linspace(0, 1, 64), start=0.0)
        self._show(colours, "0", "expected error", f"{limit_um:g} µm")

    def _paint(self, painter: QPainter, box: QRectF) -> None:
        width = box.width() / len(self.values)
        for index, colour in enumerate(self.values.tolist()):
            part = QRectF(index * width, box.top(), width + 1, box.height())
            painter.fillRect(part, QColor.fromRgbF(*colour))


class TracePlot(_Plot):
    def __init__(self) -> None:
        super().__init__(36)

    def show_trace(self, trace: Array | None) -> None:
        self.setVisible(trace is not None)
        if trace is not None:
            self._show(np.nan_to_num(trace), "0", "activity", f"{len(trace)} frames")

    def _paint(self, painter: QPainter, box: QRectF) -> None:
        # Both extremes of each column of pixels, so that a brief transient is not skipped.
        starts = np.unique(np.linspace(0, len(self.values) - 1, int(box.width())).astype(int))
        extremes = [extreme.reduceat(self.values, starts) for extreme in (np.minimum, np.maximum)]
        heights = np.column_stack(extremes).ravel().astype(float)
        y = box.bottom() - box.height() * (heights - heights.min()) / (np.ptp(heights) or 1)
        x = np.repeat(np.linspace(0, box.width(), len(starts)), 2)
        painter.setPen(QPen(_INK, 1))
        painter.drawPolyline(QPolygonF(list(map(QPointF, x.tolist(), y.tolist()))))
