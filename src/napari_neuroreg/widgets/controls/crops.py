"""Enlarged views of one place in both images."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QPainter, QPen, QPixmap, QPolygonF
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...geometry.transforms import sample
from ...model import Array, Image
from ...result.core.overlay import magenta_green, stretched
from .colours import SELECTED, WARNING
from .factories import SIDE_NAMES, enclosing, pixmap, tooltip

#: The width of a crop: at first a soma and its neighbours, and what the wheel can make of it.
_WIDTH_UM = 64.0
_WIDTH_RANGE_UM = (24.0, 200.0)
_CROP_PX = 112
#: All rows together take at most this share of the window's height.
_HEIGHT_SHARE = 0.29
#: The lengths that the scale bar can have.
_BARS_UM = (5, 10, 20, 50)
_GAP_PX = 4
#: A page's margins and its scroll bar.
_BESIDE_PX = 22
#: The axes that run down and across each view of a volume, and its name.
_VIEWS = (([1, 2], "xy"), ([0, 2], "xz"), ([0, 1], "yz"))


class Crops(QWidget):
    """In vivo, ex vivo laid the same way, and the two on top of each other.

    Two volumes get a row of these for each of three directions at right angles. Beside a plane,
    a volume gets a second row, with its sections in those directions.
    """

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.pictures: list[Array] = []
        self._pixmaps: list[QPixmap] = []
        self._width_um = _WIDTH_UM
        self._place: tuple[Sequence[Image], Sequence[Array], Array] | None = None
        self._expected: Array | None = None
        self._sections: tuple[Array, Array, Image] | None = None
        self._rows = 1
        self._outlines: list[tuple[int, Array, str]] = []
        self.setToolTip(tooltip(f"{tip} The mouse wheel zooms."))
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        return QSize(_CROP_PX, round(self._rows * (self._side_px() + _GAP_PX)) - _GAP_PX)

    def resizeEvent(self, event: Any) -> None:
        self.updateGeometry()

    def set_rows(self, rows: int) -> None:
        """Make room for one row, for a row of sections too, or for three directions."""
        if rows != self._rows:
            self._rows, self._sections = rows, None
            self.updateGeometry()

    def show_pair(
        self,
        images: Sequence[Image],
        centres: Sequence[Array],
        turn: Array,
        expected: Array | None = None,
        outlines: Sequence[tuple[int, Array, str]] = (),
    ) -> None:
        """Centre each image on a µm point. `turn` (d, d) takes moving offsets to fixed ones.

        `expected` is a second point of the fixed plane to mark. Each of `outlines` is the index
        of a plane, a (corners, 2) polygon in its µm, and a colour.
        """
        self.set_rows(len(_VIEWS) if len(turn) == 3 else 2 if self._rows == 2 else 1)
        turns = np.eye(2), np.linalg.inv(turn)
        self._outlines = [(i, (line - centres[i]) @ turns[i].T, c) for i, line, c in outlines]
        self._place = images, centres, turn
        self._expected = None if expected is None else np.linalg.solve(turn, expected - centres[1])
        self._render()

    def show_sections(self, centre: Array, turn: Array, volume: Image) -> None:
        """Fill the second row. `turn` takes (depth, y, x) offsets to those of the volume."""
        self.set_rows(2)
        self._sections = centre, turn, volume
        self._render()

    def clear(self) -> None:
        self._place, self._sections, self.pictures, self._pixmaps = None, None, [], []
        self.update()

    def wheelEvent(self, event: Any) -> None:
        factor = 0.8 ** (event.angleDelta().y() / 120)
        self._width_um = float(np.clip(self._width_um * factor, *_WIDTH_RANGE_UM))
        self._render()

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.setRenderHints(
            QPainter.RenderHint.Antialiasing | QPainter.RenderHint.SmoothPixmapTransform
        )
        side = self._side_px()
        left = (self.width() - 3 * side - 2 * _GAP_PX) / 2
        titles = [*SIDE_NAMES.values(), "both"]
        if self._rows == 2:
            titles += [f"ex vivo {name}" for _, name in _VIEWS]
        elif self._rows == 3:
            titles += [title for _, name in _VIEWS[1:] for title in (name, "", "")]
        for index, title in enumerate(titles):
            x, y = left + index % 3 * (side + _GAP_PX), index // 3 * (side + _GAP_PX)
            box = QRectF(x, y, side, side)
            painter.fillRect(box, Qt.GlobalColor.black)
            if index < len(self._pixmaps):
                painter.drawPixmap(box, self._pixmaps[index], QRectF(0, 0, _CROP_PX, _CROP_PX))
                self._paint_marks(painter, box, index)
            if not title:
                continue
            strip = painter.boundingRect(box, Qt.AlignmentFlag.AlignLeft, f" {title} ")
            painter.fillRect(strip, QColor(0, 0, 0, 150))
            painter.setPen(Qt.GlobalColor.white)
            painter.drawText(strip, Qt.AlignmentFlag.AlignCenter, title)
        painter.end()

    def _paint_marks(self, painter: QPainter, box: QRectF, index: int) -> None:
        painter.setClipRect(box)
        outlines = [(line, colour) for plane, line, colour in self._outlines if plane == index]
        for line, colour in outlines:
            painter.setPen(QPen(QColor(colour), 1.2))
            corners = (line / self._width_um * box.width()).tolist()
            painter.drawPolygon(QPolygonF([box.center() + QPointF(x, y) for y, x in corners]))
        painter.setPen(QPen(QColor(SELECTED), 1.2))
        for arm in (QPointF(1, 0), QPointF(-1, 0), QPointF(0, 1), QPointF(0, -1)):
            painter.drawLine(
                box.center() + arm * (0.13 * box.width()), box.center() + arm * (0.2 * box.width())
            )
        painter.setClipping(False)
        if index == 0:
            self._paint_bar(painter, box)
        if index % 3 == 1 and self._expected is not None and (index == 1 or self._rows == 3):
            # One that lies beyond the crop is shown at its rim, in the right direction.
            share = self._expected[self._axes(index // 3)] / self._width_um
            y, x = share / max(1.0, np.abs(share).max() / 0.46) * box.width()
            painter.setPen(QPen(QColor(WARNING), 1.6))
            painter.drawEllipse(box.center() + QPointF(x, y), 4.0, 4.0)

    def _paint_bar(self, painter: QPainter, box: QRectF) -> None:
        length_um = max(length for length in _BARS_UM if length <= self._width_um / 3)
        bar = QRectF(box.left() + 4, box.bottom() - 7, length_um / self._width_um * box.width(), 3)
        painter.fillRect(bar, Qt.GlobalColor.white)
        painter.drawText(QPointF(bar.right() + 3, bar.bottom() + 1), f"{length_um} µm")

    def _side_px(self) -> float:
        window: Any = self.window()
        tallest = _HEIGHT_SHARE * window.height() / self._rows
        # Were it this widget's own width, a scroll bar would shrink the crops until it was not
        # needed, and they would grow again. Qt follows that circle until the program crashes.
        area = enclosing(self, "QScrollArea")
        width = self.width() if area is None else area.width() - _BESIDE_PX
        return float(min((width - 2 * _GAP_PX) / 3, tallest))

    def _axes(self, row: int) -> list[int]:
        return _VIEWS[row][0] if self._rows == 3 else [0, 1]

    def _render(self) -> None:
        if self._place is None:
            return
        (moving, fixed), centres, turn = self._place
        pixels = np.moveaxis(np.indices((_CROP_PX, _CROP_PX)), 0, -1)
        offsets = ((pixels + 0.5) / _CROP_PX - 0.5) * self._width_um
        self.pictures = []
        for row in range(3 if self._rows == 3 else 1):
            view = offsets @ np.eye(len(turn))[self._axes(row)]
            crops = sample(moving, centres[0] + view), sample(fixed, centres[1] + view @ turn.T)
            self.pictures += map(_grey, crops)
            self.pictures.append(magenta_green(*crops, self._width_um / _CROP_PX))
        if self._sections is not None:
            centre, turn, volume = self._sections
            views = [centre + offsets @ turn.T[axes] for axes, _ in _VIEWS]
            self.pictures += list(_grey(sample(volume, views)))
        self._pixmaps = [pixmap(picture) for picture in self.pictures]
        self.update()


def _grey(values: Array) -> Array:
    return np.asarray(np.rint(255 * stretched(values)), np.uint8)
