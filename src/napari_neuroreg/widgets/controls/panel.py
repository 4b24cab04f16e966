"""A place above or below napari's canvas."""

from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QWidget

_AREAS = Qt.DockWidgetArea


class CanvasPanel(QDockWidget):
    """It has no title, and the docks at both sides keep the whole height of the window."""

    def __init__(self, window: Any, widget: QWidget, title: str, above: bool = False) -> None:
        super().__init__(title, window)
        self.setObjectName(f"NeuroReg {title.lower()}")
        self.setFeatures(QDockWidget.DockWidgetFeature.NoDockWidgetFeatures)
        self.setTitleBarWidget(QWidget())
        self.setWidget(widget)
        left = Qt.Corner.TopLeftCorner if above else Qt.Corner.BottomLeftCorner
        right = Qt.Corner.TopRightCorner if above else Qt.Corner.BottomRightCorner
        self._corners = {corner: window.corner(corner) for corner in (left, right)}
        window.setCorner(left, _AREAS.LeftDockWidgetArea)
        window.setCorner(right, _AREAS.RightDockWidgetArea)
        window.addDockWidget(
            _AREAS.TopDockWidgetArea if above else _AREAS.BottomDockWidgetArea, self
        )

    def remove(self) -> None:
        """Leave the window as it was found."""
        window: Any = self.parent()
        for corner, area in self._corners.items():
            window.setCorner(corner, area)
        window.removeDockWidget(self)
        self.deleteLater()
