"""Marking a region of the overlay as checked by eye."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from skimage.measure import approximate_polygon

from ...model import Array
from ...result.core.decisions import with_decision
from ...result.core.vouching import record_check
from ...result.views.planes import THICKNESS_UM
from ...workflows.review.review import Review, same_fit
from ..canvas.layer_manager import position
from ..canvas.marks import closed
from ..controls.colours import CELL_COLOURS
from ..controls.factories import button, column, label, row
from ..page import Keyed
from ..scene.gestures import dragged
from ..scene.review_scene import ReviewScene

#: What the canvas says while a region is wanted.
HINT = "Drag around the part in which you can see that single cells coincide."
#: An outline keeps only the corners that stand out by more than this on screen.
_CORNER_PX = 2.0


class Vouching(Keyed):
    """Hidden for a good result, unless a region of it has been marked."""

    #: `mark` has been pressed or let go.
    toggled = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self.mark = self.keyed(
            "Mark as checked by eye",
            "Shift-E",
            "Vouch that the warp is right in a region. Its cells are then paired with the error of "
            "the fit, and the table and the report say that you vouched for them.",
            self.toggled.emit,
            checkable=True,
        )
        self.withdraw = button("Withdraw", "Take back every such region.", self._withdraw)
        self.text = label()
        self.setLayout(column(row(self.mark, self.withdraw), self.text))
        self.hide()
        self.state.assessed.connect(self._on_assessed)

    def draw(self) -> None:
        """Outline the regions that have been marked; in a stack, those at the section on show."""
        picture, assessment, outlines = self.scene.picture, self.state.assessment, []
        if picture is not None and assessment is not None:
            depth_um = picture.planes.depth.moving_um
            for region in assessment.registration.quality.trust.checked:
                depths = region.corners[:, 0]
                if depth_um is None or depths.min() <= depth_um <= depths.max():
                    outlines.append(closed(picture.to_world("moving", region.corners)))
        self.stage.marks.draw("fixed", outlines, CELL_COLOURS["paired ✓"], "checked")

    def on_press(self, event: Any) -> Iterator[None]:
        corners = [position(event)]

        def follow(step: Array) -> None:
            corners.append(corners[0] + step)
            self.stage.marks.draw("fixed", closed(np.array(corners)))

        yield from dragged(self.stage, event, follow)
        self.stage.marks.draw("fixed", [])
        outline = approximate_polygon(np.array(corners), _CORNER_PX * self.stage.camera.um_per_px)
        if len(outline) > 2:
            self._vouch(outline)
            self.mark.setChecked(False)
            self.toggled.emit()

    def _vouch(self, outline: Array) -> None:
        picture = self.scene.picture
        if picture is None or not same_fit(seen := picture.registration, self.state.registration):
            self.state.warn("The overlay did not show the latest warp yet. Mark the region again.")
            return
        grid = seen.moving.grid
        pixels, sections = grid.to_pixels(picture.to_side("moving", outline)), None
        if seen.is_stack:
            reach = THICKNESS_UM / grid.spacing[0]
            sections = pixels[0, 0] - reach, pixels[0, 0] + reach

        def add(review: Review) -> None:
            check = record_check(grid, seen.fixed.grid, seen.transform, pixels[:, -2:], sections)
            review.apply(
                "mark a region as checked by eye", with_decision(review.registration, check)
            )

        self.state.edit(add)

    def _withdraw(self) -> None:
        unchecked = self.state.registration.without_checked_regions()
        self.state.edit(lambda review: review.apply("withdraw the checks by eye", unchecked))

    def _on_assessed(self) -> None:
        if (assessment := self.state.assessment) is None:
            self.hide()
            return
        quality, cells = assessment.registration.quality, assessment.identities
        marked = bool(quality.trust.checked)
        self.setVisible(marked or quality.grade != "good")
        self.withdraw.setEnabled(marked)
        text = (
            "Can you see single cells coincide where the program cannot? Then vouch for that part."
        )
        if marked and not quality.vouched_fraction:
            text = (
                "Your check adds nothing: that part was trusted already, or the fit is too rough "
                "there. In that case, add pairs under Review."
            )
        elif marked:
            text = f"{quality.vouched_fraction:.0%} of the field rests on your word."
            if cells is not None:
                verdicts = cells.verdict[quality.vouched(cells.moving.centres)]
                counts = (
                    f"{(verdicts == word).sum()} {word}" for word in ("paired", "unsure", "absent")
                )
                text += f" Its cells: {', '.join(counts)}."
        self.text.setText(text)
