"""The figure for a paper, shown before it is written."""

from dataclasses import replace
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QDialog, QDoubleSpinBox, QLabel, QWidget

from ...model import Array, Progress
from ...result.registration import Registration
from ..controls.factories import button, column, label, pixmap, primary, row, tooltip
from ..state import ReviewState

#: The picture takes at most this share of the window's height, and of its width.
_SHARE = 0.7


class FigureDialog(QDialog):
    #: The user wants the figure saved, at this width in mm.
    wanted = Signal(float)

    def __init__(self, state: ReviewState, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Figure")
        self._state, self._drawer = state, state.new_worker()
        self.picture, self.width_mm = QLabel(), QDoubleSpinBox()
        self.picture.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.width_mm.setDecimals(0)
        self.width_mm.setKeyboardTracking(False)
        self.width_mm.setToolTip(tooltip("In print. The labels stay at 7 points."))
        self.save = primary(button("Save…", "As PDF, PNG or TIFF, at 600 dpi.", self._save))
        cancel = button("Cancel", "Close this without saving.", self.reject)
        for pressed in (self.save, cancel):
            # Enter is for the width.
            pressed.setAutoDefault(False)
        controls = row(label("Width, mm", wrap=False), self.width_mm, cancel, self.save)
        controls.insertStretch(2)
        layout = column(self.picture, controls)
        layout.setContentsMargins(8, 8, 8, 8)
        self.setLayout(layout)
        self.width_mm.valueChanged.connect(self._draw)
        state.opened.connect(self.reject)

    def preview(self) -> None:
        from ...result.files.figure import WIDTH_MM, WIDTH_RANGE_MM

        width_mm = self.width_mm.value() or WIDTH_MM
        self.width_mm.blockSignals(True)
        self.width_mm.setRange(*WIDTH_RANGE_MM)
        self.width_mm.setValue(width_mm)
        self.width_mm.blockSignals(False)
        self.picture.setText("Drawing the figure…")
        self.picture.setFixedSize(*self._room())
        self.open()
        self._draw()

    def _room(self) -> tuple[int, int]:
        parent: Any = self.parent()
        side = round(_SHARE * min(parent.window().height(), parent.window().width()))
        return side, side

    def _draw(self) -> None:
        registration, width_mm, room = (
            replace(self._state.registration),
            self.width_mm.value(),
            self._room(),
        )
        self._drawer.run(
            lambda progress: _reduced(registration, width_mm, room, progress),
            lambda pixels: self.picture.setPixmap(pixmap(pixels)),
        )

    def _save(self) -> None:
        self.accept()
        self.wanted.emit(self.width_mm.value())


def _reduced(
    registration: Registration, width_mm: float, room: tuple[int, int], _: Progress
) -> Array:
    from ...result.files.figure import draw_figure

    figure = draw_figure(registration, width_mm)
    figure.thumbnail(room)
    return np.asarray(figure)
