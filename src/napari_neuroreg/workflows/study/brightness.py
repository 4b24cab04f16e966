"""How bright each cell of a dataset is in every channel, and how bright its surroundings are.

`neurons.csv` has two columns for each channel, which is called as the file calls it. Both are in
the file's own grey values (arbitrary units).

- `DATASET:CHANNEL:mean_au` is the mean within the cell's outline, or else in a disc or a ball.
- `DATASET:CHANNEL:background_au` is the median from 1.5 to 3 radii around the cell, in the section
  through its centre, leaving out all cells.

Every image is measured that was the fixed side of a pair, or that has several channels. Movies and
Suite2p folders are not. If a file is gone or has changed, its brightness is left out with a
warning, unless the study has measured it before.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...io.arrays.lazy import LazyArray
from ...model import Array, InputError, Progress
from ...result.apply.brightness import measure_cells
from ...result.core.provenance import require_unchanged
from ..batch.fingerprints import digest
from .datasets import StudyDataset


@dataclass(frozen=True, eq=False)
class Brightness:
    """A dataset's brightness in its file's grey values. It is NaN where there are no pixels."""

    channels: tuple[str, ...]
    means: Array  #: (cells, channels)
    backgrounds: Array  #: (cells, channels)


def measurement_key(dataset: StudyDataset) -> str:
    """A key that is the same for the same image and cells, also when their files are gone."""
    use, cells = dataset.uses[0], dataset.cells
    pixels = np.rint(10 * dataset.grid.to_pixels(cells.centres)).astype(int).tolist()
    files = use.side.fingerprint or use.side.name, use.side.cells_fingerprint
    return digest(files, use.part, cells.ids, pixels)


def measure(dataset: StudyDataset, progress: Progress) -> Brightness | None:
    """Measure an ex-vivo image, or return None for any other. Raises `InputError` if unreadable."""
    side, (_, plane, _) = dataset.side, dataset.uses[0].part
    if side.cells_only or not len(dataset.cells) or plane is not None:
        return None
    fixed = any(use.role == "fixed" for use in dataset.uses)
    # Only an image of several channels is given one, and a Suite2p folder is its own cell file.
    if not (fixed or side.channel is not None) or (side.path and side.path == dataset.cells.path):
        return None
    if side.path is None:
        raise InputError(f"{side.name} did not come from a file.")
    require_unchanged(side)
    recording = dataset.uses[0].read(side.path)
    grid, data = dataset.grid, LazyArray.over(recording.data)
    if data.shape[0] > 1 or (grid.ndim == 2 and data.shape[2] > 1):
        return None
    data = data[0] if grid.ndim == 3 else data[0, :, 0]
    if data.shape[1:] != grid.shape:
        raise InputError(f"{side.path} now has the shape {data.shape[1:]}, not {grid.shape}.")
    files = next(use.side.files for use in dataset.uses if use.side.cells)
    side = replace(side, cells=dataset.cells, files=files)
    found = measure_cells(side, data, np.arange(len(dataset.cells)), progress)
    return Brightness(recording.channel_labels, found.means, found.backgrounds)
