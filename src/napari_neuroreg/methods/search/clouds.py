"""Cell centres in a volume, and what the search needs to know of how they lie."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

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
    """Cells in a volume, in planes or in a section. A single plane or section lies at z = 0."""

    points: Array  #: (n, 3) in µm
    #: A cell lies anywhere in a layer this thick around its z. It is 0 where depths were measured.
    thickness_um: float = 0.0
    #: The centres are off by at least this along an axis, as those of mere blobs are.
    rough_um: float = 0.0
    #: The share of the sparser side's cells that are expected to have a partner, if this is sought.
    shared: float = 0.6
    #: Its indexes for the search, which `Lookup.of` keeps here for every field that is sought.
    lookups: dict[tuple[float, ...], Any] = field(default_factory=dict, init=False)
    _neighbours: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, centres: Array, thickness_um: float) -> "Cloud":
        """The cloud of (n, 3) centres, or of (n, 2) centres in a layer of this thickness."""
        points = np.pad(centres, ((0, 0), (3 - centres.shape[1], 0)))
        return cls(points, thickness_um)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def flat(self) -> bool:
        return bool(self.thickness_um and not np.ptp(self.points[:, 0]))

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    @property
    def centres(self) -> Array:
        """The points, without z if all lie in one layer."""
        return self.points[:, int(self.flat) :]

    def rows(self, centres: Array) -> Array:
        """The (k,) rows of the cells nearest to (k, d) points, given like `centres`."""
        return np.asarray(self.tree.query(np.pad(centres, ((0, 0), (int(self.flat), 0))))[1])

    def all_neighbours(self, count: int) -> Array:
        """The `neighbours` of every cell, which are kept."""
        if count not in self._neighbours:
            self._neighbours[count] = self.neighbours(count, np.arange(len(self))).astype(np.int32)
        return self._neighbours[count]

    def neighbours(self, count: int, rows: Array) -> Array:
        """The rows of up to `count` cells around each of `rows`, the nearest first."""
        ranks = np.arange(2, min(count + 1, len(self)) + 1)
        return np.asarray(self.tree.query(self.points[rows], ranks)[1])

    @cached_property
    def density(self) -> Array:
        """(n,) cells per µm³ around each."""
        count = min(_DENSITY_NEIGHBOURS, len(self) - 1)
        reach = self.tree.query(self.points, [count + 1])[0][:, 0]
        reach = np.maximum(reach, 0.3 * np.median(reach) + 1e-6)
        if self.flat:
            return density_within(count, reach, 2) / self.thickness_um
        return density_within(count, reach, 3)

    @cached_property
    def crowding(self) -> Array:
        """The (n,) density of strangers. At the rim, half a neighbourhood is no lower density."""
        return np.asarray(np.maximum(self.density, np.sqrt(self.density * np.median(self.density))))

    @cached_property
    def spacing_um(self) -> float:
        """About the distance to a cell's nearest neighbour in a volume, but steadier."""
        return float(0.55 * np.median(self.density) ** (-1 / 3))

    @property
    def scatter_um(self) -> float:
        """What to expect of the miss between partners along each axis, before any are known."""
        return min(_SCATTER_SHARE * self.spacing_um + 0.3, _MAX_SCATTER_UM)

    @property
    def depth_variance(self) -> float:
        """That of a cell's true z about its stated one, in µm²."""
        return self.thickness_um**2 / 12


@dataclass(frozen=True)
class Partners:
    """What to expect of a source cell's partner in a target, before any pair is known."""

    #: How many times as dense the target's cells lie, once both are at one scale.
    denser: float
    #: The share of the sparser side's cells that have one.
    shared: float
    #: That of its miss along an axis across the source's z, and along that z, in the target's µm².
    variance: float
    depth_variance: float

    @property
    def share(self) -> float:
        """The probability that it has one, where the target is as dense as usual."""
        return self.shared * min(self.denser, 1)

    def fit_for_base(self, steps: Array) -> Array:
        """The (...) mask of the (..., 3) steps between source cells that are fit for a base.

        They are in the target's µm. A base that is short, or steep, says little of the turn.
        """
        least_um = np.maximum(8 * np.sqrt(self.variance), np.abs(steps[..., 0]))
        return np.asarray(np.linalg.norm(steps[..., 1:], axis=-1) > least_um)

    @classmethod
    def between(cls, source: Cloud, target: Cloud, scale: float, depth_scale: float) -> "Partners":
        """For a target that is `scale` times as large across, and `depth_scale` times in depth."""
        denser = (source.spacing_um / target.spacing_um) ** 3 * scale**2 * depth_scale
        usual_um = min(target.scatter_um, scale * source.scatter_um)
        variance = usual_um**2 + target.rough_um**2 + (scale * source.rough_um) ** 2
        layers = source.depth_variance * depth_scale**2 + target.depth_variance
        return cls(float(denser), source.shared, variance, 2 * variance + layers)
