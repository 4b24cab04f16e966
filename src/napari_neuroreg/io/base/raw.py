"""Boxes of uncompressed pixels in a file.

They are read, not memory-mapped: a map holds the file open, counts every page that was touched
as resident memory, and crashes the process if the file is shortened.
"""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array
from .failures import damaged, reading
from .lazy import Box, LazyArray, box_shape, indices

#: Reading this much in one go costs about as much as a further seek and call.
_CHEAP_BYTES = 2**16
#: The most that is buffered beside the result.
_BUFFER_BYTES = 2**23


def raw_array(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> LazyArray:
    """The C-ordered array that starts `offset` bytes into `path`."""
    needed, size = offset + math.prod(shape) * dtype.itemsize, path.stat().st_size
    if needed > size:
        raise damaged(path, f"its header describes {needed:,} bytes, but it has {size:,}")
    return LazyArray(partial(_read_box, path.absolute(), offset, shape, dtype), shape, dtype)


def _read_box(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, box: Box) -> Array:
    with reading(path), path.open("rb") as handle:
        out = np.empty(box_shape(box), dtype.newbyteorder("="))
        fill_raw(out, handle, offset, shape, dtype, box)
    return out


def fill_raw(
    out: Array, handle: Any, offset: int, shape: tuple[int, ...], dtype: np.dtype, box: Box
) -> None:
    """Fill `out` with `box` of the C-ordered array at `offset`, reading little else."""
    wanted = indices(box[0])
    stride = math.prod(shape[1:]) * dtype.itemsize
    span = (wanted[-1] - wanted[0] + 1) * stride
    if len(shape) > 1 and span > min(max(_CHEAP_BYTES, 2 * out.nbytes), _BUFFER_BYTES):
        for part, index in zip(out, wanted, strict=True):
            fill_raw(part, handle, offset + index * stride, shape[1:], dtype, box[1:])
        return
    handle.seek(offset + wanted[0] * stride)
    data = handle.read(span)
    if len(data) < span:
        raise EOFError("it ends before its pixels do")
    block = np.frombuffer(data, dtype).reshape(-1, *shape[1:])
    out[...] = block[:: wanted.step, *box[1:]]
