"""How an image layer is placed and shown."""

from typing import Any

import numpy as np

from ...geometry.transforms import Affine
from ...model import Array, Grid

#: Contrast limits are taken from about this many pixels along each side.
_CONTRAST_SAMPLES = 256


def placed(grid: Grid) -> dict[str, Any]:
    """The properties that put an image layer on `grid`."""
    return {"scale": grid.spacing, "translate": grid.origin}


def as_matrix(warp: Affine) -> Array:
    """A map of the plane as the (3, 3) `affine` of a layer."""
    return np.block([[warp.linear, warp.shift[:, None]], [np.eye(1, 3, 2)]])


def contrast(data: Array) -> dict[str, Any]:
    """The properties that show an image layer's values well, whatever their range."""
    steps = tuple(slice(None, None, max(1, size // _CONTRAST_SAMPLES)) for size in data.shape)
    values = data[steps][np.isfinite(data[steps])]
    least, low, high, most = np.percentile(values, [0, 1, 99.8, 100]) if values.size else [0] * 4
    high = high if high > low else max(most, low + 1)
    return {
        "contrast_limits_range": (float(least), float(max(most, high))),
        "contrast_limits": (float(low), float(high)),
    }


def plain(grid: Grid, name: str) -> dict[str, Any]:
    """All the properties that one scene may have changed in a layer that another shares."""
    return {
        **placed(grid),
        "name": name,
        "affine": np.eye(3),
        "colormap": "gray",
        "blending": "translucent_no_depth",
        "opacity": 1.0,
        "interpolation2d": "linear",
    }
