"""The plugin's own layers in the viewer. They only ever show the review, and never hold it."""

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
from .marks import MARK_LAYERS, Marks
from .split_canvas import SplitCanvas

#: Gets napari's mouse event on a press, and is resumed for each move and for the release.
Gesture: TypeAlias = Callable[[Any], Iterator[None]]

#: Marks our layers in `Layer.metadata`.
OURS = "napari-neuroreg"
#: Adding a layer takes a tenth of a second, and so does painting it for the first time. The
#: window gets a turn between any two of these.
_ADD_PAUSE_MS = 15
_ZOOM_PAUSE_MS = 80
#: A press that moves by fewer screen pixels than this is a click.
CLICK_PX = 4
_MARK_PX = 1.6
_THUMBNAIL_LINES = 32


def is_ours(layer: Layer) -> bool:
    return OURS in layer.metadata


class LayerManager(QObject):
    """Shows one scene at a time: a list of named layers, with the user's own layers hidden.

    A layer is made when a scene first needs it, and again if the user has deleted it. One that
    is not `lasting` is removed when another scene is shown.
    """

    #: The name of a layer that has just been made.
    added = Signal(str)
    #: The zoom has changed, and has come to rest.
    zoomed = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.on_press: Gesture | None = None
        #: The names of the layers that most scenes share, which are only hidden by the others.
        self.lasting: set[str] = set(MARK_LAYERS.values())
        self.marks = Marks(self._draw_marks)
        self._canvas = SplitCanvas(viewer)
        self._scene: tuple[str, ...] = ()
        #: Those of the scene that are in the right one of two views.
        self._right: tuple[str, ...] = ()
        #: Those that the user has hidden, and whether it is we who hide or show one just now.
        self._switched_off: set[str] = set()
        self._switching = False
        self._sized = True
        self._layers: dict[str, Layer] = {}
        self._wanted: dict[str, tuple[type[Layer], dict[str, Any]]] = {}
        self._stale: dict[str, dict[str, Any]] = {}
        self._hidden: list[Layer] = []
        self._reframe: Callable[[], None] | None = None
        #: The last framing, and the view that it gave.
        self._framed: tuple[Array, Array] | None = None
        self.closed = False
        #: Layers that have not been painted yet, and the widths in screen pixels of some.
        self._unpainted: set[str] = set()
        self._widths_px: dict[str, float] = {}
        self._zoomed = timer(_ZOOM_PAUSE_MS, self._on_zoomed)
        viewer.scene.camera.events.zoom.connect(self._on_zoom)
        self._timer = timer(_ADD_PAUSE_MS, self._add_next)
        self._disturbed = timer(0, self._arrange)
        viewer.layers.events.inserted.connect(self._on_inserted, position="first")
        for event in self._disturbances():
            event.connect(self._on_disturbed)
        viewer.canvas.events.size.connect(self._fit_again)
        viewer.mouse_drag_callbacks.append(self._pressed)

    @property
    def settled(self) -> bool:
        """Whether every layer of the scene is in the viewer."""
        return not (self._timer.isActive() or self._zoomed.isActive() or self.marks.waiting)

    @property
    def shows_own(self) -> bool:
        """Whether the user's own layers are on show."""
        return not self._scene

    @property
    def um_per_px(self) -> float:
        return float(1 / self.viewer.scene.camera.zoom)

    @property
    def view_px(self) -> Array:
        """The height and the width of the view, or of each of two."""
        return self._canvas.view_px

    def layer(self, name: str) -> Any:
        """The layer of that name, or None while it is not in the viewer."""
        layer = self._layers.get(name)
        return layer if layer is not None and layer in self.viewer.layers else None

    def draw(self, name: str, kind: type[Layer], /, **properties: Any) -> None:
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
        self._switched_off.discard(name)
        if layer is not None:
            self.viewer.layers.remove(layer)

    def keep_width(self, name: str, width_px: float) -> None:
        """Keep the lines of a Vectors layer this wide on screen, at any zoom."""
        if name not in self._widths_px:
            self._widths_px[name] = width_px
            self._set_widths()

    def show(
        self,
        names: Sequence[str],
        caption: str = "",
        ndisplay: int = 2,
        right: Sequence[str] = (),
        sized: bool = True,
    ) -> None:
        """Show these of our layers, bottom first. With none, the user's layers come back.

        With layers on the `right`, the canvas is split into two views that move together. Unless
        the scene is `sized`, its unit is not known to be µm, and it has no scale bar.
        """
        scene = (*names, *right)
        shown = self._scene, self._right, self.viewer.dims.ndisplay, self._sized
        if (scene, tuple(right), ndisplay, sized) != shown:
            self._scene, self._right, self._sized = scene, tuple(right), sized
            self._remove([n for n in self._layers if n not in scene and n not in self.lasting])
            for name in self._layers.keys() - scene:
                self._set_visible(name, False)
            if scene:
                self.hide_others()
                self.viewer.dims.order = tuple(range(self.viewer.dims.ndim))
            else:
                while self._hidden:
                    self._hidden.pop().visible = True
            self.viewer.dims.ndisplay = ndisplay
            for name in scene:
                self._update(name)
                if name not in self._unpainted:
                    self._set_visible(name, name not in self._switched_off)
            self._arrange()
            self._select_bottom()
        self.caption(caption)

    def add_own(self, layer: Layer, instead_of: Sequence[Layer] = ()) -> None:
        """Add a layer that the user keeps. It shows when theirs do, but for those it stands for."""
        self._hidden = [other for other in self._hidden if other not in instead_of]
        for other in instead_of:
            other.visible = False
        layer.visible = self.shows_own
        layers = self.viewer.layers
        ours = [] if self.shows_own else filter(None, map(self.layer, self._layers))
        self._insert(layer, min(map(layers.index, ours), default=len(layers)))
        if not self.shows_own:
            self._hidden.append(layer)
            # Which gives the selection back to the scene.
            self._timer.start()

    def show_own(self, layer: Layer) -> None:
        """Undo the hiding of a user's layer that another stood for."""
        if self.shows_own:
            layer.visible = True
        else:
            self._hidden.append(layer)

    def hide_others(self) -> None:
        for layer in self.viewer.layers:
            if layer.visible and layer not in self._layers.values():
                layer.visible = False
                self._hidden.append(layer)

    def caption(self, text: str) -> None:
        self._canvas.caption(text)

    def frame(
        self, bounds: Array, view: tuple[Any, Any] | None = None, depth: float | None = None
    ) -> None:
        """Fill the canvas with the (2, ndim) world `bounds`.

        `view` is the direction to look in and the one that is up, in 3D; `depth` picks a section.
        """
        camera, size_px = self.viewer.scene.camera, self.view_px
        extent = np.maximum(np.ptp(bounds, axis=0), 1e-9)
        # The margin leaves room for the caption; a turned volume needs its diagonal.
        needed = (1.12, 1.02) * extent if len(extent) == 2 else np.linalg.norm(extent)
        camera.center = tuple(bounds.mean(axis=0))
        camera.zoom = float((size_px / needed).min())
        if view is not None:
            camera.set_view_direction(*view)
        if depth is not None and self.viewer.dims.ndim > 2:
            self.viewer.dims.set_point(self.viewer.dims.ndim - 3, depth)
        self._framed = bounds, self._view()
        # napari moves the view as layers are added, so it is set again after the last.
        self._reframe = partial(self.frame, bounds, view, depth) if self._timer.isActive() else None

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
        if not (offsets < 0.47 * self.um_per_px * self.view_px).all(1).any():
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
        self.viewer.canvas.events.size.disconnect(self._fit_again)
        for event in self._disturbances():
            event.disconnect(self._on_disturbed)
        if tidy:
            self.lasting.clear()
            self._remove(list(self._layers))
            self.show(())
            self.frame_own()
        self.closed, self._scene = True, ()
        for clock in (self._timer, self._zoomed, self._disturbed):
            clock.stop()

    def _view(self) -> Array:
        camera = self.viewer.scene.camera
        return np.array([*camera.center[-2:], camera.zoom])

    def _fit_again(self) -> None:
        """Fill a view that has changed its size, unless the user has moved it."""
        if self._framed and np.allclose(self._framed[1], self._view(), rtol=1e-3):
            pending = self._reframe
            self.frame(self._framed[0])
            self._reframe = pending

    def _disturbances(self) -> tuple[Any, ...]:
        events = self.viewer.layers.events
        return events.inserted, events.removed, events.moved, self.viewer.canvas.grid.events.enabled

    def _on_disturbed(self) -> None:
        if self._right:
            self._disturbed.start()

    def _arrange(self) -> None:
        before = self.view_px
        left = [name for name in self._scene if name not in self._right]
        shown = [[*filter(None, map(self.layer, names))] for names in (left, self._right)]
        self._canvas.arrange(shown[0], shown[1], bool(self._scene), self._sized)
        self._disturbed.stop()
        if not np.array_equal(before, self.view_px):
            self._fit_again()

    def _remove(self, names: list[str]) -> None:
        layers = list(filter(None, map(self.layer, names)))
        for name in names:
            del self._layers[name]
        self._unpainted -= set(names)
        # napari collects garbage once for each batch.
        with self.viewer.layers.batched_update() if layers else nullcontext():
            for layer in layers:
                self.viewer.layers.remove(layer)

    def _set_visible(self, name: str, visible: bool) -> None:
        if (layer := self.layer(name)) is not None and layer.visible != visible:
            self._switching = True
            layer.visible = visible
            self._switching = False

    def _on_visible(self, event: Any) -> None:
        name = event.source.metadata[OURS]
        if not self._switching and name in self._scene:
            (self._switched_off.discard if event.source.visible else self._switched_off.add)(name)

    def _draw_marks(self, name: str, rows: Array, colours: Array) -> None:
        self.draw(name, Vectors, data=rows, edge_color=colours, vector_style="line", opacity=1.0)
        self.keep_width(name, _MARK_PX)

    def _on_zoom(self) -> None:
        self._zoomed.start()

    def _on_zoomed(self) -> None:
        self._set_widths()
        self.zoomed.emit()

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
        if (layer is None or name in self._unpainted) and name in self._wanted:
            self._start_adding()
        if layer is None:
            return
        stale, wanted = self._stale.pop(name, {}), self._wanted[name][1]
        if isinstance(layer, Points | Vectors) and len(layer.data) != len(wanted["data"]):
            stale = dict(wanted)
            if not layer.visible and len(layer.data):
                self._switching = True
                set_data(layer, stale.pop("data"))
                self._switching = False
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

    def _start_adding(self) -> None:
        if not self._timer.isActive():
            self._timer.start()

    def _add_next(self) -> None:
        for name in self._scene:
            if name in self._wanted and self.layer(name) is None:
                self._timer.start()
                self._add(name)
            elif name in self._unpainted:
                self._unpainted.remove(name)
                self._set_visible(name, name not in self._switched_off)
            else:
                continue
            self._timer.start()
            return
        self._arrange()
        if self._reframe is not None:
            self._reframe()
        self._select_bottom()

    def _select_bottom(self) -> None:
        """The contrast controls of an image are the ones worth having at hand."""
        if self._scene and (bottom := self.layer(self._scene[0])) is not None:
            self.viewer.layers.selection.active = bottom

    def _add(self, name: str) -> None:
        layers, (kind, wanted) = self.viewer.layers, self._wanted[name]
        properties = {"name": name, **wanted}
        if kind in (Points, Vectors) and not len(wanted["data"]):
            properties = {k: v for k, v in properties.items() if k == "data" or np.size(v)}
        later = {k: properties.pop(k) for k in ("contrast_limits_range",) if k in properties}
        layer = kind(metadata={OURS: name}, visible=False, **properties)
        if isinstance(layer, Vectors):
            # napari draws a thumbnail line by line, which takes longer than all the rest.
            layer._max_vectors_thumbnail = _THUMBNAIL_LINES
        for key, value in later.items():
            setattr(layer, key, value)
        above = filter(None, map(self.layer, self._scene[self._scene.index(name) + 1 :]))
        self._layers[name], self._stale[name] = layer, {}
        self._unpainted.add(name)
        self._insert(layer, min(map(layers.index, above), default=len(layers)))
        if isinstance(layer, Points | Shapes):
            layer.editable = False
        layer.events.visible.connect(self._on_visible)
        layer.events.mode.connect(_keep_in_place)
        self.added.emit(name)

    def _insert(self, layer: Layer, index: int) -> None:
        layers = self.viewer.layers
        if len(layers) and not _has_length(layer) and (units := layers.extent.units):
            layer.units = (units[-1],) * layer.ndim
        elif not len(layers) and is_ours(layer) and not _has_length(layer):
            layer.units = ("um",) * layer.ndim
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


def _keep_in_place(event: Any) -> None:
    """Moved by napari's transform tool, a layer would no longer lie where clicks are looked up."""
    if event.source.mode == "transform":
        event.source.mode = "pan_zoom"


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
