"""Observations from lists of cells: each moving cell, and the fixed ones around where it is put."""

import itertools
from copy import copy

import numpy as np
import scipy

from ...geometry.points import halved
from ...geometry.transforms.affine import Affine, require_spread
from ...model import Array, FitError
from .observations import Likelihood, Observations, frame_of
from .scatter import density_within, miss_density

#: More cells than this add time and no certainty. They are fitted in blocks of the second number.
_MAX_CELLS, _BLOCK = 6000, 1500
#: The fixed cells that a moving one could be. They also tell how crowded the place is.
_CANDIDATES = 12
#: Lengths are in spacings: the side of the square or cube that holds one fixed cell.
#: The scatter of partners along an axis: the usual figure, then the others.
_SCATTERS = (0.08, 0.02, 0.045, 0.13)
#: In a volume, the scatter in depth is one of these multiples of that, up to a limit.
_IN_DEPTH, _WIDEST = (1.0, 2.0, 4.5), 0.25
_BLUR = 0.2
#: However sparse the cells are, their centres are no less exact than at this spacing.
_SPARSE_UM = 45.0
#: A cell this far from every fixed one lies outside their field, and says nothing either way.
_RIM = 1.5
#: The thickness of sections counts once it scatters cells by more than this.
_THIN_UM = 2.0
_DECOY_CELLS, _DECOY_NEIGHBOURS = 300, 6


class Somata(Observations):
    """The (n, d) `moving` centres, which a guess has `placed` among the (m, e) `fixed` ones.

    Where the cells lie in thick sections, `spread` is the (e, e) covariance in fixed µm² that this
    adds to a miss. Raises `FitError` where there are too few.
    """

    def __init__(
        self, moving: Array, placed: Array, fixed: Array, spread: Array | None = None
    ) -> None:
        require_spread(moving)
        self._frame, bends = frame_of(moving, placed)
        stretches = np.linalg.svd(self._frame.linear, compute_uv=False)
        thickness_um = 0.0
        if spread is not None:
            back = self._frame.inverse.linear
            variance, axes = np.linalg.eigh(back @ spread @ back.T)
            self.axes = (axes / np.sqrt(1 + variance / _THIN_UM**2))[:, ::-1].T
            self._frame = Affine(self._frame.linear @ np.linalg.inv(self.axes), self._frame.shift)
            bends = bends @ self.axes.T
            thickness_um = np.sqrt(12 * back[0] @ spread @ back[0])
        margin = np.ptp(placed, axis=0).max() / 4
        low, high = placed.min(axis=0) - margin, placed.max(axis=0) + margin
        fixed = fixed[((fixed > low) & (fixed < high)).all(axis=1)]
        if (
            len(np.unique(fixed, axis=0)) <= fixed.shape[1] + 1
            or stretches[-1] < 0.05 * stretches[0]
        ):
            raise FitError("The cells are too few, or the map has collapsed.")
        self._fixed = np.unique(self._frame.inverse(fixed), axis=0)
        self._tree = scipy.spatial.KDTree(self._fixed)
        at, ndim = self._frame.inverse(placed), fixed.shape[1]
        distance, rows = self._tree.query(at, np.arange(min(_CANDIDATES, len(self._fixed))) + 1)
        self._near = np.unique(rows[:, 0])
        typical = float(np.median(self._density(self._fixed[self._near], own=1)))
        # In a small or thin cloud, a ball around any cell reaches far out of it.
        self._overall = _overall_density(self._fixed, _THIN_UM * (spread is not None))
        spacing = max(typical, self._overall) ** (-1 / ndim)
        inside = np.flatnonzero(distance[:, 0] < _RIM * spacing)
        require_spread(moving[inside])
        inside = np.sort(np.random.default_rng(0).permutation(inside)[:_MAX_CELLS])
        blocks = [inside[rows] for rows in halved(moving[inside], _BLOCK)]
        inside, self._ends = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
        self.points, self.bends, self._at = moving[inside], bends[inside], at[inside]
        self._rows = rows[inside]
        self._offsets = self._fixed[self._rows] - self._at[:, None]
        self._reach = distance[inside, -1]
        # At the rim half of the neighbourhood is missing, which is no lower density.
        local = self._density(self._at, own=0)
        self._local = np.maximum(local, np.sqrt(local * typical))
        squeeze = 1.0 if self.axes is None else abs(np.linalg.det(self.axes))
        # A cell of the denser side can have a partner only as far as the other has cells there.
        own = _own_density(moving, ndim, thickness_um) / squeeze
        self.presence = local / np.maximum(local, own)
        self._unit_um = min(spacing / squeeze ** (1 / ndim), _SPARSE_UM)
        # A fixed cell can be the partner of only one.
        claims = np.exp(-((distance[inside] / (_SCATTERS[-1] * self._unit_um)) ** 2) / 2)
        self._free = 1 / np.maximum(np.bincount(self._rows.ravel(), claims.ravel()), 1)[self._rows]
        self.blur_um = _BLUR * self._unit_um
        self._decoys = self._decoy_misses(spacing)
        self._assume(_SCATTERS[0], 1.0)

    def blocks(self) -> list["Somata"]:
        found = [copy(self) for _ in self._ends[1:]]
        for block, start, stop in zip(found, self._ends, self._ends[1:], strict=False):
            for name in (
                "points",
                "bends",
                "_at",
                "_rows",
                "_offsets",
                "_reach",
                "_local",
                "_free",
                "presence",
            ):
                setattr(block, name, getattr(self, name)[start:stop])
        return found

    def variants(self) -> list["Somata"]:
        ratios = _IN_DEPTH if self._at.shape[1] == 3 else _IN_DEPTH[:1]
        return [copy(self)._assume(*both) for both in itertools.product(_SCATTERS, ratios)]

    def odds(self, offsets: Array, variance: Array) -> Array:
        known = self._known(offsets, variance)
        odds = self._odds((self._offsets - offsets[:, None]) ** 2, variance)
        return np.asarray(odds.sum(axis=1) * known + (1 - known) + 1e-12)

    def likelihood(self, offsets: Array, variance: Array) -> Likelihood:
        apart, known = self._offsets - offsets[:, None], self._known(offsets, variance)
        squared = apart**2
        odds = self._odds(squared, variance) * known[:, None]
        total = (odds.sum(axis=1) + (1 - known) + 1e-12)[:, None]
        mean = (odds[:, None] @ apart)[:, 0] / total
        spread = ((odds[:, None] @ squared)[:, 0] + (1 - known)[:, None] * variance) / total
        return Likelihood(total[:, 0], offsets + mean, (spread - mean**2).clip(0))

    def expected_log_odds(self, offsets: Array, variance: Array, share: Array) -> float:
        # The average is taken over the corners of a box, one deviation out along every axis.
        corners = np.array(list(itertools.product((-1, 1), repeat=offsets.shape[1])))
        apart = self._offsets - (offsets + corners[:, None] * np.sqrt(variance))[:, :, None]
        sharp = np.array([self._odds(one**2, self.scatter_um[None] ** 2) for one in apart])
        odds = share / (1 - share) * sharp.sum(axis=2)
        # A warp may pile many cells onto one. Beyond a doublet, they share a single gain.
        partners = self._rows[np.arange(len(offsets)), sharp.sum(axis=0).argmax(axis=1)]
        piled = np.maximum(np.bincount(partners, (odds / (1 + odds)).mean(axis=0))[partners] - 1, 1)
        return float((np.log(1 - share) + np.log1p(odds).mean(axis=0) / piled).sum())

    def placed(self, offsets: Array) -> Array:
        return self._frame(self._at + offsets)

    def _known(self, offsets: Array, variance: Array) -> Array:
        """(n,) from 1 down to 0, as a prediction reaches beyond the cells that were looked up."""
        room = self._reach - np.linalg.norm(offsets, axis=1)
        return np.asarray((room / (2 * np.sqrt(variance.mean(axis=1)))).clip(0, 1))

    def _odds(self, squared: Array, variance: Array) -> Array:
        """The (n, k) odds of candidates with (n, k, e) squared misses, at an (n, e) variance."""
        deviations = (squared @ (1 / variance)[..., None])[..., 0]
        density = miss_density(
            deviations, np.sqrt(variance.prod(axis=1))[:, None], squared.shape[2]
        )
        return np.asarray(self._free * density / self._chance[:, None])

    def _assume(self, scatter: float, in_depth: float) -> "Somata":
        """Set the scatter of partners, and the density of strangers that goes with it."""
        ndim, widest_um = self._at.shape[1], _WIDEST * self._unit_um
        widths = scatter * self._unit_um * np.array([in_depth, 1, 1][-ndim:])
        self.scatter_um = np.minimum(widths, widest_um)
        # At a small scatter too few decoys hit to show a sheet, so each axis is also tried alone.
        alone = np.where(np.eye(ndim), self.scatter_um, widest_um)
        crowding = max(1.0, *map(self._crowding, (self.scatter_um, *alone)))
        self._chance = np.maximum(self._local * crowding, self._overall)
        return self

    def _crowding(self, scatter_um: Array) -> float:
        """How many times as often as by the density the decoys meet a cell, at an (e,) scatter."""
        misses, density = self._decoys
        squared = np.r_[0, ((misses / scatter_um) ** 2).sum(axis=1)]
        met = miss_density(squared, scatter_um.prod(), len(scatter_um))
        # So many chance hits are added to both counts, as a few would be mostly noise.
        return float((met[1:].sum() + 3 * met[0]) / (density.sum() + 3 * met[0]))

    def _density(self, points: Array, own: int) -> Array:
        """Fixed cells per µm² or µm³ around points, which with `own` = 1 are such cells."""
        count, ndim = min(_CANDIDATES, len(self._fixed) - own), points.shape[1]
        reach = self._tree.query(points, [count + own])[0][:, 0] + 1e-6
        return density_within(count, reach, ndim)

    def _decoy_misses(self, spacing: float) -> tuple[Array, Array]:
        """How near fixed cells come to others when moved by the step between two neighbours.

        Cells in sheets, rows or a regular packing meet by chance more often than their density
        says. These decoys stay in such a pattern, and so show by how much.
        """
        some = self._fixed[self._near[:: 1 + len(self._near) // _DECOY_CELLS]]
        ranks = np.arange(2, min(_DECOY_NEIGHBOURS + 2, len(self._fixed) + 1))
        steps = np.diff(self._fixed[self._tree.query(some, ranks)[1]], axis=1)
        decoys = (some[:, None] + steps)[np.linalg.norm(steps, axis=2) > spacing / 2]
        # Among crowded cells, a wide scatter reaches past the nearest one.
        misses = self._fixed[self._tree.query(decoys, np.r_[1, ranks[:3]])[1]] - decoys[:, None]
        return misses.reshape(-1, misses.shape[2]), self._density(decoys, own=0)


def _own_density(points: Array, ndim: int, thickness_um: float) -> float:
    """The usual density of (n, d) cells in `ndim` dimensions.

    Those of a plane in a volume fill a layer of this thickness. If that is unknown, it is 0.
    """
    layer, count = points.shape[1] < ndim, min(_CANDIDATES, len(points) - 1)
    if layer and not thickness_um:
        return 0.0
    reach = scipy.spatial.KDTree(points).query(points[:: 1 + len(points) // 300], [count + 1])[0]
    return float(np.median(density_within(count, reach + 1e-6, ndim - layer)) / thickness_um**layer)


def _overall_density(points: Array, reach_um: float) -> float:
    """That of (n, d) cells, each of which may lie `reach_um` off along the first axis."""
    step = reach_um * np.eye(points.shape[1])[0]
    ends = np.r_[points - step, points + step] if reach_um else points
    try:
        return float(len(points) / scipy.spatial.ConvexHull(ends).volume)
    except scipy.spatial.QhullError as error:
        raise FitError("The fixed cells lie on a line or in a plane.") from error
