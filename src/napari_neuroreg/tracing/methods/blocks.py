"""Sliding-window inference: a volume's centre lines and somata, found one block at a time."""

from dataclasses import dataclass, fields
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy import ndimage
from skimage.filters import apply_hysteresis_threshold

from ...methods.nets.devices import choose_device, on_device
from ...model import Array, Image, Progress
from .network import FOREGROUND, SOMA, load_network, segment
from .out_of_focus import in_shade
from .thinning import thin
from .voxels import contrast

Index: TypeAlias = tuple[int, ...]

#: A window is a block and this much context to each side; the network sees little further.
WINDOW, MARGIN = np.array([64, 128, 128]), np.array([8, 16, 16])
#: Voxels above the first probability count if they are joined to one above the second.
_THRESHOLDS = (0.3, 0.6)
#: A node that is less likely than this counts as shaded: it only joins others up.
_SURE = 0.6
_RANKS = 6
#: Somata are kept on a lattice of about this step.
_SOMA_STEP_UM = 1.0
#: Radii are measured along these lines in the plane, since the optics blur z too much.
_RAYS = np.array([(0, np.sin(angle), np.cos(angle)) for angle in np.arange(12) * np.pi / 6])
_RAY_PX = np.arange(0, 14, 0.5)
#: The middle of the light is taken over these voxels.
_AROUND = np.indices((5, 5, 5)).reshape(3, -1).T - 2


@dataclass(frozen=True, eq=False)
class Found:
    """What some blocks hold. All is in voxels, with a row for each node of a centre line."""

    voxels: Array  #: (n, 3) int
    points: Array  #: (n, 3) the same, refined
    to_light: Array  #: (n, 3) from there to the middle of the light around it
    radii: Array  #: (n,) half the width at half the height, in pixels
    light: Array  #: (n,) the peak over the background
    in_soma: Array  #: (n,) bool
    shaded: Array  #: (n,) bool: it lies in the out-of-focus light of something brighter
    soma_voxels: Array  #: (m, 3) int, counted in steps of `Blocks.soma_step`

    @classmethod
    def joined(cls, parts: list["Found"]) -> "Found":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


class Blocks:
    """Reads and segments a block when first asked for it, and keeps only what it found there."""

    def __init__(self, volume: Image, model: str | Path | None, device: str) -> None:
        # A model or device that cannot be used is refused before any work is done.
        choose_device(device)
        load_network(model, choose_device("cpu"))
        self.volume, self._model, self._device = volume, model, device
        self.soma_step = np.maximum(np.rint(np.divide(_SOMA_STEP_UM, volume.spacing)), 1)
        shape = np.array(volume.data.shape)
        counts = np.ceil((shape - 2 * MARGIN).clip(1) / (WINDOW - 2 * MARGIN)).astype(int)
        self._cuts = [
            np.r_[0, np.linspace(margin, side - margin, count + 1)[1:-1], side].astype(int)
            for side, margin, count in zip(shape, MARGIN, counts, strict=True)
        ]
        self._found: dict[Index, Found] = {}

    def near(self, points: Array, reach: Array) -> set[Index]:
        """The blocks within `reach` along each axis of any of the (n, 3) points, all in voxels."""
        ends = [
            np.searchsorted(cuts[1:-1], points[:, axis] + side * reach[axis], "right")
            for side in (-1, 1)
            for axis, cuts in enumerate(self._cuts)
        ]
        boxes = np.unique(np.transpose(ends), axis=0).tolist()
        spans = ([range(box[axis], box[axis + 3] + 1) for axis in range(3)] for box in boxes)
        return {index for span in spans for index in product(*span)}

    def read(self, indices: set[Index], progress: Progress) -> Found:
        ordered = sorted(indices)
        for done, index in enumerate(ordered):
            if index not in self._found:
                progress.update(done / len(ordered))
                self._found[index] = self._search(index, progress)
        return Found.joined([self._found[index] for index in ordered])

    def _search(self, index: Index, progress: Progress) -> Found:
        low, high = np.transpose(
            [cuts[i : i + 2] for cuts, i in zip(self._cuts, index, strict=True)]
        )
        corner = np.maximum(low - MARGIN, 0)
        box = map(slice, corner.tolist(), (high + MARGIN).tolist())
        data = np.array(self.volume.data[*box], np.float32)
        window = contrast(data)
        data[~np.isfinite(data)] = np.nan
        chances = on_device(
            lambda device: segment(load_network(self._model, device), window),
            self._device,
            progress,
        )
        mask = apply_hysteresis_threshold(chances[FOREGROUND], *_THRESHOLDS)
        depth = ndimage.gaussian_filter(chances[FOREGROUND], (0.5, 1, 1), truncate=2)
        voxels = thin(mask, (depth * _RANKS).astype(np.uint8))
        voxels = voxels[np.all((voxels >= low - corner) & (voxels < high - corner), axis=1)]
        points = _centred(voxels, chances[FOREGROUND])
        light = np.nan_to_num(data - np.nanmedian(data[:, ::3, ::3])) if len(voxels) else data
        somata = np.argwhere(chances[SOMA] > 0.5) + corner
        own = np.all((somata >= low) & (somata < high) & (somata % self.soma_step == 0), axis=1)
        return Found(
            voxels + corner,
            points + corner,
            _to_light(points, light),
            *_profiles(points, light),
            chances[SOMA][*voxels.T] > 0.3,
            in_shade(voxels, light) | (chances[FOREGROUND][*voxels.T] < _SURE),
            (somata[own] // self.soma_step).astype(int),
        )


def _centred(voxels: Array, chances: Array) -> Array:
    offsets = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    around = (voxels[:, None] + offsets).clip(0, np.subtract(chances.shape, 1))
    weights = chances[*np.moveaxis(around, -1, 0)][..., None] ** 2
    return np.asarray((around * weights).sum(1) / weights.sum(1))


def _to_light(points: Array, light: Array) -> Array:
    """The network's line can lie a plane off the brightest one, which is what a person traces."""
    moved = points
    for _ in range(2):
        where = np.moveaxis(moved[:, None] + _AROUND, -1, 0)
        values = ndimage.map_coordinates(light, where, float, order=1, mode="nearest")
        weights = values.clip(0) ** 2 + 1e-100
        moved = moved + weights @ _AROUND / weights.sum(1, keepdims=True)
    return np.asarray(moved - points)


def _profiles(points: Array, light: Array) -> tuple[Array, Array]:
    """The radius and the peak of the neurite at each point."""
    where = points[:, None, None] + _RAYS[:, None] * _RAY_PX[:, None]
    values = ndimage.map_coordinates(light, np.moveaxis(where, -1, 0), order=1, mode="nearest")
    peak = np.maximum(values[..., :2].mean((1, 2)), 1e-30)
    inside = np.cumprod(values[..., 1:] > peak[:, None, None] / 2, axis=-1).sum(-1)
    reach = (inside + 0.5) * _RAY_PX[1]
    return np.maximum(reach.reshape(-1, 2, len(_RAYS) // 2).mean(1).min(1), 0.5), peak
