"""Small pictures of the places where a field may lie in a volume."""

import numpy as np

from ...geometry.posed import smoothed_for
from ...geometry.slab import mean_of_finite
from ...geometry.transforms import Affine, resample
from ...model import Array, Grid, InputError
from ...result.core.overlay import magenta_green
from ...result.registration import Registration

_THUMBNAIL_PX = 160
_REACH_UM, _LAYER_UM = 8.0, 4.0


def place_thumbnail(registration: Registration, index: int) -> Array:
    """(y, x, 3) uint8: the moving image in green, over the volume at a place in magenta."""
    moving, volume = registration.moving.image, registration.fixed.volume
    if moving is None or volume is None:
        raise InputError(f"{registration.fixed.name} is not open, so its places cannot be shown.")
    pose = registration.places[index]
    pixel_um = float(moving.grid.size_um.max()) / _THUMBNAIL_PX
    low, high = moving.grid.bounds
    grid = Grid.spanning(low, high, pixel_um)
    frame = Affine(np.column_stack([pose.normal, pose.linear]), pose.shift)
    layers = resample(volume, frame, grid.stacked(_REACH_UM, _LAYER_UM))
    own = resample(smoothed_for(moving, pixel_um), Affine.identity(2), grid)
    return magenta_green(own, mean_of_finite(layers), pixel_um)
