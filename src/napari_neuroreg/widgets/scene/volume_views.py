"""Other looks at a fixed volume in review: in 3D, and in its own sections."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points, Surface
from qtpy.QtCore import Signal

from ...geometry.slab import Slab
from ...model import Array, Image, Progress
from ...result.core.kinds import StackInVolume
from ...workflows.review.preview import field_mesh, overview, stack_in_volume, surroundings
from ..canvas.image_looks import contrast, placed
from ..canvas.layer_manager import LayerManager
from ..controls.colours import SELECTED
from ..controls.factories import button, row
from ..page import Keyed
from .review_scene import ReviewScene

BLOCK, SHEET, STACK = "volume", "imaged plane", "imaged stack"
SECTIONS, SPOT = "raw sections", "selected point"

#: The 3D view looks at the plane from this far off its normal, which shows both its face and tilt.
_VIEW_DEG = 62.0
#: The raw sections are framed this far to each side of the match.
_FRAME_UM = 70.0


class VolumeViews(Keyed):
    """Hidden unless the fixed side is a volume."""

    #: The user has closed a view, and wants the planes back.
    left = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self._reader = self.state.new_worker()
        #: The volume for the 3D view, once it has been read for the present run.
        self._block: Image | None = None
        self.sections = self.keyed(
            "Sections",
            "U",
            "Show the selected match or cell in the volume's own sections; again to return.",
            lambda: self._toggle(self.sections),
            checkable=True,
        )
        self.block = button(
            "3D",
            "Show where the imaged plane or stack lies in the volume; again to return.",
            lambda: self._toggle(self.block),
            checkable=True,
        )
        self.setLayout(row(self.sections, self.block))
        self.hide()
        self.state.replaced.connect(self._on_replaced)
        scene.focused.connect(self._follow)
        self.stage.added.connect(self._on_added)
        self._reader.failed.connect(self._on_failed)

    def put_away(self) -> bool:
        """Close the 3D view or the sections, and tell whether one was open."""
        was_open = bool(self.sections.isChecked() or self.block.isChecked())
        self._reader.cancel()
        self.sections.setChecked(False)
        self.block.setChecked(False)
        return was_open

    def _on_replaced(self) -> None:
        self._block = None
        self.put_away()
        self.setVisible(self.state.registration.fixed.grid.ndim == 3)

    def _on_added(self, name: str) -> None:
        if name in (BLOCK, STACK):
            colour = "gray" if name == BLOCK else "lime"
            box = self.stage.layer(name).bounding_box
            box.update({"visible": True, "points": False, "line_color": colour})

    def _on_failed(self) -> None:
        if self.put_away():
            self.left.emit()

    def _toggle(self, pressed: Any) -> None:
        wanted = pressed.isChecked()
        self.put_away()
        refused = wanted and pressed is self.sections and self.scene.focus is None
        if refused or not wanted:
            self.left.emit()
            self.state.announced.emit("Select a match or a cell first." * refused, False)
            return
        pressed.setChecked(True)
        self.scene.put_away()
        self.stage.on_press = None
        self.stage.caption("Reading the volume…")
        if pressed is self.sections:
            self._follow()
            return
        registration = self.state.fitted or replace(self.state.registration)
        channels, known = self.scene.channels, self._block
        assert channels is not None

        def read_stack(progress: Progress) -> tuple[Image, tuple[Image, Array]]:
            block = known or overview(registration.fixed.matched, progress)
            return block, stack_in_volume(registration, progress)

        def read_plane(progress: Progress) -> tuple[Image, Any]:
            return known or overview(channels.volume("fixed"), progress), field_mesh(registration)

        if isinstance(registration.kind, StackInVolume):
            self._reader.run(read_stack, lambda found: self._show_stack(found[0], *found[1]))
        else:
            self._reader.run(read_plane, lambda found: self._show_block(*found, SHEET))

    def _follow(self) -> None:
        channels, focus = self.scene.channels, self.scene.focus
        if self.sections.isChecked() and channels is not None and focus is not None:
            self._reader.run(
                lambda progress: surroundings(channels.volume("fixed"), focus[1], progress),
                partial(self._show_sections, *focus),
            )

    def _show_stack(self, block: Image, stack: Image, matrix: Array) -> None:
        looks = {"colormap": "green", "blending": "additive", **contrast(stack.data)}
        self.stage.draw(
            STACK, ImageLayer, data=stack.data, affine=matrix, **placed(stack.grid), **looks
        )
        self._show_block(block, None, STACK)

    def _show_block(self, block: Image, mesh: tuple[Array, ...] | None, name: str) -> None:
        self._block, registration = block, self.state.registration
        draw_block(self.stage, block, mesh)
        self.stage.show((BLOCK, name), f"Green: the {name}. Drag to turn.", ndisplay=3)
        self.stage.camera.frame(block.grid.bounds, oblique_view(registration.slab))

    def _show_sections(self, name: str, point: Array, sections: Image) -> None:
        properties = {**placed(sections.grid), **contrast(sections.data)}
        self.stage.draw(SECTIONS, ImageLayer, data=sections.data, **properties)
        # A ring in every section, the largest in the point's own.
        depths = sections.origin[0] + sections.spacing[0] * np.arange(len(sections.data))
        own = int(np.abs(depths - point[0]).argmin())
        self.stage.draw(
            SPOT,
            Points,
            data=np.column_stack([np.arange(len(depths)), np.tile(point[1:], (len(depths), 1))]),
            scale=(sections.spacing[0], 1.0, 1.0),
            translate=(sections.origin[0], 0.0, 0.0),
            size=np.where(np.arange(len(depths)) == own, 22.0, 3.0),
            face_color="transparent",
            border_width=0.06,
            border_color=SELECTED,
        )
        z, y, x = self.state.registration.fixed.grid.to_pixels(point)
        caption = f"{name}: section {z:.0f}, y {y:.0f}, x {x:.0f}. The slider moves in depth."
        self.stage.show((SECTIONS, SPOT), caption)
        self.stage.camera.frame(
            np.add.outer((-_FRAME_UM, _FRAME_UM), point[1:]), depth=float(depths[own])
        )


def draw_block(stage: LayerManager, block: Image, mesh: tuple[Array, ...] | None) -> None:
    """A volume for the 3D view, and the imaged plane in it."""
    properties = {**placed(block.grid), **contrast(block.data)}
    stage.draw(BLOCK, ImageLayer, data=block.data, opacity=0.55, **properties)
    if mesh is not None:
        stage.draw(SHEET, Surface, data=mesh, colormap="green", shading="none", blending="additive")


def oblique_view(slab: Slab | None) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The direction to look in at a slab, or else at the sections, and the one that is up."""
    axis = 0 if slab is None else int(np.abs(slab.surface.frame.linear[:, 0]).argmax())
    normal, *across = np.roll(np.eye(3), -axis, 0)
    sideways, angle = 0.9 * across[0] + 0.44 * across[1], np.radians(_VIEW_DEG)
    return tuple(np.cos(angle) * normal - np.sin(angle) * sideways), tuple(-normal)
