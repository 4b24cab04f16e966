"""Aligning by laying the in-vivo image on the ex-vivo one, and refining from there."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Container
from napari.layers import Image as ImageLayer
from qtpy.QtWidgets import QProgressBar

from ...geometry.transforms import Affine
from ...model import ROLES, Array, Image, Progress, Recording, Role
from ...result.views.comparison import evened_part
from ...workflows.review.alignment import CHANCE, SCALES, Agreement, Alignment
from ...workflows.review.preview import first_volume
from ...workflows.review.viewpoints import Viewpoint
from ..canvas.image_looks import as_matrix, plain
from ..canvas.layer_manager import position
from ..canvas.marks import MARK_LAYERS, closed, ring
from ..canvas.plane_layers import EVENED, OVERLAY_COLOURS, OVERLAY_LEGEND
from ..controls.factories import (
    SIDE_NAMES,
    button,
    form,
    label,
    primary,
    row,
    slider,
    timer,
    tooltip,
)
from ..load.load_page import LoadPage
from ..load.match_page import MatchPage
from ..page import Page
from ..scene.gestures import RIGHT_BUTTON, dragged
from .fields import number, show_values, tilt_fields, turn_field

_HOW = (
    "Lay the green image on the magenta one, until some cells turn white. It need not be exact.\n"
    "• Drag inside the frame to move it.\n"
    "• Drag the round handle, or with Shift, to turn it.\n"
    "• Drag a corner to resize it, and a side to stretch it."
)
_FLICKER_LEGEND = "Cells should stay put as the two images take turns."
_FLICKER_MS = 450
#: The radius of a handle on screen, and how far the one for turning stands out from the frame.
_HANDLE_PX, _STALK_PX = 7, 28
#: The field's own axes that each square handle stretches: four corners, then four sides.
_STRETCHED = [[0, 1]] * 4 + [[0], [1]] * 2


class OverlayPage(Page):
    def __init__(self, load: LoadPage, match: MatchPage) -> None:
        super().__init__(load.state, load.stage)
        self.load, self.match = load, match
        self.alignment: Alignment | None = None
        #: How well the two images agree under it.
        self.score = 0.0
        #: The inputs and pixel sizes that `alignment` is for, and how it began.
        self._made_for: tuple[Any, ...] = ()
        self._untouched: Alignment | None = None
        #: The result whose placement was last taken as the start.
        self._taken_from: object = None
        #: The (y, x) µm in a fixed volume about which its slice is tilted, and that tilt.
        self._pivot, self._tilt_deg = (0.0, 0.0), (0.0, 0.0)
        self._images: dict[Role, Image] = {}
        self._agreement: Agreement | None = None
        self._framed = False
        self._painter = self.state.new_worker()
        self._flickering: Role = "moving"
        self._flicker = timer(_FLICKER_MS, self._on_flicker, repeat=True)
        self._build()
        for name in ("turn", "height", "width", "flipped"):
            self.fields[name].changed.connect(partial(self._on_field, name))
        for name in ("tilt_y", "tilt_x"):
            self.fields[name].changed.connect(self._on_tilt)
        for role in ROLES:
            self.depths[role].changed.connect(partial(self._on_depth, role))
        load.changed.connect(self._on_previews)
        match.candidates.adjusted.connect(self._start_from)
        self.stage.camera.zoomed.connect(self._draw_frame)
        self.state.task.busy_changed.connect(self.refine.setDisabled)
        self.state.closed.connect(self._flicker.stop)

    @property
    def available(self) -> bool:
        return all(side.image is not None for side in self.load.sides.values())

    def enter(self) -> None:
        super().enter()
        self._framed = False
        self.stage.on_press = self._on_press
        fitted = self.state.fitted if self.match.same_inputs() else None
        if fitted is not None and fitted is not self._taken_from:
            self._taken_from, kept = fitted, fitted.matches[fitted.matches.kept]
            grids = fitted.moving.grid, fitted.fixed.grid
            self._start_from((grids[0].to_pixels(kept.moving), grids[1].to_pixels(kept.fixed)))
        self._on_previews()

    def leave(self) -> None:
        super().leave()
        self._painter.cancel()
        self._flicker.stop()
        self.flicker.setChecked(False)
        self._images = {}

    @property
    def handles(self) -> Array:
        """(9, 2) on the canvas: four corners and four sides, clockwise, and the one that turns."""
        assert self.alignment is not None
        corners = self.alignment.transform(self._preview("moving").grid.lattice(2)[[0, 1, 3, 2]])
        sides = (corners + np.roll(corners, -1, axis=0)) / 2
        up = (sides[0] - self.alignment.centre) / np.linalg.norm(sides[0] - self.alignment.centre)
        return np.vstack([corners, sides, sides[0] + up * _STALK_PX * self.stage.camera.um_per_px])

    @property
    def pairs_px(self) -> tuple[Array, Array] | None:
        """The alignment as the `start` of `register`; None until the user has made one."""
        untouched = self.alignment == self._untouched and not any(self._tilt_deg)
        return None if untouched or self._inputs != self._made_for else self._pairs_px()

    def _build(self) -> None:
        least, most = (100 * scale for scale in SCALES)
        tip = "The field's size ex vivo, over its size in vivo."
        depth = number("deep", "Depth, %", 0, most, tip)
        depth.native.setSpecialValueText("as across")
        self.fields: Any = Container(
            widgets=[
                turn_field(),
                CheckBox(name="flipped", text="Mirror left and right"),
                number("width", "Width, %", least, most, tip, value=100),
                number("height", "Height, %", least, most, tip, value=100),
                depth,
                CheckBox(name="upside_down", text="Depth runs the other way ex vivo"),
                *tilt_fields(),
            ]
        )
        tip = "The section of the volume that is on show."
        self.depths = Container(
            widgets=[slider(r, f"Depth {SIDE_NAMES[r]}", 0, 0, tip) for r in ROLES]
        )
        self.meter = QProgressBar()
        self.meter.setMaximum(round(30 * CHANCE))
        self.meter.setToolTip(
            tooltip(
                "How well the cells of the two images coincide, in standard deviations of what "
                f"they do at other shifts. Wrong alignments reach about {CHANCE:.0f}."
            )
        )
        self.flicker = self.keyed(
            "Flicker",
            "Shift-F",
            "Let the two images take turns.",
            self._on_flicker_key,
            checkable=True,
        )
        self.reset = button("Start again", "Put the field in the middle, unturned.", self._reset)
        self.footer = self.refine = primary(
            button("Refine from here", "Find matches, starting from this alignment.", self._refine)
        )
        buttons = row(self.flicker, self.reset)
        self.fill(label(_HOW), self.meter, form(self.fields), form(self.depths), buttons, None)

    def _preview(self, role: Role) -> Image:
        image = self.load.sides[role].image
        assert image is not None
        return image

    @property
    def _inputs(self) -> tuple[Any, ...]:
        return tuple((s.content, s.content and s.voxel_um) for s in self.load.sides.values())

    @property
    def _cut(self) -> Viewpoint | None:
        """The slice that is shown of a fixed volume."""
        if not (side := self.load.sides["fixed"]).has_depth:
            return None
        depth_um, thickness_um = side.slab_um
        centre = depth_um, *self._pivot
        return Viewpoint(centre, tilt_deg=self._tilt_deg, thickness_um=thickness_um)

    def _take_inputs(self) -> Alignment:
        """The alignment so far, or a new one if the inputs are others."""
        if self.alignment is None or self._inputs != self._made_for:
            self._made_for, self._framed, self._tilt_deg = self._inputs, False, (0.0, 0.0)
            self._untouched = Alignment.centred(*(self._preview(role).grid for role in ROLES))
            self._set(self._untouched)
        assert self.alignment is not None
        return self.alignment

    def _on_previews(self) -> None:
        if not (self.active and self.available):
            return
        self._take_inputs()
        moving, fixed = self.load.sides.values()
        for role, side in self.load.sides.items():
            control, own = self.depths[role], side.fields.depth
            with control.changed.blocked():
                control.range, control.value = own.range, own.value
            control.visible = side.has_depth
        self.fields.deep.visible = self.fields.upside_down.visible = moving.has_depth
        self.fields.tilt_y.visible = self.fields.tilt_x.visible = fixed.is_volume
        previews, cut, volume = {r: self._preview(r) for r in ROLES}, self._cut, fixed.given()
        reading = replace(fixed.reading, region=fixed.box)

        def work(progress: Progress) -> tuple[dict[Role, Image], Agreement]:
            if cut is not None and any(cut.tilt_deg) and isinstance(volume, Recording):
                whole = first_volume(volume, reading, progress)
                bounds = cut.to_world(whole.grid.lattice(2))
                seen = cut.picture(whole, np.array([bounds.min(0), bounds.max(0)]), progress)
                previews["fixed"] = replace(seen, origin=tuple(np.add(seen.origin, cut.centre[1:])))
            evened = {r: evened_part(image, image.grid.bounds) for r, image in previews.items()}
            return evened, Agreement.of(*previews.values())

        self._painter.run(work, self._on_painted)

    def _on_painted(self, found: tuple[dict[Role, Image], Agreement]) -> None:
        self._images, self._agreement = found
        self._draw()
        self._show_score()
        self.stage.marks.flush()
        names = [SIDE_NAMES[role] for role in ROLES] + [MARK_LAYERS["fixed"]]
        self.stage.show(names, self._legend, sized=self.load.sides["fixed"].sized)
        if not self._framed:
            self._framed = True
            points = np.vstack([self._preview("fixed").grid.bounds, self.handles])
            margin = 0.04 * np.ptp(points, axis=0)
            self.stage.camera.frame(
                np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
            )

    @property
    def _legend(self) -> str:
        return _FLICKER_LEGEND if self.flicker.isChecked() else OVERLAY_LEGEND

    def _on_depth(self, role: Role, section: int) -> None:
        self.load.sides[role].fields.depth.value = section

    def _on_field(self, name: str, value: Any) -> None:
        if self.alignment is None:
            return
        height, width = self.alignment.stretch
        changes: dict[str, dict[str, Any]] = {
            "turn": {"turn_deg": value},
            "flipped": {"flipped": value},
            "height": {"stretch": (value / 100, width)},
            "width": {"stretch": (height, value / 100)},
        }
        self._set(replace(self.alignment, **changes[name]))

    def _on_tilt(self) -> None:
        """Tilt the slice about the middle of the field, so that the tissue there stays in it."""
        if self.alignment is not None and (cut := self._cut) is not None:
            middle = cut.to_side(np.subtract(self.alignment.centre, self._pivot))
            self._slice_through(middle, (self.fields.tilt_y.value, self.fields.tilt_x.value))
            self._set(replace(self.alignment, centre=self._pivot))
            self._on_previews()

    def _slice_through(self, point: Array, tilt_deg: tuple[float, float]) -> None:
        side = self.load.sides["fixed"]
        self._pivot, self._tilt_deg = (float(point[1]), float(point[2])), tilt_deg
        section = round(point[0] / side.voxel_um[0])
        side.fields.depth.value = int(np.clip(section, *side.fields.depth.range))

    def _reset(self) -> None:
        self.alignment = None
        self._on_previews()

    def _start_from(self, pairs_px: tuple[Array, Array]) -> None:
        """Take a placement that the search found, without its bend."""
        if not self.available:
            return
        alignment, (own, other) = self._take_inputs(), self.load.sides.values()
        moving, fixed = (
            points * side.voxel_um[-points.shape[1] :]
            for points, side in zip(pairs_px, (own, other), strict=True)
        )
        fit, flat, normal = Affine.fit(moving, fixed), moving[:, -2:], np.zeros(3)
        if moving.shape[1] == 3:
            depth = own.fields.depth
            depth.value = int(np.clip(round(pairs_px[0][:, 0].mean()), *depth.range))
            fixed, normal = fit(np.insert(flat, 0, own.slab_um[0], axis=1)), fit.linear[:, 0]
        if fixed.shape[1] == 3:
            cut = Viewpoint(tuple(fixed.mean(axis=0)))
            # The cells of a list are previewed only along its sections.
            cut = (
                replace(cut, tilt_deg=cut.showing(flat, fixed).tilt_deg) if other.is_volume else cut
            )
            self._slice_through(fixed.mean(axis=0), cut.tilt_deg)
            self.fields.upside_down.value = bool(normal @ cut.axes[:, 0] < 0)
            fixed = cut.to_world(fixed) + self._pivot
        self._set(alignment.through(flat, fixed))

    def _set(self, alignment: Alignment) -> None:
        self.alignment = alignment
        (height, width), (tilt_y, tilt_x) = np.multiply(100, alignment.stretch), self._tilt_deg
        show_values(self.fields, turn=alignment.turn_deg, flipped=alignment.flipped)
        show_values(self.fields, height=height, width=width, tilt_y=tilt_y, tilt_x=tilt_x)
        self._draw()
        self._show_score()

    def _show_score(self) -> None:
        if self._images and self._agreement is not None and self.alignment is not None:
            self.score = self._agreement(self.alignment.transform)
            self.meter.setValue(int(np.clip(10 * self.score, 0, self.meter.maximum())))
            verdict = "above chance" if self.score > CHANCE else "as by chance"
            self.meter.setFormat(f"Agreement {self.score:.1f}: {verdict}")

    def _on_flicker_key(self) -> None:
        (self._flicker.start if self.flicker.isChecked() else self._flicker.stop)()
        self.stage.caption(self._legend)
        self._draw()

    def _on_flicker(self) -> None:
        self._flickering = "fixed" if self._flickering == "moving" else "moving"
        self._draw()

    def _draw(self) -> None:
        if not self._images or self.alignment is None:
            return
        for role, image in self._images.items():
            name = SIDE_NAMES[role]
            looks = plain(image.grid, name) | EVENED
            looks |= self.stage.contrasts.shown_in(name, (name, "evened"))
            looks |= {"colormap": OVERLAY_COLOURS[role], "blending": "additive"}
            if self.flicker.isChecked():
                looks |= {"colormap": "gray", "opacity": float(role == self._flickering)}
            if role == "moving":
                looks["affine"] = as_matrix(self.alignment.transform)
            self.stage.draw(name, ImageLayer, data=image.data, **looks)
        self._draw_frame()

    def _draw_frame(self) -> None:
        if self._images and self.available:
            handles, radius_um = self.handles, _HANDLE_PX * self.stage.camera.um_per_px
            box = closed(0.6 * radius_um * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]))
            lines = [closed(handles[:4]), handles[[4, -1]], ring(handles[-1], radius_um)]
            self.stage.marks.draw("fixed", [*lines, *(handle + box for handle in handles[:-1])])

    def _on_press(self, event: Any) -> Iterator[None]:
        before, start = self.alignment, position(event)
        if before is None or not (self._images and self.available):
            return
        away_px = np.linalg.norm(self.handles - start, axis=1) / self.stage.camera.um_per_px
        handle = int(away_px.argmin()) if away_px.min() < 2 * _HANDLE_PX else None
        change: Callable[[Array], Alignment]
        if handle == len(_STRETCHED) or "Shift" in event.modifiers or event.button == RIGHT_BUTTON:
            change = partial(before.turned, start)
        elif handle is not None:
            change = partial(before.stretched, start, axes=_STRETCHED[handle])
        elif self._preview("moving").grid.contains(before.transform.inverse(start)):
            change = lambda end: before.shifted(end - start)  # noqa: E731
        else:
            return
        yield from dragged(self.stage, event, lambda step: self._set(change(start + step)))

    def _pairs_px(self) -> tuple[Array, Array]:
        assert self.alignment is not None
        moving, fixed = self.load.sides.values()
        deep = self.fields.deep.value / 100 or self.alignment.scale
        own, other = self.alignment.pairs(
            self._preview("moving").grid,
            self._cut,
            moving.slab_um[0] if moving.has_depth else None,
            -deep if self.fields.upside_down.value else deep,
        )
        return own / moving.voxel_um[-own.shape[1] :], other / fixed.voxel_um

    def _refine(self) -> None:
        if self.alignment is not None and self.available:
            self.match.run(start=self._pairs_px())
