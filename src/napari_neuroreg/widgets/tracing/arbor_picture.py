"""The selected arbor over the two-photon image, in the dock, whatever the canvas shows."""

from typing import Any

import numpy as np
from qtpy.QtCore import QLineF, QSize
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QSizePolicy, QWidget

from ...geometry.transforms import sample
from ...model import Array, Grid, Image
from ...result.core.overlay import stretched
from ..controls.factories import pixmap, tooltip

_HEIGHT_PX = 150
_MARGIN_UM = 15.0
#: Lines are drawn in this many steps of opacity.
_SHADES = 4


class ArborPicture(QWidget):
    """Hidden while there is no arbor to show."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: tuple[Image, Array, Array, Array] | None = None
        self._wanted = True
        self.setToolTip(
            tooltip("The arbor over the in-vivo image; faint where it is far from that plane.")
        )
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.hide()

    def sizeHint(self) -> QSize:
        return QSize(_HEIGHT_PX, _HEIGHT_PX)

    def show_arbor(self, image: Image, colour: Array, segments: Array, opacity: Array) -> None:
        """`segments` are (m, 2, 2) in the image's µm, each with its `opacity`."""
        self._shown = image, colour, segments, opacity
        self.set_wanted(self._wanted)

    def clear(self) -> None:
        self._shown = None
        self.hide()

    def set_wanted(self, wanted: bool) -> None:
        """Give the picture its room, or leave that to other controls."""
        self._wanted = wanted
        self.setVisible(wanted and self._shown is not None and bool(len(self._shown[2])))
        self.update()

    def paintEvent(self, _: Any) -> None:
        if self._shown is None or not len(self._shown[2]):
            return
        image, colour, segments, opacity = self._shown
        shape = np.array([self.height(), self.width()])
        ends = segments.reshape(-1, 2).clip(*image.grid.bounds)
        low, high = ends.min(axis=0) - _MARGIN_UM, ends.max(axis=0) + _MARGIN_UM
        pixel_um = float(((high - low) / shape).max())
        grid = Grid(tuple(shape), (pixel_um,) * 2, tuple((low + high - pixel_um * shape) / 2))
        painter = QPainter(self)
        grey = stretched(sample(image, grid.points()))
        painter.drawPixmap(0, 0, pixmap((255 * grey).astype(np.uint8)))
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        lines = (grid.to_pixels(segments)[..., ::-1] + 0.5).reshape(-1, 4)
        shades, (red, green, blue, _) = np.ceil(opacity * _SHADES), colour
        for shade in np.unique(shades):
            painter.setPen(QPen(QColor.fromRgbF(red, green, blue, shade / _SHADES), 1.0))
            painter.drawLines([QLineF(*line) for line in lines[shades == shade].tolist()])
        painter.setPen(QColor("white"))
        painter.drawText(4, 13, "in vivo")
        painter.end()
