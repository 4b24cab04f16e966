"""A diffeomorphism: the flow along a stationary velocity field, then an affine map."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...model import Array, Grid
from .affine import Affine
from .base import Transform

#: No step strains the tissue by more than this, so each can be undone and none can fold.
_STEP_STRAIN = 0.15
_STEPS = (3, 256)


@dataclass(frozen=True, eq=False, repr=False)
class Diffeomorphism(Transform):
    """`affine(flow(p))`, where points flow for unit time. The way back negates the field.

    The velocity is linear between the nodes of `grid`, and beyond them stays as at their rim.
    Scaling and squaring gives this flow for a whole grid at once (`refine.flow`). Here each point
    follows it by Runge-Kutta steps, which needs no torch and is as exact between nodes as on them.
    """

    affine: Affine
    grid: Grid
    velocity: Array  #: (d, *grid.shape) in moving µm
    inverted: bool = False

    @property
    def dims(self) -> tuple[int, int]:
        return self.affine.dims

    @property
    def inverse(self) -> "Diffeomorphism":
        return replace(self, inverted=not self.inverted)

    def to_dict(self) -> dict[str, Any]:
        if self.inverted:
            return {"kind": "inverse", "of": self.inverse.to_dict()}
        return {
            "kind": "diffeomorphic",
            "affine": self.affine.to_dict(),
            "grid": asdict(self.grid),
            "velocity": self.velocity.ravel().tolist(),
        }

    def _apply(self, points: Array) -> Array:
        if self.inverted:
            return self._flow(self.affine.inverse(points), -1.0)
        return self.affine(self._flow(points, 1.0))

    @cached_property
    def _steps(self) -> int:
        slopes = (
            np.linalg.norm(np.diff(self.velocity, axis=axis + 1), axis=0).max(initial=0) / size
            for axis, size in enumerate(self.grid.spacing)
        )
        return int(np.clip(np.ceil(sum(slopes) / _STEP_STRAIN), *_STEPS))

    def _flow(self, points: Array, duration: float) -> Array:
        step = duration / self._steps / np.array(self.grid.spacing)[:, None]

        def stride(at: Array) -> Array:
            parts = [
                scipy.ndimage.map_coordinates(part, at, order=1, mode="nearest")
                for part in self.velocity
            ]
            return np.asarray(step * parts)

        known = np.isfinite(points).all(axis=1, keepdims=True)
        at = self.grid.to_pixels(np.where(known, points, 0)).T
        for _ in range(self._steps):
            first = stride(at)
            second = stride(at + first / 2)
            third = stride(at + second / 2)
            at = at + (first + 2 * second + 2 * third + stride(at + third)) / 6
        return np.where(known, self.grid.to_um(at.T), np.nan)
