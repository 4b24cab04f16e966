"""The bright blobs of a contrast."""

import numpy as np

from ...geometry.filters import highest_around
from ...geometry.gaussian import gaussian
from ...geometry.offload import offloaded
from ...model import Array, Image

#: The blur ends at this many sigmas.
_TRUNCATE = 2.5


def find_blobs(contrast: Image, count: int, apart_um: float = 0.0, blur_um: float = 2.4) -> Array:
    """(n, ndim) µm centres of up to `count` bright blobs, strongest first."""
    sigmas = tuple(blur_um / size for size in contrast.spacing)
    data = np.asarray(contrast.data, np.float32)
    data = offloaded(gaussian, data, sigmas, _TRUNCATE, values=data.size)
    peaks = np.argwhere((data == highest_around(data, 3)) & (data > 0.1))
    # In a stack of a few sections, most cells are brightest in the first or the last.
    inner = (peaks > 0) & (peaks < np.subtract(data.shape, 1))
    peaks = peaks[(inner | (np.array(data.shape) < 8)).all(axis=1)]
    peaks = peaks[np.argsort(-data[tuple(peaks.T)], kind="stable")]
    centres = peaks.astype(float)
    for axis, step in enumerate(np.eye(data.ndim, dtype=int)):
        before, at, after = (
            data[tuple((peaks + k * step).clip(0, np.subtract(data.shape, 1)).T)]
            for k in (-1, 0, 1)
        )
        centres[:, axis] += (after - before) / np.maximum(2 * (2 * at - before - after), 1e-6)
    points = contrast.grid.to_um(centres.clip(0, np.subtract(data.shape, 1)))
    if not apart_um:
        return points[:count]
    chosen: list[Array] = []
    while len(points) and len(chosen) < count:
        chosen.append(points[0])
        points = points[np.linalg.norm(points - points[0], axis=1) > apart_um]
    return np.reshape(chosen, (-1, data.ndim))
