"""One of the two views in which pairs are placed, with the fields that say how it looks."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image as ImageLayer
from qtpy.QtCore import QObject, Signal

from ...geometry.transforms import Affine
from ...model import Array, Grid, Image, Role, Side
from ...workflows.review.alignment import SNAP_REACH_UM, snap_to_peak
from ...workflows.review.viewpoints import Viewpoint
from ..canvas.image_looks import as_matrix, contrast, plain
from ..canvas.layer_manager import LayerManager
from ..controls.factories import SIDE_NAMES
from ..state import ReviewState
from .fields import number, show_values, tilt_fields, turn_field

#: A picture reaches this many times as far as the view, so that a drag does not show its edge.
_BEYOND = 1.5
#: The narrowest and the widest view, in µm.
_WIDTHS_UM = 20.0, 100_000.0
#: The picture of a list of cells is all white, which would drown the rings on it.
_DRAWN_OPACITY = 0.5
#: The fields that only a volume has.
OF_VOLUMES = "section", "tilt_y", "tilt_x", "thickness"


class SideView(QObject):
    """The last picture follows the mouse at once, and a worker then paints it anew."""

    #: `viewpoint` has changed, or there is a new picture.
    changed = Signal()

    def __init__(self, role: Role, state: ReviewState, stage: LayerManager) -> None:
        super().__init__()
        self.role, self.stage, self.name = role, stage, SIDE_NAMES[role]
        self.viewpoint = Viewpoint((0.0, 0.0))
        #: The side's plane or volume, and the pixels in which its sections are counted.
        self.image: Image | None = None
        self._pixels: Grid | None = None
        #: The last picture, in the world of the viewpoint that it was painted from.
        self._painted: tuple[Viewpoint, Image] | None = None
        self._contrast: dict[str, Any] = {}
        #: The key of the user's own contrast for it.
        self._content = "", 0
        #: The (n, d) centres of a side that is only a list of cells.
        self._listed: Array | None = None
        self._asked: object = None
        self._on_show = False
        self._painter = state.new_worker()
        boxes: list[Any] = [
            turn_field(),
            CheckBox(name="mirrored", text=" ", tooltip="Swap left and right."),
            number("width", "Width, µm", *_WIDTHS_UM, "How much the view shows from side to side."),
            number("section", "Section", 0, 0, "The volume's section in the middle of the view."),
            *tilt_fields(),
            number("thickness", "Thickness, µm", 1, 200, "How much is averaged."),
        ]
        self.fields: dict[str, Any] = {box.name: box for box in boxes}
        for name, box in self.fields.items():
            box.changed.connect(partial(self._on_field, name))

    @property
    def ready(self) -> bool:
        """Whether there is a picture to click on."""
        return self._on_show and self._painted is not None

    @property
    def is_volume(self) -> bool:
        return self.image is not None and self.image.ndim == 3

    @property
    def _view_size(self) -> Array:
        """The height and the width of the view, in its world."""
        return np.asarray(self.stage.camera.view_px * self.stage.camera.um_per_px)

    def take(self, image: Image, side: Side) -> None:
        """Show the plane or volume of another side from now on."""
        self.image, self._pixels, self._painted, self._contrast = image, side.grid, None, {}
        self._content = side.name, side.channel or 0
        self._listed = side.cells.centres if side.cells_only and side.cells else None
        self._painter.cancel()
        if self.is_volume:
            self.fields["section"].max = side.grid.shape[0] - 1

    def start(self) -> None:
        self._on_show, self._asked = True, None
        self.look(self.viewpoint)

    def stop(self) -> None:
        self._on_show = False
        self._painter.cancel()

    def whole(self, viewpoint: Viewpoint, size: float) -> Viewpoint:
        """That viewpoint, panned and zoomed so that all of the side fits a square of the world."""
        assert self.image is not None
        corners = viewpoint.to_world(self.image.grid.lattice(2))
        middle, extent = corners.mean(axis=0), np.ptp(corners, axis=0).max()
        return viewpoint.panned(-middle).zoomed(size / extent, np.zeros(2))

    def look(self, viewpoint: Viewpoint) -> None:
        if self.image is None or self._pixels is None:
            return
        zoom = float(np.clip(viewpoint.zoom, *np.divide(self._view_size[1], _WIDTHS_UM[::-1])))
        self.viewpoint = view = replace(viewpoint, zoom=zoom)
        show_values(self.fields, turn=view.turn_deg, mirrored=view.mirrored)
        show_values(self.fields, width=self._view_size[1] / zoom, thickness=view.thickness_um)
        show_values(self.fields, tilt_y=view.tilt_deg[0], tilt_x=view.tilt_deg[1])
        show_values(self.fields, section=self._pixels.to_pixels(view.centre)[0])
        self._draw()
        self._paint()

    def reveal(self, point: Array) -> None:
        """Move the slice to a µm point of the side, and pan to it if it is out of view."""
        view = self.viewpoint.deeper(float(self.viewpoint.below_um(point)))
        in_view = (np.abs(view.to_world(point)) < 0.45 * self._view_size).all()
        self.look(view if in_view else view.at(point))

    def point_at(self, world: Array, snap: bool) -> Array | None:
        """The µm point of the side that shows at a world point; None beside the image."""
        view, image = self.viewpoint, self.image
        if image is None or self._painted is None or not image.grid.contains(view.to_side(world)):
            return None
        if not snap:
            return view.to_side(world)
        if self._listed is not None:
            return view.nearest_of(self._listed, view.to_side(world), SNAP_REACH_UM)
        before, picture = self._painted
        flat_um = before.to_world(view.to_side(world)) / before.zoom
        peak = before.zoom * snap_to_peak(picture.moved(1 / before.zoom), flat_um)
        point = view.to_side(view.to_world(before.to_side(peak)))
        return view.brightest_below(image, point) if self.is_volume else point

    def _on_field(self, name: str, value: Any) -> None:
        view, pixels = self.viewpoint, self._pixels
        if name == "section" and pixels is not None:
            self.look(view.at((pixels.to_um((value, 0, 0))[0], *view.centre[1:])))
        elif name == "width":
            self.look(replace(view, zoom=self._view_size[1] / value))
        else:
            changes: dict[str, dict[str, Any]] = {
                "turn": {"turn_deg": value},
                "mirrored": {"mirrored": value},
                "tilt_y": {"tilt_deg": (value, view.tilt_deg[1])},
                "tilt_x": {"tilt_deg": (view.tilt_deg[0], value)},
                "thickness": {"thickness_um": value},
            }
            self.look(replace(view, **changes[name]))

    def _paint(self) -> None:
        """One picture is finished before the next is begun, so that a long drag still gets some."""
        view, image = self.viewpoint, self.image
        middle = self.stage.viewer.scene.camera.center[-2:]
        bounds = middle + np.outer((-0.5, 0.5), _BEYOND * self._view_size)
        wanted = view, bounds.round(3).tolist()
        if self._on_show and image is not None and not self._painter.busy and wanted != self._asked:
            self._asked = wanted
            self._painter.run(partial(view.picture, image, bounds), partial(self._on_painted, view))

    def _on_painted(self, view: Viewpoint, picture: Image) -> None:
        self._painted = view, picture
        if not self._contrast and np.isfinite(picture.data).any():
            self._contrast = contrast(picture.data)
        self._draw()
        self._paint()

    def _draw(self) -> None:
        if not self._on_show or self._painted is None:
            return
        before, picture = self._painted
        corners = picture.grid.lattice(2)
        since = Affine.fit(corners, self.viewpoint.to_world(before.to_side(corners)))
        looks = plain(picture.grid, self.name) | (self._contrast or contrast(picture.data))
        looks |= self.stage.contrasts.shown_in(self.name, self._content)
        looks["opacity"] = 1.0 if self._listed is None else _DRAWN_OPACITY
        # A slice that has been tilted upright since would have no area.
        if abs(np.linalg.det(since.linear)) > 1e-3:
            looks["affine"] = as_matrix(since).round(9)
        self.stage.draw(self.name, ImageLayer, data=picture.data, **looks)
        self.changed.emit()
