"""The search's view of an image: structure of one size, of equal strength everywhere."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ...geometry.filters import compress, local_contrast
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, resample
from ...model import Array, Grid, Image


@dataclass(frozen=True)
class Band:
    """What lies between two Gaussians, evened out over `window_um` and held on `pixel_um`."""

    pixel_um: float
    fine_um: float
    coarse_um: float
    window_um: float
    #: Keeps noise in empty areas small; see `local_contrast`.
    floor: float

    def of(self, data: Array, spacing: ArrayLike) -> Array:
        """The contrast of `data`, between -1 and 1, and 0 where there is no data."""
        fine, coarse, window = (
            size / np.asarray(spacing) for size in (self.fine_um, self.coarse_um, self.window_um)
        )
        return np.nan_to_num(local_contrast(data, fine, coarse, window, self.floor), copy=False)


#: Where two microscopes agree best. A soma is three to five of these pixels across. The band is
#: narrow for the sake of independent detail, and its low floor lets dim structure count.
SOMATA = Band(3.0, 2.0, 5.0, 20.0, floor=0.1)
#: Nuclei and dendrites. They need a closer pose, and then tell more than somata do.
DETAIL = Band(1.5, 1.3, 4.5, 12.0, floor=0.5)


def plane_contrast(image: Image) -> Image:
    """A plane in the band of `SOMATA`."""
    low, high = image.grid.bounds
    grid = Grid.spanning(low, high, SOMATA.pixel_um)
    data = resample(smoothed_for(image, SOMATA.pixel_um), Affine.identity(2), grid)
    data = SOMATA.of(compress(data), grid.spacing)
    return replace(image, data=data, spacing=grid.spacing, origin=grid.origin)


def find_blobs(contrast: Image, count: int, apart_um: float = 0.0, blur_um: float = 2.4) -> Array:
    """(n, ndim) µm centres of up to `count` bright blobs, strongest first."""
    data = ndimage.gaussian_filter(
        contrast.data, blur_um / np.array(contrast.spacing), truncate=2.5
    )
    peaks = np.argwhere((data == ndimage.maximum_filter(data, 3)) & (data > 0.1))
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
