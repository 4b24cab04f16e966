"""A Gaussian filter as products with banded matrices, which is several times as fast as SciPy's.

It weighs the steps between neighbours and not the values themselves, so a flat area stays exactly
flat, and an offset costs no precision. The edges are mirrored.
"""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..model import Array
from ..model.cores import spread
from .offload import like, pieces

#: Above this sigma in pixels, three box filters stand in for a Gaussian. The networks were trained
#: on images that were filtered in this way.
_BOX_SIGMA = 4.0
#: The pixels along an axis that one product gives.
_BLOCK = 32
#: The values in a piece of the array, and the most of them that lie in one row.
_PIECE, _ROW = 2**18, 2**12


def gaussian(xp: Any, data: Any, sigmas: tuple[float, ...], truncate: float = 3.0) -> Any:
    """A kernel: finite float32 `data`, blurred by so many pixels along each axis."""
    for axis, sigma in enumerate(sigmas):
        if sigma > 0 and data.shape[axis] > 1 and math.prod(data.shape):
            data = _along(xp, data, axis, _blocks(data.shape[axis], sigma, truncate))
    return data


def _along(xp: Any, data: Any, axis: int, blocks: list[tuple[slice, slice, Array]]) -> Any:
    size = data.shape[axis]
    before, after = math.prod(data.shape[:axis]), math.prod(data.shape[axis + 1 :])
    source = data.reshape(before, size, after)
    result = xp.empty(source.shape, dtype=data.dtype, device=data.device)
    blocks = [(rows, reach, like(xp, matrix, data)) for rows, reach, matrix in blocks]

    def fill(piece: tuple[slice, slice, slice]) -> None:
        part, out = source[piece[0], :, piece[2]], result[piece[0], :, piece[2]]
        some = blocks[piece[1]]
        low, high = some[0][1].start, some[-1][1].stop
        steps = part[:, low + 1 : high + 1] - part[:, low:high]
        for rows, reach, matrix in some:
            near = steps[:, reach.start - low : reach.stop - low]
            if after == 1:
                xp.matmul(near[..., 0], matrix.T, out=out[:, rows, 0])
            else:
                xp.matmul(matrix, near, out=out[:, rows])
        filled = slice(some[0][0].start, some[-1][0].stop)
        out[:, filled] += part[:, filled]

    cuts = (
        pieces(xp, before, _PIECE // (size * after)),
        pieces(xp, len(blocks), _PIECE // (_BLOCK * min(after, _ROW))),
        pieces(xp, after, _ROW),
    )
    spread(fill, list(itertools.product(*cuts)))
    return result.reshape(data.shape)


@lru_cache(128)
def _blocks(size: int, sigma: float, truncate: float) -> list[tuple[slice, slice, Array]]:
    """For each block of an axis: its pixels, the steps that reach them, and their weights."""
    taps = _taps(sigma, truncate)
    radius = len(taps) // 2
    blocks: list[tuple[slice, slice, Array]] = []
    was_inner = False
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        low, high = max(start - radius, 0), min(stop + radius, size)
        # All blocks that are clear of both edges have the same weights.
        inner = high - low == _BLOCK + 2 * radius
        if not (inner and was_inner):
            matrix = _step_weights(taps, np.arange(start, stop), low, high, size)
        blocks.append((slice(start, stop), slice(low, high - 1), matrix))
        was_inner = inner
    return blocks


def _step_weights(taps: Array, pixels: Array, low: int, high: int, size: int) -> Array:
    """How much of each step between `low` and `high` the blur adds to each of the `pixels`."""
    read = (pixels[:, None] + np.arange(len(taps)) - len(taps) // 2) % (2 * size)
    read = np.minimum(read, 2 * size - 1 - read) - low
    cells = (read + (high - low) * np.arange(len(pixels))[:, None]).ravel()
    weights = np.bincount(cells, np.tile(taps, len(pixels)), len(pixels) * (high - low))
    weights = weights.reshape(len(pixels), -1)
    below, above = weights.cumsum(axis=1)[:, :-1], weights[:, ::-1].cumsum(axis=1)[:, -2::-1]
    behind = np.arange(low, high - 1) < pixels[:, None]
    return np.asfortranarray(np.where(behind, -below, above), np.float32)


def _taps(sigma: float, truncate: float) -> Array:
    if sigma > _BOX_SIGMA:
        box = np.ones(2 * round(sigma - 0.5) + 1)
        taps = np.convolve(np.convolve(box, box), box)
    else:
        radius = int(truncate * sigma + 0.5)
        taps = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    return np.asarray(taps / taps.sum())
