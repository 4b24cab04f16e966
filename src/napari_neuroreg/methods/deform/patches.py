"""Cubes cut from a volume, each at its own place and turn."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...geometry.filters import blur, compress
from ...model import Array, Image
from .flow import positions, read

#: What two microscopes share lies between a pixel and this Gaussian: somata and thick dendrites.
_COARSE_UM = 8.0


def banded(image: Image, pixel_um: float) -> Image:
    """An image without its background and its finest noise, at unit spread; NaN stays."""
    data, spacing = compress(np.array(image.data, np.float32)), np.array(image.spacing)
    band = blur(data, 0.6 * pixel_um / spacing) - blur(
        data, max(_COARSE_UM, 3 * pixel_um) / spacing
    )
    return replace(image, data=band / (np.nanstd(band) or 1))


class Cubes:
    """Cuts cubes of `side` pixels from a volume, with 0 where it has no data."""

    def __init__(self, volume: Image, side: int, pixel_um: float, device: torch.device) -> None:
        self._grid, self._side, self._pixel_um = volume.grid, side, pixel_um
        self._data = torch.as_tensor(np.nan_to_num(volume.data), device=device)[None]
        self._offsets = (positions((side,) * 3, device) - (side - 1) / 2).reshape(3, -1)

    def __call__(self, centres: Array, linear: Array | None = None) -> Tensor:
        """(n, side, side, side) around (n, 3) µm points, with axes along (n, 3, 3) `linear`."""
        axes = np.eye(3)[None] if linear is None else linear
        axes = axes * self._pixel_um / np.array(self._grid.spacing)[:, None]
        middles = self._data.new_tensor(self._grid.to_pixels(centres))
        at = self._data.new_tensor(axes) @ self._offsets + middles[..., None]
        return read(self._data, at.transpose(0, 1), "zeros").reshape(-1, *(self._side,) * 3)
