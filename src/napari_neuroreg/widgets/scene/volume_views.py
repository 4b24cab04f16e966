"""Other looks at a fixed volume in review: in 3D, and in its own sections."""

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Points, Surface, Vectors
from qtpy.QtCore import Signal

from ...geometry.slab import Slab
from ...model import Array, Image, Progress
from ...result.core.kinds import StackInVolume
from ...workflows.review.neighbourhood import Neighbourhood, field_in_volume, neighbourhood
from ...workflows.review.preview import field_mesh, overview, surroundings
from ..canvas.image_looks import contrast, placed
from ..canvas.layer_manager import LayerManager
from ..canvas.marks import segments
from ..controls.colours import SELECTED
from ..controls.factories import row
from ..page import Keyed
from .neighbourhood_layers import draw_neighbourhood
from .review_scene import ReviewScene

BLOCK, SHEET, STACK, MATCHED = "volume", "imaged plane", "imaged stack", "matched points"
SECTIONS, SPOT = "raw sections", "selected point"

#: The 3D view looks at the plane from this far off its normal, which shows both its face and tilt.
_VIEW_DEG = 62.0
#: The raw sections are framed this far to each side of the match.
_FRAME_UM = 70.0
#: The volume does not hide what is blended this way.
_ON_TOP = "translucent_no_depth"


class VolumeViews(Keyed):
    """Hidden unless the fixed side is a volume."""

    #: The user has closed a view, and wants the planes back.
    left = Signal()
    #: A view has been opened.
    opened = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self._reader = self.state.new_worker()
        #: The volume for the 3D view, once it has been read for the present run.
        self._block: Image | None = None
        #: Whether the 3D view shows the whole volume though something is selected.
        self._whole = False
        #: Whether the camera has been set for a neighbourhood, and is now the user's to turn.
        self._aimed = False
        self.sections = self.keyed(
            "Sections",
            "U",
            "Show the selected match or cell in the volume's own sections; again to return.",
            lambda: self._toggle(self.sections),
            checkable=True,
        )
        self.block = self.keyed(
            "3D",
            "Shift-U",
            "Show what lies around the selected match or cell in 3D, or else where the field lies "
            "in the volume; again to return.",
            lambda: self._toggle(self.block),
            checkable=True,
        )
        self.block.setText("3D")
        self.setLayout(row(self.sections, self.block))
        self.hide()
        self.state.replaced.connect(self._on_replaced)
        scene.focused.connect(self._follow)
        scene.zoom_asked.connect(self._zoom)
        self.stage.added.connect(self._on_added)
        self._reader.failed.connect(self._on_failed)

    @property
    def is_open(self) -> bool:
        return bool(self.sections.isChecked() or self.block.isChecked())

    def put_away(self) -> bool:
        """Close the 3D view or the sections, and tell whether one was open."""
        was_open, self._whole, self._aimed = self.is_open, False, False
        self._reader.cancel()
        self.sections.setChecked(False)
        self.block.setChecked(False)
        return was_open

    def _on_replaced(self) -> None:
        self._block = None
        self.put_away()
        self.setVisible(self.state.registration.fixed.grid.ndim == 3)

    def _on_added(self, name: str) -> None:
        if name == BLOCK:
            box = self.stage.layer(name).bounding_box
            box.update({"visible": True, "points": False, "line_color": "gray"})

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
        self._whole = not self.scene.showing.close_up
        self.opened.emit()
        self._follow()

    def _zoom(self) -> None:
        if self.block.isChecked():
            self._whole, self._aimed = not self._whole, False
            self._follow()

    def _follow(self) -> None:
        channels, focus, picture = self.scene.channels, self.scene.focus, self.scene.picture
        if channels is None or picture is None or not self.is_open:
            return
        registration, known = picture.registration, self._block

        def read_block(progress: Progress) -> tuple[Image, Any]:
            if isinstance(registration.kind, StackInVolume):
                block = known or overview(registration.fixed.matched, progress)
                return block, field_in_volume(registration)
            return known or overview(channels.volume("fixed"), progress), field_mesh(registration)

        if self.block.isChecked() and (focus is None or self._whole):
            self._reader.run(read_block, lambda found: self._show_block(*found))
        elif self.block.isChecked() and focus is not None:
            self._reader.run(
                lambda _: neighbourhood(registration, channels, focus), self._show_near
            )
        elif focus is not None:
            self._reader.run(
                lambda progress: surroundings(channels.volume("fixed"), focus.centre, progress),
                partial(self._show_sections, focus.name, focus.centre),
            )

    def _show_near(self, near: Neighbourhood) -> None:
        names, caption = draw_neighbourhood(
            self.stage, near, self.state.registration.slab is not None
        )
        self.stage.show(names, f"{caption}   Drag to turn; G shows the whole volume.", ndisplay=3)
        if not self._aimed:
            self._aimed = True
            bounds = np.outer((-0.65, 0.65), np.full(3, near.reach_um))
            self.stage.camera.frame(bounds, oblique_view(None))

    def _show_block(self, block: Image, field: tuple[Array, ...]) -> None:
        self._block, self._aimed, slab = block, False, self.state.registration.slab
        draw_block(self.stage, block, None if slab is None else field)
        names, caption = [BLOCK, SHEET], "Green: the imaged plane."
        if slab is None:
            edges, ends = field
            size_um = float(np.ptp(block.grid.bounds, axis=0).max())
            looks = {"edge_color": "lime", "edge_width": size_um / 150, "vector_style": "line"}
            self.stage.draw(STACK, Vectors, data=segments(edges), blending=_ON_TOP, **looks)
            looks = {"face_color": "lime", "border_width": 0, "size": size_um / 60}
            self.stage.draw(MATCHED, Points, data=ends, blending=_ON_TOP, **looks)
            names, caption = [BLOCK, STACK, MATCHED], "Green: the imaged stack, and its matches."
        if self.scene.focus is not None and self.scene.showing.close_up:
            caption += f"   G returns to {self.scene.focus.name.lower()}."
        self.stage.show(names, f"{caption}   Drag to turn.", ndisplay=3)
        self.stage.camera.frame(block.grid.bounds, oblique_view(slab))

    def _show_sections(self, name: str, point: Array, sections: Image) -> None:
        properties = {**placed(sections.grid), **contrast(sections.data)}
        properties |= self.stage.contrasts.shown_in(SECTIONS, (SECTIONS, sections.name))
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
        self.stage.show((SECTIONS, SPOT), caption, sized=self.state.registration.sized)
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
