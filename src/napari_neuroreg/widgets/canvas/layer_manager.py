"""The plugin's own layers in the viewer. They only ever show the review, and never hold it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from napari import Viewer
from napari.layers import Layer, Vectors
from qtpy.QtCore import QObject, Signal

from ...model import Array
from ..controls.factories import timer
from .camera import Camera
from .contrasts import Contrasts
from .layer_queue import LayerQueue
from .marks import MARK_LAYERS, Marks
from .split_canvas import SplitCanvas

#: Gets napari's mouse event on a press, and is resumed for each move and for the release.
Gesture: TypeAlias = Callable[[Any], Iterator[None]]

#: A press that moves by fewer screen pixels than this is a click.
CLICK_PX = 4
_MARK_PX = 1.6


class LayerManager(QObject):
    """Shows one scene at a time: a list of named layers, with the user's own layers hidden.

    A layer is made when a scene first needs it, and again if the user has deleted it. One that
    is not `lasting` is removed when another scene is shown.
    """

    #: The name of a layer that has just been made.
    added = Signal(str)

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.on_press: Gesture | None = None
        #: The names of the layers that most scenes share, which are only hidden by the others.
        self.lasting: set[str] = set(MARK_LAYERS.values())
        self.marks = Marks(self._draw_marks)
        self.closed = False
        self.contrasts = Contrasts()
        self._canvas, self._queue = SplitCanvas(viewer), LayerQueue(viewer, self.contrasts)
        self.camera = Camera(viewer, self._canvas, self._queue)
        #: Those of the scene that are in the right one of two views.
        self._right: tuple[str, ...] = ()
        self._sized = True
        self._hidden: list[Layer] = []
        #: The widths of some layers' lines, in screen pixels.
        self._widths_px: dict[str, float] = {}
        self._waiting: dict[Callable[[], None], None] = {}
        self._later = timer(0, self._catch_up)
        self._disturbed = timer(0, self._arrange)
        self._queue.added.connect(self.added)
        self._queue.emptied.connect(self._on_queue_emptied)
        self.camera.zoomed.connect(self._set_widths)
        for event in self._disturbances():
            event.connect(self._on_disturbed)
        viewer.mouse_drag_callbacks.append(self._pressed)

    @property
    def settled(self) -> bool:
        """Whether every layer of the scene is in the viewer."""
        return not (self._queue.busy or self.camera.zooming or self.marks.waiting or self._waiting)

    @property
    def shows_own(self) -> bool:
        """Whether the user's own layers are on show."""
        return not self._queue.scene

    def layer(self, name: str) -> Any:
        """The layer of that name, or None while it is not in the viewer."""
        return self._queue.layer(name)

    def is_switched_off(self, name: str) -> bool:
        """Whether the user has hidden the layer of that name."""
        return name in self._queue.switched_off

    def draw(self, name: str, kind: type[Layer], /, **properties: Any) -> None:
        """Give a layer these properties, now or when it is next shown.

        One that is the very object given last time is not set again, so the user's own contrast
        or colours last until there is something new to show.
        """
        self._queue.request(name, kind, properties)

    def forget(self, name: str) -> None:
        """Remove a layer, so that the next `draw` makes one that may be of another shape."""
        self._queue.forget(name)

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
        shown = self._queue.scene, self._right, self.viewer.dims.ndisplay, self._sized
        if (scene, tuple(right), ndisplay, sized) != shown:
            self._queue.scene, self._right, self._sized = scene, tuple(right), sized
            if not right:
                self._canvas.join()
            self._queue.clear_outside_scene(self.lasting)
            if scene:
                self.hide_others()
                self.viewer.dims.order = tuple(range(self.viewer.dims.ndim))
            else:
                while self._hidden:
                    self._hidden.pop().visible = True
            self.viewer.dims.ndisplay = ndisplay
            self._queue.show_scene()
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
        ours = [] if self.shows_own else filter(None, map(self.layer, self._queue.made))
        self._queue.insert(layer, min(map(layers.index, ours), default=len(layers)))
        if not self.shows_own:
            self._hidden.append(layer)
            # Which gives the selection back to the scene.
            self._queue.start()

    def show_own(self, layer: Layer) -> None:
        """Undo the hiding of a user's layer that another stood for."""
        if self.shows_own:
            layer.visible = True
        else:
            self._hidden.append(layer)

    def soon(self, action: Callable[[], None]) -> None:
        """Call this once, however often it is asked for, when the event in hand is dealt with."""
        self._waiting[action] = None
        self._later.start()

    def hide_others(self) -> None:
        for layer in self.viewer.layers:
            if layer.visible and layer not in self._queue.made.values():
                layer.visible = False
                self._hidden.append(layer)

    def caption(self, text: str) -> None:
        self._canvas.caption(text)

    def close(self, tidy: bool) -> None:
        """Stop drawing. With `tidy`, leave the viewer as it was found."""
        self.viewer.mouse_drag_callbacks.remove(self._pressed)
        self.camera.close()
        for event in self._disturbances():
            event.disconnect(self._on_disturbed)
        if tidy:
            self.lasting.clear()
            self._queue.remove(list(self._queue.made))
            self.show(())
            self.camera.frame_visible()
        self.closed = True
        self._queue.close()
        self._disturbed.stop()
        self._waiting.clear()

    def _catch_up(self) -> None:
        while self._waiting:
            del self._waiting[action := next(iter(self._waiting))]
            action()

    def _disturbances(self) -> tuple[Any, ...]:
        events = self.viewer.layers.events
        return events.inserted, events.removed, events.moved, self.viewer.canvas.grid.events.enabled

    def _on_disturbed(self) -> None:
        if self._queue.scene:
            self._disturbed.start()

    def _arrange(self) -> None:
        before = self.camera.view_px
        left = [name for name in self._queue.scene if name not in self._right]
        shown = [[*filter(None, map(self.layer, names))] for names in (left, self._right)]
        self._canvas.arrange(shown[0], shown[1], bool(self._queue.scene), self._sized)
        self._disturbed.stop()
        if not np.array_equal(before, self.camera.view_px):
            self.camera.fit_again()

    def _on_queue_emptied(self) -> None:
        self._arrange()
        self.camera.frame_again()
        self._select_bottom()

    def _select_bottom(self) -> None:
        """The contrast controls of an image are the ones worth having at hand."""
        if self._queue.scene and (bottom := self.layer(self._queue.scene[0])) is not None:
            self.viewer.layers.selection.active = bottom

    def _draw_marks(self, name: str, rows: Array, colours: Array) -> None:
        self.draw(name, Vectors, data=rows, edge_color=colours, vector_style="line", opacity=1.0)
        self.keep_width(name, _MARK_PX)

    def _set_widths(self) -> None:
        for name, width_px in self._widths_px.items():
            self.draw(name, Vectors, edge_width=width_px * self.camera.um_per_px)

    def _pressed(self, _: Viewer, event: Any) -> Iterator[None]:
        active = self.viewer.layers.selection.active
        # Someone who paints or places points in a layer of their own is not talking to us.
        in_use = active is not None and active.visible and active.mode != "pan_zoom"
        if self.on_press is not None and self.viewer.dims.ndisplay == 2 and not in_use:
            yield from self.on_press(event)


def position(event: Any) -> Array:
    """Where a mouse event is, as world (y, x)."""
    return np.array(event.position[-2:], float)


def has_moved(event: Any, press_px: Array) -> bool:
    return bool(np.abs(np.subtract(event.pos, press_px)).max() > CLICK_PX)
