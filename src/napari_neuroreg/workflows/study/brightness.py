"""The brightness of a study's cells, which it saves so that the images need not stay at hand.

If an image is gone or has changed, its brightness is left out with a warning, unless the study has
measured it before.
"""

from dataclasses import replace

import numpy as np

from ...model import Progress
from ...result.apply.brightness import Brightness, measure_side
from ..batch.fingerprints import digest
from .datasets import StudyDataset


def measurement_key(dataset: StudyDataset) -> str:
    """A key that is the same for the same image and cells, also when their files are gone."""
    use, cells = dataset.uses[0], dataset.cells
    pixels = np.rint(10 * dataset.grid.to_pixels(cells.centres)).astype(int).tolist()
    files = use.side.fingerprint or use.side.name, use.side.cells_fingerprint
    return digest(files, use.part, cells.ids, pixels)


def measure(dataset: StudyDataset, progress: Progress) -> Brightness | None:
    """Measure an ex-vivo image, or return None for any other. Raises `InputError` if unreadable."""
    if not len(dataset.cells):
        return None
    use, fixed = dataset.uses[0], any(use.role == "fixed" for use in dataset.uses)
    files = next((use.side.files for use in dataset.uses if use.side.cells), use.side.files)
    side = replace(use.side, cells=dataset.cells, files={**files, **use.side.files})
    reading = use.pair.settings.reading(use.role)
    return measure_side(side, reading, fixed, np.arange(len(dataset.cells)), progress)
