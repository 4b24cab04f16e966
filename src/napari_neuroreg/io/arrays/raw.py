"""Boxes of uncompressed pixels in a file.

They are read, not memory-mapped: a map holds the file open, counts every page that was touched
as resident memory, and crashes the process if the file is shortened.
"""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array
from ..failures import damaged, reading
from .lazy import Box, LazyArray, box_shape, indices

#: Reading this much in one go costs about as much as a further seek and call.
_CHEAP_BYTES = 2**16
#: The most that is buffered beside the result.
_BUFFER_BYTES = 2**23


def raw_array(
    path: Path,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype,
    strides: Sequence[int] | None = None,
) -> LazyArray:
    """The array that starts `offset` bytes into `path`: C-ordered, or with `strides` in bytes."""
    strides = packed_strides(shape, dtype) if strides is None else strides
    if min(offset, *shape, *strides) < 0:
        raise damaged(path, "its header gives a negative size")
    needed = offset + dtype.itemsize + sum((n - 1) * s for n, s in zip(shape, strides, strict=True))
    if needed > (size := path.stat().st_size):
        raise damaged(path, f"its header describes {needed:,} bytes, but it has {size:,}")
    order = sorted(range(len(shape)), key=lambda axis: -strides[axis])
    read = partial(_read_box, path.absolute(), offset, [strides[i] for i in order], dtype)
    return LazyArray(read, [shape[i] for i in order], dtype).transpose(np.argsort(order).tolist())


def packed_strides(shape: Sequence[int], dtype: np.dtype) -> list[int]:
    """The bytes from one index to the next along each axis of a C-ordered array."""
    return [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]


def _read_box(path: Path, offset: int, strides: list[int], dtype: np.dtype, box: Box) -> Array:
    with reading(path), path.open("rb") as handle:
        out = np.empty(box_shape(box), dtype.newbyteorder("="))
        fill_raw(out, handle, offset, strides, dtype, box)
    return out


def fill_raw(
    out: Array, handle: Any, offset: int, strides: list[int], dtype: np.dtype, box: Box
) -> None:
    """Fill `out` with `box` of the array at `offset`, reading little else. `strides` descend."""
    steps = [span.step * stride for span, stride in zip(box, strides, strict=True)]
    length = dtype.itemsize + sum((n - 1) * s for n, s in zip(out.shape, steps, strict=True))
    as_stored = out.dtype == dtype and out.flags.c_contiguous and tuple(steps) == out.strides
    if (
        not as_stored
        and out.ndim > 1
        and length > min(max(_CHEAP_BYTES, 2 * out.nbytes), _BUFFER_BYTES)
    ):
        for part, index in zip(out, indices(box[0]), strict=True):
            fill_raw(part, handle, offset + index * strides[0], strides[1:], dtype, box[1:])
        return
    handle.seek(offset + sum(span.start * s for span, s in zip(box, strides, strict=True)))
    data = out if as_stored else np.empty(length, np.uint8)
    if handle.readinto(data.reshape(-1).view(np.uint8)) < length:
        raise EOFError("it ends before its pixels do")
    if not as_stored:
        out[...] = np.ndarray(out.shape, dtype, data, strides=steps)
