"""The volume to trace in: opening it, and bringing it to a voxel size that the network knows."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..geometry.filters import block_means
from ..inputs.prepare import prepare
from ..inputs.sources import Source, SpacingSource
from ..io.arrays.lazy import Box, LazyArray
from ..model import Array, Image, InputError, Progress
from ..model.options import single_reading

#: The network has not seen finer voxels, and finer ones only cost time.
FINEST_UM = 0.2


def open_volume(given: Any, spacing: Any, channel: int | None, progress: Progress) -> Image:
    """One channel of a path, an array or an `Image`, still unread. `spacing` may be text."""
    reading = replace(single_reading(spacing, channel), stack="depth")
    source = Source.open(given, reading)
    if source.pixels is not None and source.recording.data.shape[2] == 1:
        # Many programs label the planes of any stack as time.
        data = LazyArray.over(source.recording.data).transpose([2, 1, 0, 3, 4])
        source = replace(source, pixels=replace(source.recording, data=data, pyramid=()))
    if not source.is_volume:
        raise InputError(f"{source.name} is a single plane, and tracing needs a volume.")
    if source.recording.data.shape[0] > 1:
        raise InputError(f"{source.name} is a movie of volumes. Save one of them, or a mean.")
    volume = prepare(source.recording, source.reading, progress)
    if source.spacing_source is SpacingSource.MISSING:
        progress.warn(
            f"{source.name} does not state its voxel size, so 1 µm was assumed. "
            "Give it with --spacing z,y,x, or the lengths are wrong."
        )
    return volume.moved(shift=source.origin or 0.0)


def at_network_scale(volume: Image) -> Image:
    """The volume itself, or where its voxels are finer than `FINEST_UM`, their means."""
    factors = [math.ceil(FINEST_UM / step - 1e-9) for step in volume.spacing]
    return volume if max(factors) == 1 else binned(volume, factors)


def binned(volume: Image, factors: ArrayLike) -> Image:
    """Lazily, the means over boxes of voxels; those that fill no box are left out."""
    sizes = np.minimum(factors, volume.data.shape)

    def read(box: Box) -> Array:
        fine = [slice(s.start * n, s.stop * n) for s, n in zip(box, sizes.tolist(), strict=True)]
        means = block_means(np.asarray(volume.data[*fine]), sizes)
        return means[*(slice(None, None, span.step) for span in box)]

    data = LazyArray(read, (volume.data.shape // sizes).tolist(), np.float32)
    origin = volume.grid.to_um((sizes - 1) / 2)
    return Image(data, tuple(sizes * volume.spacing), tuple(origin), volume.name)
