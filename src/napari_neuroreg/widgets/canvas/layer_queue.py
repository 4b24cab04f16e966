"""From the properties that a layer is to have, to that layer in the viewer, one at a time."""

from collections.abc import Collection
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image, Layer, Points, Shapes, Vectors
from qtpy.QtCore import QObject, Signal

from ..controls.factories import timer
from .contrasts import CHOSEN, Contrasts

#: Marks our layers in `Layer.metadata`.
OURS = "napari-neuroreg"
#: Adding a layer takes a tenth of a second, and so does painting it for the first time. The
#: window gets a turn between any two of these.
_ADD_PAUSE_MS = 15
#: The properties of points and lines that are set together, the number of rows first.
_BY_ROW = "data", "size", "face_color", "border_color", "border_width", "edge_color", "edge_width"


def is_ours(layer: Layer) -> bool:
    return OURS in layer.metadata


class LayerQueue(QObject):
    """Makes the layers of the `scene` that the viewer lacks, and keeps the others up to date."""

    #: The name of a layer that has just been made.
    added = Signal(str)
    #: Every layer of the scene is in the viewer, and has been painted.
    emptied = Signal()

    def __init__(self, viewer: Viewer, contrasts: Contrasts) -> None:
        super().__init__()
        self._viewer, self._contrasts = viewer, contrasts
        #: The names of the layers to show, bottom first.
        self.scene: tuple[str, ...] = ()
        #: The layers that have been made, of which the user may have deleted some.
        self.made: dict[str, Layer] = {}
        self._wanted: dict[str, tuple[type[Layer], dict[str, Any]]] = {}
        self._stale: dict[str, dict[str, Any]] = {}
        self._unpainted: set[str] = set()
        #: Those that the user has hidden, and whether it is we who change a layer just now.
        self.switched_off: set[str] = set()
        self._ours = False
        self._timer = timer(_ADD_PAUSE_MS, self._add_next)
        viewer.layers.events.inserted.connect(self._on_inserted, position="first")

    @property
    def busy(self) -> bool:
        return self._timer.isActive()

    def layer(self, name: str) -> Any:
        """The layer of that name, or None while it is not in the viewer."""
        layer = self.made.get(name)
        return layer if layer is not None and layer in self._viewer.layers else None

    def request(self, name: str, kind: type[Layer], properties: dict[str, Any]) -> None:
        """Note what a layer is to be like, and set what has changed if it is in the scene."""
        known = self._wanted.setdefault(name, (kind, {}))[1]
        changed = {k: v for k, v in properties.items() if k not in known or not _same(known[k], v)}
        known.update(properties)
        self._stale.setdefault(name, {}).update(changed)
        if name in self.scene:
            self._update(name)

    def forget(self, name: str) -> None:
        """Remove a layer, with all that was requested for it."""
        layer = self.layer(name)
        for known in (self.made, self._wanted, self._stale):
            known.pop(name, None)
        self._unpainted.discard(name)
        self.switched_off.discard(name)
        if layer is not None:
            self._viewer.layers.remove(layer)

    def show_scene(self) -> None:
        """Show the layers of the scene that are there, and queue the rest."""
        for name in self.scene:
            # Hidden points and lines would have to be shown for a moment to take other rows.
            if not isinstance(self.layer(name), Points | Vectors):
                self._update(name)
            if name not in self._unpainted:
                self._set_visible(name, name not in self.switched_off)
            self._update(name)

    def clear_outside_scene(self, lasting: Collection[str]) -> None:
        """Remove the layers that the scene does not have, but only hide the `lasting` ones."""
        self.remove([name for name in self.made if name not in self.scene and name not in lasting])
        for name in self.made.keys() - self.scene:
            self._set_visible(name, False)

    def remove(self, names: list[str]) -> None:
        """Take layers out of the viewer. They are made again when a scene needs them."""
        layers = list(filter(None, map(self.layer, names)))
        for name in names:
            del self.made[name]
        self._unpainted -= set(names)
        # napari collects garbage once for each batch.
        with self._viewer.layers.batched_update() if layers else nullcontext():
            for layer in layers:
                self._viewer.layers.remove(layer)

    def insert(self, layer: Layer, index: int) -> None:
        """Add a layer at once, in the units of those that are there."""
        layers = self._viewer.layers
        if len(layers) and not _has_length(layer) and (units := layers.extent.units):
            layer.units = (units[-1],) * layer.ndim
        elif not len(layers) and is_ours(layer) and not _has_length(layer):
            layer.units = ("um",) * layer.ndim
        insert_quietly(layers, index, layer)

    def start(self) -> None:
        """Go through the scene after a pause. `emptied` follows, even if nothing was lacking."""
        self._timer.start()

    def close(self) -> None:
        self._viewer.layers.events.inserted.disconnect(self._on_inserted)
        self.scene = ()
        self._timer.stop()

    def _set_visible(self, name: str, visible: bool) -> None:
        if (layer := self.layer(name)) is not None and layer.visible != visible:
            self._ours = True
            layer.visible = visible
            self._ours = False

    def _on_visible(self, event: Any) -> None:
        name = event.source.metadata[OURS]
        if not self._ours and name in self.scene:
            (self.switched_off.discard if event.source.visible else self.switched_off.add)(name)
            self._contrasts.changed.emit()

    def _on_contrast(self, event: Any) -> None:
        layer, key = event.source, event.type
        if not self._ours:
            name, value = layer.metadata[OURS], getattr(layer, key)
            # So that it is set again when the layer next shows something else.
            self._wanted[name][1][key] = value
            self._contrasts.record(name, key, value)

    def _update(self, name: str) -> None:
        layer = self.layer(name)
        if (layer is None or name in self._unpainted) and name in self._wanted and not self.busy:
            self.start()
        if layer is not None:
            self._ours = True
            try:
                self._set_stale(name, layer)
            finally:
                self._ours = False

    def _set_stale(self, name: str, layer: Layer) -> None:
        stale, wanted = self._stale.pop(name, {}), self._wanted[name][1]
        if isinstance(layer, Points | Vectors) and len(layer.data) != len(wanted["data"]):
            # An empty layer has been given nothing else either.
            again = wanted.keys() & _BY_ROW if len(layer.data) else wanted.keys()
            stale = {key: value for key, value in wanted.items() if key in again or key in stale}
            if not layer.visible and len(layer.data):
                set_data(layer, stale.pop("data"))
        if isinstance(layer, Points | Vectors) and layer.ndim == 2 and stale.keys() & _BY_ROW:
            # Each of these would redraw the layer, and work out the extent of the whole scene.
            with layer.events.blocker_all():
                for key in _BY_ROW:
                    if key in stale and (key == "data" or len(layer.data)):
                        setattr(layer, key, stale[key])
            stale = {key: value for key, value in stale.items() if key not in _BY_ROW}
            layer.refresh(extent=False, highlight=False)
        if "contrast_limits_range" in stale and "contrast_limits" in wanted:
            # A new range clips the limits, so they are set after it.
            stale.pop("contrast_limits", None)
            stale["contrast_limits"] = wanted["contrast_limits"]
        if "data" in stale:
            data = stale.pop("data")
            # On this event napari works out the extent of the whole scene, which is slow.
            same_extent = isinstance(layer, Image) and data.shape == layer.data.shape
            with layer.events.data.blocker() if same_extent else nullcontext():
                layer.data = data
        if not isinstance(layer, Points | Vectors) or len(layer.data):
            for key, value in stale.items():
                # Setting an opacity draws the thumbnail, even if it is the same.
                if not (np.isscalar(value) and _same(getattr(layer, key), value)):
                    setattr(layer, key, value)

    def _add_next(self) -> None:
        for name in self.scene:
            if name in self._wanted and self.layer(name) is None:
                self.start()
                self._add(name)
            elif name in self._unpainted:
                self._unpainted.remove(name)
                self._set_visible(name, name not in self.switched_off)
            else:
                continue
            self.start()
            return
        self.emptied.emit()

    def _add(self, name: str) -> None:
        layers, (kind, wanted) = self._viewer.layers, self._wanted[name]
        properties = {"name": name, **wanted}
        if kind in (Points, Vectors) and not len(wanted["data"]):
            properties = {k: v for k, v in properties.items() if k == "data" or np.size(v)}
        later: dict[str, Any]
        later = {k: wanted[k] for k in ("contrast_limits_range", "contrast_limits") if k in wanted}
        properties.pop("contrast_limits_range", None)
        layer = kind(metadata={OURS: name}, visible=False, **properties)
        for key, value in later.items():
            setattr(layer, key, value)
        above = filter(None, map(self.layer, self.scene[self.scene.index(name) + 1 :]))
        self.made[name], self._stale[name] = layer, {}
        self._unpainted.add(name)
        self.insert(layer, min(map(layers.index, above), default=len(layers)))
        if isinstance(layer, Points | Shapes):
            layer.editable = False
        if isinstance(layer, Points | Vectors):
            # napari draws their thumbnail anew at every change, and that of lines very slowly.
            layer.refresh = partial(layer.refresh, thumbnail=False)
        for key in CHOSEN if isinstance(layer, Image) else ():
            layer.events[key].connect(self._on_contrast)
        layer.events.visible.connect(self._on_visible)
        layer.events.mode.connect(_keep_in_place)
        self.added.emit(name)

    def _on_inserted(self, event: Any) -> None:
        """Unlike units make napari warn at every turn, so ours follow the user's layers."""
        if not is_ours(new := event.value):
            for layer in filter(is_ours, self._viewer.layers):
                if _has_length(layer) != _has_length(new):
                    layer.units = (new.units[-1],) * layer.ndim


def insert_quietly(layers: Any, index: int, layer: Layer) -> None:
    """napari's list of layers hears of a new one last, and Qt complains of news that comes earlier.

    Only the list's summary event is held back. Those who listen for `inserted` still hear it.
    """
    with layers.events.blocker():
        layers.insert(index, layer)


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
