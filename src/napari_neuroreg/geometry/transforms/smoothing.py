"""Penalised least squares with thin-plate kernels, solved once for every stiffness.

The fit is linear in the targets, so what it would predict for a group of pairs that it had not
seen follows from its hat matrix, with no refit.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...model import Array
from ...model.cores import spread
from .affine import checked_pairs

#: With more pairs than this, only a well-spread subset carries a kernel, while all are fitted.
#: 400 resolve bends of 50 µm in a 500 µm field and keep a refit near 0.1 s.
MAX_CENTRES = 400
#: A wide field gets more, until no point is farther than this from one, up to the second number.
GAP_UM, _MOST_CENTRES = 70.0, 1000
#: In a volume the kernel has a cusp, and so needs its centres closer together.
_GAP_3D_UM = 50.0
#: Matches closer than this share most of a correlation window, and so their errors.
NEIGHBOURHOOD_UM = 30.0
#: Tried by cross-validation, for points scaled to unit spread. Infinity is the affine fit.
STIFFNESSES = (np.inf, *np.logspace(1.5, -2.5, 9).tolist())
#: The stiffness is chosen across holes of this radius, about as far as a cell lies from a match.
#: Wider holes choose fits too stiff for sparse tissue, where each neuron has its own small shift.
_TUNING_HOLE_UM = 12.0
#: Held-out errors within this factor of the least are taken as equal.
_NEAR_EQUAL = 1.02
#: The misses of hidden pairs this close to a probe are averaged. Their own noise then largely
#: cancels, and the error of the fit, which they share, is left.
_CORE_UM = 22.0
#: How many pairs are tested, and how many are hidden with each at most; both bound the cost.
_MAX_PROBES = 160
_MAX_HIDDEN = 96


def kernel(xp: Any, squared_distance: Any, ndim: int) -> Any:
    """The radial function that minimises bending energy in `ndim` dimensions."""
    if ndim == 2:
        return 0.5 * squared_distance * xp.log(squared_distance + 1e-300)
    return squared_distance**1.5 if ndim == 1 else -xp.sqrt(squared_distance)


def squared_distances(xp: Any, points: Any, centres: Any) -> Any:
    """(n, k), from the differences themselves: multiplying out would lose the short ones."""
    if xp is np:
        return scipy.spatial.distance.cdist(points, centres, "sqeuclidean")
    return ((points[:, None] - centres) ** 2).sum(2)


def spread_subset(points: Array, count: int, gap_um: float = np.inf) -> Array:
    """The rows of up to `count` distinct (n, d) points, each the farthest from those before it.

    More are taken while any point is over `gap_um` from all of them, up to a thousand.
    """
    distance = ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    negligible = 1e-10 * distance.max()
    chosen = [int(distance.argmax())]
    distance = np.full(len(points), np.inf)
    columns = np.ascontiguousarray(points.T)
    while len(chosen) < max(count, _MOST_CENTRES):
        np.minimum(distance, ((columns - columns[:, chosen[-1], None]) ** 2).sum(0), out=distance)
        farthest = int(distance.argmax())
        if distance[farthest] <= (negligible if len(chosen) < count else gap_um**2):
            break
        chosen.append(farthest)
    return np.array(chosen)


class Smoother:
    """All thin-plate fits of (n, d) `source` to (n, e) `target` points. Raises `FitError`."""

    def __init__(
        self,
        source: ArrayLike,
        target: ArrayLike,
        weights: ArrayLike = 1.0,
        centres: int | None = None,
    ) -> None:
        self.source, self.target, self.weights = checked_pairs(source, target, weights)
        count, ndim = self.source.shape
        centred = self.source - self.source.mean(axis=0)
        self.unit_um = float(np.sqrt((centred**2).sum(axis=1).mean()))
        points = centred / self.unit_um
        self.centre_rows = spread_subset(
            self.source,
            *((centres,) if centres else (MAX_CENTRES, GAP_UM if ndim < 3 else _GAP_3D_UM)),
        )
        design = kernel(np, squared_distances(np, points, points[self.centre_rows]), ndim)
        plane = np.column_stack([np.ones(count), points])

        # A basis of kernel weights with no affine part, scaled so that its norm is the energy.
        free = np.linalg.qr(plane[self.centre_rows], mode="complete")[0][:, ndim + 1 :]
        energy, modes = np.linalg.eigh(free.T @ design[self.centre_rows] @ free)
        usable = energy > 1e-11 * energy.max(initial=0)
        to_weights = free @ (modes[:, usable] / np.sqrt(energy[usable]))

        self._root = np.sqrt(self.weights)[:, None]
        affine_basis = np.linalg.qr(self._root * plane)[0]
        bends = self._root * design @ to_weights
        bends -= affine_basis @ (affine_basis.T @ bends)
        power, axes = np.linalg.eigh(bends.T @ bends)
        seen = power > 1e-13 * power.max(initial=0)
        self._power = power[seen]
        axes = axes[:, seen] / np.sqrt(self._power)
        self._to_weights = to_weights @ axes
        self._basis = np.column_stack([affine_basis, bends @ axes])
        self._values = self._root * (self.target - self.target.mean(axis=0))
        self._projection = self._basis.T @ self._values

    def kernel_weights(self, stiffness: float) -> Array:
        """(centres, e): the weights of the kernels, which act on distances in `unit_um`."""
        affine_terms = self.source.shape[1] + 1
        damped = self._gain(stiffness)[:, None] * self._projection
        return np.asarray(self._to_weights @ damped[affine_terms:])

    @cached_property
    def best_stiffness(self) -> float:
        return self.stiffness_across(_TUNING_HOLE_UM)

    def stiffness_across(self, hole_um: float) -> float:
        """The one that best predicts pairs across holes of this radius; the stiffest of equals."""
        misses = self._held_out(STIFFNESSES, hole_um, 0.0)
        testable = np.isfinite(misses).all(axis=0)
        if not testable.any():
            return np.inf
        loss = misses[:, testable].mean(axis=1)
        return float(STIFFNESSES[int(np.argmax(loss <= _NEAR_EQUAL * loss.min() + 1e-9))])

    @cached_property
    def probes(self) -> Array:
        """The rows that `held_out` tests: a fixed, even sample of all."""
        order = np.lexsort(self.source.T)
        return order[np.linspace(0, len(order) - 1, min(len(order), _MAX_PROBES)).astype(int)]

    def held_out(
        self, stiffness: float, radius_um: float = NEIGHBOURHOOD_UM, every: int = 1
    ) -> Array:
        """For `every` so many probes, the error of the fit that lacks all pairs within the radius.

        NaN where the remaining pairs define no fit.
        """
        return np.asarray(self._held_out((stiffness,), radius_um, _CORE_UM, every)[0])

    def left_out(self, stiffness: float) -> tuple[Array, Array]:
        """For every pair, the (n, e) miss of the fit that lacks it, and its leverage (0 to 1)."""
        leverage = self._basis**2 @ self._gain(stiffness)
        freedom = np.maximum(1 - leverage, 1e-6)[:, None]
        return self._residuals(stiffness) / self._root / freedom, leverage

    def _gain(self, stiffness: float) -> Array:
        affine_terms = np.ones(self.source.shape[1] + 1)
        return np.concatenate([affine_terms, self._power / (self._power + stiffness)])

    def _residuals(self, stiffness: float) -> Array:
        fitted = self._basis @ (self._gain(stiffness)[:, None] * self._projection)
        return np.asarray(self._values - fitted)

    def _held_out(
        self, stiffnesses: tuple[float, ...], radius_um: float, core_um: float, every: int = 1
    ) -> Array:
        count = len(self.source)
        ranks = list(range(1, min(count, _MAX_HIDDEN) + 1))
        distance, rows = scipy.spatial.KDTree(self.source).query(
            self.source[self.probes[::every]], ranks
        )
        hidden = distance <= radius_um
        width = int(hidden.sum(axis=1).max())
        rows, hidden = rows[:, :width], hidden[:, :width]
        core = (distance[:, :width] <= core_um)[..., None]
        basis = self._basis[rows] * hidden[..., None]
        misses = np.full((len(stiffnesses), len(rows)), np.nan)

        # Hiding a group leaves no affine fit exactly when its affine hat matrix has eigenvalue 1.
        flat = basis[..., : self.source.shape[1] + 1]
        testable = np.linalg.eigvalsh(np.swapaxes(flat, 1, 2) @ flat)[:, -1] < 1 - 1e-6
        rows, hidden, core, basis = (part[testable] for part in (rows, hidden, core, basis))
        transposed = np.swapaxes(basis, 1, 2)

        def missed_at(stiffness: float) -> Array:
            system = np.eye(width) - (basis * self._gain(stiffness)) @ transposed
            residuals = self._residuals(stiffness)[rows] * hidden[..., None]
            missed = np.linalg.solve(system, residuals) / self._root[rows]
            return np.asarray(
                np.linalg.norm((missed * core).sum(axis=1) / core.sum(axis=1), axis=1)
            )

        misses[:, testable] = spread(missed_at, stiffnesses)
        return misses
