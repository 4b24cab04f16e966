"""Small pieces that every page is built from."""

import html
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Slider
from qtpy.QtCore import Qt, QTimer
from qtpy.QtGui import QIcon, QImage, QPixmap
from qtpy.QtWidgets import (
    QBoxLayout,
    QComboBox,
    QFileDialog,
    QGroupBox,
    QHBoxLayout,
    QLabel,
    QLayout,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from ...model import Array

#: What the dock calls the two sides.
SIDE_NAMES = {"moving": "in vivo", "fixed": "ex vivo"}
_SPACING_PX = 4
_TITLE_PX = 100
#: The core's messages name the command line's options; these are the dock's words for them.
_OPTIONS = {
    "--moving-spacing": "the in-vivo Pixel size",
    "--fixed-spacing": "the ex-vivo Pixel size",
    "--moving-channel": "the in-vivo Channel",
    "--fixed-channel": "the ex-vivo Channel",
    "--moving-plane": "the in-vivo Plane",
    "--moving-depths": "the in-vivo Depths",
    "--fixed-depths": "the ex-vivo Depths",
    "--section-um": '"Sections are … µm apart"',
    "--moving-cells": "the in-vivo Cells",
    "--fixed-cells": "the ex-vivo Cells",
    "--region": "a box (Draw a box, under Load)",
    "--moving-scene": "the in-vivo Scene",
    "--fixed-scene": "the ex-vivo Scene",
    "--candidate": "the pictures under Match",
    "--landmarks": "pairs placed by hand",
    "--frames": "First and Last frame",
    "--place": "the list under Match",
    "--volume": "Volume and model, in the Trace dock",
    "--inverse": "the other Direction",
    "--max-tilt-deg": "Largest tilt",
}


def label(text: str = "", wrap: bool = True) -> QLabel:
    """A label that shows its text as it is, even a file name that looks like markup."""
    widget = QLabel()
    widget.setTextFormat(Qt.TextFormat.PlainText)
    widget.setText(text)
    if wrap:
        widget.setWordWrap(True)
        # A long path has nowhere to break, and must not widen the dock.
        widget.setMinimumWidth(1)
    return widget


def caption(lines: int) -> QLabel:
    """A label with room for so many lines, so that the buttons below it stay put."""
    widget = label()
    widget.setAlignment(Qt.AlignmentFlag.AlignTop)
    widget.setMinimumHeight(lines * (widget.fontMetrics().lineSpacing() + 1))
    return widget


def headline(text: str = "") -> QLabel:
    widget = label(text)
    widget.setStyleSheet("font-weight: bold;")
    return widget


def main_window(widget: QWidget) -> Any:
    """napari's window, also for a widget in a floating dock; None while it is in none."""
    return enclosing(widget, "QMainWindow")


def enclosing(widget: QWidget, kind: str) -> Any:
    """The nearest widget of that Qt class around this one, or None."""
    parent: QWidget | None = widget
    while parent is not None and not parent.inherits(kind):
        parent = parent.parentWidget()
    return parent


def tooltip(text: str) -> str:
    """`text` as a tooltip that wraps, and that shows markup as it is."""
    return f"<qt>{html.escape(text)}</qt>"


def in_dock_words(message: str) -> str:
    def word(option: re.Match[str]) -> str:
        return _OPTIONS.get(option[0], option[0][2:].replace("-", " ").capitalize())

    message = re.sub(r"--(moving|fixed)-spacing z,y,x", r"--\1-spacing and Z step", message)
    return re.sub(r"(?<![\w/\\.-])--[a-z]+(-[a-z]+)*", word, message)


def button(text: str, tip: str, action: Callable[[], Any], checkable: bool = False) -> QPushButton:
    widget = QPushButton(text)
    widget.setToolTip(tooltip(tip))
    widget.setCheckable(checkable)
    widget.clicked.connect(lambda: action())
    return widget


def primary(widget: QPushButton) -> QPushButton:
    """Mark the button that most people want next."""
    widget.setStyleSheet("QPushButton { font-weight: bold; padding: 7px; }")
    return widget


def timer(milliseconds: int, action: Callable[[], Any], repeat: bool = False) -> QTimer:
    """A timer that has not been started. It lasts as long as the caller keeps it."""
    clock = QTimer()
    clock.setInterval(milliseconds)
    clock.setSingleShot(not repeat)
    clock.timeout.connect(action)
    return clock


def row(*items: QWidget | QLayout) -> QBoxLayout:
    return _filled(QHBoxLayout(), items)


def column(*items: QWidget | QLayout) -> QBoxLayout:
    return _filled(QVBoxLayout(), items)


def group(title: str, *items: QWidget | QLayout) -> QGroupBox:
    box, layout = QGroupBox(title), column(*items)
    layout.setContentsMargins(6, 12, 6, 6)
    box.setLayout(layout)
    box.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
    return box


class Folded(QWidget):
    """A section that is closed until its title is clicked."""

    def __init__(self, title: str, *items: QWidget | QLayout) -> None:
        super().__init__()
        self._title, self._content = title, QWidget()
        self._content.setLayout(column(*items))
        self.toggle = button(title, "Show or hide these.", self._update, checkable=True)
        self.toggle.setStyleSheet("QPushButton { text-align: left; background: transparent; }")
        self.setLayout(column(self.toggle, self._content))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self._update()

    def set_open(self, is_open: bool) -> None:
        self.toggle.setChecked(is_open)
        self._update()

    def _update(self) -> None:
        self.toggle.setText(f"{'▾' if self.toggle.isChecked() else '▸'} {self._title}")
        self._content.setVisible(self.toggle.isChecked())


def form(container: Any) -> QWidget:
    """The Qt widget of a magicgui container, as tightly packed as the rest."""
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(_SPACING_PX)
    for title in container.native.findChildren(QLabel):
        title.setFixedWidth(_TITLE_PX)
    for choice in container.native.findChildren(QComboBox):
        tame(choice)
    return container.native


def tame(choice: QComboBox) -> None:
    """Keep a list from widening the dock, and from taking the review's keys after a click."""
    choice.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    choice.setFocusPolicy(Qt.FocusPolicy.TabFocus)


def slider(name: str, title: str, low: int, high: int, tip: str, value: int = 0) -> Slider:
    return Slider(name=name, label=title, min=low, max=high, value=value, tooltip=tip)


def dropped_paths(event: Any) -> list[Path]:
    return [Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()]


def dropped_path(event: Any) -> Path | None:
    paths = dropped_paths(event)
    return paths[0] if len(paths) == 1 else None


def pixmap(pixels: Array) -> QPixmap:
    """From (y, x) or (y, x, 3) uint8."""
    rgb = np.ascontiguousarray(pixels if pixels.ndim == 3 else np.stack([pixels] * 3, axis=-1))
    height, width = rgb.shape[:2]
    image = QImage(rgb.tobytes(), width, height, 3 * width, QImage.Format.Format_RGB888)
    return QPixmap.fromImage(image.copy())


def icon(pixels: Array) -> QIcon:
    """From (y, x, 3) uint8."""
    made, picture = QIcon(), pixmap(pixels)
    # Without a picture of its own, the selected row's would be tinted.
    for mode in (QIcon.Mode.Normal, QIcon.Mode.Selected):
        made.addPixmap(picture, mode)
    return made


def ask_open(parent: QWidget, title: str, kinds: str = "") -> Path | None:
    name, _ = QFileDialog.getOpenFileName(parent, title, "", kinds)
    return Path(name) if name else None


def ask_files(parent: QWidget, title: str, kinds: str) -> list[Path]:
    return list(map(Path, QFileDialog.getOpenFileNames(parent, title, "", kinds)[0]))


def ask_folder(parent: QWidget, title: str) -> Path | None:
    name = QFileDialog.getExistingDirectory(parent, title)
    return Path(name) if name else None


def ask_save(parent: QWidget, title: str, suggestion: Path) -> Path | None:
    name, _ = QFileDialog.getSaveFileName(parent, title, str(suggestion))
    return Path(name) if name else None


def ask_new_folder(parent: QWidget, title: str, suggestion: Path) -> Path | None:
    """A folder that need not exist yet, which the dialog for choosing one would refuse."""
    return ask_save(parent, title, unused(suggestion))


def unused(folder: Path) -> Path:
    """That path, with a number after it if it is taken."""
    candidate, number = folder, 1
    while candidate.exists():
        number += 1
        candidate = folder.with_name(f"{folder.name}-{number}")
    return candidate


def _filled(layout: QBoxLayout, items: tuple[QWidget | QLayout, ...]) -> QBoxLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(_SPACING_PX)
    for item in items:
        if isinstance(item, QLayout):
            layout.addLayout(item)
        else:
            layout.addWidget(item)
    return layout
