"""How alike two cells look: the correlation of the Zernike moments of a disc around each.

The pose is known by the time cells are compared, so the fixed discs are sampled through it and
the moments keep their phases. Magnitudes alone would not tell on which side a neighbour lies.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import eval_jacobi

from ...geometry.transforms import sample
from ...model import Array, Image

#: 45 moments, which resolve a third of the disc's radius.
_ORDER = 8
_RINGS, _SPOKES = 7, 20


@dataclass(frozen=True, eq=False)
class Likeness:
    """The moments of each side's cells, centred and of unit length."""

    moving: Array
    fixed: Array

    @classmethod
    def between(
        cls,
        moving: Image,
        moving_centres: Array,
        fixed: Image,
        fixed_centres: Array,
        linear: Array,
        radius_um: float,
    ) -> "Likeness":
        """From discs of `radius_um` in the moving plane, which the (d, 2) `linear` map carries."""
        return cls(
            _distinctive(zernike_moments(moving, moving_centres, radius_um * np.eye(2))),
            _distinctive(zernike_moments(fixed, fixed_centres, radius_um * linear)),
        )

    def __call__(self, moving_rows: Array, fixed_rows: Array) -> Array:
        """The correlations, -1 to 1, of the pairs that two index arrays give by broadcasting."""
        return np.asarray(np.einsum("...i,...i", self.moving[moving_rows], self.fixed[fixed_rows]))


def zernike_moments(image: Image, centres: Array, axes: Array) -> Array:
    """(n, moments) of the discs `centre + axes @ unit disc`, without the mean brightness."""
    points, polynomials = _unit_disc()
    values = sample(image, centres[:, None] + points @ axes.T)
    seen = np.isfinite(values)
    mean = np.nansum(values, axis=1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    return np.asarray(np.where(seen, values - mean, 0) @ polynomials)


@cache
def _unit_disc() -> tuple[Array, Array]:
    """(points, 2) Gauss nodes, and the (points, moments) weights that give orthonormal moments."""
    nodes, weights = np.polynomial.legendre.leggauss(_RINGS)
    radius = np.sqrt((nodes + 1) / 2).repeat(_SPOKES)
    area = weights.repeat(_SPOKES) / (2 * _SPOKES)
    angle = np.tile(np.arange(_SPOKES) * 2 * np.pi / _SPOKES, _RINGS)
    columns = []
    for n in range(1, _ORDER + 1):
        for m in range(n % 2, n + 1, 2):
            radial = radius**m * eval_jacobi((n - m) // 2, 0, m, 2 * radius**2 - 1)
            waves = (np.cos(m * angle), np.sin(m * angle)) if m else (np.sqrt(0.5),)
            columns += [np.sqrt(2 * n + 2) * radial * wave * area for wave in waves]
    points = radius[:, None] * np.column_stack([np.sin(angle), np.cos(angle)])
    return points, np.column_stack(columns)


def _distinctive(moments: Array) -> Array:
    """Less what all cells of a side share, which would make any two of them look alike."""
    moments = _unit(moments)
    moments = moments - moments.mean(axis=0)
    return _unit(moments / np.sqrt(moments.std(axis=0) + 1e-9)).astype(np.float32)


def _unit(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12))
