"""One neuron as every dataset shows it."""

from collections.abc import Sequence

import numpy as np

from ...inputs.cell_drawing import paint
from ...model import Array, Progress
from ...result.views.cell_crops import CROP_PX, WIDTH_RADII, Crop, crop_grey, crop_points
from .frame import Frame
from .linked import Linked

#: The grey, of 255, inside the outlines of a dataset that has no image.
_FILL = 55


def neuron_crops(
    frame: Frame, study: Linked, neurons: Sequence[int], progress: Progress
) -> list[list[Crop]]:
    """For each neuron, a crop of each dataset: of its cell, or of where that should be.

    All crops are turned and scaled like the `frame`.
    """
    network, found, width_um = frame.network, study.found, WIDTH_RADII * frame.radius_um
    places = _places(frame, found.cells[list(neurons)])
    crops: list[list[Crop]] = [[] for _ in neurons]
    for index in progress.each(range(len(network.datasets))):
        dataset = network.datasets[index]
        for own, neuron, place in zip(crops, neurons, places[index], strict=True):
            cell, verdict = int(found.cells[neuron, index]), found.verdicts[neuron, index]
            note = "perhaps here" if verdict == "unsure" else verdict
            if cell >= 0:
                name = dataset.cells.ids[cell - network.starts[index]]
                note = f"cell {name} ({found.cell_probability[cell]:.2f})"
            near = frame.outlines_near(index, place, 0.8 * width_um)
            outlines = {other: 0.5 + outline / width_um for other, outline in near.items()}
            values = frame.sample(index, crop_points(place, frame.axes[index], frame.radius_um))
            pixels = _filled(list(outlines.values())) if values is None else crop_grey(values)
            own.append(
                Crop(pixels, dataset.name, note, verdict, cell >= 0, outlines=outlines, cell=cell)
            )
    return crops


def _filled(outlines: list[Array]) -> Array:
    greys = np.full(len(outlines), _FILL, np.uint8)
    return paint(CROP_PX * np.array(outlines) - 0.5, greys, (CROP_PX, CROP_PX))


def _places(frame: Frame, cells: Array) -> list[Array]:
    """For each dataset, the (neurons, d) centre of each one's cell, or where it should be."""
    network = frame.network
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
