"""The button that takes in pairs which were placed in BigWarp."""

from pathlib import Path
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QMenu, QPushButton

from ...model import Matches, Progress
from ...result.registration import Registration
from ..controls.factories import ask_open, tooltip
from ..state import ReviewState


class BigWarpImport(QPushButton):
    #: The file of landmarks to register from.
    chosen = Signal(object)

    def __init__(self, state: ReviewState) -> None:
        super().__init__("From BigWarp")
        self.state = state
        self.setToolTip(tooltip("Pairs that you placed in BigWarp, on these two images."))
        menu = QMenu(self)
        menu.addAction("Register from its landmarks…", self._register)
        self.replacing: Any = menu.addAction(
            "Replace this result's matches by its landmarks…", self._replace
        )
        self.setMenu(menu)
        state.task.busy_changed.connect(self.setDisabled)

    def _ask(self) -> Path | None:
        return ask_open(self, "BigWarp landmarks", "Landmarks (*.csv);;All files (*)")

    def _register(self) -> None:
        if (path := self._ask()) is not None:
            self.chosen.emit(path)

    def _replace(self) -> None:
        if (path := self._ask()) is None:
            return

        def read(result: Registration, progress: Progress) -> tuple[Matches, list[str]]:
            from ...result.files import exports

            return exports.import_landmarks(result, path, progress), progress.warnings

        def done(found: tuple[Matches, list[str]]) -> None:
            matches, warnings = found
            self.state.edit(lambda review: review.replace_matches(f"import {path.name}", matches))
            news = f"The matches are now the {len(matches)} landmarks of {path.name}."
            self.state.announced.emit(" ".join((news, *warnings)), bool(warnings))

        self.state.run_on_result(read, done)
