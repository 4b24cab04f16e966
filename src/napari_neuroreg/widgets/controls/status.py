"""What the dock says about itself: the progress of a worker, and the latest message."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QProgressBar, QScrollArea, QWidget

from .colours import WARNING
from .factories import button, in_dock_words, label, row
from .worker import Worker

_BAR_STEPS = 1000
#: A longer message scrolls, and leaves the page its room.
_MESSAGE_LINES = 5


class ProgressRow(QWidget):
    """A bar and a Cancel button, there only while `worker` is busy."""

    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setMaximum(_BAR_STEPS)
        self.cancel = button("Cancel", "Stop this. Nothing is lost.", worker.cancel)
        self.setLayout(row(self.bar, self.cancel))
        self.hide()
        worker.busy_changed.connect(self._on_busy)
        worker.progressed.connect(self._on_progress)

    def _on_busy(self, busy: bool) -> None:
        self._on_progress("", 0.0)
        self.setVisible(busy)

    def _on_progress(self, step: str, fraction: float) -> None:
        self.bar.setFormat(f"{step or 'working'}…")
        self.bar.setValue(round(fraction * _BAR_STEPS))


class Message(QScrollArea):
    def __init__(self) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.label = label()
        self.label.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWidget(self.label)
        self.setFrameShape(QScrollArea.Shape.NoFrame)
        self.hide()

    def clear(self) -> None:
        self.say("")

    def say(self, text: str, wrong: bool = False) -> None:
        if not text and self.isHidden():
            return
        self.label.setText(in_dock_words(text))
        # A bar rather than coloured text, which no one colour makes legible in both themes.
        bar = f"border-left: 3px solid {WARNING}; border-radius: 0; padding-left: 3px;"
        self.label.setStyleSheet(bar if wrong else "")
        width = (self.parentWidget() or self).width() - 30
        tallest = _MESSAGE_LINES * self.fontMetrics().lineSpacing()
        self.setFixedHeight(min(self.label.heightForWidth(width), tallest) + 4)
        self.setVisible(bool(text))
