"""One neuron as every dataset shows it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ...inputs.cell_drawing import draw_blobs, paint, shown_outlines
from ...model import Array, InputError, Progress, Side
from ...result.files.storage import reopen_volume
from ...result.views.cell_crops import Crop, crop_pixels, crop_points
from .datasets import StudyDataset, StudyNetwork
from .linked import Linked

_FILL = 210
#: Gives the picture of a dataset at (..., d) µm points.
Viewer = Callable[[Array], Array]


class Cropper:
    """Cuts crops, all turned like the first plane. It may `keep` the images that it opens."""

    def __init__(self, network: StudyNetwork, keep: bool) -> None:
        self._network, self._keep = network, keep
        self._viewers: dict[int, Viewer] = {}

    def crops(self, study: Linked, neurons: Sequence[int], progress: Progress) -> list[list[Crop]]:
        """For each neuron, a crop of each dataset: of its cell, or of where that should be."""
        network, found = self._network, study.found
        places = self._places(found.cells[list(neurons)])
        crops: list[list[Crop]] = [[] for _ in neurons]
        for index in progress.each(range(len(network.datasets))):
            dataset = network.datasets[index]
            view = self._viewers.get(index) or _viewer(dataset)
            if self._keep:
                self._viewers[index] = view
            for own, neuron, place in zip(crops, neurons, places[index], strict=True):
                cell, verdict = found.cells[neuron, index], found.verdicts[neuron, index]
                note = "perhaps here" if verdict == "unsure" else verdict
                if cell >= 0:
                    name = dataset.cells.ids[cell - network.starts[index]]
                    note = f"cell {name} ({found.cell_probability[cell]:.2f})"
                pixels = view(crop_points(place, self._axes[index], self.radius_um))
                own.append(Crop(pixels, dataset.name, note, verdict, bool(cell >= 0)))
        return crops

    @property
    def radius_um(self) -> float:
        return self._network.datasets[self._first].radius_um

    @cached_property
    def _first(self) -> int:
        return int(np.argmin([dataset.grid.ndim for dataset in self._network.datasets]))

    @cached_property
    def _axes(self) -> list[Array]:
        """For each dataset, the (d, 2) directions of the first one's y and x axes."""
        network, first = self._network, self._network.datasets[self._first]
        middle = first.cells.centres.mean(axis=0) if len(first.cells) else first.grid.bounds.mean(0)
        axes = []
        for index in range(len(network.datasets)):
            point, own = middle, np.eye(first.grid.ndim)[:, -2:]
            for step in network.path(self._first, index) or []:
                point, own = step.transform(point), step.transform.jacobian(point) @ own
            axes.append(own)
        return axes

    def _places(self, cells: Array) -> list[Array]:
        """For each dataset, the (neurons, d) centre of each one's cell, or where it should be."""
        network = self._network
        places = [np.full((len(cells), own.grid.ndim), np.nan) for own in network.datasets]
        costs = np.full(cells.shape, np.inf)
        for source, dataset in enumerate(network.datasets):
            rows = np.flatnonzero(cells[:, source] >= 0)
            centres = dataset.cells.centres[cells[rows, source] - network.starts[source]]
            for target, mapped in network.spread(source, centres).items():
                better = mapped.cost < costs[rows, target]
                places[target][rows[better]] = mapped.points[better]
                costs[rows[better], target] = mapped.cost[better]
        return places


def _drawn(dataset: StudyDataset, points: Array) -> Array:
    """The picture of a dataset that is only cells: their outlines, or in a volume blobs."""
    middle, width_um = points.mean(axis=(0, 1)), np.linalg.norm(points[0, 0] - points[0, -1])
    if not np.isfinite(middle).all() or not (
        near := dataset.tree.query_ball_point(middle, width_um)
    ):
        return crop_pixels(None, points)
    cells = dataset.cells[np.array(near)]
    if cells.ndim == 3:
        return crop_pixels(draw_blobs(cells.centres, dataset.name), points)
    steps = np.column_stack([points[1, 0] - points[0, 0], points[0, 1] - points[0, 0]])
    outlines = (shown_outlines(cells)[1] - points[0, 0]) @ np.linalg.pinv(steps).T
    return paint(outlines, np.full(len(outlines), _FILL, np.uint8), points.shape[:2])


def _viewer(dataset: StudyDataset) -> Viewer:
    """The pictures of a dataset. If a volume's file is gone, those of its result are used."""
    use = dataset.uses[0]
    if use.side.cells_only:
        return partial(_drawn, dataset)
    result = use.pair.open()
    if dataset.grid.ndim == 3:
        with suppress(InputError):
            result = reopen_volume(result)
    side: Side = getattr(result, use.role)
    image, flatten = side.volume or side.image, result.kind.flatten
    flat = image is not None and image.ndim < dataset.grid.ndim
    return lambda points: crop_pixels(image, flatten(points) if flat else points)
