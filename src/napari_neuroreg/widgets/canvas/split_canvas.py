"""The canvas while it shows our layers: one view or two, with a caption and a scale bar."""

import textwrap
from contextlib import nullcontext
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Layer, Points
from qtpy.QtWidgets import QApplication

from ...model import Array
from .layer_queue import insert_quietly

#: The mean width of a letter in the caption.
_LETTER_PX = 7
_GAP_PX = 12
_SPACER = {"napari-neuroreg": "spacer"}


class SplitCanvas:
    """Two views are napari's grid mode, whose boxes share one camera."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._split, self._sliding = False, True
        self._spacers: list[Layer] = []
        self._titled: list[Layer] = []
        #: The user's own settings of the canvas, while ours are in force.
        self._before: list[tuple[Any, str, Any]] = []

    @property
    def view_px(self) -> Array:
        height, width = self._viewer.canvas.size
        return np.array([height, (width - _GAP_PX) / 2 if self._split else width], float)

    def caption(self, text: str) -> None:
        overlay = self._viewer.canvas.overlays.text
        text = textwrap.fill(text, max(20, self._viewer.canvas.size[1] // _LETTER_PX))
        if (overlay.text, overlay.visible) != (text, bool(text)):
            looks = {"font_size": 8, "position": "top_left"}
            overlay.update({"text": text, "visible": bool(text), **looks})

    def join(self) -> None:
        """Go back to one view, in which napari shows or hides a layer several times as fast."""
        if self._split:
            self._viewer.canvas.grid.enabled = False

    def arrange(self, left: list[Layer], right: list[Layer], ours: bool, sized: bool) -> None:
        """Put the layers in this order, and each list in a view of its own if both have some."""
        canvas, layers = self._viewer.canvas, self._viewer.layers
        grid, bar = canvas.grid, canvas.overlays.scale_bar
        self._split = bool(left and right)
        if ours and not self._before:
            settings = [(grid, name) for name in ("stride", "shape", "spacing", "enabled")]
            settings += [
                (bar, "visible"),
                (bar, "font_size"),
                (canvas, "background_color_override"),
            ]
            self._before = [(model, name, getattr(model, name)) for model, name in settings]
            # Colours that add up, as in the overlay, need black under them.
            canvas.background_color_override, bar.font_size = "black", 8
        self._order([*left, *right])
        self._title([left[0], right[0]] if self._split else [])
        if self._split:
            stride = self._stride(right)
            # Each change rebuilds the canvas, as switching the grid on is about to do anyway.
            with nullcontext() if grid.enabled else grid.events.blocker_all():
                grid.stride, grid.shape, grid.spacing = stride, (1, 2), _GAP_PX
        # napari has a slider for any layer with depth, even one that is hidden.
        deep = any(layer.ndim > 2 for layer in (*left, *right))
        self._show_sliders(not ours or deep or self._viewer.dims.ndim == 2)
        if ours:
            grid.enabled = self._split
            units = layers.extent.units
            in_um = bool(units) and units[-1] == "micrometer"
            bar.visible = sized and in_um and self._viewer.dims.ndisplay == 2
            return
        while self._before:
            setattr(*self._before.pop())
        while self._spacers:
            if (spacer := self._spacers.pop()) in layers:
                layers.remove(spacer)

    def _show_sliders(self, shown: bool) -> None:
        if shown == self._sliding:
            return
        self._sliding = shown
        for widget in QApplication.allWidgets():
            if widget.inherits("QtDims") and getattr(widget, "dims", None) is self._viewer.dims:
                widget.setVisible(shown)

    def _order(self, wanted: list[Layer]) -> None:
        layers = self._viewer.layers
        for lower, upper in zip(wanted[-2::-1], wanted[:0:-1], strict=True):
            if layers.index(lower) > layers.index(upper):
                layers.move(layers.index(lower), layers.index(upper))

    def _stride(self, right: list[Layer]) -> int:
        """Each box takes so many layers of the list, hidden ones too; so the left needs as many."""
        layers = self._viewer.layers
        while 2 * (first := layers.index(right[0])) <= layers.index(right[-1]):
            spacer = Points(name="(spacer)", metadata=_SPACER, visible=False, units=right[0].units)
            self._spacers.append(spacer)
            insert_quietly(layers, 0, spacer)
        return int(first)

    def _title(self, titled: list[Layer]) -> None:
        for layer in {*self._titled, *titled}:
            looks = {"position": "bottom_left", "font_size": 10}
            layer.name_overlay.update({**looks, "visible": layer in titled})
        self._titled = titled
