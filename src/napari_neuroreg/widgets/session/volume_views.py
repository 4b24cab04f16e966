"""Other looks at a fixed volume in review: through the slab, in 3D, and in the raw sections."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from magicgui.widgets import Container
from napari.layers import Image as ImageLayer
from napari.layers import Points, Surface
from qtpy.QtCore import Signal

from ...geometry.slab import Slab, project_stack
from ...model import Array, Image, Progress
from ...result.registration import Registration
from ...workflows.review.preview import field_mesh, overview, surroundings
from ..controls.colours import SELECTED
from ..controls.factories import button, column, form, row, slider
from .layer_manager import LayerManager
from .page import Keyed
from .panels import contrast, placed
from .scene import ReviewScene

T = TypeVar("T")

BLOCK, SHEET, SECTIONS, SPOT = "volume", "imaged plane", "raw sections", "match in sections"

#: How far the depth slider goes, and the thickest slab, in µm.
_DEPTH_UM = 30
_THICKNESS_UM = 60
#: The 3D view looks at the plane from this far off its normal, which shows both its face and tilt.
_VIEW_DEG = 62.0
#: The raw sections are framed this far to each side of the match.
_FRAME_UM = 70.0


class VolumeViews(Keyed):
    """Hidden unless the fixed side is an image volume."""

    #: The user has closed a view, and wants the planes back.
    left = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self._slicer, self._reader = self.state.new_worker(), self.state.new_worker()
        #: What has been read for the present run. A worker may still fill the one before.
        self._cache: dict[str, Any] = {}
        tip = "Changes only what you see, and the depth of the pairs that you add."
        self.sliders = Container(
            widgets=[
                slider("depth", "Depth, µm", -_DEPTH_UM, _DEPTH_UM, tip),
                slider("thickness", "Thickness, µm", 1, _THICKNESS_UM, tip, 1),
            ]
        )
        self.sections = self.keyed(
            "Raw sections",
            "U",
            "Show the current match in the volume's own sections; again to return.",
            lambda: self._toggle(self.sections),
            checkable=True,
        )
        self.block = button(
            "3D view",
            "Show where the imaged plane lies in the volume; again to return.",
            lambda: self._toggle(self.block),
            checkable=True,
        )
        self.setLayout(column(row(self.sections, self.block), form(self.sliders)))
        self.hide()
        self.sliders.changed.connect(self._reslice)
        self.state.replaced.connect(self._on_replaced)
        self.state.selected.connect(self._follow)
        self.state.edited.connect(self._follow)
        self.stage.added.connect(self._on_added)
        self._reader.failed.connect(self._on_failed)

    @property
    def on_show(self) -> bool:
        return bool(self.sections.isChecked() or self.block.isChecked())

    def put_away(self) -> bool:
        """Close the 3D view or the sections, and tell whether one was open."""
        was_open = self.on_show
        self._reader.cancel()
        self.sections.setChecked(False)
        self.block.setChecked(False)
        return was_open

    def _on_replaced(self) -> None:
        slab, self._cache = self.state.registration.slab, {}
        self._slicer.cancel()
        self.put_away()
        self.setVisible(slab is not None and not self.state.registration.fixed.cells_only)
        if slab is not None:
            with self.sliders.changed.blocked():
                self.sliders.thickness.max = max(_THICKNESS_UM, round(slab.thickness_um))
                self.sliders.thickness.value = max(1, round(slab.thickness_um))
                self.sliders.depth.value = 0

    def _on_added(self, name: str) -> None:
        if name == BLOCK:
            box = self.stage.layer(BLOCK).bounding_box
            box.update({"visible": True, "points": False, "line_color": "gray"})

    def _on_failed(self) -> None:
        if self.put_away():
            self.left.emit()

    def _with_volume(self, work: Callable[[Image, Progress], T]) -> Callable[[Progress], T]:
        return partial(_on_volume, self.state.registration, self._cache, work)

    def _reslice(self) -> None:
        slab, cache = self.state.registration.slab, self._cache
        depth_um, thickness_um = float(self.sliders.depth.value), self.sliders.thickness.value
        reach_um = _DEPTH_UM + self.sliders.thickness.max / 2
        assert slab is not None

        def project(volume: Image, progress: Progress) -> Image:
            if "stack" not in cache:
                # Not cancellable: the next move of the slider needs the very same stack.
                cache["stack"] = slab.stack(volume, reach_um)
            progress.check()
            return project_stack(cache["stack"], depth_um, thickness_um)

        self._slicer.run(self._with_volume(project), lambda i: self.scene.show_fixed(i, depth_um))

    def _toggle(self, pressed: Any) -> None:
        wanted = pressed.isChecked()
        self.put_away()
        if wanted and pressed is self.sections and self.state.current_row is None:
            self.state.announced.emit("Select a match first.", False)
            wanted = False
        pressed.setChecked(wanted)
        if not wanted:
            self.left.emit()
            return
        self.stage.on_press = None
        self.stage.caption("Reading the volume…")
        if pressed is self.sections:
            self._follow()
            return
        registration, cache = replace(self.state.registration), self._cache

        def read(volume: Image, progress: Progress) -> tuple[Image, tuple[Array, ...]]:
            if "overview" not in cache:
                cache["overview"] = overview(volume, progress)
            return cache["overview"], field_mesh(registration)

        self._reader.run(self._with_volume(read), lambda found: self._show_block(*found))

    def _follow(self) -> None:
        current = self.state.current_row
        if self.sections.isChecked() and current is not None:
            point, match_id = self.state.matches.fixed[current], self.state.matches.ids[current]
            read = self._with_volume(lambda volume, at: surroundings(volume, point, at))
            self._reader.run(read, partial(self._show_sections, match_id, point))

    def _show_block(self, block: Image, mesh: tuple[Array, ...]) -> None:
        draw_block(self.stage, block, mesh)
        self.stage.show((BLOCK, SHEET), "Green: the imaged plane. Drag to turn.", ndisplay=3)
        self.stage.frame(block.grid.bounds, oblique_view(self.state.registration.slab))

    def _show_sections(self, match_id: int, point: Array, sections: Image) -> None:
        properties = {**placed(sections.grid), **contrast(sections.data)}
        self.stage.draw(SECTIONS, ImageLayer, data=sections.data, **properties)
        # A ring in every section, the largest in the match's own.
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
        caption = (
            f"Match {match_id}: section {z:.0f}, y {y:.0f}, x {x:.0f}. The slider moves in depth."
        )
        self.stage.show((SECTIONS, SPOT), caption)
        self.stage.frame(np.add.outer((-_FRAME_UM, _FRAME_UM), point[1:]), depth=float(depths[own]))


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


def _on_volume(
    registration: Registration,
    cache: dict[str, Any],
    work: Callable[[Image, Progress], T],
    progress: Progress,
) -> T:
    from ...result.files.storage import reopen_volume

    if "volume" not in cache:
        cache["volume"] = reopen_volume(registration).fixed.volume
    return work(cache["volume"], progress)
