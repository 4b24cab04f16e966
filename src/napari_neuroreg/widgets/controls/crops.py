"""A strip of enlarged pictures with marks on them, which fills whatever room it is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt, Signal
from qtpy.QtGui import QColor, QPainter, QPen, QPixmap, QPolygonF
from qtpy.QtWidgets import QWidget

from ...model import Array
from .factories import pixmap

_GAP_PX = 3
#: A small picture is this wide, as a share of a large one.
_SMALL = 0.62
_BARS_UM = (2, 5, 10, 20, 50)
#: A press within this many pixels of a handle's height takes it.
_GRIP_PX = 12


@dataclass(frozen=True, eq=False)
class Line:
    """(k, 2) points in µm down and across from a picture's middle, with a label at the first."""

    points: Array
    colour: str
    dashed: bool = False
    label: str = ""


@dataclass(frozen=True, eq=False)
class Crop:
    title: str
    #: (n, n, 3) uint8.
    pixels: Array
    pixel_um: float
    #: How much of it shows along the shorter side of its place.
    span_um: float
    lines: Sequence[Line] = ()
    note: str = ""
    #: How far below the middle the handle lies that can be dragged up and down, in µm.
    handle_um: float | None = None

    @cached_property
    def pixmap(self) -> QPixmap:
        return pixmap(self.pixels)


class Crops(QWidget):
    """The first three pictures are large. More than two others stand in two rows beside them."""

    #: The steps of the mouse wheel.
    zoomed = Signal(float)
    #: The index of a picture, and the (2,) µm from its middle.
    clicked = Signal(int, object)
    #: The index of a picture, how far down its handle is from where it was, and whether it was
    #: let go there.
    dragged = Signal(int, float, bool)

    def __init__(self) -> None:
        super().__init__()
        self.crops: list[Crop] = []
        #: Shown while there are no pictures.
        self.hint = ""
        #: The picture whose handle is held, the height of the press, and whether it has moved.
        self._held: tuple[int, float, bool] | None = None
        self.setMouseTracking(True)

    def show_crops(self, crops: Sequence[Crop]) -> None:
        self._held = self._held if len(crops) == len(self.crops) else None
        self.crops = list(crops)
        self.update()

    def show_lines(self, index: int, lines: Sequence[Line], note: str) -> None:
        self.crops[index] = replace(self.crops[index], lines=lines, note=note)
        self.update()

    def boxes(self) -> list[QRectF]:
        """The place of each picture."""
        width, height, count = self.width(), self.height(), len(self.crops)
        small, columns = count - 3, (count - 2) // 2
        if small > 0 and height > width / 3 + width / max(small, 5) / 2:
            top = height - min(width / small, height / 2)
            places = [(i * width / 3, 0.0, width / 3, top) for i in range(3)]
            places += [(i * width / small, top, width / small, height - top) for i in range(small)]
        elif small > 2:
            large = width / (3 + _SMALL * columns)
            places = [(i * large, 0.0, large, height) for i in range(3)]
            places += [
                (large * (3 + _SMALL * (i // 2)), i % 2 * height / 2, _SMALL * large, height / 2)
                for i in range(small)
            ]
        else:
            places = [(i * width / count, 0.0, width / count, height) for i in range(count)]
        return [QRectF(*place).adjusted(0, 0, -_GAP_PX, -_GAP_PX) for place in places]

    def to_screen(self, index: int, offset_um: Array) -> QPointF:
        box = self.boxes()[index]
        down, across = np.multiply(offset_um, _zoom(self.crops[index], box))
        return box.center() + QPointF(across, down)

    def wheelEvent(self, event: Any) -> None:
        self.zoomed.emit(event.angleDelta().y() / 120)

    def mousePressEvent(self, event: Any) -> None:
        index = self._handle_at(event.position())
        self._held = None if index is None else (index, event.position().y(), False)

    def mouseMoveEvent(self, event: Any) -> None:
        if self._held is not None:
            self._drag(event, done=False)
        elif self._handle_at(event.position()) is None:
            self.unsetCursor()
        else:
            self.setCursor(Qt.CursorShape.SizeVerCursor)

    def mouseReleaseEvent(self, event: Any) -> None:
        moved, self._held = self._held is not None and self._drag(event, done=True), None
        for index, box in enumerate([] if moved else self.boxes()):
            if box.contains(event.position()):
                offset = (event.position() - box.center()) / _zoom(self.crops[index], box)
                self.clicked.emit(index, np.array([offset.y(), offset.x()]))

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.setRenderHints(
            QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform
        )
        if not self.crops:
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, self.hint)
        for index, (crop, box) in enumerate(zip(self.crops, self.boxes(), strict=True)):
            painter.setClipRect(box)
            _paint(painter, crop, box, with_bar=index in (0, 2))
        painter.end()

    def _handle_at(self, position: QPointF) -> int | None:
        for index, (crop, box) in enumerate(zip(self.crops, self.boxes(), strict=True)):
            if crop.handle_um is not None and box.contains(position):
                height = box.center().y() + crop.handle_um * _zoom(crop, box)
                return index if abs(position.y() - height) <= _GRIP_PX else None
        return None

    def _drag(self, event: Any, done: bool) -> bool:
        """Pass on a move of the held handle, and tell whether the press has become a drag."""
        assert self._held is not None
        index, start, moved = self._held
        box = self.boxes()[index]
        step = float(np.clip(event.position().y(), box.top(), box.bottom())) - start
        if moved := moved or abs(step) > _GRIP_PX / 3:
            self._held = index, start, True
            self.dragged.emit(index, step / _zoom(self.crops[index], box), done)
        return moved


def _zoom(crop: Crop, box: QRectF) -> float:
    """Screen pixels for each µm."""
    shorter, longer = sorted((box.width(), box.height()))
    whole_um = len(crop.pixels) * crop.pixel_um
    # An oblong place is filled, but never at the cost of more than a fifth of the span.
    return float(np.clip(longer / whole_um, shorter / crop.span_um, 1.25 * shorter / crop.span_um))


def _paint(painter: QPainter, crop: Crop, box: QRectF, with_bar: bool) -> None:
    zoom, middle = _zoom(crop, box), box.center()
    reach = QPointF(1, 1) * (len(crop.pixels) * crop.pixel_um * zoom / 2)
    painter.fillRect(box, Qt.GlobalColor.black)
    whole = QRectF(crop.pixmap.rect())
    painter.drawPixmap(QRectF(middle - reach, middle + reach), crop.pixmap, whole)
    for line in crop.lines:
        style = Qt.PenStyle.DashLine if line.dashed else Qt.PenStyle.SolidLine
        points = [middle + QPointF(x, y) for y, x in (line.points * zoom).tolist()]
        painter.setPen(QPen(QColor(line.colour), 1.3, style))
        painter.drawPolyline(QPolygonF(points))
        if line.label:
            left = line.points[0, 1] < line.points[:, 1].mean()
            shift = -painter.fontMetrics().horizontalAdvance(line.label) - 8 if left else 2
            _write(
                painter, QRectF(points[0] + QPointF(shift, -8), box.size()), line.label, line.colour
            )
    _write(painter, box, crop.title)
    _write(painter, box, crop.note, corner=Qt.AlignmentFlag.AlignBottom)
    if with_bar:
        length_um = max([_BARS_UM[0], *(um for um in _BARS_UM if um * zoom < box.width() / 4)])
        bar = QRectF(box.right() - 5 - length_um * zoom, box.top() + 20, length_um * zoom, 3)
        painter.fillRect(bar, Qt.GlobalColor.white)
        _write(painter, box, f"{length_um} µm", corner=Qt.AlignmentFlag.AlignRight)


def _write(
    painter: QPainter,
    box: QRectF,
    text: str,
    colour: str = "white",
    corner: Qt.AlignmentFlag = Qt.AlignmentFlag.AlignLeft,
) -> None:
    if text:
        flags = int(corner.value) | int(Qt.TextFlag.TextWordWrap.value)
        place = painter.boundingRect(box.adjusted(3, 0, -3, 0), flags, text)
        painter.fillRect(place.adjusted(-3, 0, 3, 0), QColor(0, 0, 0, 150))
        painter.setPen(QColor(colour))
        painter.drawText(place, flags, text)
