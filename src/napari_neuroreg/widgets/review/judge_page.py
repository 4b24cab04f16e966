"""The Judge step: see whether the warp can be trusted, and where."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from napari.layers import Image as ImageLayer

from ...model import ROLES, Array, Image, Progress, Role
from ...result.views import diagnostics
from ...result.views.comparison import compare
from ...workflows.review.pictures import Picture, moving_part
from ..canvas.image_looks import placed
from ..canvas.layer_manager import position
from ..canvas.plane_layers import OVERLAY_LEGEND
from ..controls.colours import SELECTED, WARNING
from ..controls.factories import SIDE_NAMES, form, headline, label, slider, timer, tooltip
from ..controls.plots import ColourScale, HistogramPlot
from ..scene.review_scene import ReviewScene, ScenePage, Showing
from .vouching import HINT, Vouching

ERRORS = "expected error"

#: The choices of view, each with what the canvas says about it.
_VIEWS = {
    "overlay": OVERLAY_LEGEND,
    "checkerboard": "Cells and vessels should run on across the edges of the squares.",
    "swipe": "Left: in vivo.   Right: ex vivo.   Drag on the image to move the edge.",
    "flicker": "Cells should stay put as the two images take turns.",
    "in vivo only": "In vivo.",
    "ex vivo only": "Ex vivo.",
}
_FLICKER_MS = 450
_FOLD_CROSS_UM = 3.5 * np.array([[(-1, -1), (1, 1)], [(-1, 1), (1, -1)]])


class JudgePage(ScenePage):
    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene)
        self.verdict, self.figures = headline(), label()
        frames = [(SIDE_NAMES[role], role) for role in ROLES]
        self.options = Container(
            widgets=[
                ComboBox(name="view", label="View", choices=list(_VIEWS)),
                slider("position", "Position", 0, 100, "The squares' size, or the edge.", 50),
                ComboBox(
                    name="frame",
                    label="Unwarped",
                    choices=frames,
                    tooltip="This image stays as it is, and the other is warped onto it.",
                ),
                CheckBox(name="evened", value=True, text="Even out the brightness"),
                CheckBox(name="errors", text="Map of expected error"),
                CheckBox(name="grid", text="Deformation grid"),
            ]
        )
        self.scale, self.histogram = ColourScale(), HistogramPlot()
        self.histogram.setToolTip(tooltip("How far the warp passes from the matches that count."))
        #: The map of errors, the grid and the folds, and the picture that they lie on.
        self._found: tuple[Picture, Image, Array, Array] | None = None
        self._examiner = self.state.new_worker()
        self._flickering: Role = "moving"
        self._flicker = timer(_FLICKER_MS, self._on_flicker, repeat=True)
        self.state.closed.connect(self._flicker.stop)
        self.vouching = Vouching(scene)
        self.keys |= self.vouching.keys
        said = self.verdict, self.figures, self.vouching
        self.fill(*said, self.histogram, form(self.options), self.scale, None)
        self.vouching.toggled.connect(self._on_options)
        self.footer = self.next_button("use the result")
        self.options.errors.changed.connect(self._on_errors)
        self.options.changed.connect(self._on_options)
        self.state.assessed.connect(self._on_assessed)
        scene.arranged.connect(self._examine)
        self._on_options()

    def enter(self) -> None:
        super().enter()
        self.scene.present(self._showing())
        self._on_options()

    def leave(self) -> None:
        super().leave()
        self._flicker.stop()
        self._examiner.cancel()
        self.vouching.mark.setChecked(False)
        self.scene.planes.mask = None

    def _on_errors(self, shown: bool) -> None:
        # The map's colours cannot be read over the overlay's.
        if shown and self.options.view.value == "overlay":
            self.options.view.value = "in vivo only"

    def _on_options(self) -> None:
        options, view = self.options, self.options.view.value
        options.position.enabled = view in ("checkerboard", "swipe")
        self.scale.setVisible(options.errors.value)
        if not self.active:
            return
        self.stage.on_press = self._swipe if view == "swipe" else None
        if self.vouching.mark.isChecked():
            self.stage.on_press = self.vouching.on_press
        (self._flicker.start if view == "flicker" else self._flicker.stop)()
        self.scene.planes.mask = None if view == "overlay" else self._mask
        self.scene.set_look(evened=options.evened.value)
        self._draw()

    def _on_flicker(self) -> None:
        self._flickering = "fixed" if self._flickering == "moving" else "moving"
        if self.picture is not None and self.scene.on_show:
            self.scene.planes.draw(self.picture)

    def _mask(self, role: Role, picture: Picture) -> Array:
        view, share = self.options.view.value, self.options.position.value / 100
        if picture.layout != "overlay":
            return np.array(True)
        if view in ("checkerboard", "swipe"):
            moving = moving_part(view, share, picture.panels[role].grid, picture.bounds)
            return moving if role == "moving" else ~moving
        return np.array(role == self._flickering if view == "flicker" else SIDE_NAMES[role] in view)

    def _swipe(self, event: Any) -> Iterator[None]:
        if (picture := self.picture) is None:
            return
        with self.stage.camera.held_still(event):
            while event.type != "mouse_release":
                share = np.interp(position(event)[1], picture.bounds[:, 1], (0, 100))
                self.options.position.value = round(share)
                yield

    def _on_assessed(self) -> None:
        assessment = self.state.assessment
        self.histogram.show_histogram(assessment.histogram if assessment else None)
        if assessment is None:
            self.verdict.setText(f"There is no warp. {self.state.unfitted}")
            self.figures.setText("")
            self._found = None
            self._draw()
            return
        registration, quality = assessment.registration, assessment.registration.quality
        error = "" if quality.error_um is None else f"{quality.error_um:.2f} µm"
        lines = [
            quality.verdict,
            *(f"⚠ {doubt}" for doubt in (*quality.doubts[1:], *quality.warnings)),
            *["Grey hatching marks what is not trusted."] * (quality.trusted_fraction < 0.995),
            "",
            f"Matches in the fit: {registration.matches.kept.sum()}",
            f"Median error on held-out matches: {error or 'not known'}",
        ]
        self.verdict.setText(assessment.grade)
        self.figures.setText("\n".join(lines))
        self._examine()

    def _examine(self) -> None:
        picture, assessment = self.picture, self.state.assessment
        # The map, the grid and a check by eye all lie in a recorded plane.
        in_plane = self.scene.look.depth.section is None
        self.options.errors.enabled = self.options.grid.enabled = self.options.frame.visible = (
            in_plane
        )
        self.vouching.mark.setEnabled(in_plane)
        if not in_plane and (self._found is not None or self.vouching.mark.isChecked()):
            self._found = None
            self.vouching.mark.setChecked(False)
            self._on_options()
        if picture is None or assessment is None or picture.layout != "overlay" or not in_plane:
            return
        known = self._found is not None and self._found[0] is picture
        if picture.registration is assessment.registration and not known:
            frame = self.scene.showing.frame
            self._examiner.run(partial(_examined, picture, frame), self._on_examined)

    def _on_examined(self, found: tuple[Picture, Image, Array, Array]) -> None:
        self._found = found
        self.scale.show_limit(diagnostics.error_limit_um(found[1]))
        self._draw()

    def _showing(self) -> Showing:
        caption = self.state.unfitted or _VIEWS[self.options.view.value]
        caption = HINT if self.vouching.mark.isChecked() else caption
        return Showing("overlay", caption=caption, frame=self.options.frame.value)

    def _draw(self) -> None:
        if not self.active:
            return
        showing, marks = self._showing(), self.stage.marks
        marks.clear("grid", "folds")
        self.vouching.draw()
        if self._found is not None and self._found[0] is self.picture:
            _, errors, lines, folds = self._found
            if self.options.errors.value:
                limits = 0.0, diagnostics.error_limit_um(errors)
                looks = {"colormap": "viridis", "opacity": 0.5, "contrast_limits": limits}
                self.stage.draw(
                    ERRORS, ImageLayer, data=errors.data, **placed(errors.grid), **looks
                )
                showing = replace(showing, extra=(ERRORS,))
            if self.options.grid.value:
                marks.draw("fixed", lines, SELECTED, "grid")
            if len(folds):
                marks.draw("fixed", folds[:, None, None] + _FOLD_CROSS_UM, WARNING, "folds")
                showing = replace(showing, caption=f"{showing.caption}   Orange crosses: folds.")
        self.scene.change(showing)


def _examined(picture: Picture, frame: Role, _: Progress) -> tuple[Picture, Image, Array, Array]:
    quality = picture.registration.quality
    comparison = compare(picture.registration, frame, picture.planes.depth.moving_um)
    return (
        picture,
        diagnostics.error_map(quality, comparison),
        diagnostics.deformation_grid(quality, comparison),
        diagnostics.fold_points(quality, comparison),
    )
