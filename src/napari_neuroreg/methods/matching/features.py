"""An image's keypoints, each with a local and a semantic descriptor."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import torch
from torch import Tensor

from ...model import Array, Progress
from ..nets.tensors import sample_map
from .semantic import Backbone
from .superpoint import SuperPoint, describe, detect

#: One keypoint for this many pixels, which is about one every 12 µm.
KEYPOINT_AREA_PX = 64.0
#: Larger images are worked in tiles, which bounds the memory and the time between reports.
TILE_PX = 448
#: Tiles overlap by half of what SuperPoint sees around a point.
_TILE_OVERLAP_PX = 40
#: Less data than this along a side holds no keypoint clear of its edges.
_MIN_SIDE_PX = 16


@dataclass(frozen=True, eq=False)
class Features:
    points: Tensor  #: (n, 2) pixels (y, x)
    local: Tensor  #: (n, c) of unit length
    semantic: Tensor | None  #: (n, s), or None without a backbone

    @property
    def pixels(self) -> Array:
        return self.points.cpu().numpy()

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor) -> "Features":
        semantic = None if self.semantic is None else self.semantic[rows]
        return Features(self.points[rows], self.local[rows], semantic)


@torch.no_grad()
def extract(
    plane: Array, superpoint: SuperPoint, backbone: Backbone | None, progress: Progress
) -> Features:
    """The features of a contrast image, on the networks' device. There are none where it is NaN."""
    device = next(superpoint.parameters()).device
    points = [torch.empty((0, 2), device=device)]
    local = [torch.empty((0, superpoint.shape.descriptor), device=device)]
    semantic = [torch.empty((0, backbone.width if backbone else 0), device=device)]
    data = np.argwhere(np.isfinite(plane))
    first, last = (data.min(0), data.max(0) + 1) if len(data) else (np.zeros(2, int),) * 2
    for low, high in tiles(first, last, TILE_PX):
        start = np.maximum(low - _TILE_OVERLAP_PX, first)
        stop = np.minimum(high + _TILE_OVERLAP_PX, last)
        tile = torch.as_tensor(plane[start[0] : stop[0], start[1] : stop[1]], device=device)
        if min(tile.shape) < _MIN_SIDE_PX or not tile.isfinite().any():
            continue
        progress.check()
        logits, descriptor_map = superpoint(tile[None])
        found = detect(logits[0], tile.isfinite(), KEYPOINT_AREA_PX)
        found = found[within(found, low - start, high - start)]
        points.append(found + found.new_tensor(start))
        local.append(describe(descriptor_map, found[None])[0])
        if backbone is not None:
            progress.check()
            semantic.append(sample_map(backbone(tile[None]), found[None], backbone.cell_px)[0])
    return Features(torch.cat(points), torch.cat(local), torch.cat(semantic) if backbone else None)


def tiles(first: Array, last: Array, side_px: int) -> Iterator[tuple[Array, Array]]:
    """The corners [low, high) of equal tiles, no larger than `side_px`, that cover a box."""
    edges = (
        np.linspace(start, stop, int(np.ceil((stop - start) / side_px)) + 1).astype(int)
        for start, stop in zip(first, last, strict=True)
    )
    for spans in product(*map(pairwise, edges)):
        low, high = np.transpose(spans)
        yield low, high


def within(points: Tensor, low: Array, high: Array) -> Tensor:
    """Mask of the (n, 2) points in the box [low, high)."""
    return ((points >= points.new_tensor(low)) & (points < points.new_tensor(high))).all(1)
