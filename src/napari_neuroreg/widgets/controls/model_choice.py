"""The choice between the built-in model and folders of the user's own."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from magicgui.widgets import ComboBox

from .factories import ask_folder, button


class ModelChoice:
    """`box` goes in a form, and its value is a folder or None. `other` adds a folder to it."""

    def __init__(self, tip: str, folders: Iterable[Path] = (), default: str = "built in") -> None:
        self._folders, self._default = list(map(str, folders)), default
        self.box = ComboBox(name="model", label="Model", choices=self._choices, tooltip=tip)
        self.other = button("Use another model…", "A folder written by training.", self._ask)

    def offer(self, folder: Path) -> None:
        """Add a model to the list, and choose it."""
        if str(folder) not in self._folders:
            self._folders.append(str(folder))
        self.box.reset_choices()
        self.box.value = str(folder)

    def _choices(self, _: Any) -> list[tuple[str, str | None]]:
        own = [(f"{n}: {Path(m).name[:28]}", m) for n, m in enumerate(self._folders, 1)]
        return [(self._default, None), *own]

    def _ask(self) -> None:
        if folder := ask_folder(self.other, "Choose a model's folder"):
            self.offer(folder)


def device_choice() -> ComboBox:
    choices = ("auto", "cpu", "cuda", "mps")
    return ComboBox(name="device", label="Device", choices=choices, tooltip="Auto prefers a GPU.")
