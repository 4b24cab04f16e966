"""Pixels that lie on a sheared grid, resampled onto a rectangular one for matching."""

import itertools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from ..io.arrays.lazy import Box, LazyArray, box_shape, indices
from ..model import Array, InputError, Recording
from ..model.cells import Segmentation

#: A shear that moves no pixel further than this is not worth the blur of resampling.
_NEGLIGIBLE_PX = 0.25


@dataclass(frozen=True, eq=False)
class Shear:
    """The map from stored pixels to rectangular ones. Each plane stays a plane."""

    #: Homogeneous and lower triangular, for (y, x), or for (z, y, x) if planes shift with depth.
    matrix: Array
    #: Along those axes, as stored and as resampled.
    stored_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, linear: Array, shape: tuple[int, ...], aspect: float) -> "Shear | None":
        """The shear of an array whose axes are the columns of `linear`; None if it has none.

        Only the last three axes count. `aspect` is the height of a new pixel over its width.
        """
        shape, linear = shape[-3:], linear[:, -3:]
        # linear = Q L, with Q a rotation or mirroring. The QR of the reversed axes gives L.
        upper = np.linalg.qr(linear[:, ::-1], mode="r")
        lower = (upper * np.sign(np.diag(upper))[:, None])[::-1, ::-1]
        steps = np.diag(lower).copy()
        moves = np.abs(np.tril(lower, -1)) / steps[:, None] * shape
        if not moves.max() > _NEGLIGIBLE_PX:
            return None
        steps[-2:] = np.sqrt(steps[-2:].prod() * np.array([aspect, 1 / aspect]))
        ndim = 3 if len(shape) == 3 and moves[:, 0].max() > _NEGLIGIBLE_PX else 2
        shape, matrix = shape[-ndim:], np.eye(ndim + 1)
        matrix[:-1, :-1] = (lower / steps[:, None])[-ndim:, -ndim:]
        corners = np.array(list(itertools.product(*((0, n - 1) for n in shape))))
        corners = corners @ matrix[:-1, :-1].T
        matrix[:-1, -1] = np.ceil(-corners.min(axis=0))
        lengths = np.ceil(corners.max(axis=0) + matrix[:-1, -1]).astype(int) + 1
        return cls(matrix, shape, tuple(lengths.tolist()))

    def resampled(self, data: Any, labels: bool = False) -> LazyArray:
        """An array that ends in `stored_shape`, lazily. Beyond its edge lies NaN, or else 0."""
        data = LazyArray.over(data)
        read = partial(_read_box, data, np.linalg.inv(self.matrix), 0 if labels else 1)
        return LazyArray(read, (*data.shape[: -len(self.shape)], *self.shape), data.dtype)

    def recording(self, stored: Recording) -> Recording:
        """The recording on rectangular pixels, which are no longer those of its file."""
        if stored.data.shape[-len(self.shape) :] != self.stored_shape:
            raise InputError(f"{stored.name} is sheared along its channels. Remove that shear.")
        note = (
            f"{stored.name} is sheared, so it was resampled to {' x '.join(map(str, self.shape))} "
            "rectangular pixels. Positions in pixels refer to those."
        )
        data, notes = self.resampled(stored.data), (*stored.notes, note)
        return replace(stored, data=data, pyramid=(), path=None, notes=notes)

    def segmentation(self, found: Segmentation) -> Segmentation:
        """Cells that were drawn on the stored pixels, on the rectangular ones."""
        if any(found.in_um):
            raise InputError(
                f"{found.name} is in µm, which may count before or after the layer's shear. Give "
                "its positions in pixels, or add them as a Points layer."
            )
        cells, ndim = found.cells, min(found.cells.ndim, len(self.shape))
        linear, shift = self.matrix[-3:-1, -ndim - 1 : -1], self.matrix[-3:-1, -1]
        centres = cells.centres.copy()
        centres[:, -2:] = cells.centres[:, -ndim:] @ linear.T + shift
        slant = cells.depths[:, None, None] * linear[:, 0] * (ndim == 3)
        outlines = (cells.outlines @ linear[:, -2:].T + slant + shift).astype(np.float32)
        cells = replace(cells, centres=centres, outlines=outlines, labels=None, path=None)
        shape = found.shape and (*found.shape[:-2], *self.shape[-2:])
        return replace(found, cells=cells, shape=shape, recording=None)


def _read_box(data: Any, inverse: Array, order: int, box: Box) -> Array:
    """A box of the resampled array, one plane at a time, reading only the part that it needs."""
    floats = data.dtype.kind == "f"
    out = np.full(box_shape(box), np.nan if floats else 0, data.dtype)
    linear = inverse[-3:-1, -3:-1] * [span.step for span in box[-2:]]
    corners = np.array(list(itertools.product(*((0, n - 1) for n in out.shape[-2:])))) @ linear.T
    places = itertools.product(*map(indices, box[:-2]))
    for plane, place in zip(out.reshape(-1, *out.shape[-2:]), places, strict=True):
        first = (inverse @ (*place, box[-2].start, box[-1].start, 1)[-len(inverse) :])[-3:-1]
        low = np.floor(first + corners.min(axis=0)).clip(0).astype(int)
        high = np.ceil(first + corners.max(axis=0)).clip(-1).astype(int) + 1
        part = np.asarray(data[*place, *map(slice, low.tolist(), high.tolist())], float)
        if part.size:
            values = scipy.ndimage.affine_transform(
                part, linear, first - low, plane.shape, order=order, cval=np.nan if floats else 0
            )
            plane[...] = values if floats else np.rint(values)
    return out
