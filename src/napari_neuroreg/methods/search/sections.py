"""Reading a contrast at very many points."""

import numpy as np
import torch
from torch.nn.functional import grid_sample, pad

from ...model import Array, Image


class Sections:
    """A plane, or a volume that is smooth along one axis, which is read in 2D.

    The sections of a volume lie one below the other in one tall image, since torch interpolates
    several times as fast in two dimensions as in three. Each point is read in its nearest section.
    """

    def __init__(self, contrast: Image, device: torch.device, smooth_axis: int = 0) -> None:
        self._grid = contrast.grid
        self._axes = [smooth_axis, *(axis for axis in range(contrast.ndim) if axis != smooth_axis)]
        data = np.require(contrast.data.transpose(self._axes), np.float32, ["C", "W"])
        # An empty row parts each section from the next.
        self._tall = pad(torch.from_numpy(data).to(device), (0, 0, 0, 1)).flatten(0, -2)

    def at(self, centres: Array, offsets: Array) -> torch.Tensor:
        """(n, m): the values at (m, d) µm `offsets` from (n, d) `centres`, and 0 outside."""
        tall, height = self._tall, self._grid.shape[self._axes[-2]]
        middles = tall.new_tensor(self._grid.to_pixels(centres).T[self._axes])[..., None]
        steps = tall.new_tensor((offsets / self._grid.spacing).T[self._axes])[:, None]
        *depth, row, column = middles + steps
        if depth:
            row.clamp_(-1, height).add_(depth[0].round_(), alpha=height + 1)
        for pixels, size in zip((row, column), tall.shape, strict=True):
            pixels.add_(0.5 - size / 2).mul_(2 / size)
        at = torch.stack([column, row], -1)
        return grid_sample(tall[None, None], at[None], align_corners=False)[0, 0]
