"""The volume to trace in: opening it, and bringing it to a voxel size that the network knows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..inputs.prepare import prepare
from ..inputs.sources import Source, Trust
from ..io.arrays.lazy import Box, LazyArray, box_shape
from ..model import Array, Image, InputError, Progress
from ..model.options import settings_from_text

#: The network has not seen finer voxels, and finer ones only cost time.
FINEST_UM = 0.2


def open_volume(given: Any, spacing: Any, channel: int | None, progress: Progress) -> Image:
    """One channel of a path, an array or an `Image`, still unread. `spacing` may be text."""
    with _without_role(progress) as own:
        settings = settings_from_text({"fixed_spacing": spacing, "fixed_channel": channel})
        source = Source.open(given, replace(settings.reading("fixed"), stack="depth"))
        if source.pixels is not None and source.recording.data.shape[2] == 1:
            # Many programs label the planes of any stack as time.
            data = LazyArray.over(source.recording.data).transpose([2, 1, 0, 3, 4])
            source = replace(source, pixels=replace(source.recording, data=data, pyramid=()))
        if not source.is_volume:
            raise InputError(f"{source.name} is a single plane, and tracing needs a volume.")
        if source.recording.data.shape[0] > 1:
            raise InputError(f"{source.name} is a movie of volumes. Save one of them, or a mean.")
        volume = prepare(source.recording, source.reading, own)
        if source.trust is Trust.MISSING:
            own.warn(
                f"{source.name} does not state its voxel size, so 1 µm was assumed. "
                "Give it with --spacing z,y,x, or the lengths are wrong."
            )
    name = "the volume" if source.recording.name == "the fixed image" else source.name
    return replace(volume.moved(shift=source.origin or 0.0), name=name)


def at_network_scale(volume: Image) -> Image:
    """The volume itself, or where its voxels are finer than `FINEST_UM`, their means."""
    factors = [math.ceil(FINEST_UM / step - 1e-9) for step in volume.spacing]
    return volume if max(factors) == 1 else binned(volume, factors)


def binned(volume: Image, factors: ArrayLike) -> Image:
    """Lazily, the means over boxes of voxels; those that fill no box are left out."""
    sizes = np.minimum(factors, volume.data.shape)

    def read(box: Box) -> Array:
        fine = [slice(s.start * n, s.stop * n) for s, n in zip(box, sizes.tolist(), strict=True)]
        whole = box_shape(tuple(slice(span.start, span.stop, 1) for span in box))
        data = np.asarray(volume.data[*fine], np.float32).reshape(np.c_[whole, sizes].ravel())
        return np.asarray(data.mean((1, 3, 5))[*(slice(None, None, span.step) for span in box)])

    data = LazyArray(read, (volume.data.shape // sizes).tolist(), np.float32)
    origin = volume.grid.to_um((sizes - 1) / 2)
    return Image(data, tuple(sizes * volume.spacing), tuple(origin), volume.name)


@contextmanager
def _without_role(progress: Progress) -> Iterator[Progress]:
    """A volume is read as a fixed side, but the options that its messages name have no prefix."""

    def plain(text: object) -> str:
        return str(text).replace("--fixed-", "--").replace("the fixed image", "the volume")

    own = progress.fresh()
    try:
        yield own
    except InputError as error:
        raise InputError(plain(error)) from error
    for warning in own.warnings:
        progress.warn(plain(warning))
