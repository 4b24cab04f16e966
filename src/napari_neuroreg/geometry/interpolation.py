"""Reading an array between its pixels, in any dimension."""

import math
from typing import Any

import numpy as np

from ..model import Array
from ..model.cores import spread
from .offload import cast, like, offloaded, pieces

#: Points at once, so that all their corners stay in the cache.
_PIECE = 2**16
#: An array with more pixels than this for each point is not worth sending to a GPU.
_SPARSE = 16


def interpolated(data: Array, pixels: Array, fill: float) -> Array:
    """(n,) float32: `data` read linearly at (ndim, n) pixels, and `fill` beyond its edges."""
    count = pixels.shape[1]
    worthwhile = count if data.size < _SPARSE * count else 0
    return offloaded(_linear, data.reshape(-1), data.shape, pixels, fill, values=worthwhile)


def _linear(xp: Any, flat: Any, shape: tuple[int, ...], pixels: Any, fill: float) -> Any:
    values = xp.empty(pixels.shape[1], dtype=xp.float32, device=pixels.device)
    last = like(xp, np.subtract(shape, 1)[:, None], pixels)

    def fill_piece(piece: slice) -> None:
        at = pixels[:, piece]
        inside = ((at >= -0.5) & (at <= last + 0.5)).all(0)
        if not inside.all():
            values[piece] = fill
            if inside.any():
                values[piece][inside] = _read(xp, flat, shape, [axis[inside] for axis in at])
        else:
            values[piece] = _read(xp, flat, shape, list(at))

    spread(fill_piece, pieces(xp, len(values), _PIECE))
    return values


def _read(xp: Any, flat: Any, shape: tuple[int, ...], pixels: list[Any]) -> Any:
    first, steps, shares = 0, [], []
    for axis, at in enumerate(pixels):
        at, stride = at.clip(0, shape[axis] - 1), math.prod(shape[axis + 1 :])
        low = xp.floor(at)
        shares.append(cast(xp, at - low, xp.float32))
        steps.append((low < shape[axis] - 1) * stride)
        first = first + cast(xp, low, xp.int64) * stride
    with np.errstate(invalid="ignore", over="ignore"):
        return _between(xp, flat, first, steps, shares)


def _between(xp: Any, flat: Any, corner: Any, steps: list[Any], shares: list[Any]) -> Any:
    """The values at `shares` of each of the `steps` from `corner`, one axis after another."""
    if not steps:
        # NumPy's `take` is faster than its indexing, but Apple's GPU has no kernel for torch's.
        return cast(xp, flat.take(corner) if xp is np else flat[corner], xp.float32)
    near, far = (
        _between(xp, flat, at, steps[1:], shares[1:]) for at in (corner, corner + steps[0])
    )
    far -= near
    far *= shares[0]
    far += near
    return far
