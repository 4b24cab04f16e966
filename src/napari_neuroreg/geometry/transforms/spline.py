"""The thin-plate spline, in any dimension."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...model import Array
from .affine import Affine
from .base import NumericalInverse, Transform
from .smoothing import Smoother, kernel

#: Points are mapped in batches of this many, so that their distances to the centres fit the cache.
_BATCH = 256


@dataclass(frozen=True, eq=False)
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
        slopes = np.empty((len(flat), ndim_out, ndim_in))
        for rows, squared in self._squared_distances(flat):
            radial = _slope_over_radius(np.maximum(squared, 1e-20), ndim_in) / self.unit_um**2
            slopes[rows] = (radial @ self.weights)[:, :, None] * (flat[rows] - middle)[:, None, :]
            slopes[rows] -= np.tensordot(radial, moments, 1)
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
        mapped = self.affine(points)
        for rows, squared in self._squared_distances(points):
            mapped[rows] += kernel(squared, self.dims[0]) @ self.weights
        return mapped

    def _squared_distances(self, points: Array) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(points), _BATCH):
            rows = slice(start, start + _BATCH)
            yield (
                rows,
                scipy.spatial.distance.cdist(points[rows], self.centres, "sqeuclidean")
                / self.unit_um**2,
            )


def _slope_over_radius(squared_distance: Array, ndim: int) -> Array:
    """The derivative of `kernel` by the radius, divided by the radius."""
    if ndim == 2:
        return np.asarray(np.log(squared_distance) + 1)
    radius = np.sqrt(squared_distance)
    return np.asarray(3 * radius if ndim == 1 else -1 / radius)
