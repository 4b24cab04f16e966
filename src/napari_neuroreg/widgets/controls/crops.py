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
from .factories import SIDE_NAMES, pixmap, tooltip

#: The width of a crop: at first a soma and its neighbours, and what the wheel can make of it.
_WIDTH_UM = 64.0
_WIDTH_RANGE_UM = (24.0, 200.0)
_CROP_PX = 96
_HEIGHT_PX = 116
_GAP_PX = 4
#: The axes that run down and across each row for two volumes, its name, and its height.
_VIEWS = (((1, 2), "y, x"), ((0, 2), "z, x"), ((0, 1), "z, y"))
_VIEW_PX = 84


class Crops(QWidget):
    """In vivo, ex vivo laid the same way, and the two on top of each other.

    Two volumes get a row of these for each of three directions at right angles.
    """

    def __init__(self, tip: str) -> None:
        super().__init__()
        self.pictures: list[Array] = []
        self._pixmaps: list[QPixmap] = []
        self._width_um = _WIDTH_UM
        self._place: tuple[Sequence[Image], Sequence[Array], Array] | None = None
        self._expected: Array | None = None
        self._rows = 1
        self._outlines: list[tuple[int, Array, str]] = []
        self.setToolTip(tooltip(f"{tip} The mouse wheel zooms."))
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        height = _HEIGHT_PX if self._rows == 1 else self._rows * (_VIEW_PX + _GAP_PX) - _GAP_PX
        return QSize(3 * _HEIGHT_PX // 2, height)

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
        if self._rows != (rows := 1 if len(turn) == 2 else len(_VIEWS)):
            self._rows = rows
            self.updateGeometry()
        turns = np.eye(2), np.linalg.inv(turn)
        self._outlines = [(i, (line - centres[i]) @ turns[i].T, c) for i, line, c in outlines]
        self._place = images, centres, turn
        self._expected = None if expected is None else np.linalg.solve(turn, expected - centres[1])
        self._render()

    def clear(self) -> None:
        self._place, self.pictures, self._pixmaps = None, [], []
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
        side = min(
            (self.height() + _GAP_PX) / self._rows - _GAP_PX, (self.width() - 2 * _GAP_PX) / 3
        )
        step = (self.width() - side) / 2
        titles = [*SIDE_NAMES.values(), f"both, {self._width_um:.0f} µm"]
        titles += [title for _, name in _VIEWS[1 : self._rows] for title in (name, "", "")]
        for index, title in enumerate(titles):
            box = QRectF(index % 3 * step, index // 3 * (side + _GAP_PX), side, side)
            painter.fillRect(box, Qt.GlobalColor.black)
            if self._pixmaps:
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
            painter.drawLine(box.center() + arm * 15, box.center() + arm * 23)
        painter.setClipping(False)
        if index % 3 == 1 and self._expected is not None:
            # One that lies beyond the crop is shown at its rim, in the right direction.
            share = self._expected[self._axes(index // 3)] / self._width_um
            y, x = share / max(1.0, np.abs(share).max() / 0.46) * box.width()
            painter.setPen(QPen(QColor(WARNING), 1.6))
            painter.drawEllipse(box.center() + QPointF(x, y), 4.0, 4.0)

    def _axes(self, row: int) -> list[int]:
        return [0, 1] if self._rows == 1 else list(_VIEWS[row][0])

    def _render(self) -> None:
        if self._place is None:
            return
        (moving, fixed), centres, turn = self._place
        pixels = np.moveaxis(np.indices((_CROP_PX, _CROP_PX)), 0, -1)
        offsets = ((pixels + 0.5) / _CROP_PX - 0.5) * self._width_um
        self.pictures = []
        for row in range(self._rows):
            view = offsets @ np.eye(len(turn))[self._axes(row)]
            crops = sample(moving, centres[0] + view), sample(fixed, centres[1] + view @ turn.T)
            self.pictures += [np.rint(255 * stretched(crop)).astype(np.uint8) for crop in crops]
            self.pictures.append(magenta_green(*crops, self._width_um / _CROP_PX))
        self._pixmaps = [pixmap(picture) for picture in self.pictures]
        self.update()
