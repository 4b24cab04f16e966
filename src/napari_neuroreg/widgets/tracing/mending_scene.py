"""The view in which arbors are mended: projections of the tissue, with the arbors on top."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Vectors
from napari.utils.color import ColorArray
from napari.utils.colormaps import Colormap

from ...model import Array, Image, Progress
from ...tracing.arbor import Arbor
from ...tracing.views import CLOSE_UP_UM, box_around, neurite_brightness, projection
from ..canvas.arbor_layers import LINES, vectors
from ..canvas.image_looks import contrast, placed
from ..canvas.layer_manager import LayerManager
from ..canvas.marks import MARK_LAYERS, closed, ring
from ..controls.colours import SELECTED
from ..state import ReviewState
from .tracings import TracedVolume

WHOLE, CLOSE_UP, ARBORS = "tissue around the arbor", "tissue close up", "arbors to mend"
_WIDTH_PX, _RING_UM = 2.4, 4.0
#: A white line shows on even the brightest neurite.
_GREYS = Colormap(["black", "#a0a0a0"], name="dim gray")
#: Within the close-up, a neurite that lies above or below it is this opaque.
_OUT_OF_DEPTH = 0.35
_BORDER = "#808080"


def whitened(colours: Array, arbors: Sequence[Arbor], selected: Array | None) -> Array:
    """The colours of the arbors' segments, with white for the `selected` nodes of the last one."""
    if selected is None:
        return colours
    own = selected[arbors[-1].parents >= 0]
    white = np.pad(own, (len(colours) - len(own), 0))
    return np.where(white[:, None], ColorArray(SELECTED), colours)


class MendingScene:
    """The whole arbor is shown over all its depths, and a square around one place over a few."""

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        self.stage = stage
        self.readers = {name: state.new_worker() for name in (WHOLE, CLOSE_UP)}
        #: The (2, 3) µm box of each projection that is shown or being read.
        self._boxes: dict[str, Array] = {}
        self._read: set[str] = set()
        self._caption = ""

    def put_away(self) -> None:
        for reader in self.readers.values():
            reader.cancel()
        self._boxes, self._read = {}, set()

    def read(self, volume: TracedVolume, arbor: Arbor | None, place: Array | None) -> None:
        """Have the tissue around an arbor shown, and close up that around a (3,) µm place."""
        if arbor is None:
            return
        if not self._holds(WHOLE, box_around(arbor.points, 0.5)):
            self._start(volume, arbor, WHOLE, box_around(arbor.points))
        if place is None:
            self.readers[CLOSE_UP].cancel()
            self._boxes.pop(CLOSE_UP, None)
            self._read.discard(CLOSE_UP)
        elif not self._holds(CLOSE_UP, place + np.outer((-0.4, 0.4), CLOSE_UP_UM)):
            self._start(volume, arbor, CLOSE_UP, place + np.outer((-1, 1), CLOSE_UP_UM))

    def draw(
        self, arbors: Sequence[Arbor], colours: Array, selected: Array | None, caption: str
    ) -> None:
        """The last arbor is the one being mended, and `selected` is a mask of its nodes."""
        rows, colours = vectors([arbor.segments for arbor in arbors], colours, 3)
        colours, border = whitened(colours, arbors, selected), []
        if (box := self._boxes.get(CLOSE_UP)) is not None:
            inside = (rows[:, 0] >= box[0]) & (rows[:, 0] <= box[1])
            colours[inside[:, 1:].all(axis=1) & ~inside[:, 0], 3] *= _OUT_OF_DEPTH
            border = [closed(np.column_stack([box[[0, 0, 1, 1], 1], box[[0, 1, 1, 0], 2]]))]
            caption += f" The square is {2 * CLOSE_UP_UM[0]:.0f} µm deep."
        self.stage.draw(ARBORS, Vectors, data=rows[..., 1:], edge_color=colours, **LINES)
        self.stage.keep_width(ARBORS, _WIDTH_PX)
        self.stage.marks.draw("fixed", border, _BORDER, "close-up")
        self._caption = caption
        self._show()

    def ring(self, junctions: Array, current: Array | None) -> None:
        """Mark the (n, 3) µm doubtful junctions, and more widely the one that is being checked."""
        rings = [ring(point[1:], _RING_UM) for point in junctions]
        rings += [] if current is None else [ring(current[1:], 1.3 * _RING_UM)]
        self.stage.marks.draw("fixed", rings, SELECTED, "doubtful")

    def zoom(self, close: bool) -> None:
        box = self._boxes.get(CLOSE_UP if close and CLOSE_UP in self._boxes else WHOLE)
        if box is not None:
            self.stage.camera.frame(box[:, 1:])

    def depths_at(self, point: Array) -> Array:
        """The (2,) µm range of depths that is shown at a y, x point."""
        box = self._boxes.get(CLOSE_UP)
        inside = box is not None and ((box[0, 1:] <= point) & (point <= box[1, 1:])).all()
        return self._boxes[CLOSE_UP if inside else WHOLE][:, 0]

    def shows_close_up(self, point: Array) -> bool:
        """Whether a (3,) µm point lies in the close-up."""
        return self._holds(CLOSE_UP, np.array([point, point]))

    def _holds(self, name: str, box: Array) -> bool:
        shown = self._boxes.get(name)
        return shown is not None and bool((shown[0] <= box[0]).all() and (box[1] <= shown[1]).all())

    def _start(self, volume: TracedVolume, arbor: Arbor, name: str, box: Array) -> None:
        def work(progress: Progress) -> Image:
            return projection(volume.image(progress), box, progress)

        self._boxes[name] = box
        self.readers[name].run(work, partial(self._on_read, name, arbor))

    def _on_read(self, name: str, arbor: Arbor, image: Image) -> None:
        looks = {**placed(image.grid), **contrast(image.data), "colormap": _GREYS}
        low, high = looks["contrast_limits"]
        if low < (neurites := neurite_brightness(image, arbor)) < high:
            looks["contrast_limits"] = low, neurites
        looks |= self.stage.contrasts.shown_in(name, (WHOLE, image.name))
        self.stage.draw(name, ImageLayer, data=image.data, interpolation2d="linear", **looks)
        self._read.add(name)
        self._show()

    def _show(self) -> None:
        images = [name for name in (WHOLE, CLOSE_UP) if name in self._read]
        self.stage.marks.flush()
        self.stage.show((*images, ARBORS, MARK_LAYERS["fixed"]), self._caption)
