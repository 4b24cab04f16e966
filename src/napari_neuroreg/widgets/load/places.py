"""The plausible places of the field in a volume, ranked, with a picture of each."""

from functools import partial

from qtpy.QtCore import QSize, Signal
from qtpy.QtWidgets import QListWidget, QListWidgetItem, QWidget

from ...model import Array, Progress
from ...result.registration import Registration
from ..controls.factories import button, column, icon, label
from ..state import ReviewState

_THUMBNAIL_PX = 84
#: More places than this scroll.
_ROWS = 2.5


class Places(QWidget):
    """Hidden unless there is a choice."""

    #: The index of the place to register at.
    chosen = Signal(int)

    def __init__(self, state: ReviewState) -> None:
        super().__init__()
        self.state, self.painter = state, state.new_worker()
        self.list = QListWidget()
        self.list.setIconSize(QSize(_THUMBNAIL_PX, _THUMBNAIL_PX))
        self.use = button(
            "Register at this place",
            "Match the field at the selected place instead. Undo returns to the present one.",
            lambda: self.chosen.emit(self.list.currentRow()),
        )
        title = label("Several places are plausible. White is where the two images agree.")
        self.setLayout(column(title, self.list, self.use))
        self.hide()
        self.list.currentRowChanged.connect(self._on_row)
        state.replaced.connect(self._on_replaced)

    def _on_replaced(self) -> None:
        registration = self.state.registration
        places = registration.places
        self.painter.cancel()
        self.list.clear()
        self.setVisible(len(places) > 1)
        if len(places) < 2:
            return
        middle = registration.moving.grid.bounds.mean(axis=0)
        for index, pose in enumerate(places):
            z, y, x = registration.fixed.grid.to_pixels(pose.linear @ middle + pose.shift)
            item = QListWidgetItem(
                f"Place {index + 1}{' (in use)' * (index == registration.settings.place)}\n"
                f"Significance {pose.significance:.1f}\n"
                f"Section {z:.0f}, y {y:.0f}, x {x:.0f}\n"
                f"Tilt {pose.tilt_deg:.0f}°, turn {pose.rotation_deg:.0f}°"
            )
            item.setSizeHint(QSize(0, _THUMBNAIL_PX + 4))
            self.list.addItem(item)
        self.list.setFixedHeight(int(min(len(places), _ROWS) * (_THUMBNAIL_PX + 8)))
        self.list.setCurrentRow(registration.settings.place)
        self.painter.run(partial(_thumbnails, registration), self._on_painted)

    def _on_row(self, row: int) -> None:
        self.use.setEnabled(row not in (-1, self.state.registration.settings.place))

    def _on_painted(self, thumbnails: list[Array]) -> None:
        for row, thumbnail in enumerate(thumbnails):
            if item := self.list.item(row):
                item.setIcon(icon(thumbnail))


def _thumbnails(registration: Registration, progress: Progress) -> list[Array]:
    from ...result.files.storage import reopen_volume
    from ...workflows.review.preview import place_thumbnail

    registration = reopen_volume(registration)
    return [
        place_thumbnail(registration, i) for i in progress.each(range(len(registration.places)))
    ]
