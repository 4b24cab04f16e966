"""The Align step: lay the in-vivo image on the ex-vivo one by hand, and refine from there."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Container, FloatSpinBox
from napari.layers import Image as ImageLayer

from ...geometry.transforms import Affine
from ...model import ROLES, Array, Image, Progress, Role
from ...result.views.comparison import evened_part
from ...workflows.review.alignment import SCALES, Alignment
from ..canvas.image_looks import plain
from ..canvas.layer_manager import position
from ..canvas.marks import MARK_LAYERS, closed, ring
from ..canvas.plane_layers import OVERLAY_COLOURS, OVERLAY_LEGEND
from ..controls.factories import SIDE_NAMES, button, form, label, primary, row, slider
from ..page import Page
from ..scene.gestures import RIGHT_BUTTON, dragged
from .load_page import LoadPage
from .match_page import MatchPage

_HOW = (
    "Lay the green in-vivo image on the magenta ex-vivo one, until some cells turn white. It need "
    "not be exact.\n\n"
    "• Drag inside the frame to move it.\n"
    "• Drag the round handle to turn it, or drag anywhere with Shift.\n"
    "• Drag a corner to resize it.\n"
    "• Drag outside the frame to pan."
)
#: The radius of a handle on screen, and how far the one for turning stands out from the frame.
_HANDLE_PX, _STALK_PX = 7, 28
_LIMITS = dict.fromkeys(("contrast_limits_range", "contrast_limits"), (0.0, 1.0))


class AlignPage(Page):
    def __init__(self, load: LoadPage, match: MatchPage) -> None:
        super().__init__(load.state, load.stage)
        self.load, self.match = load, match
        self.alignment: Alignment | None = None
        #: The inputs and pixel sizes that `alignment` is for.
        self._made_for: tuple[Any, ...] = ()
        #: The result whose placement was last taken as the start.
        self._taken_from: object = None
        self._images: dict[Role, Image] = {}
        self._framed = False
        self._evener = self.state.new_worker()
        least, most = (100 * scale for scale in SCALES)
        self.fields: Any = Container(
            widgets=[
                FloatSpinBox(name="turn", label="Turn, °", min=0, max=360, step=1),
                FloatSpinBox(name="size", label="Size, %", value=100, min=least, max=most, step=1),
                CheckBox(name="flipped", text="Mirror left and right"),
                CheckBox(name="upside_down", text="Depth runs the other way ex vivo"),
            ]
        )
        self.fields.turn.native.setWrapping(True)
        for box in (self.fields.turn.native, self.fields["size"].native):
            box.setDecimals(1)
            box.setKeyboardTracking(False)
        tip = "The depth of the volume that is on show."
        self.depths = Container(
            widgets=[slider(r, f"Depth {SIDE_NAMES[r]}", 0, 0, tip) for r in ROLES]
        )
        self.reset = button("Start again", "Put the field in the middle, unturned.", self._reset)
        self.by_pairs = button(
            "Place pairs instead", "Click three cells in each image.", match.start_by_hand
        )
        self.refine = primary(
            button("Refine from here", "Find matches, starting from this alignment.", self._refine)
        )
        self.footer = self.refine
        self.fill(
            label(_HOW), form(self.fields), form(self.depths), row(self.reset, self.by_pairs), None
        )
        for name in ("turn", "size", "flipped"):
            self.fields[name].changed.connect(partial(self._on_field, name))
        for role in ROLES:
            self.depths[role].changed.connect(partial(self._on_depth, role))
        load.changed.connect(self._on_previews)
        match.candidates.adjusted.connect(self._start_from)
        self.stage.camera.zoomed.connect(self._draw_frame)
        self.state.task.busy_changed.connect(self.refine.setDisabled)

    @property
    def available(self) -> bool:
        return all(side.image is not None for side in self.load.sides.values())

    def enter(self) -> None:
        super().enter()
        self._framed = False
        self.stage.on_press = self._on_press
        fitted = self.state.fitted if self.match.same_inputs() else None
        if fitted is not None and fitted is not self._taken_from:
            self._taken_from, grid = fitted, fitted.moving.grid
            pixels = grid.to_pixels(grid.lattice(3))
            self._start_from((pixels, fitted.map_points(pixels)))
        self._on_previews()

    def leave(self) -> None:
        super().leave()
        self._evener.cancel()
        self._images = {}

    @property
    def handles(self) -> Array:
        """(5, 2) on the canvas: the frame's corners, clockwise, and the handle that turns it."""
        assert self.alignment is not None
        corners = self.alignment.transform(self._preview("moving").grid.lattice(2)[[0, 1, 3, 2]])
        top = corners[:2].mean(axis=0)
        up = (top - self.alignment.centre) / np.linalg.norm(top - self.alignment.centre)
        return np.vstack([corners, top + up * _STALK_PX * self.stage.camera.um_per_px])

    def _preview(self, role: Role) -> Image:
        image = self.load.sides[role].image
        assert image is not None
        return image

    def _take_inputs(self) -> Alignment:
        """The alignment so far, or a new one if the inputs are others."""
        made_for = tuple((side.content, side.voxel_um) for side in self.load.sides.values())
        if self.alignment is None or made_for != self._made_for:
            self._made_for, self._framed = made_for, False
            self._set(Alignment.centred(*(self._preview(role).grid for role in ROLES)))
        assert self.alignment is not None
        return self.alignment

    def _on_previews(self) -> None:
        if not (self.active and self.available):
            return
        self._take_inputs()
        for role, side in self.load.sides.items():
            control, own = self.depths[role], side.fields.depth
            with control.changed.blocked():
                control.range, control.value = own.range, own.value
            control.visible = side.has_depth
        self.fields.upside_down.visible = self.load.sides["moving"].has_depth
        self._evener.run(partial(_evened, {r: self._preview(r) for r in ROLES}), self._on_evened)

    def _on_evened(self, images: dict[Role, Image]) -> None:
        self._images = images
        self._draw()
        self.stage.marks.flush()
        names = [name for role in ROLES for name in (SIDE_NAMES[role], MARK_LAYERS[role])]
        self.stage.show(names, OVERLAY_LEGEND, sized=self.load.sides["fixed"].sized)
        if not self._framed:
            self._framed = True
            points = np.vstack([images["fixed"].grid.bounds, self.handles])
            margin = 0.04 * np.ptp(points, axis=0)
            self.stage.camera.frame(
                np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
            )

    def _on_depth(self, role: Role, section: int) -> None:
        self.load.sides[role].fields.depth.value = section

    def _on_field(self, name: str, value: Any) -> None:
        if self.alignment is not None:
            changes = {"turn": "turn_deg", "size": "scale", "flipped": "flipped"}
            value = value / 100 if name == "size" else value
            self._set(replace(self.alignment, **{changes[name]: value}))

    def _reset(self) -> None:
        self.alignment = None
        self._on_previews()

    def _start_from(self, pairs_px: tuple[Array, Array]) -> None:
        """Take a placement that the search found, as far as a flat view can show it."""
        if not self.available:
            return
        moving, fixed = pairs_px
        if moving.shape[1] == 3:
            middle = moving[np.abs(moving[:, 0] - moving[:, 0].mean()).argmin(), 0]
            slope = Affine.fit(moving, fixed).linear[0, 0]
            self.fields.upside_down.value = bool(slope < 0)
            fixed = Affine.fit(moving, fixed)(moving := np.insert(moving[:, 1:], 0, middle, axis=1))
        flat = []
        for side, points in zip(self.load.sides.values(), (moving, fixed), strict=True):
            flat.append(points[:, -2:] * side.voxel_um[-2:])
            if points.shape[1] == 3:
                depth = side.fields.depth
                depth.value = int(np.clip(round(points[:, 0].mean()), *depth.range))
        self._set(self._take_inputs().through(*flat))

    def _set(self, alignment: Alignment) -> None:
        self.alignment = alignment
        values = alignment.turn_deg, 100 * np.clip(alignment.scale, *SCALES), alignment.flipped
        for name, value in zip(("turn", "size", "flipped"), values, strict=True):
            with self.fields[name].changed.blocked():
                self.fields[name].value = value
        self._draw()

    def _draw(self) -> None:
        if not self._images or self.alignment is None:
            return
        for role, image in self._images.items():
            looks = plain(image.grid, SIDE_NAMES[role]) | _LIMITS
            looks |= {"colormap": OVERLAY_COLOURS[role], "blending": "additive"}
            if role == "moving":
                warp = self.alignment.transform
                looks["affine"] = np.block([[warp.linear, warp.shift[:, None]], [np.eye(1, 3, 2)]])
            self.stage.draw(SIDE_NAMES[role], ImageLayer, data=image.data, **looks)
        self._draw_frame()

    def _draw_frame(self) -> None:
        if self._images and self.available:
            handles, radius_um = self.handles, _HANDLE_PX * self.stage.camera.um_per_px
            box = closed(0.6 * radius_um * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]))
            stalk = np.array([handles[:2].mean(axis=0), handles[4]])
            lines = [closed(handles[:4]), stalk, ring(handles[4], radius_um)]
            self.stage.marks.draw("fixed", [*lines, *(corner + box for corner in handles[:4])])

    def _on_press(self, event: Any) -> Iterator[None]:
        before, start = self.alignment, position(event)
        if before is None or not (self._images and self.available):
            return
        near = (
            np.linalg.norm(self.handles - start, axis=1)
            < 2 * _HANDLE_PX * self.stage.camera.um_per_px
        )
        if near[4] or "Shift" in event.modifiers or event.button == RIGHT_BUTTON:
            yield from dragged(
                self.stage, event, lambda s: self._set(before.turned(start, start + s))
            )
        elif near.any():
            yield from dragged(
                self.stage, event, lambda s: self._set(before.scaled(start, start + s))
            )
        elif self._preview("moving").grid.contains(before.transform.inverse(start)):
            yield from dragged(self.stage, event, lambda step: self._set(before.shifted(step)))

    def _refine(self) -> None:
        if self.alignment is None or not self.available:
            return
        moving, fixed = sides = tuple(self.load.sides.values())
        moving_um, fixed_um = (side.slab_um[0] if side.has_depth else None for side in sides)
        field, upside_down = self._preview("moving").grid, self.fields.upside_down.value
        moving_points, fixed_points = self.alignment.pairs(
            field, (moving_um, fixed_um), upside_down
        )
        self.match.run(
            start=(
                moving_points / moving.voxel_um[-moving_points.shape[1] :],
                fixed_points / fixed.voxel_um,
            )
        )


def _evened(images: dict[Role, Image], _: Progress) -> dict[Role, Image]:
    return {role: evened_part(image, image.grid.bounds) for role, image in images.items()}
