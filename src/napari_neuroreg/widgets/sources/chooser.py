"""A list of the layers and files that can serve as an input."""

from collections.abc import Callable
from pathlib import Path

from napari import Viewer
from napari.layers import Layer
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QMenu, QSizePolicy, QWidget

from ...model.markers import holds_result
from ..canvas.layer_queue import is_ours
from ..controls.factories import ask_folder, ask_open, button, row, tame, tooltip
from .inputs import Input

#: A change in any of these makes a layer another input.
_LAYER_EVENTS = ("data", "scale", "translate", "rotate", "shear", "affine", "units", "name")


class LayerList(QComboBox):
    """The user's layers of some kinds, kept up to date, and any other entries after them."""

    #: The layers on offer, or their names or order, have changed.
    outdated = Signal()

    def __init__(self, viewer: Viewer, kinds: tuple[type[Layer], ...], tip: str) -> None:
        super().__init__()
        self._viewer, self._kinds = viewer, kinds
        self.setToolTip(tooltip(tip))
        tame(self)
        events = viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._on_layers)

    @property
    def layers(self) -> list[Layer]:
        layers = self._viewer.layers
        return [layer for layer in layers if isinstance(layer, self._kinds) and not is_ours(layer)]

    def fill(self, names: list[str], current: int) -> None:
        blocked = self.blockSignals(True)
        self.clear()
        self.addItems(names)
        self.setCurrentIndex(current)
        self.blockSignals(blocked)

    def _on_layers(self) -> None:
        self.outdated.emit()


class Chooser(QWidget):
    """`source` is the chosen layer or file, or None."""

    changed = Signal()

    def __init__(
        self,
        layers: LayerList,
        nothing: str,
        from_layer: Callable[[Layer], Input],
        from_file: Callable[[Path], Input],
        folders: bool = True,
        open_result: Callable[[Path], None] | None = None,
    ) -> None:
        """`open_result` gets a saved result that is chosen where an input was expected."""
        super().__init__()
        self._open_result = open_result
        self.list, self._nothing = layers, nothing
        self._from_layer, self._from_file = from_layer, from_file
        self.source: Input | None = None
        self.layer: Layer | None = None
        #: The input of the present review. It stays on offer even if its layer is deleted.
        self._pinned: Input | None = None
        self._entries: list[Layer | Input | None] = []
        tip = f"Open a file{' or folder' * folders}. You can also drop it here."
        self.open = button("Open…", tip, self._ask_file)
        if folders:
            menu = QMenu(self.open)
            menu.addAction("File…", self._ask_file)
            menu.addAction("Folder…", lambda: self._opened(ask_folder(self, "Open a folder")))
            self.open.setMenu(menu)
        self.open.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.setLayout(row(layers, self.open))
        layers.outdated.connect(self._refresh)
        layers.currentIndexChanged.connect(lambda index: self.choose(self._entries[index]))
        self._refresh()

    def choose(self, entry: Layer | Input | Path | None) -> None:
        if self._open_result and isinstance(entry, Path) and holds_result(entry):
            self._open_result(entry)
            return
        self._watch(entry if isinstance(entry, Layer) else None)
        if isinstance(entry, Layer):
            entry = self._from_layer(entry)
        self.source = self._from_file(entry) if isinstance(entry, Path) else entry
        self._refresh()
        self.changed.emit()

    def pin(self) -> None:
        self._pinned = self.source

    def _ask_file(self) -> None:
        self._opened(ask_open(self, "Open a file"))

    def _opened(self, path: Path | None) -> None:
        if path is not None:
            self.choose(path)

    def _watch(self, layer: Layer | None) -> None:
        if layer is self.layer:
            return
        for name in _LAYER_EVENTS:
            if self.layer is not None:
                self.layer.events[name].disconnect(self._on_layer_changed)
            if layer is not None:
                layer.events[name].connect(self._on_layer_changed)
        self.layer = layer

    def _on_layer_changed(self) -> None:
        self.choose(self.layer)

    def _refresh(self) -> None:
        layers = self.list.layers
        if self.layer is not None and self.layer not in layers:
            self._watch(None)
            if self.source is None or not self.source.same_content(self._pinned):
                self.choose(None)
                return
        others = [self.source] if self.source is not None and self.layer is None else []
        pinned = self._pinned
        listed = pinned is not None and any(
            pinned.content is content for layer in layers for content in (layer, layer.data)
        )
        if pinned is not None and not listed and not pinned.same_content(self.source):
            others.append(pinned)
        self._entries = [None, *layers, *others]
        names = [self._nothing if entry is None else entry.name for entry in self._entries]
        self.list.fill(
            names, self._entries.index(self.source if self.layer is None else self.layer)
        )
