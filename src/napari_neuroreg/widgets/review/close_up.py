"""The selected match or cell, enlarged in a strip under the canvas."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt

from ...model import ROLES, Array, Progress, Role
from ...result.apply.depths import falloff
from ...result.core.kinds import PlaneInVolume
from ...result.core.overlay import magenta_green
from ...result.registration import Registration
from ...workflows.review.cuts import (
    ABOVE,
    SIDE_VIEWS,
    SPAN_RANGE_UM,
    SPAN_UM,
    Cut,
    Cuts,
    cut_around,
)
from ...workflows.review.focus import Focus, Spot
from ...workflows.review.review import placed_in_depth
from ..canvas.marks import closed, cross, ring
from ..controls.colours import EXPECTED, SELECTED, TO_CHECK
from ..controls.crops import Crop, Crops, Line
from ..controls.factories import SIDE_NAMES, timer, tooltip
from ..controls.panel import CanvasPanel
from ..scene.review_scene import ReviewScene, candidate_labels

#: At first the strip takes this share of the window's height.
_HEIGHT_SHARE, _LEAST_HEIGHT_PX = 0.38, 90
#: The pictures of the last match or cell do not stay longer than this beside a new one.
_STALE_MS = 200
#: A stack's cuts are this thick, which evens out its noise.
_STACK_UM = 4.0
#: A single channel shows this share of the span, so that its cell is as large as in the others.
_CHANNEL_SPAN = 0.6
_TIP = (
    "White marks the match, or the cell and its likeliest partner. Pink marks other candidates, "
    "with dashes if they lie at another depth. The small green cross is where the warp puts it. "
    "The mouse wheel zooms, and the upper edge of this strip can be dragged."
)


class CloseUp(Crops):
    """Follows the scene's focus. Its colours and contrast are those of the layers."""

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state = scene, scene.state
        self.cuts: Cuts | None = None
        self.hint = "Select a match or a cell, or press N, to see it enlarged here."
        self._reader, self._span_um = self.state.new_worker(), SPAN_UM
        self._stale = timer(_STALE_MS, partial(self._show, None))
        self._panel: CanvasPanel | None = None
        #: The height of the window when the strip was last given its share of it.
        self._window_px = 0
        self.setToolTip(tooltip(_TIP))
        self.setMinimumHeight(_LEAST_HEIGHT_PX)
        scene.focused.connect(self._cut)
        scene.stage.contrasts.changed.connect(lambda: self._show(self.cuts))
        self.state.closed.connect(self._stale.stop)
        self.zoomed.connect(self._on_zoomed)
        self.clicked.connect(self._on_clicked)
        self.dragged.connect(self._on_dragged)

    def show_in(self, window: Any) -> None:
        """Take a place under the canvas of napari's window, or with None give it up."""
        if window is not None and self._panel is None:
            self._panel = CanvasPanel(window, self, "Close-up")
        if self._panel is not None:
            self._panel.setVisible(window is not None)
        if window is not None and window.height() != self._window_px:
            self._window_px = window.height()
            height = round(_HEIGHT_SHARE * window.height())
            window.resizeDocks([self._panel], [height], Qt.Orientation.Vertical)
        if window is not None:
            # Another step may have changed how the overlay looks.
            self._show(self.cuts)

    def remove(self) -> None:
        """Leave the window as it was found."""
        if self._panel is not None:
            self._panel.remove()
            self._panel = None

    def _cut(self) -> None:
        scene, focus, picture = self.scene, self.scene.focus, self.scene.picture
        self._reader.cancel()
        if focus is None or picture is None or scene.channels is None:
            self._show(None)
            return
        registration, slabs = picture.registration, picture.planes.slabs
        thickness_um = _STACK_UM if len(slabs) != 1 else slabs["fixed"].thickness_um
        work = partial(cut_around, registration, scene.channels, focus, self._span_um, thickness_um)
        if not slabs and scene.channels.in_memory:
            self._show(work(Progress()))
            return
        self._reader.run(work, self._show)
        if self.cuts is not None and self.cuts.focus.name != focus.name:
            self._stale.start()

    def _show(self, cuts: Cuts | None) -> None:
        self._stale.stop()
        self.cuts = cuts
        crops = [self._crop(cut) for cut in cuts.cuts] if cuts else []
        for role, cut in zip(ROLES, cuts.cuts if cuts else (), strict=False):
            crops += [
                self._channel(role, cut, name)
                for _, name in cut.values
                if cut.values.keys() - {(role, "")}
            ]
        self.show_crops(crops)

    def _crop(self, cut: Cut) -> Crop:
        assert self.cuts is not None
        planes, focus, role = self.scene.planes, self.cuts.focus, cut.roles[0]
        if len(cut.roles) == 1:
            title = SIDE_NAMES[role]
            pixels = sum(planes.coloured(*key, values) for key, values in cut.values.items())
        elif self.scene.look.evened and not self._drawn(cut):
            title = "both"
            pixels = (
                magenta_green(cut.values["moving", ""], cut.values["fixed", ""], cut.pixel_um) / 255
            )
        else:
            title, (green, magenta) = (
                "both",
                (planes.scaled(r, "", cut.values[r, ""]) for r in ROLES),
            )
            pixels = np.stack([magenta, green, magenta], axis=-1)
        note, handle_um = self._note(cut), None
        if cut.view != ABOVE:
            title += f" {next(name for name, view in SIDE_VIEWS.items() if view == cut.view)}"
            if "fixed" in cut.roles:
                handle_um = float((self.cuts.frame.to_local("fixed", focus.handle) - cut.centre)[0])
        lines = self._lines(cut, focus)
        return Crop(title, _bytes(pixels), cut.pixel_um, cut.span_um, lines, note, handle_um)

    def _drawn(self, cut: Cut) -> bool:
        """Whether a side of the cut is only a drawing of its cells."""
        return any(getattr(self.state.registration, role).cells_only for role in cut.roles)

    def _channel(self, role: Role, cut: Cut, name: str) -> Crop:
        """One channel by itself, in grey, which is easier to judge than a colour."""
        assert self.cuts is not None
        planes = self.scene.planes
        pixels = _bytes(
            np.repeat(planes.scaled(role, name, cut.values[role, name])[..., None], 3, 2)
        )
        lines = [replace(line, label="") for line in self._lines(cut, self.cuts.focus)]
        title, span_um = planes.title(role, name), _CHANNEL_SPAN * cut.span_um
        return Crop(title, pixels, cut.pixel_um, span_um, lines, SIDE_NAMES[role])

    def _note(self, cut: Cut) -> str:
        assert self.cuts is not None
        focus = self.cuts.focus
        depth_um = self.cuts.frame.below_um(focus.centre)
        level = f"{abs(depth_um):.0f} µm {'deeper' if depth_um > 0 else 'higher'}"
        if cut.view != ABOVE:
            return "drag ↕ for depth" * (cut.view == SIDE_VIEWS["xz"] and cut.roles == ("fixed",))
        if cut.roles == ("moving",):
            return focus.name
        if cut.roles == ("fixed",):
            return f"cut {level}" * bool(abs(depth_um) >= 1)
        if self.state.unfitted:
            return "no warp yet, so the two are centred"
        apart = f"{np.linalg.norm(focus.centre - focus.expected):.1f} µm apart"
        return (apart + f", {level}" * bool(abs(depth_um) >= 1)) * focus.on_candidate

    def _lines(self, cut: Cut, focus: Focus, step_um: float = 0.0) -> list[Line]:
        """The marks on a cut, while its handle is dragged down by `step_um`."""
        assert self.cuts is not None
        lines, view = [], list(cut.view)
        if "moving" in cut.roles:
            lines += self._marked(
                cut, "moving", focus.own, SELECTED if len(cut.roles) == 1 else EXPECTED
            )
        if "fixed" not in cut.roles:
            return lines
        labels = candidate_labels(focus)
        for rank, spot in enumerate(focus.candidates):
            colour = SELECTED if rank == 0 and focus.on_candidate else TO_CHECK
            first, *others = self._marked(cut, "fixed", spot, colour)
            if len(cut.roles) == 1 and not others:
                # The two labels stand on opposite sides, as the candidates often overlap.
                start = first.points[:-1, 1].argmin() if rank else first.points[:-1, 1].argmax()
                points = closed(np.roll(first.points[:-1], -start, axis=0))
                first = replace(first, points=points, label=labels[rank])
            lines += [first, *others]
        handle = (self.cuts.frame.to_local("fixed", focus.handle) - cut.centre)[view]
        origin = -cut.centre[view]
        if cut.view != ABOVE and isinstance(self.state.registration.kind, PlaneInVolume):
            across = np.linspace(-1, 1, 33) * cut.span_um
            lift_um = handle[0] + step_um - origin[0] if step_um else 0.0
            down = origin[0] + lift_um * falloff(np.abs(across - handle[1]))
            lines.append(Line(np.column_stack([down, across]), EXPECTED, dashed=True))
        arms = np.array([[(-1, 0), (1, 0)], [(0, -1), (0, 1)]]) * cut.span_um / 40
        if step_um or len(cut.roles) == 1:
            at = np.add(handle, (step_um, 0)) if step_um else origin
            lines += [Line(at + arm, EXPECTED) for arm in arms]
        return lines

    def _marked(self, cut: Cut, role: Role, spot: Spot, colour: str) -> list[Line]:
        assert self.cuts is not None
        frame, view = self.cuts.frame, list(cut.view)
        offset = frame.to_local(role, spot.point) - cut.centre
        if not spot.radius_um or not self.scene.outlined:
            return [Line(offset[view] + 0.7 * arm, colour) for arm in cross(np.zeros(2))]
        if spot.outline is None:
            scale = np.linalg.svd(frame.axes[role], compute_uv=False).mean()
            points = ring(offset[view], spot.radius_um / scale)
        else:
            points = closed((frame.to_local(role, spot.outline) - cut.centre)[:, view])
        return [Line(points, colour, dashed=bool(abs(offset[cut.normal]) > spot.radius_um))]

    def _on_zoomed(self, steps: float) -> None:
        self._span_um = float(np.clip(self._span_um * 0.8**steps, *SPAN_RANGE_UM))
        self._cut()

    def _on_clicked(self, index: int, offset_um: Array) -> None:
        if self.cuts is not None and index < len(self.cuts.cuts):
            cut = self.cuts.cuts[index]
            local = cut.centre + offset_um @ np.eye(3)[list(cut.view)]
            if "fixed" in cut.roles:
                self.scene.pointed.emit(self.cuts.frame.to_side("fixed", local))

    def _on_dragged(self, index: int, step_um: float, done: bool) -> None:
        cuts, channels = self.cuts, self.scene.channels
        if cuts is None or channels is None or self.state.task.busy:
            return
        focus, frame = cuts.focus, cuts.frame
        note = f"{abs(step_um):.0f} µm {'deeper' if step_um > 0 else 'higher'}"
        self.show_lines(index, self._lines(cuts.cuts[index], focus, step_um), note)
        if not done:
            return
        target = focus.handle + step_um * frame.axes["fixed"][:, 0]
        match_id = int(focus.own.name) if focus.kind == "match" else None

        def work(result: Registration, progress: Progress) -> Registration:
            volume = channels.volume("fixed") if result.slab is not None else None
            return placed_in_depth(result, focus.own.point, target, match_id, volume, progress)

        def apply(after: Registration) -> None:
            label = f"set the depth of {focus.kind} {focus.own.name}"
            ids, cell = ((), focus.own.name) if match_id is None else ((match_id,), None)
            self.state.edit(lambda review: review.apply(label, after, ids, cell))

        self.state.run_on_result(work, apply)


def _bytes(pixels: Any) -> Array:
    return np.asarray(np.rint(255 * np.clip(pixels, 0, 1)), np.uint8)
