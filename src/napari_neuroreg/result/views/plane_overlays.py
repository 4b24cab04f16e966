"""The overlays of several recorded planes, side by side."""

import math

import numpy as np

from ...model import Array
from ..core.result import Result
from .comparison import compare

_GAP_PX, _GAP_GREY = 6, 64
#: The picture is at most about this wide.
_WIDTH_PX = 2400


def plane_overlays(registration: Result) -> Array:
    """Return (y, x, 3) uint8, with the planes in rows in the order of their numbers."""
    planes = registration.moving.parts
    across, picture = math.ceil(math.sqrt(len(planes))), None
    for place, plane in enumerate(planes):
        tile = compare(registration, depth_um=plane.depth_um).picture()
        step = math.ceil(across * tile.shape[1] / _WIDTH_PX)
        tile = tile[::step, ::step]
        size = np.add(tile.shape[:2], _GAP_PX)
        if picture is None:
            shape = size * (math.ceil(len(planes) / across), across) - _GAP_PX
            picture = np.full((*shape, 3), _GAP_GREY, np.uint8)
        y, x = size * divmod(place, across)
        picture[y : y + tile.shape[0], x : x + tile.shape[1]] = tile
    assert picture is not None
    return picture
