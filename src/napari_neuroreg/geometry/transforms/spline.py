"""The thin-plate spline, in any dimension."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model import Array
from ...model.cores import spread
from ..offload import offloaded, pieces
from .affine import Affine
from .base import NumericalInverse, Transform
from .smoothing import Smoother, kernel, squared_distances

#: So many distances between points and centres at once fit the cache.
_PIECE = 2**16

Radial = Callable[[Any, Any, int], Any]


@dataclass(frozen=True, eq=False, repr=False)
class ThinPlateSpline(Transform):
    """`affine(p) + sum(weights[i] * kernel(|p - centres[i]| / unit_um))`."""

    affine: Affine
    centres: Array
    weights: Array
    unit_um: float

    @classmethod
    def fit(
        cls,
        source: ArrayLike,
        target: ArrayLike,
        weights: ArrayLike = 1.0,
        stiffness: float | None = None,
    ) -> "ThinPlateSpline":
        """The smooth map of (n, d) onto (n, e) points. Raises `FitError`.

        A `stiffness` of 0 interpolates (up to 400 pairs), infinity is affine, and None chooses by
        cross-validation.
        """
        smoother = Smoother(source, target, weights)
        return cls.solve(smoother, smoother.best_stiffness if stiffness is None else stiffness)

    @classmethod
    def through(cls, source: Array, target: Array) -> "ThinPlateSpline":
        """A quick spline of few centres through (n, e) values that are smooth already."""
        return cls.solve(Smoother(source, target, centres=120), 1e-3)

    @classmethod
    def solve(cls, smoother: Smoother, stiffness: float) -> "ThinPlateSpline":
        """The one of `smoother`'s fits that has this stiffness."""
        source, target = smoother.source, smoother.target
        nothing = Affine(np.zeros((target.shape[1], source.shape[1])), np.zeros(target.shape[1]))
        bend = cls(
            nothing,
            source[smoother.centre_rows],
            smoother.kernel_weights(stiffness),
            smoother.unit_um,
        )
        return replace(bend, affine=Affine.fit(source, target - bend(source), smoother.weights))

    @property
    def dims(self) -> tuple[int, int]:
        return self.affine.dims

    @property
    def inverse(self) -> Transform:
        return NumericalInverse(self, Affine.fit(self.centres, self(self.centres)).inverse)

    def jacobian(self, points: ArrayLike) -> Array:
        points = np.asarray(points, float)
        ndim_in, ndim_out = self.dims
        flat = points.reshape(-1, ndim_in)
        middle = self.centres.mean(axis=0)
        moments = self.weights[:, :, None] * (self.centres - middle)[:, None, :]
        weights = np.hstack([self.weights, moments.reshape(len(moments), -1)])
        sums = self._sums(_slope_over_radius, flat, weights) / self.unit_um**2
        slopes = sums[:, :ndim_out, None] * (flat - middle)[:, None, :]
        slopes -= sums[:, ndim_out:].reshape(slopes.shape)
        return np.asarray(slopes + self.affine.linear).reshape(
            *points.shape[:-1], ndim_out, ndim_in
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": "tps",
            "affine": self.affine.to_dict(),
            "centres": self.centres.tolist(),
            "weights": self.weights.tolist(),
            "unit_um": self.unit_um,
        }

    def _apply(self, points: Array) -> Array:
        return np.asarray(self.affine(points) + self._sums(kernel, points, self.weights))

    def _sums(self, radial: Radial, points: Array, weights: Array) -> Array:
        """At each point, the sum over the centres of their `weights` times a radial function."""
        arrays = points / self.unit_um, self.centres / self.unit_um, weights
        return offloaded(
            _radial_sums, radial, *arrays, values=len(points) * len(weights), exact=True
        )


def _radial_sums(xp: Any, radial: Radial, points: Any, centres: Any, weights: Any) -> Any:
    sums = xp.empty((len(points), weights.shape[1]), dtype=weights.dtype, device=weights.device)

    def fill(rows: slice) -> None:
        squared = squared_distances(xp, points[rows], centres)
        sums[rows] = radial(xp, squared, centres.shape[1]) @ weights

    spread(fill, pieces(xp, len(points), _PIECE // max(len(centres), 1)))
    return sums


def _slope_over_radius(xp: Any, squared_distance: Any, ndim: int) -> Any:
    """The derivative of `kernel` by the radius, divided by the radius."""
    squared_distance = squared_distance.clip(1e-20, None)
    if ndim == 2:
        return xp.log(squared_distance) + 1
    radius = xp.sqrt(squared_distance)
    return 3 * radius if ndim == 1 else -1 / radius
