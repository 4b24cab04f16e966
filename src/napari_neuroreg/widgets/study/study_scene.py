"""A study on the canvas: the outlines of all datasets in one frame, over one dataset's image."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Vectors
from napari.utils.color import ColorArray

from ...geometry.outlines import CIRCLE
from ...model import Array, Image
from ..canvas.arbor_layers import LINES
from ..canvas.image_looks import contrast, placed
from ..canvas.layer_manager import LayerManager
from ..canvas.marks import closed, segments
from ..controls.colours import SELECTED
from ..state import ReviewState

if TYPE_CHECKING:
    from ...workflows.study.frame import Frame

IMAGE, OUTLINES, NEURON = "dataset", "cell outlines", "selected neuron"
#: Okabe and Ito's colours, which the datasets take in turn.
_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00", "#bbbbbb")
_WIDTHS_PX = {OUTLINES: 1.1, NEURON: 2.6}
_OPACITY = 0.7
#: Of more cells than this, those nearest to the selected neuron are outlined.
_MAX_OUTLINED = 3000
#: A close-up reaches this many cell radii to each side.
_CLOSE_UP_RADII = 11
#: A ring lets the selected neuron be found in the whole field.
_RING_RADII, _RING_COLOUR = 5, (1, 1, 1, 0.6)


def dataset_colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def cell_at(outlines: Array, point: Array) -> int | None:
    """The row of the (n, corners, 2) outlines that a click is on, or None."""
    if not len(outlines):
        return None
    centres = outlines.mean(axis=1)
    radii = np.linalg.norm(outlines - centres[:, None], axis=2).max(axis=1)
    away = np.linalg.norm(centres - point, axis=1)
    away[away > radii] = np.inf
    return int(away.argmin()) if np.isfinite(away.min()) else None


def draw_image(stage: LayerManager, image: Image) -> None:
    looks = {**placed(image.grid), **contrast(image.data), "interpolation2d": "linear"}
    looks |= stage.contrasts.shown_in(IMAGE, (IMAGE, image.name))
    stage.draw(IMAGE, ImageLayer, data=np.nan_to_num(image.data), **looks)


def draw_outlines(stage: LayerManager, name: str, outlines: Array, colours: Array) -> None:
    """Show (n, corners, 2) outlines, each in its own of the (n, 4) colours."""
    colours = colours.repeat(outlines.shape[1], axis=0)
    stage.draw(name, Vectors, data=segments(closed(outlines)), edge_color=colours, **LINES)
    stage.keep_width(name, _WIDTHS_PX[name])


class StudyScene:
    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        self.stage, self.reader = stage, state.new_worker()
        self.frame: Frame | None = None
        #: The numbers of the cells that are outlined.
        self.outlined: Array = np.empty(0, int)
        self._outlined_for: object = None
        #: The images in the frame, by dataset and depth.
        self._pictures: dict[tuple[int, float], Image | None] = {}
        self._drawn: Image | None = None

    def open(self, frame: "Frame") -> None:
        self.frame, self._pictures = frame, {}
        self.put_away()

    def put_away(self) -> None:
        """Leave the layers to another page."""
        self.reader.cancel()
        self._outlined_for = self._drawn = None

    def draw(self, dataset: int | None, cells: Sequence[int], picked: Sequence[int]) -> None:
        """Show one dataset or all, with a neuron's cells in bold and the `picked` ones in white."""
        frame = self.frame
        assert frame is not None
        depth_um, network = frame.depth_at(cells[0] if cells else None), frame.network
        palette = np.asarray(ColorArray(_COLOURS))[np.arange(len(network.datasets)) % len(_COLOURS)]
        shown = frame.cells_in(depth_um)
        shown = shown if dataset is None else shown[network.dataset_of[shown] == dataset]
        crowded = len(shown) > _MAX_OUTLINED
        if crowded:
            away = np.linalg.norm(frame.centres[shown, 1:] - self._middle(cells), axis=1)
            shown = np.sort(shown[np.argsort(away)[:_MAX_OUTLINED]])
        if self._outlined_for is not frame or not np.array_equal(shown, self.outlined):
            self.outlined, self._outlined_for = shown, frame
            colours = palette[network.dataset_of[shown]] * (1, 1, 1, _OPACITY)
            draw_outlines(self.stage, OUTLINES, frame.outlines(shown), colours)
        bold = np.array([*cells, *picked], int)
        colours = palette[network.dataset_of[bold]]
        colours[len(cells) :] = ColorArray(SELECTED)
        in_frame = np.isfinite(frame.centres[bold]).all(axis=1)
        outlines, colours = frame.outlines(bold[in_frame]), colours[in_frame]
        if in_frame[: len(cells)].any():
            ring = self._middle(cells) + _RING_RADII * frame.radius_um * CIRCLE
            outlines, colours = np.vstack([outlines, [ring]]), np.vstack([colours, _RING_COLOUR])
        draw_outlines(self.stage, NEURON, outlines, colours)

        caption = self._caption(dataset, cells)
        caption += f" Only the nearest {_MAX_OUTLINED:,} cells are outlined." * crowded
        key = frame.first if dataset is None else dataset, depth_um
        self.reader.cancel()
        if key not in self._pictures:
            self.reader.run(partial(frame.picture, *key), partial(self._show, caption, key))
            self.stage.show((*[IMAGE] * bool(self._drawn), OUTLINES, NEURON), "Reading the image…")
        else:
            self._show(caption, key, self._pictures[key])

    def cell_at(self, point: Array) -> int | None:
        """The number of the outlined cell at a y, x point of the frame, or None."""
        assert self.frame is not None
        row = cell_at(self.frame.outlines(self.outlined), point)
        return None if row is None else int(self.outlined[row])

    def zoom(self, cells: Sequence[int]) -> None:
        """Close in on a neuron's cells. Without any, show the whole frame."""
        frame = self.frame
        assert frame is not None
        reach = _CLOSE_UP_RADII * frame.radius_um * np.array([[-1], [1]])
        in_frame = np.isfinite(frame.centres[list(cells)]).all(axis=1).any()
        self.stage.camera.frame(self._middle(cells) + reach if in_frame else frame.bounds)

    @property
    def is_close(self) -> bool:
        assert self.frame is not None
        camera = self.stage.camera
        return bool(
            camera.um_per_px * camera.view_px.min() < 3 * _CLOSE_UP_RADII * self.frame.radius_um
        )

    def _caption(self, dataset: int | None, cells: Sequence[int]) -> str:
        frame = self.frame
        assert frame is not None
        names = [one.name for one in frame.network.datasets]
        which = "All datasets" if dataset is None else names[dataset]
        which += f", in the frame of {names[frame.first]}" * (dataset != frame.first)
        if cells and not np.isin(cells, frame.cells_in(frame.depth_at(cells[0]))).any():
            return f"{which}. The selected neuron lies outside this section."
        return f"{which}. Click a cell to go to it. Shift-click picks it."

    def _middle(self, cells: Sequence[int]) -> Array:
        assert self.frame is not None
        points = self.frame.centres[list(cells), 1:]
        points = points[np.isfinite(points).all(axis=1)]
        return np.asarray((points if len(points) else self.frame.bounds).mean(axis=0))

    def _show(self, caption: str, key: tuple[int, float], picture: Image | None) -> None:
        self._pictures = {k: old for k, old in self._pictures.items() if k[1] == key[1]}
        self._pictures[key] = picture
        if picture is not None and picture is not self._drawn:
            draw_image(self.stage, picture)
        self._drawn = picture
        self.stage.show((*[IMAGE] * bool(picture), OUTLINES, NEURON), caption)
