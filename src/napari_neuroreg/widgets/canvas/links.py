"""The lines that join matches, in a Shapes layer."""

import numpy as np
from napari.layers import Shapes
from qtpy.QtCore import QObject

from ...model import Array
from ..controls.factories import timer
from .layer_manager import LayerManager

LINKS = "links"
#: napari takes about a quarter of a millisecond to add a line, so many are added in turns.
_LINES_PER_TURN = 100


class Links(QObject):
    """Changes only the lines that differ, since replacing all of a Shapes layer is slow."""

    def __init__(self, stage: LayerManager) -> None:
        super().__init__()
        self._stage = stage
        self._wanted: dict[bytes, tuple[Array, Array]] = {}
        self._drawn: list[bytes] = []
        self._width = 1.0
        self._timer = timer(0, self._update)
        stage.draw(LINKS, Shapes, ndim=2, opacity=1.0)
        stage.lasting.add(LINKS)
        stage.added.connect(self._on_added)

    def draw(self, lines: Array, colours: Array, width: float) -> None:
        """Show (n, 2, 2) lines in (n, 4) colours."""
        self._wanted = {line.tobytes(): (line, c) for line, c in zip(lines, colours, strict=True)}
        if not np.isclose(width, self._width, rtol=0.3):
            self._width, self._drawn = width, []
        self._update()

    def _on_added(self, name: str) -> None:
        if name == LINKS:
            self._timer.start()

    def _update(self) -> None:
        layer = self._stage.layer(LINKS)
        if layer is None:
            return
        # On this event napari works out the extent of the whole scene, which lines do not alter.
        with layer.events.data.blocker():
            self._change(layer)

    def _change(self, layer: Shapes) -> None:
        gone = [row for row, key in enumerate(self._drawn) if key not in self._wanted]
        if layer.nshapes != len(self._drawn) or len(gone) > _LINES_PER_TURN:
            layer.data, self._drawn = [], []
        elif gone:
            layer.remove(gone)
            self._drawn = [key for key in self._drawn if key in self._wanted]
        drawn = set(self._drawn)
        missing = [key for key in self._wanted if key not in drawn]
        if batch := missing[:_LINES_PER_TURN]:
            lines, colours = zip(*map(self._wanted.__getitem__, batch), strict=True)
            layer.add_lines(list(lines), edge_width=self._width, edge_color=np.array(colours))
            self._drawn += batch
        if len(missing) > len(batch):
            self._timer.start()
        wanted = np.array([self._wanted[key][1] for key in self._drawn])
        if self._drawn and not np.allclose(layer.edge_color, wanted):
            layer.edge_color = wanted
