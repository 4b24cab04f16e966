"""The contrast that the user has set, kept for as long as the dock is open."""

from collections.abc import Hashable
from typing import Any

from qtpy.QtCore import QObject, Signal

#: The properties of an image layer that are the user's.
CHOSEN = "contrast_limits", "gamma", "colormap"


class Contrasts(QObject):
    """Remembers by what a layer shows, as one layer shows different images in different steps."""

    #: The user has changed the look of a layer, or has hidden or shown one.
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._showing: dict[str, Hashable] = {}
        self._chosen: dict[Hashable, dict[str, Any]] = {}

    def of(self, content: Hashable) -> dict[str, Any]:
        """The properties that the user has set for an image, such as (file name, channel)."""
        return {"gamma": 1.0} | self._chosen.get(content, {})

    def shown_in(self, name: str, content: Hashable) -> dict[str, Any]:
        """Note that a layer shows this image from now on, and give the user's properties for it."""
        self._showing[name] = content
        return self.of(content)

    def record(self, name: str, key: str, value: Any) -> None:
        if name in self._showing:
            self._chosen.setdefault(self._showing[name], {})[key] = value
            self.changed.emit()
