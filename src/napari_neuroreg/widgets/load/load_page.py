"""The Load step: choose the two inputs, and see what will be matched."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Points, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QWidget

from ...model import ROLES, Array, InputError, Reading, Role, Settings
from ...result.registration import Registration
from ...result.views.panels import Panel, bounds_of, side_by_side
from ..canvas.image_looks import contrast, plain
from ..canvas.layer_manager import LayerManager, position
from ..canvas.layer_queue import is_ours
from ..canvas.marks import MARK_LAYERS, closed
from ..controls.colours import CELL_COLOURS
from ..controls.factories import SIDE_NAMES, button, enclosing, label, primary, row, tooltip
from ..page import Page
from ..scene.gestures import dragged
from ..sources.brain_layers import is_brain_layer
from ..sources.inputs import Input, SavedInputs, cell_file_input, file_input, holds_cells
from ..state import ReviewState
from .bigwarp_import import BigWarpImport
from .result_bar import ResultBar
from .side_form import SideForm

#: A smaller box is a slip of the mouse.
_MIN_BOX_PX = 16
#: Words in a layer's name that tell which side it is.
_HINTS = {
    "moving": (
        "moving",
        "two-photon",
        "two_photon",
        "2p",
        "in vivo",
        "in-vivo",
        "in_vivo",
        "invivo",
    ),
    "fixed": ("fixed", "fmost", "confocal", "ex vivo", "ex-vivo", "ex_vivo", "exvivo", "volume"),
}


class LoadPage(Page):
    #: An input has been read, or has gone.
    changed = Signal()

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__(state, stage)
        self.sides = {role: SideForm(role, stage.viewer, state) for role in ROLES}
        self._panels: dict[Role, Panel] = {}
        self._framed: Array | None = None
        self._offered: list[Any] = []
        self.draw_box = button(
            "Draw a box",
            "Drag a box on the ex-vivo image. Only what is inside is read and searched.",
            self._draw,
            checkable=True,
        )
        self.whole = button("Whole image", "Remove the box.", lambda: self._set_box(None))
        self._box_row = QWidget()
        self._box_row.setLayout(row(self.draw_box, self.whole))
        self.sides["fixed"].parts.addWidget(self._box_row)
        self.previewing = QCheckBox("Preview side by side")
        self.previewing.setChecked(True)
        self.previewing.setToolTip(tooltip("Untick to see your own layers as you placed them."))
        self.help = label("Nothing to register yet? Try File > Open Sample > NeuroReg.")
        self.results, self.bigwarp = ResultBar(state), BigWarpImport(state)
        self.register = primary(
            button("Register", "Find the in-vivo field in the ex-vivo data.", self.finished.emit)
        )
        last = row(self.previewing, self.bigwarp)
        self.fill(self.results, *self.sides.values(), last, self.help, None)
        self.footer = self.register
        self.previewing.toggled.connect(self._draw)
        for side in self.sides.values():
            side.changed.connect(self._on_changed)
        self.sides["fixed"].chooser.list.outdated.connect(self._offer_layers)
        stage.viewer.layers.events.inserted.connect(self._on_inserted)
        state.closed.connect(self._on_closed)
        self._offer_layers()
        self._on_changed()

    @property
    def reading(self) -> bool:
        return any(side.reader.busy for side in self.sides.values())

    @property
    def sources(self) -> dict[Role, Input | None]:
        return {role: side.source for role, side in self.sides.items()}

    @property
    def has_sections(self) -> bool:
        """Whether the fixed side is a series, or the one section of a stack or of planes."""
        moving, fixed = self.sides.values()
        return fixed.is_series or bool(moving.has_depth and fixed.content and not fixed.has_depth)

    def ask_for_sections(self) -> None:
        """Put the cursor in the field for the distance between sections."""
        field = self.sides["fixed"].fields.sections.native
        if area := enclosing(self, "QScrollArea"):
            area.ensureWidgetVisible(field)
        field.setFocus()
        field.selectAll()

    def shows(self, sources: dict[Role, Input | None]) -> bool:
        """Whether these are the chosen inputs."""
        return all(
            s is not None and s.same_content(sources.get(r)) for r, s in self.sources.items()
        )

    def inputs(self) -> Callable[[], dict[str, Any]]:
        """For a worker to call, to get the inputs of `register`. Raises `InputError`."""
        arguments = {role: side.arguments() for role, side in self.sides.items()}
        for role, side in self.sides.items():
            if side.source is None:
                raise InputError(
                    f"Choose an {SIDE_NAMES[role].replace(' ', '-')} image under Load."
                )
            if side.content is None:
                raise InputError(side.about.text())
            if side.question:
                raise InputError(side.question)
        moving, fixed = self.sources.values()
        if moving is not None and moving.same_content(fixed):
            raise InputError(
                f"{moving.name} is chosen for both sides; choose two different images."
            )
        return lambda: {
            name: value
            for role, opened in arguments.items()
            for name, value in zip((role, f"{role}_cells"), opened(), strict=True)
        }

    def settings(self) -> dict[str, Any]:
        """The fields of `Settings` that this page decides."""
        moving, fixed = (side.reading for side in self.sides.values())
        volume = self.sides["fixed"]
        return {
            "moving_spacing": moving.spacing,
            "fixed_spacing": fixed.spacing,
            "moving_channel": moving.channel,
            "fixed_channel": fixed.channel,
            "moving_scene": moving.scene,
            "fixed_scene": fixed.scene,
            "moving_plane": moving.plane,
            "moving_depths": moving.depths,
            "fixed_depths": fixed.depths,
            "section_um": fixed.section_um,
            "projection": moving.projection,
            "frames": moving.frames,
            "motion_correction": moving.motion_correction,
            "region": fixed.region,
            # A box that is drawn here replaces a result's or a site's region in µm.
            **({"region_um": None} if fixed.region else {}),
            "slab_thickness_um": volume.slab_um[1] if volume.slab_only else None,
        }

    def adopt(self, registration: Registration, inputs: SavedInputs) -> None:
        """Show the inputs of a result that was opened, so that it can be run again."""
        for role, side in self.sides.items():
            image, cells = inputs[role]
            on_disk = (first := image or cells) is not None and isinstance(first.content, Path)
            side.adopt(
                image, cells, registration.settings.reading(role) if on_disk else Reading(role)
            )

    def adopt_files(self, settings: Settings, **paths: Path | None) -> None:
        """Show the files of a site that has no result; `paths` are named as in `register`."""
        for role, side in self.sides.items():
            image, cells = paths[role], paths[f"{role}_cells"]
            if image is not None and holds_cells(image):
                image, cells = None, image
            reading = settings.reading(role)
            side.adopt(
                file_input(image, reading.scene) if image else None,
                cell_file_input(cells) if cells else None,
                reading,
            )

    def clear(self) -> None:
        for role, side in self.sides.items():
            side.adopt(None, None, Reading(role))

    def enter(self) -> None:
        super().enter()
        self._framed = None
        self._draw()

    def _offer_layers(self) -> None:
        """Give each new layer to the side that its name suggests, or else to one that is free."""
        layers = self.sides["fixed"].chooser.list.layers
        new = [layer for layer in layers if not any(layer is old for old in self._offered)]
        self._offered = layers
        new = [layer for layer in new if not is_brain_layer(layer)]
        for layer in sorted(new, key=lambda layer: not _named_roles(layer.name)):
            free = [role for role in ROLES if self.sources[role] is None]
            named = [r for r in _named_roles(layer.name) if r in free or self.isVisible()]
            if named or free:
                role = min(named or free, key=lambda role: role not in free)
                self.sides[role].chooser.choose(layer)

    def _on_closed(self) -> None:
        self.leave()
        for side in self.sides.values():
            side.chooser.blockSignals(True)
            side.cells.blockSignals(True)

    def _on_inserted(self, event: Any) -> None:
        # Cells belong on the user's own layers; drawn on the preview, they would lie elsewhere.
        layer = event.value
        if self.active and isinstance(layer, Points | Labels | Shapes) and not is_ours(layer):
            self.previewing.setChecked(False)

    def _on_changed(self) -> None:
        fixed = self.sides["fixed"]
        self.help.setVisible(None in self.sources.values())
        self.bigwarp.setVisible(None not in self.sources.values() and not self.has_sections)
        self._box_row.setVisible(fixed.recording is not None)
        self.whole.setEnabled(fixed.box is not None)
        self._draw()
        self.changed.emit()

    def _draw(self) -> None:
        if not self.active:
            return
        images = {role: side.image for role, side in self.sides.items() if side.image is not None}
        self.stage.on_press = None
        if not images or not self.previewing.isChecked():
            self._framed = None
            self.stage.show(())
            return
        left, right = (images.get(role, next(iter(images.values()))).grid for role in ROLES)
        self._panels, marks, names = side_by_side(left, right), self.stage.marks, []
        marks.clear()
        for role, image in images.items():
            name, panel = SIDE_NAMES[role], self._panels[role]
            looks = plain(panel.grid, name) | contrast(image.data)
            content = image.name, self.sides[role].fields.channel.value or 0
            looks |= self.stage.contrasts.shown_in(name, content)
            self.stage.draw(name, ImageLayer, data=image.data, **looks)
            outlines = closed(panel.to_world(self.sides[role].outlines))
            marks.draw(role, outlines, CELL_COLOURS["paired"], "cells")
            names += [name, MARK_LAYERS[role]]
        caption = "Left: in vivo.   Right: ex vivo." if len(images) == 2 else names[0].capitalize()
        if self.draw_box.isChecked() and "fixed" in images:
            caption = "Drag a box on the ex-vivo image, at the right."
            self.stage.on_press = self._drag_box
        marks.flush()
        self.stage.show(names, caption, sized=all(self.sides[role].sized for role in images))
        self.stage.hide_others()
        bounds = bounds_of(*(self._panels[role] for role in images))
        if self._framed is None or not np.allclose(bounds, self._framed):
            self._framed = bounds
            self.stage.camera.frame(bounds)

    def _drag_box(self, event: Any) -> Iterator[None]:
        start = position(event)

        def follow(step: Array) -> None:
            (a, b), (c, d) = start, start + step
            self.stage.marks.draw("fixed", closed(np.array([(a, b), (a, d), (c, d), (c, b)])))

        yield from dragged(self.stage, event, follow)
        side, panel = self.sides["fixed"], self._panels["fixed"]
        self.stage.marks.draw("fixed", [])
        if side.recording is None:
            return
        corners = panel.to_plane(np.clip([start, position(event)], *panel.grid.bounds))
        low, high = np.sort(np.rint(corners / side.voxel_um[-2:]).astype(int), axis=0)
        if (high - low).min() >= _MIN_BOX_PX:
            self._set_box(tuple(zip(low.tolist(), (high + 1).tolist(), strict=True)))

    def _set_box(self, box: tuple[tuple[int, int], ...] | None) -> None:
        self.draw_box.setChecked(False)
        self.sides["fixed"].set_box(box)
        self._on_changed()


def _named_roles(name: str) -> list[Role]:
    return [role for role in ROLES if any(word in name.lower() for word in _HINTS[role])]
