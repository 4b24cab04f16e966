"""Affine maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model import Array, FitError
from .base import Transform

#: Points whose thinnest spread is under this share of their widest lie on a line or in a plane.
_FLATNESS = 1e-4


@dataclass(frozen=True, eq=False)
class Affine(Transform):
    """`linear @ point + shift`, with `linear` of shape (e, d)."""

    linear: Array
    shift: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "linear", np.array(self.linear, float))
        object.__setattr__(self, "shift", np.array(self.shift, float))

    @classmethod
    def identity(cls, ndim: int) -> "Affine":
        return cls(np.eye(ndim), np.zeros(ndim))

    @classmethod
    def fit(cls, source: ArrayLike, target: ArrayLike, weights: ArrayLike = 1.0) -> "Affine":
        """The weighted least-squares map of (n, d) onto (n, e) points. Raises `FitError`."""
        source, target, weights = checked_pairs(source, target, weights)
        source_mean = np.average(source, axis=0, weights=weights)
        target_mean = np.average(target, axis=0, weights=weights)
        root = np.sqrt(weights)[:, None]
        linear = np.linalg.lstsq(root * (source - source_mean), root * (target - target_mean))[0].T
        return cls(linear, target_mean - linear @ source_mean)

    @property
    def dims(self) -> tuple[int, int]:
        return self.linear.shape[1], self.linear.shape[0]

    @property
    def inverse(self) -> "Affine":
        linear = np.linalg.pinv(self.linear)
        return Affine(linear, -linear @ self.shift)

    def jacobian(self, points: ArrayLike) -> Array:
        return np.broadcast_to(self.linear, np.shape(points)[:-1] + self.linear.shape)

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "affine", "linear": self.linear.tolist(), "shift": self.shift.tolist()}

    def _apply(self, points: Array) -> Array:
        return np.asarray(points @ self.linear.T + self.shift)


def checked_pairs(
    source: ArrayLike, target: ArrayLike, weights: ArrayLike
) -> tuple[Array, Array, Array]:
    """The arguments of a fit as float64 arrays, or a `FitError` that says why they will not do."""
    source, target = np.asarray(source, float), np.asarray(target, float)
    if source.ndim != 2 or target.ndim != 2 or len(source) != len(target):
        raise FitError(
            f"A fit needs (n, d) and (n, e) points, not {source.shape} and {target.shape}."
        )
    if not (np.isfinite(source).all() and np.isfinite(target).all()):
        raise FitError("Some matched positions are not finite numbers; remove those pairs.")
    require_spread(source)
    return source, target, np.broadcast_to(np.asarray(weights, float), len(source))


def require_spread(points: Array) -> None:
    """Raise `FitError` unless the (n, d) points span all d dimensions."""
    count, ndim = points.shape
    if count <= ndim:
        raise FitError(
            f"A warp needs at least {ndim + 1} matches, and {count} count; accept or add more."
        )
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if spread[-1] <= _FLATNESS * spread[0]:
        shape = "on one line (collinear)" if ndim <= 2 else "in one plane (coplanar)"
        raise FitError(f"The matches all lie {shape}; add a pair well away from the others.")
