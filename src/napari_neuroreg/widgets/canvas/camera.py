"""What part of the world the canvas shows: framing, panning and the zoom."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from napari import Viewer
from qtpy.QtCore import QObject, Signal

from ...model import Array
from ..controls.factories import timer
from .layer_queue import LayerQueue
from .split_canvas import SplitCanvas

_ZOOM_PAUSE_MS = 80


class Camera(QObject):
    """napari's camera. A framing lasts while layers are added and the window is resized."""

    #: The zoom has changed, and has come to rest.
    zoomed = Signal()

    def __init__(self, viewer: Viewer, canvas: SplitCanvas, queue: LayerQueue) -> None:
        super().__init__()
        self._viewer, self._canvas, self._queue = viewer, canvas, queue
        self._pending_frame: Callable[[], None] | None = None
        #: The last framing, and the view that it gave.
        self._framed: tuple[Array, Array] | None = None
        self._zoom_timer = timer(_ZOOM_PAUSE_MS, self.zoomed.emit)
        viewer.scene.camera.events.zoom.connect(self._on_zoom)
        viewer.canvas.events.size.connect(self.fit_again)

    @property
    def zooming(self) -> bool:
        return self._zoom_timer.isActive()

    @property
    def um_per_px(self) -> float:
        return float(1 / self._viewer.scene.camera.zoom)

    @property
    def view_px(self) -> Array:
        """The height and the width of the view, or of each of two."""
        return self._canvas.view_px

    def frame(
        self, bounds: Array, view: tuple[Any, Any] | None = None, depth: float | None = None
    ) -> None:
        """Fill the canvas with the (2, ndim) world `bounds`.

        `view` is the direction to look in and the one that is up, in 3D; `depth` picks a section.
        """
        camera, dims = self._viewer.scene.camera, self._viewer.dims
        extent = np.maximum(np.ptp(bounds, axis=0), 1e-9)
        # The margin leaves room for the caption; a turned volume needs its diagonal.
        needed = (1.12, 1.02) * extent if len(extent) == 2 else np.linalg.norm(extent)
        camera.center = tuple(bounds.mean(axis=0))
        camera.zoom = float((self.view_px / needed).min())
        if view is not None:
            camera.set_view_direction(*view)
        if depth is not None and dims.ndim > 2:
            dims.set_point(dims.ndim - 3, depth)
        self._framed = bounds, self._view()
        self._pending_frame = partial(self.frame, bounds, view, depth) if self._queue.busy else None

    def frame_visible(self) -> None:
        """Fill the canvas with the visible layers."""
        if shown := [layer.extent.world[:, -2:] for layer in self._viewer.layers if layer.visible]:
            corners = np.concatenate(shown)
            if np.isfinite(corners).any():
                self.frame(np.array([np.nanmin(corners, axis=0), np.nanmax(corners, axis=0)]))

    def frame_again(self) -> None:
        """Repeat a framing made while layers were queued: napari moves the view as it adds them."""
        if self._pending_frame is not None:
            self._pending_frame()

    def fit_again(self) -> None:
        """Fill a view that has changed its size, unless the user has moved it."""
        if self._framed and np.allclose(self._framed[1], self._view(), rtol=1e-3):
            pending = self._pending_frame
            self.frame(self._framed[0])
            self._pending_frame = pending

    def reveal(self, points: Array) -> None:
        """Pan to the nearest of the (n, 2) world points, unless one of them is in view."""
        camera = self._viewer.scene.camera
        offsets = np.abs(points - camera.center[-2:])
        if not (offsets < 0.47 * self.um_per_px * self.view_px).all(1).any():
            camera.center = tuple(points[np.linalg.norm(offsets, axis=1).argmin()])

    @contextmanager
    def held_still(self, event: Any) -> Iterator[None]:
        """Keep a drag from panning the view."""
        camera = self._viewer.scene.camera
        before, camera.mouse_pan, event.handled = camera.mouse_pan, False, True
        try:
            yield
        finally:
            camera.mouse_pan = before

    def close(self) -> None:
        """Stop following the zoom and the size of the canvas."""
        self._viewer.scene.camera.events.zoom.disconnect(self._on_zoom)
        self._viewer.canvas.events.size.disconnect(self.fit_again)
        self._zoom_timer.stop()

    def _view(self) -> Array:
        camera = self._viewer.scene.camera
        return np.array([*camera.center[-2:], camera.zoom])

    def _on_zoom(self) -> None:
        self._zoom_timer.start()
