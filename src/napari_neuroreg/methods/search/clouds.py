"""Cell centres in a volume, and what the search needs to know of how they lie."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...model import Array
from ..evidence.scatter import density_within

#: Density is judged from this many cells around each.
_DENSITY_NEIGHBOURS = 8
#: Two microscopes put one centre about this share of the cells' spacing apart, along each axis.
_SCATTER_SHARE = 0.09
_MAX_SCATTER_UM = 3.0


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array  #: (n, 3) in µm
    #: By the number of neighbours, the (k, 4) rows of its tetrahedra and the index of their shapes.
    #: The search makes them once, and uses them at every scale.
    shape_indexes: dict[int, tuple[Array, KDTree]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    def neighbours(self, count: int, rows: Array | slice = slice(None)) -> Array:
        """The rows of up to `count` cells around each of `rows`, the nearest first."""
        ranks = np.arange(2, min(count + 1, len(self)) + 1)
        return np.asarray(self.tree.query(self.points[rows], ranks)[1])

    @cached_property
    def density(self) -> Array:
        """(n,) cells per µm³ around each."""
        count = min(_DENSITY_NEIGHBOURS, len(self) - 1)
        reach = self.tree.query(self.points, [count + 1])[0][:, 0]
        reach = np.maximum(reach, 0.3 * np.median(reach) + 1e-6)
        return density_within(count, reach, 3)

    @cached_property
    def spacing_um(self) -> float:
        """About the distance to a cell's nearest neighbour, but steadier."""
        return float(0.55 * np.median(self.density) ** (-1 / 3))

    @property
    def scatter_um(self) -> float:
        """What to expect of the miss between partners along each axis, before any are known."""
        return min(_SCATTER_SHARE * self.spacing_um + 0.3, _MAX_SCATTER_UM)


def nearest_turn(moments: Array) -> Array:
    """The turns, mirrored or not, that best explain (..., 3, 3) sums of `target x source`."""
    left, _, right = np.linalg.svd(moments)
    return np.asarray(left @ right)


def restrained_fit(
    source: Array, target: Array, weights: Array, restraint: float
) -> tuple[Array, Array]:
    """Affine maps of (..., k, 3) points, as (..., 3, 3) linear parts and (..., 3) shifts.

    Each is drawn towards its nearest similarity by `restraint`, a share of the points' own say,
    so that four points, or points in a plane, still give a sound map.
    """
    share = (weights / weights.sum(axis=-1, keepdims=True))[..., None]
    own_mean, other_mean = (share * source).sum(axis=-2), (share * target).sum(axis=-2)
    moving, fixed = source - own_mean[..., None, :], target - other_mean[..., None, :]
    weighted = np.swapaxes(share * moving, -1, -2)
    spread, moments = weighted @ moving, np.swapaxes(weighted @ fixed, -1, -2)
    size = np.trace(spread, axis1=-2, axis2=-1)[..., None, None] + 1e-9
    turn = nearest_turn(moments)
    similarity = turn * (turn * moments).sum(axis=(-1, -2), keepdims=True) / size
    pull = restraint * size / 3
    linear = (moments + pull * similarity) @ np.linalg.inv(spread + pull * np.eye(3))
    return linear, other_mean - (linear @ own_mean[..., None])[..., 0]
