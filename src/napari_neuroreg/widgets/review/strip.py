"""The strip above the canvas, with a button and a grade for every plane and section."""

from functools import partial
from typing import Any

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QPushButton, QScrollArea, QScrollBar, QSizePolicy, QWidget

from ...model import ROLES, Role
from ...model.parts import lost_sections
from ...result.core.part_grades import PartGrade
from ..controls.colours import GRADE_COLOURS
from ..controls.factories import button, label, row, tooltip
from ..controls.panel import CanvasPanel
from ..page import Keyed
from ..scene.review_scene import ReviewScene

_LOST, _NOT_FOUND = "lost", "not found"
_WITHOUT_GRADE = {
    _LOST: "It is a gap in the numbers. The cells that lay in it are unknown.",
    _NOT_FOUND: "It has no place, so the cells that lay in it are unknown. Click to place it.",
    "outside": "No part of the recorded field lies in it.",
}


class Strip(Keyed):
    """It shows only for a review whose sides have several parts."""

    #: The number of a section that the user wants to place by hand.
    placing = Signal(int)

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state = scene, scene.state
        self.parts: dict[tuple[Role, int], QPushButton] = {}
        #: Those that have a place, in the order of the strip.
        self._placed: list[tuple[Role, int]] = []
        self._panel: CanvasPanel | None = None
        self._area = area = QScrollArea()
        area.setWidgetResizable(True)
        area.setFrameShape(QScrollArea.Shape.NoFrame)
        area.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        area.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAsNeeded)
        self._bar = QScrollBar(Qt.Orientation.Horizontal)
        area.setHorizontalScrollBar(self._bar)
        self._bar.rangeChanged.connect(self._fit_height)
        self.back = self.keyed(
            "◀", "Shift-Left", "The plane or section before.", partial(self._step, -1)
        )
        self.next = self.keyed(
            "▶", "Shift-Right", "The next plane or section.", partial(self._step, 1)
        )
        for pressed, text in ((self.back, "◀"), (self.next, "▶")):
            pressed.setText(text)
            pressed.setFixedWidth(28)
            pressed.hide()
        self.again = button("Place by hand", "Give this section another place.", self._place_again)
        layout = row(self.back, self.next, area, self.again)
        layout.setContentsMargins(4, 2, 4, 2)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.hide()
        self.state.replaced.connect(self._rebuild)
        self.state.assessed.connect(self._grade)
        scene.looked.connect(self._mark)

    def show_in(self, window: Any) -> None:
        """Take a place above the canvas of napari's window, or with None give it up."""
        wanted = window is not None and bool(self.parts)
        for pressed in (self.back, self.next):
            pressed.setVisible(wanted)
        if wanted and self._panel is None:
            self._panel = CanvasPanel(window, self, "Planes and sections", above=True)
            self.show()
        if self._panel is not None:
            self._panel.setVisible(wanted)
            self._fit_height()

    def remove(self) -> None:
        """Leave the window as it was found."""
        if self._panel is not None:
            self._panel.remove()
            self._panel = None

    def _rebuild(self) -> None:
        self.parts, self._placed, layout = {}, [], row()
        layout.setSpacing(2)
        for role in ROLES:
            side = getattr(self.state.registration, role)
            if not side.parts:
                continue
            layout.addSpacing(8)
            layout.addWidget(label(f"{side.part_name.capitalize()}s ", wrap=False))
            found = {part.number: part.found for part in side.parts}
            lost = lost_sections(side.parts) if side.part_name == "section" else set()
            # Sections that are numbered 10, 20, 30 were never meant to have others between them.
            for number in sorted({*found, *(lost if len(lost) < len(found) else ())}):
                pressed = button("", "", partial(self._pick, role, number), checkable=True)
                pressed.setFocusPolicy(Qt.FocusPolicy.NoFocus)
                pressed.setEnabled(number in found)
                self.parts[role, number] = pressed
                self._placed += [(role, number)] * found.get(number, False)
                grade = _LOST if number in lost else "…" if found[number] else _NOT_FOUND
                self._describe(role, number, grade, _WITHOUT_GRADE.get(grade, ""))
                layout.addWidget(pressed)
        layout.addStretch()
        holder = QWidget()
        holder.setLayout(layout)
        self._area.setWidget(holder)
        self._mark()

    def _fit_height(self) -> None:
        bar, first = self._bar, next(iter(self.parts.values()), self.back)
        self._area.setFixedHeight(
            first.sizeHint().height() + bar.sizeHint().height() * (bar.maximum() > 0)
        )

    def _grade(self) -> None:
        assessment = self.state.assessment
        for role, grades in assessment.parts.items() if assessment else ():
            for graded in grades:
                tip = _WITHOUT_GRADE.get(graded.grade) or _figures(graded)
                self._describe(role, graded.part.number, graded.grade, tip)

    def _describe(self, role: Role, number: int, grade: str, tip: str) -> None:
        pressed, name = self.parts[role, number], getattr(self.state.registration, role).part_name
        colour = GRADE_COLOURS.get(grade, "transparent")
        pressed.setText(f"{number}\n{grade}")
        pressed.setToolTip(tooltip(f"{name.capitalize()} {number}: {grade}. {tip}"))
        pressed.setStyleSheet(
            "QPushButton { padding: 1px 5px; min-width: 34px; border: 1px solid transparent; "
            f"border-bottom: 3px solid {colour}; }} QPushButton:checked {{ border: 1px solid "
            f"white; border-bottom: 3px solid {colour}; }}"
        )

    def _mark(self) -> None:
        part = self.scene.part
        for key, pressed in self.parts.items():
            pressed.setChecked(part is not None and key == (part.role, part.number))
            if pressed.isChecked():
                self._area.ensureWidgetVisible(pressed)
        self.again.setVisible(self.scene.look.depth.section is not None)

    def _pick(self, role: Role, number: int) -> None:
        if (role, number) not in self._placed:
            self.placing.emit(number)
        elif self.scene.look.depth.section == number and role == "fixed":
            self.scene.pick(None)
        else:
            self.scene.pick((role, number))
        self._mark()

    def _step(self, by: int) -> None:
        part, placed = self.scene.part, self._placed
        here = placed.index((part.role, part.number)) if part else -(by > 0)
        self.scene.pick(placed[(here + by) % len(placed)])

    def _place_again(self) -> None:
        self.placing.emit(self.scene.look.depth.section)


def _figures(graded: PartGrade) -> str:
    return (
        f"{graded.trusted_fraction:.0%} of it is trusted. It has {graded.matches} matches, and "
        f"{graded.paired} of its {graded.cells} in-vivo cells are paired."
    )
