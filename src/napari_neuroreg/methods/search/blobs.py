"""Bright bodies of a soma's size in a volume: quick to find, and alike from any direction."""

from dataclasses import replace

import numpy as np

from ...geometry.filters import blur
from ...model import Array, Image
from .peaks import find_blobs

#: Somata are told from what surrounds them at about this distance.
_SURROUND_UM = 24.0
#: A blob counts from this many times the spread of the band around it. That of the whole volume
#: is added in this share, so that empty parts give none and dim ones still do.
_STRENGTH, _OVERALL = 1.6, 0.5
_SOMA_UM = 2.4
#: More only slow the search, and the weakest are the least likely to show on both sides.
_MAX_BLOBS = 60_000


def soma_blobs(band: Image) -> Array:
    """(n, 3) µm centres of the blobs in a band-passed volume, strongest first."""
    spacing = np.array(band.spacing)
    smooth = np.nan_to_num(blur(band.data, _SOMA_UM / spacing), copy=False)
    power = np.square(smooth)
    spread = np.sqrt(blur(power, _SURROUND_UM / spacing).clip(0) * _OVERALL + power.mean())
    smooth /= spread + 1e-12
    smooth -= _STRENGTH
    return find_blobs(replace(band, data=smooth), _MAX_BLOBS, blur_um=0.0)
