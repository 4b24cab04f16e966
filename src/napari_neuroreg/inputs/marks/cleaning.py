"""Taking the marks off a plane at once, and off a movie or a volume as it is read."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...geometry.filters import without_padding
from ...io.arrays.lazy import Box, LazyArray, box_shape, indices
from ...model import Array, Image, Progress
from ...model.cores import spread
from .hot_pixels import Levels, are_faults, as_float, fill, fill_gaps, hot_pixels, levels_of
from .lines import line_offset, realigned
from .stripes import row_offsets

#: A volume is judged by this many sections from its middle, on a square of this side.
_SECTIONS, _SAMPLE_PX = 2, 512
#: A volume with more voxels than this is only ever searched by a region, so it is not judged.
_MAX_VOXELS = 2**38
#: Stripes are looked for in sections of up to this side.
_MAX_STRIPED_PX = 8192
#: The lines of a movie are judged by the mean of this many frames from its middle.
_FRAMES = 32
#: At most this many voxels are cleaned at once.
_BATCH_VOXELS = 2**23


def clean_plane(plane: Array, name: str, progress: Progress) -> Array:
    """A float (y, x) without its marks, with a warning for each kind. It may be changed."""
    levels = levels_of(plane)
    if levels and are_faults(hot := hot_pixels(plane, levels), plane, levels):
        fill(plane, hot)
        progress.warn(f"{name} has {len(hot[0])} hot pixels, which got their neighbours' value.")
    # Some programs save an image transposed, with its scan lines as columns.
    both = plane, plane.T
    offsets = spread(line_offset, both)
    for axis, lines in enumerate(both):
        if offset := line_offset(lines) if axis and offsets[0] else offsets[axis]:
            lines[...] = realigned(lines, offset)
            progress.warn(_lines_note(name, offset))
    for axis in (0, 1):
        if row_offsets(np.moveaxis(plane, axis, 0)) is not None:
            # Padding has no stripes, and must stay constant to be known as padding.
            stripes = row_offsets(np.moveaxis(bare := without_padding(plane), axis, 0))
            if stripes is not None:
                plane = bare - np.expand_dims(stripes, 1 - axis)
                progress.warn(_stripes_note(name))
    return plane


def realigned_movie(movie: Any, name: str, progress: Progress) -> Any:
    """(t, y, x) with its odd lines put right, before motion correction mixes them with the even."""
    frames = as_float(movie[_middle(len(movie), _FRAMES), *_centre(movie)])
    if not (offset := line_offset(frames.mean(axis=0))):
        return movie
    progress.warn(_lines_note(name, offset))
    return LazyArray(_Cleaner(movie, offset=offset), movie.shape, movie.dtype)


def clean_volume(volume: Image, progress: Progress) -> Image:
    """A volume without the marks that a sample of it shows, still lazy and of the same type.

    NaN and infinity beside a number are filled in, or binning would spread them. A volume that
    needs nothing is returned as it is.
    """
    data = volume.data
    small = math.prod(data.shape) <= _MAX_VOXELS
    cleaner = _measured(LazyArray.over(data), volume.name, progress) if small else _Cleaner(data)
    if not (cleaner.has_marks or _may_have_gaps(data)):
        return volume
    pyramid = tuple(clean_volume(level, progress.quiet()) for level in volume.pyramid)
    return replace(volume, data=LazyArray(cleaner, data.shape, data.dtype), pyramid=pyramid)


def _measured(volume: Any, name: str, progress: Progress) -> "_Cleaner":
    sections = volume[_middle(len(volume), _SECTIONS)]
    rows, columns = _centre(volume)
    sample = as_float(sections[:, rows, columns])
    levels = levels_of(sample)
    if levels and are_faults(hot_pixels(sample, levels), sample, levels):
        progress.warn(f"{name} has hot voxels, which got their neighbours' value.")
    else:
        levels = None
    sample = _repaired(sample, levels)
    if offset := line_offset(sample):
        progress.warn(_lines_note(name, offset))
    stripes: list[Array | None] = [None, None]
    if max(volume.shape[1:]) <= _MAX_STRIPED_PX:
        for axis, strip in enumerate((sections[:, :, columns], sections[:, rows])):
            strip = sample if strip.shape == sample.shape else _repaired(as_float(strip), levels)
            stripes[axis] = row_offsets(np.moveaxis(strip.mean(axis=0), axis, 0))
            if stripes[axis] is not None:
                progress.warn(_stripes_note(name))
    return _Cleaner(volume, levels, offset, *stripes)


@dataclass(frozen=True, eq=False)
class _Cleaner:
    """Reads a box of a stack of planes without the marks that were measured."""

    planes: Any
    levels: Levels | None = None
    offset: float = 0.0
    by_row: Array | None = None
    by_column: Array | None = None

    @property
    def has_marks(self) -> bool:
        striped = self.by_row is not None or self.by_column is not None
        return bool(self.levels or self.offset or striped)

    def __call__(self, box: Box) -> Array:
        if not self.has_marks and np.isfinite(data := np.asarray(self.planes[box])).all():
            return data
        # Neighbours beyond the box count too, so that every box gives a voxel the same value.
        reach = 2, 3 + math.ceil(abs(self.offset) / 2)
        wide = [
            slice(max(span.start - more, 0), min(span.stop + more, length), 1)
            for span, more, length in zip(box[1:], reach, self.planes.shape[1:], strict=True)
        ]
        inner = [
            slice(span.start - outer.start, span.stop - outer.start, span.step)
            for span, outer in zip(box[1:], wide, strict=True)
        ]
        out = np.empty(box_shape(box), self.planes.dtype)
        count = max(_BATCH_VOXELS // math.prod(box_shape(tuple(wide))), 1)
        for start in range(0, len(out), count):
            batch = indices(box[0])[start : start + count]
            data = as_float(self.planes[batch.start : batch.stop : batch.step, *wide])
            data = self._cleaned(data, *wide)[:, *inner]
            if out.dtype.kind in "iu":
                data = np.rint(data).clip(np.iinfo(out.dtype).min, np.iinfo(out.dtype).max)
            out[start : start + count] = data
        return out

    def _cleaned(self, data: Array, rows: slice, columns: slice) -> Array:
        data = _repaired(data, self.levels)
        if self.by_row is not None:
            data -= self.by_row[rows, None]
        if self.by_column is not None:
            data -= self.by_column[columns]
        return realigned(data, self.offset, rows.start) if self.offset else data


def _repaired(planes: Array, levels: Levels | None) -> Array:
    """`planes`, changed to have no small gaps, and no pixels that are hot by `levels`."""
    if levels:
        fill(planes, hot_pixels(planes, levels))
    fill_gaps(planes)
    return planes


def _may_have_gaps(volume: Any) -> bool:
    in_memory = type(volume) is np.ndarray
    return volume.dtype.kind == "f" and not (in_memory and np.isfinite(volume.sum()))


def _middle(length: int, count: int) -> slice:
    """`count` indices about the middle of an axis, from an even one on."""
    start = max(length - count, 0) // 4 * 2
    return slice(start, start + count)


def _centre(planes: Any) -> list[slice]:
    return [_middle(length, _SAMPLE_PX) for length in planes.shape[1:]]


def _lines_note(name: str, offset: float) -> str:
    return (
        f"Every other line of {name} is shifted by {abs(offset):g} pixels, as after scanning in "
        "both directions. They were realigned for matching."
    )


def _stripes_note(name: str) -> str:
    return f"{name} has stripes or the seams of tiles, which were evened out for matching."
