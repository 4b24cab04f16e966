"""The plugin's own layers in the viewer. They only ever show the review, and never hold it."""

import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer, Points, Shapes, Vectors
from qtpy.QtCore import QObject, Signal

from ...model import Array
from ..controls.factories import timer

#: Gets napari's mouse event on a press, and is resumed for each move and for the release.
Gesture: TypeAlias = Callable[[Any], Iterator[None]]

#: Marks our layers in `Layer.metadata`.
OURS = "napari-neuroreg"
#: Adding a layer takes a tenth of a second, and so does painting it for the first time. The
#: window gets a turn between any two of these.
_ADD_PAUSE_MS = 15
_ZOOM_PAUSE_MS = 80
#: The mean width of a letter in the caption.
_LETTER_PX = 8
#: A press that moves by fewer screen pixels than this is a click.
CLICK_PX = 4


def is_ours(layer: Layer) -> bool:
    return OURS in layer.metadata


class LayerManager(QObject):
    """Shows one scene at a time: a list of named layers, with the user's own layers hidden.

    A layer is made when a scene first needs it, and again if the user has deleted it.
    """

    #: The name of a layer that has just been made.
    added = Signal(str)

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.on_press: Gesture | None = None
        self._scene: tuple[str, ...] = ()
        self._layers: dict[str, Layer] = {}
        self._wanted: dict[str, tuple[type[Layer], dict[str, Any]]] = {}
        self._stale: dict[str, dict[str, Any]] = {}
        self._hidden: list[Layer] = []
        self._reframe: Callable[[], None] | None = None
        self._later: tuple[str, ...] = ()
        self.closed = False
        #: Layers that have not been painted yet, and the widths in screen pixels of some.
        self._unpainted: set[str] = set()
        self._widths_px: dict[str, float] = {}
        self._zoomed = timer(_ZOOM_PAUSE_MS, self._set_widths)
        viewer.scene.camera.events.zoom.connect(self._on_zoom)
        self._timer = timer(_ADD_PAUSE_MS, self._add_next)
        viewer.layers.events.inserted.connect(self._on_inserted, position="first")
        viewer.mouse_drag_callbacks.append(self._pressed)

    @property
    def settled(self) -> bool:
        """Whether every layer of the scene is in the viewer."""
        return not self._timer.isActive()

    @property
    def shows_own(self) -> bool:
        """Whether the user's own layers are on show."""
        return not self._scene

    @property
    def um_per_px(self) -> float:
        return float(1 / self.viewer.scene.camera.zoom)

    def layer(self, name: str) -> Any:
        """The layer of that name, or None while it is not in the viewer."""
        layer = self._layers.get(name)
        return layer if layer is not None and layer in self.viewer.layers else None

    def draw(self, name: str, kind: type[Layer], **properties: Any) -> None:
        """Give a layer these properties, now or when it is next shown.

        One that is the very object given last time is not set again, so the user's own contrast
        or colours last until there is something new to show.
        """
        known = self._wanted.setdefault(name, (kind, {}))[1]
        changed = {k: v for k, v in properties.items() if k not in known or not _same(known[k], v)}
        known.update(properties)
        self._stale.setdefault(name, {}).update(changed)
        if name in self._scene:
            self._update(name)

    def forget(self, name: str) -> None:
        """Remove a layer, so that the next `draw` makes one that may be of another shape."""
        layer = self.layer(name)
        for known in (self._layers, self._wanted, self._stale):
            known.pop(name, None)
        self._unpainted.discard(name)
        if layer is not None:
            self.viewer.layers.remove(layer)

    def keep_width(self, name: str, width_px: float) -> None:
        """Keep the lines of a Vectors layer this wide on screen, at any zoom."""
        if name not in self._widths_px:
            self._widths_px[name] = width_px
            self._set_widths()

    def show(self, names: Sequence[str], caption: str = "", ndisplay: int = 2) -> None:
        """Show these of our layers, bottom first. With none, the user's layers come back."""
        self.caption(caption)
        if tuple(names) == self._scene and ndisplay == self.viewer.dims.ndisplay:
            return
        self._scene = tuple(names)
        for name, layer in self._layers.items():
            if layer.visible and name not in names:
                layer.visible = False
        if names:
            self.hide_others()
            self.viewer.canvas.grid.enabled = False
            self.viewer.dims.order = tuple(range(self.viewer.dims.ndim))
        else:
            while self._hidden:
                self._hidden.pop().visible = True
        self.viewer.dims.ndisplay = ndisplay
        for name in names:
            self._update(name)
            layer = self.layer(name)
            if layer is not None and not layer.visible and name not in self._unpainted:
                layer.visible = True

    def prepare(self, names: Sequence[str]) -> None:
        """Make these layers, hidden, when there is nothing else to do, so that they show sooner."""
        self._later = tuple(names)
        if any(self.layer(name) is None for name in names) and self.settled and not self.closed:
            self._timer.start()

    def add_own(self, layer: Layer, instead_of: Sequence[Layer] = ()) -> None:
        """Add a layer that the user keeps. It shows when theirs do, but for those it stands for."""
        self._hidden = [other for other in self._hidden if other not in instead_of]
        for other in instead_of:
            other.visible = False
        layer.visible = self.shows_own
        self._insert(layer, len(self.viewer.layers))
        if not self.shows_own:
            self._hidden.append(layer)
            # Which gives the selection back to the scene.
            self._timer.start()

    def hide_others(self) -> None:
        for layer in self.viewer.layers:
            if layer.visible and layer not in self._layers.values():
                layer.visible = False
                self._hidden.append(layer)

    def caption(self, text: str) -> None:
        overlay = self.viewer.canvas.overlays.text
        text = textwrap.fill(text, max(20, self.viewer.canvas.size[1] // _LETTER_PX))
        if (overlay.text, overlay.visible) != (text, bool(text)):
            overlay.update({"text": text, "visible": bool(text), "font_size": 8})

    def frame(
        self, bounds: Array, view: tuple[Any, Any] | None = None, depth: float | None = None
    ) -> None:
        """Fill the canvas with the (2, ndim) world `bounds`.

        `view` is the direction to look in and the one that is up, in 3D; `depth` picks a section.
        """
        camera, size_px = self.viewer.scene.camera, np.array(self.viewer.canvas.size)
        extent = np.maximum(np.ptp(bounds, axis=0), 1e-9)
        # The margin leaves room for the caption; a turned volume needs its diagonal.
        needed = 1.1 * extent if len(extent) == 2 else np.linalg.norm(extent)
        camera.center = tuple(bounds.mean(axis=0))
        camera.zoom = float((size_px / needed).min())
        if view is not None:
            camera.set_view_direction(*view)
        if depth is not None and self.viewer.dims.ndim > 2:
            self.viewer.dims.set_point(self.viewer.dims.ndim - 3, depth)
        # napari moves the view as layers are added, so it is set again after the last.
        self._reframe = None if self.settled else partial(self.frame, bounds, view, depth)

    def frame_own(self) -> None:
        """Fill the canvas with the user's visible layers."""
        if shown := [layer.extent.world[:, -2:] for layer in self.viewer.layers if layer.visible]:
            corners = np.concatenate(shown)
            if np.isfinite(corners).any():
                self.frame(np.array([np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)]))

    def reveal(self, points: Array) -> None:
        """Pan to the nearest of the (n, 2) world points, unless one of them is in view."""
        camera = self.viewer.scene.camera
        offsets = np.abs(points - camera.center[-2:])
        if not (offsets < 0.47 * self.um_per_px * np.array(self.viewer.canvas.size)).all(1).any():
            camera.center = tuple(points[np.linalg.norm(offsets, axis=1).argmin()])

    @contextmanager
    def holding_camera(self, event: Any) -> Iterator[None]:
        """Keep a drag from panning the view."""
        camera = self.viewer.scene.camera
        before, camera.mouse_pan, event.handled = camera.mouse_pan, False, True
        try:
            yield
        finally:
            camera.mouse_pan = before

    def close(self, tidy: bool) -> None:
        """Stop drawing. With `tidy`, leave the viewer as it was found."""
        self.viewer.mouse_drag_callbacks.remove(self._pressed)
        self.viewer.scene.camera.events.zoom.disconnect(self._on_zoom)
        self.viewer.layers.events.inserted.disconnect(self._on_inserted)
        if tidy:
            self.show(())
            with self.viewer.layers.batched_update():
                for layer in filter(None, map(self.layer, self._layers)):
                    self.viewer.layers.remove(layer)
            self.frame_own()
        self.closed, self._scene = True, ()
        self._timer.stop()
        self._zoomed.stop()

    def _on_zoom(self) -> None:
        self._zoomed.start()

    def _set_widths(self) -> None:
        for name, width_px in self._widths_px.items():
            self.draw(name, Vectors, edge_width=width_px * self.um_per_px)

    def _pressed(self, _: Viewer, event: Any) -> Iterator[None]:
        active = self.viewer.layers.selection.active
        # Someone who paints or places points in a layer of their own is not talking to us.
        in_use = active is not None and active.visible and active.mode != "pan_zoom"
        if self.on_press is not None and self.viewer.dims.ndisplay == 2 and not in_use:
            yield from self.on_press(event)

    def _update(self, name: str) -> None:
        layer = self.layer(name)
        if (layer is None or name in self._unpainted) and name in self._wanted and self.settled:
            self._timer.start()
        if layer is None:
            return
        stale, wanted = self._stale.pop(name, {}), self._wanted[name][1]
        if isinstance(layer, Points | Vectors) and len(layer.data) != len(wanted["data"]):
            stale = dict(wanted)
            if not layer.visible and len(layer.data):
                set_data(layer, stale.pop("data"))
        if isinstance(layer, Points) and stale.keys() == {"border_color"} and len(layer.data):
            # Four times as fast as the property, which redraws the layer again and again.
            layer.border_color[:] = stale.pop("border_color")
            layer.refresh(thumbnail=False, extent=False, highlight=False)
        if "data" in stale:
            data = stale.pop("data")
            # On this event napari works out the extent of the whole scene, which is slow.
            same_extent = isinstance(layer, Vectors) or (
                isinstance(layer, Image) and data.shape == layer.data.shape
            )
            with layer.events.data.blocker() if same_extent else nullcontext():
                layer.data = data
        if not isinstance(layer, Points | Vectors) or len(layer.data):
            for key, value in stale.items():
                setattr(layer, key, value)

    def _add_next(self) -> None:
        for name in self._scene:
            if name in self._wanted and self.layer(name) is None:
                self._timer.start()
                self._add(name)
            elif name in self._unpainted:
                self._unpainted.remove(name)
                self.layer(name).visible = True
            else:
                continue
            self._timer.start()
            return
        if self._reframe is not None:
            self._reframe()
        if missing := [name for name in self._later if self.layer(name) is None]:
            self._timer.start()
            self._add(missing[0])
            return
        self._later = ()
        # The contrast controls of an image are the ones worth having at hand.
        if self._scene and (bottom := self.layer(self._scene[0])) is not None:
            self.viewer.layers.selection.active = bottom

    def _add(self, name: str) -> None:
        layers, (kind, wanted) = self.viewer.layers, self._wanted[name]
        properties = dict(wanted)
        if kind in (Points, Vectors) and not len(wanted["data"]):
            properties = {k: v for k, v in wanted.items() if k == "data" or np.size(v)}
        later = {k: properties.pop(k) for k in ("contrast_limits_range",) if k in properties}
        layer = kind(name=name, metadata={OURS: name}, visible=False, **properties)
        for key, value in later.items():
            setattr(layer, key, value)
        order = self._scene if name in self._scene else self._later
        above = filter(None, map(self.layer, order[order.index(name) + 1 :]))
        self._layers[name], self._stale[name] = layer, {}
        self._unpainted.add(name)
        self._insert(layer, min(map(layers.index, above), default=len(layers)))
        if isinstance(layer, Points | Shapes):
            layer.editable = False
        self.added.emit(name)

    def _insert(self, layer: Layer, index: int) -> None:
        layers = self.viewer.layers
        if len(layers) and not _has_length(layer) and (units := layers.extent.units):
            layer.units = (units[-1],) * layer.ndim
        layers.insert(index, layer)

    def _on_inserted(self, event: Any) -> None:
        """Unlike units make napari warn at every turn, so ours follow the user's layers."""
        if not is_ours(new := event.value):
            for layer in filter(is_ours, self.viewer.layers):
                if _has_length(layer) != _has_length(new):
                    layer.units = (new.units[-1],) * layer.ndim


def set_data(layer: Layer, data: Any) -> None:
    """Hidden, a layer goes on drawing the rows that it had, and fails if some have gone."""
    visible, layer.visible = layer.visible, True
    layer.data = data
    layer.visible = visible


def _has_length(layer: Layer) -> bool:
    return bool(layer.units[-1].is_compatible_with("um"))


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return old is new or (old.size < 2**17 and np.array_equal(old, new))
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(_same, old, new))
    return old is new or (np.isscalar(old) and np.isscalar(new) and bool(old == new))


def position(event: Any) -> Array:
    """Where a mouse event is, as world (y, x)."""
    return np.array(event.position[-2:], float)


def has_moved(event: Any, press_px: Array) -> bool:
    return bool(np.abs(np.subtract(event.pos, press_px)).max() > CLICK_PX)
