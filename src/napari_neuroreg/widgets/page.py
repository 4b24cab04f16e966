"""One step of the dock."""

from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLayout, QPushButton, QScrollArea, QSizePolicy, QWidget

from .canvas.layer_manager import LayerManager
from .controls.factories import button, column, primary
from .state import ReviewState


class Keyed(QWidget):
    """A widget whose keys are its buttons: pressing the key clicks the button."""

    def __init__(self) -> None:
        super().__init__()
        self.keys: dict[str, QPushButton] = {}

    def keyed(
        self, text: str, key: str, tip: str, action: Callable[[], Any], checkable: bool = False
    ) -> QPushButton:
        text = (
            text
            if len(key.removeprefix("Shift-")) > 1
            else f"{text} ({key.replace('Shift-', '⇧')})"
        )
        tip = f"{tip} Key: {key.replace('Control', 'Ctrl').replace('-', '+')}."
        self.keys[key] = button(text, tip, action, checkable)
        return self.keys[key]


class Page(Keyed):
    """While a page is up, it decides what the canvas shows and what the mouse does there."""

    #: The user is done here, and wants the next step.
    finished = Signal()

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__()
        self.state, self.stage = state, stage
        self.active = False
        #: Stays in view below the page, however far that is scrolled.
        self.footer: QWidget | None = None

    @property
    def available(self) -> bool:
        """Whether the page has anything to offer for the present review."""
        return True

    def enter(self) -> None:
        self.active = True

    def leave(self) -> None:
        self.active = False
        self.stage.on_press = None
        self.stage.marks.clear()

    def scrolling(self) -> QWidget:
        """The page in a scroll area, so that it fits any screen."""
        area = QScrollArea()
        area.setWidgetResizable(True)
        area.setWidget(self)
        area.setFrameShape(QScrollArea.Shape.NoFrame)
        return area

    def next_button(self, text: str) -> QPushButton:
        pressed = primary(button(f"Next: {text}", "Go on to the next step.", self.finished.emit))
        # Two show for a moment as the step changes, which must not widen the dock.
        pressed.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        return pressed

    def fill(self, *items: QWidget | QLayout | None) -> None:
        """Stack the page's parts; None takes up the spare height."""
        layout = column()
        for item in items:
            if item is None:
                layout.addStretch()
            elif isinstance(item, QLayout):
                layout.addLayout(item)
            else:
                layout.addWidget(item)
        layout.setContentsMargins(4, 6, 4, 4)
        self.setLayout(layout)
