"""An array that stays on disk until it is converted with `np.asarray`.

dask is not used for this because its graph grows with the whole store: a million chunks cost
seconds and hundreds of MB before the first voxel is read.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ...model import Array

#: A slice for each axis, in bounds, not empty, and with a positive step.
Box: TypeAlias = tuple[slice, ...]


def indices(span: slice) -> range:
    return range(span.start, span.stop, span.step)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(len(indices(span)) for span in box)


def overlap(box: Box, corner: Sequence[int], shape: Sequence[int]) -> tuple[Box, Box] | None:
    """Where a tile meets `box`: as slices of the box's pixels and of the tile. None if nowhere."""
    in_box, in_tile = [], []
    for span, start, length in zip(box, corner, shape, strict=True):
        first = len(range(span.start, start, span.step))
        inside = range(span.start, min(span.stop, start + length), span.step)[first:]
        if not inside:
            return None
        in_box.append(slice(first, first + len(inside), 1))
        in_tile.append(slice(inside[0] - start, inside[-1] - start + 1, span.step))
    return tuple(in_box), tuple(in_tile)


class LazyArray:
    """A view of whatever `read(box)` returns. Slicing and transposing it read nothing."""

    def __init__(self, read: Callable[[Box], Any], shape: Sequence[int], dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self._read = read
        self._source_ndim = len(shape)
        #: What is left of each axis of the source, followed by any axes that `None` has added.
        self._ranges = tuple(range(length) for length in shape)
        #: The entry of `_ranges` behind each axis of this view.
        self._axes = tuple(range(len(shape)))

    @classmethod
    def over(cls, data: Any) -> Any:
        """`data` (dask, zarr, h5py) as something that can be sliced without being read."""
        if isinstance(data, np.ndarray | cls):
            return data
        return cls(data.__getitem__, data.shape, data.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self._ranges[axis]) for axis in self._axes)

    @property
    def ndim(self) -> int:
        return len(self._axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def transpose(self, order: Sequence[int]) -> "LazyArray":
        return self._view(self._ranges, [self._axes[axis] for axis in order])

    def __getitem__(self, key: Any) -> Any:
        keys = list(key) if isinstance(key, tuple) else [key]
        if not all(k is None or k is ... or isinstance(k, slice | Integral) for k in keys):
            raise TypeError("A lazy array takes integers and slices; convert a slice of it first.")
        spare = self.ndim - sum(k is not None and k is not ... for k in keys)
        if spare < 0:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        at = keys.index(...) if ... in keys else len(keys)
        keys[at : at + 1] = [slice(None)] * spare
        ranges, axes, remaining = list(self._ranges), [], iter(self._axes)
        for k in keys:
            if k is None:
                axes.append(len(ranges))
                ranges.append(range(1))
                continue
            axis = next(remaining)
            if isinstance(k, slice):
                ranges[axis] = ranges[axis][k]
                axes.append(axis)
            else:
                ranges[axis] = range(ranges[axis][k], ranges[axis][k] + 1)
        return self._view(ranges, axes)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        if self.size == 0:
            return np.empty(self.shape, dtype)
        source = self._ranges[: self._source_ndim]
        box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1, abs(r.step)) for r in source)
        data = np.asarray(self._read(box), dtype).reshape([len(r) for r in self._ranges])
        data = np.flip(data, tuple(axis for axis, r in enumerate(source) if r.step < 0))
        dropped = [axis for axis in range(data.ndim) if axis not in self._axes]
        return data.transpose([*self._axes, *dropped]).reshape(self.shape)

    def _view(self, ranges: Sequence[range], axes: Sequence[int]) -> "LazyArray":
        view = copy.copy(self)
        view._ranges, view._axes = tuple(ranges), tuple(axes)
        return view


def stacked(parts: Sequence[Any]) -> LazyArray:
    """Arrays of one shape along a new first axis, without reading them."""
    dtype = np.result_type(*{part.dtype for part in parts})
    return LazyArray(partial(_read_stacked, parts, dtype), (len(parts), *parts[0].shape), dtype)


def _read_stacked(parts: Sequence[Any], dtype: np.dtype, box: Box) -> Array:
    out = np.empty(box_shape(box), dtype)
    for row, part in enumerate(parts[box[0]]):
        out[row] = np.asarray(part[box[1:]])
    return out
