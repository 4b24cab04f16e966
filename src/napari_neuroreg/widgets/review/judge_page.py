"""The Judge step: see whether the warp can be trusted, and where."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from napari.layers import Image as ImageLayer
from napari.layers import Points, Vectors

from ...result.views.comparison import View
from ...result.views.diagnostics import error_limit_um
from ..controls.colours import SELECTED, WARNING
from ..controls.factories import form, label, slider, timer, tooltip
from ..controls.plots import ColourScale, HistogramPlot
from ..session.layer_manager import position
from ..session.marks import segments
from ..session.page import Page
from ..session.panels import bounds_of
from ..session.scene import WARPED, ReviewScene

ERRORS, GRID, FOLDS = "expected error", "deformation grid", "folds"

#: The choices of view, each with what the canvas says about it.
_VIEWS = {
    "overlay": "Green: in vivo.   Magenta: ex vivo.   White: both.",
    "checkerboard": "Cells and vessels should run on across the edges of the squares.",
    "swipe": "Left: in vivo.   Right: ex vivo.   Drag on the image to move the edge.",
    "flicker": "Cells should stay put as the two images take turns.",
    "in vivo only": "In vivo.",
    "ex vivo only": "Ex vivo.",
}
_ALONE: dict[str, View] = {"in vivo only": "moving", "ex vivo only": "fixed"}
_FLICKER_MS = 450


class JudgePage(Page):
    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene = scene
        self.verdict, self.figures = label(), label()
        self.verdict.setStyleSheet("font-weight: bold;")
        frames = [("in vivo", "moving"), ("ex vivo", "fixed")]
        self.options = Container(
            widgets=[
                ComboBox(name="view", label="View", choices=list(_VIEWS)),
                slider("position", "Position", 0, 100, "The squares' size, or the edge.", 50),
                ComboBox(
                    name="frame",
                    label="Frame",
                    choices=frames,
                    tooltip="This image stays as it is, and the other is warped onto it.",
                ),
                CheckBox(name="errors", text="Map of expected error"),
                CheckBox(name="grid", text="Deformation grid"),
            ]
        )
        self.scale, self.histogram = ColourScale(), HistogramPlot()
        self.histogram.setToolTip(tooltip("How far the warp passes from the matches that count."))
        self._flicker = timer(_FLICKER_MS, self._draw_picture, repeat=True)
        self.state.closed.connect(self._flicker.stop)
        self._framed = False
        self.fill(self.verdict, self.figures, self.histogram, form(self.options), self.scale, None)
        self.footer = self.next_button("use the result")
        self.options.errors.changed.connect(self._on_errors)
        self.options.changed.connect(self._on_options)
        self.state.assessed.connect(self._on_assessed)
        self._on_options()

    @property
    def available(self) -> bool:
        return self.state.review is not None

    def enter(self) -> None:
        super().enter()
        self._framed = False
        self._on_options()

    def leave(self) -> None:
        super().leave()
        self._flicker.stop()

    def _on_errors(self, shown: bool) -> None:
        # The map's colours cannot be read over the overlay's.
        if shown and self.options.view.value == "overlay":
            self.options.view.value = "in vivo only"

    def _on_options(self) -> None:
        options = self.options
        options.position.enabled = options.view.value in ("checkerboard", "swipe")
        self.scale.setVisible(options.errors.value)
        if not self.active:
            return
        if options.frame.value != self.state.frame:
            self._framed = False
            self.state.set_frame(options.frame.value)
        self.stage.on_press = self._swipe if options.view.value == "swipe" else None
        (self._flicker.start if options.view.value == "flicker" else self._flicker.stop)()
        self._draw_picture()
        self._draw_diagnostics()

    def _draw_picture(self) -> None:
        view: View = _ALONE.get(self.options.view.value, self.options.view.value)
        if self.options.view.value == "flicker":
            view = "fixed" if self.scene.view[0] == "moving" else "moving"
        self.scene.set_view(view, self.options.position.value / 100)

    def _swipe(self, event: Any) -> Iterator[None]:
        if (panel := self.scene.comparison_panel) is None:
            return
        with self.stage.holding_camera(event):
            while event.type != "mouse_release":
                share = np.interp(position(event)[1], panel.grid.bounds[:, 1], (0, 100))
                self.options.position.value = round(share)
                yield

    def _on_assessed(self) -> None:
        assessment = self.state.assessment
        self.histogram.show_histogram(assessment.histogram if assessment else None)
        if assessment is None:
            self.verdict.setText(f"There is no warp. {self.state.unfitted}")
            self.figures.setText("")
        else:
            registration, quality = assessment.registration, assessment.registration.quality
            error = "" if quality.error_um is None else f"{quality.error_um:.2f} µm"
            lines = [
                *(f"⚠ {doubt}" for doubt in quality.doubts[1:]),
                f"Matches in the fit: {registration.matches.kept.sum()}",
                f"Median error on held-out matches: {error or 'not known'}",
            ]
            self.verdict.setText(assessment.verdict)
            self.figures.setText("\n".join(lines))
            self.scale.show_limit(error_limit_um(assessment.errors))
        if self.active:
            self._draw_diagnostics()

    def _draw_diagnostics(self) -> None:
        assessment, panel, options = (
            self.state.assessment,
            self.scene.comparison_panel,
            self.options,
        )
        if panel is None:
            self.stage.show((WARPED,), self.state.unfitted)
            return
        names, caption = [WARPED], _VIEWS[options.view.value]
        # Until the assessment has caught up with the warp, it belongs to another picture.
        if assessment is not None and assessment.comparison is self.state.comparison:
            if options.errors.value:
                errors = assessment.errors
                self.stage.draw(
                    ERRORS,
                    ImageLayer,
                    data=errors.data,
                    scale=errors.spacing,
                    translate=tuple(panel.to_world(errors.origin)),
                    colormap="viridis",
                    opacity=0.5,
                    contrast_limits=(0.0, error_limit_um(errors)),
                )
                names.append(ERRORS)
            if options.grid.value:
                lines = segments(panel.to_world(assessment.grid_lines))
                self.stage.draw(GRID, Vectors, data=lines, edge_color=SELECTED, vector_style="line")
                self.stage.keep_width(GRID, 1.2)
                names.append(GRID)
            if len(assessment.folds):
                folds = panel.to_world(assessment.folds)
                self.stage.draw(FOLDS, Points, data=folds, symbol="x", size=7, face_color=WARNING)
                names.append(FOLDS)
                caption += "   Orange crosses: folds."
        self.stage.show(names, caption)
        comparison = self.state.comparison
        if not self._framed and comparison is not None and comparison.frame == options.frame.value:
            self._framed = True
            self.stage.frame(bounds_of(panel))
