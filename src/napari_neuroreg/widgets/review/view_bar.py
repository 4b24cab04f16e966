"""The controls of the canvas that Review, Judge and Cells share."""

from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QSizePolicy

from ...result.core.kinds import PlaneInVolume
from ...result.views.planes import depth_range, offset_range
from ...workflows.review.pictures import Layout
from ..controls.factories import button, column, form, main_window, row, slider
from ..page import Keyed
from ..scene.review_scene import ReviewScene
from ..scene.volume_views import VolumeViews
from .close_up import CloseUp
from .strip import Strip

_LAYOUTS: dict[Layout, tuple[str, str]] = {
    "linked": ("Linked", "Two views that move together. The right one is warped to match."),
    "overlay": ("Overlay", "One image on the other, through the warp."),
    "overview": ("Overview", "Both images unwarped, with lines between their matches."),
}
_THICKNESS_UM = 60
#: In a narrower window, napari's own panels make way for the images.
_ROOMY_PX = 1600
#: Marks the panels of napari that we have hidden. Holding them instead would outlast the window.
_HIDDEN = "hidden by neuroreg"


class ViewBar(Keyed):
    def __init__(self, scene: ReviewScene) -> None:
        super().__init__()
        self.scene, self.state = scene, scene.state
        self.volume, self.close_up = VolumeViews(scene), CloseUp(scene)
        self.strip = Strip(scene)
        self.keys |= self.volume.keys | self.strip.keys
        #: Whether the user has asked for napari's panels.
        self._wanted: bool | None = None
        self._window: Any = None
        self.layouts = {
            layout: button(text, tip, partial(self._choose, layout), checkable=True)
            for layout, (text, tip) in _LAYOUTS.items()
        }
        overlay = self.keys["Shift-O"] = self.layouts["overlay"]
        overlay.setToolTip(
            overlay.toolTip().replace("</qt>", " Key: Shift+O, and again to return.</qt>")
        )
        self.layers = button(
            "Layers",
            "Show napari's list of layers and their contrast, or give the room to the images.",
            self._on_layers,
            checkable=True,
        )
        self.sliders = Container(
            widgets=[
                slider("moving", "Section, µm", 0, 0, "The in-vivo section; ex vivo follows."),
                slider("offset", "Ex vivo ± µm", 0, 0, "Look above or below the ex-vivo plane."),
                slider("thickness", "Thickness, µm", 1, _THICKNESS_UM, "How much is averaged.", 1),
            ]
        )
        buttons = row(*self.layouts.values(), self.volume, self.layers)
        buttons.setSpacing(2)
        self.setStyleSheet("QPushButton { padding: 4px 2px; min-width: 0; }")
        # Its buttons and sliders come and go, which must not widen the dock.
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setLayout(column(buttons, form(self.sliders)))
        self.hide()
        for name in ("moving", "offset", "thickness"):
            self.sliders[name].changed.connect(partial(self._on_slider, name))
        scene.looked.connect(self._refresh)
        scene.arranged.connect(self._refresh)
        self.volume.opened.connect(self._refresh)
        self.state.closed.connect(self._on_closed)

    def set_in_use(self, in_use: bool, aligning: bool = False) -> None:
        """While the user is `aligning`, the bar is hidden but the images get the same room."""
        self.volume.put_away()
        self.setVisible(in_use)
        if (in_use or aligning) and (window := main_window(self)) is not None:
            if self._window is None:
                window.destroyed.connect(self._forget_window)
            self._window = window
            roomy = window.width() >= _ROOMY_PX
            self.layers.setChecked(roomy if self._wanted is None else self._wanted)
        self._make_room((in_use or aligning) and not self.layers.isChecked())
        self.strip.show_in(self._window if in_use else None)
        self.close_up.show_in(self._window if in_use and self.scene.showing.close_up else None)
        self._refresh()

    def _on_layers(self) -> None:
        self._wanted = self.layers.isChecked()
        self._make_room(not self._wanted)

    def _forget_window(self) -> None:
        self._window = None

    def _on_closed(self) -> None:
        if self._window is not None:
            self._make_room(False)
            self.close_up.remove()
            self.strip.remove()
        self._window = None

    def _make_room(self, wanted: bool) -> None:
        window = self._window
        for panel in window.findChildren(QDockWidget) if window else ():
            at_left = window.dockWidgetArea(panel) == Qt.DockWidgetArea.LeftDockWidgetArea
            naparis = type(panel.widget()).__module__.startswith(("napari.", "PyQt", "PySide"))
            if wanted and at_left and naparis and panel.isVisible() and not panel.isFloating():
                panel.setProperty(_HIDDEN, True)
                panel.hide()
            elif not wanted and panel.property(_HIDDEN):
                panel.setProperty(_HIDDEN, False)
                panel.show()

    def _choose(self, layout: Layout) -> None:
        if self.volume.put_away():
            self.volume.left.emit()
        elif layout == self.scene.look.layout == "overlay":
            layout = "linked"
        self.scene.set_look(layout=layout)
        self._refresh()

    def _on_slider(self, name: str, value: int) -> None:
        self.scene.set_depth(**{f"{name}_um": float(value)})

    def _refresh(self) -> None:
        scene, sliders, picture = self.scene, self.sliders, self.scene.picture
        if picture is None:
            return
        free = scene.showing.layout is None and picture.planes.warp is not None
        for layout, pressed in self.layouts.items():
            shown = scene.look.layout if free else picture.layout
            pressed.setChecked(layout == shown and not self.volume.is_open)
            pressed.setEnabled(free or layout == picture.layout)
        registration, depth = picture.registration, scene.look.depth
        # A section is shown whole, and the strip chooses among planes.
        slabs = picture.planes.slabs if picture.planes.depth.section is None else {}
        sliders.moving.visible = "moving" in slabs and picture.planes.part is None
        sliders.offset.visible = "fixed" in slabs
        sliders.thickness.visible = isinstance(registration.kind, PlaneInVolume)
        # The other views of a volume do not go by these.
        sliders.native.setVisible(bool(slabs) and not self.volume.is_open)
        if not slabs:
            return
        thickness_um = depth.thickness_um or (registration.slab or slabs["fixed"]).thickness_um
        self._set("offset", depth.offset_um, *offset_range(registration))
        self._set("thickness", thickness_um, 1, max(_THICKNESS_UM, thickness_um))
        if (shown_um := picture.planes.depth.moving_um) is not None:
            moving_um = shown_um if depth.moving_um is None else depth.moving_um
            self._set("moving", moving_um, *depth_range(registration, "moving"))

    def _set(self, name: str, value: float, low: float, high: float) -> None:
        control = self.sliders[name]
        with control.changed.blocked():
            control.range = round(low), round(high)
            control.value = round(float(np.clip(value, low, high)))
