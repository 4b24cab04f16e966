"""Structure of one size, made equally strong everywhere: the form in which images are compared."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..model import Array, Grid, Image
from .filters import compress, local_contrast
from .posed import smoothed_for
from .transforms import Affine, resample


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

    def of_plane(self, image: Image) -> Image:
        """The contrast of a plane, on the band's own pixels."""
        low, high = image.grid.bounds
        grid = Grid.spanning(low, high, self.pixel_um)
        data = resample(smoothed_for(image, self.pixel_um), Affine.identity(2), grid)
        return Image(self.of(compress(data), grid.spacing), grid.spacing, grid.origin, image.name)


#: Where two microscopes agree best. A soma is three to five of these pixels across. The band is
#: narrow for the sake of independent detail, and its low floor lets dim structure count.
SOMATA = Band(3.0, 2.0, 5.0, 20.0, floor=0.1)
#: Also nuclei and dendrites. They need a closer pose, and then tell more than somata do.
DETAIL = Band(2.0, 1.5, 4.5, 20.0, floor=0.4)
