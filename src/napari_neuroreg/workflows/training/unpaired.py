"""A user's unpaired files, as the planes that pre-training warps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...geometry.slab import Slab
from ...inputs.sources import Source, SpacingSource
from ...model import Image, InputError, Progress, Reading
from ...model.options import single_reading
from .examples import GRID

#: A volume gives this many slabs of this thickness, from a central square of at most this side.
_SLABS, _SLAB_UM, _MAX_SIDE_PX = 6, 16.0, 2048
#: In a narrower image, most of an example would be empty.
_MIN_SIDE_UM = GRID.size_um[0] / 4


def read_unpaired(
    paths: Sequence[Path], spacing: str | None, channel: int | None, progress: Progress
) -> list[Image]:
    """An image as it is, a movie's mean, and slabs of a volume; for `channel`, or for every one.

    A stack that states a z step, or is given one in `spacing`, is a volume.
    """
    reading = single_reading(spacing, channel)
    return [plane for path in paths for plane in _planes(path, reading, progress)]


def _planes(path: Path, reading: Reading, progress: Progress) -> list[Image]:
    source = Source.open(path, reading)
    if source.spacing_source is SpacingSource.MISSING:
        raise InputError(f"{path} does not state its pixel size. Give it with --spacing.")
    if source.recording.spacing[0] is None and np.size(reading.spacing or 0) < 3:
        source = replace(source, reading=replace(reading, stack="time"))
    planes = []
    for side in source.sides(progress):
        height, width = side.grid.size_um[-2:]
        if min(height, width) < _MIN_SIDE_UM:
            raise InputError(
                f"{path} covers {height:.0f} x {width:.0f} µm, and training needs at least "
                f"{_MIN_SIDE_UM:.0f} µm each way. Check --spacing, or train without this file."
            )
        planes += [side.searched] if side.volume is None else _slabs(side.volume, progress)
    return planes


def _slabs(volume: Image, progress: Progress) -> list[Image]:
    grid = volume.grid
    count = int(np.clip(grid.size_um[0] // _SLAB_UM, 1, _SLABS))
    depths = np.linspace(grid.bounds[0, 0], grid.bounds[1, 0], 2 * count + 1)[1::2]
    shape = np.minimum(grid.shape, _MAX_SIDE_PX)
    origin = grid.to_um((grid.shape - shape) // 2)
    centre = replace(grid, shape=tuple(shape.tolist()), origin=tuple(origin.tolist()))
    return [Slab.flat(centre, depth, _SLAB_UM).project(volume, progress) for depth in depths]
