"""The smooth warp that observations agree on, and how much likelier that makes them than chance.

Tissue departs from an affine map by a Gaussian process. Each observation either has a partner where
that warp puts it, or has none. Expectation propagation (Minka) finds the warp. The evidence is a
lower bound on the log odds of the data over all such warps, so every bend that the search or this
fit has made is paid for, and only agreement beyond that counts.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...geometry.transforms.smoothing import spread_subset
from ...model import Array
from .observations import Observations

#: How far the affine part of a guess may be off: its shift, and each of its slopes.
_SHIFT_UM, _STRAIN = 15.0, 0.12
#: Tissue bends over about this length, by one of these amounts: from none to a crumpled section.
_BEND_UM = 200.0
_AMPLITUDES_UM = (0.5, 3.0, 10.0, 25.0)
#: The process is held by its values at so many observations: at a glance, and in full.
_FEW_KNOTS, _MAX_KNOTS = 30, 200
_OBSERVATIONS_PER_KNOT = 3
#: The shares of observations that may have a partner.
_SHARES = np.array([0.1, 0.3, 0.6, 0.9])
#: Observations are first heard through these shares of their blur, so that the warp is drawn in.
_BLURS = (1.0, 0.8, 0.6, 0.4, 0.4, 0.2, 0.2, 0.0)
_DAMPING = 0.7
#: Growth begins with one in so many of the observations, and takes in all in so many steps.
_CORE, _GROWTH_STEPS = 6, 12
#: A pair that a person placed is off by about this much along an axis.
CLICK_UM = 3.0


@dataclass(frozen=True, eq=False)
class Clicks:
    """Pairs that a person placed: (k, d) moving points, and (k, e) offsets from the guess."""

    points: Array
    offsets: Array
    bends: Array


@dataclass(frozen=True, eq=False)
class WarpPosterior:
    """What the observations, taken together, say of a guess."""

    observations: Observations
    #: The log of how much likelier they are under some smooth warp near the guess than by chance.
    evidence: float
    #: (n, e) where that warp lies, and (n,) the variance of that along an axis.
    offsets: Array
    variance: Array
    #: (n,) each one's odds of a partner where the others put it, and (n, e) where that lies.
    odds: Array
    inliers: Array
    share: float

    @property
    def chances(self) -> Array:
        """(n,) the probability that each has a partner."""
        return np.asarray(self.share * self.odds / (1 - self.share + self.share * self.odds))


def fit_warp(
    observations: Observations,
    clicks: Clicks | None = None,
    glance: bool = False,
    settled: bool = False,
) -> WarpPosterior:
    """Draw a guess in. A `glance` is quick, and pays for no bend, so it can only rule a guess out.

    A `settled` guess is a finished warp. Bends of it that are too fine for the process are taken
    on trust, since in a wide field they are many and right.
    """
    count = len(observations.points) // _OBSERVATIONS_PER_KNOT
    knots = _FEW_KNOTS if glance else int(np.clip(count, _FEW_KNOTS, _MAX_KNOTS))
    model = _WarpModel(observations, clicks, knots, settled, glance)
    blurs = _BLURS[3:] if settled else _BLURS[1::2] if glance else _BLURS
    best = model.annealed(_AMPLITUDES_UM[1 if glance else 2], blurs, glance)
    if best.evidence < len(observations.points) / 2 and not glance:
        # Where each observation says little, only a stiff warp gathers enough of them.
        stiff = model.annealed(_AMPLITUDES_UM[1], blurs, glance)
        best = max(best, stiff, key=lambda posterior: posterior.evidence)
    if best.evidence < len(observations.points) / 2 and not (glance or settled):
        # A guess that is right in one part only must be let go of everywhere else.
        grown = model.grown(best)
        best = max(best, grown, key=lambda posterior: posterior.evidence)
    return best


@dataclass(frozen=True, eq=False)
class _Belief:
    """Each observation stands in as a Gaussian: (n,) precisions, and (n, e) means times those."""

    observations: Observations
    share: float
    amplitude_um: float
    precision: Array
    pull: Array


class _WarpModel:
    """The prior over warps at the observations and the clicks, and the fits under it."""

    def __init__(
        self,
        observations: Observations,
        clicks: Clicks | None,
        knots: int,
        settled: bool,
        glance: bool,
    ) -> None:
        self._variants = observations.variants()
        self._count = len(observations.points)
        none = observations.bends[:0]
        self._clicks = clicks or Clicks(observations.points[:0], none, none)
        points = np.vstack([observations.points, self._clicks.points])
        self._bends = np.vstack([observations.bends, self._clicks.bends]) * (not glance)
        rows = spread_subset(points, knots)
        apart = scipy.spatial.distance.cdist(points, points[rows]) * np.sqrt(3) / _BEND_UM
        covariance = (1 + apart) * np.exp(-apart)
        root = np.linalg.cholesky(covariance[rows] + 1e-6 * np.eye(len(rows)))
        bent = scipy.linalg.solve_triangular(root, covariance.T, lower=True).T
        flat = np.column_stack(
            [np.full(len(points), _SHIFT_UM), _STRAIN * (points - points.mean(0))]
        )
        self._basis, self._flat = np.hstack([flat, bent]), flat.shape[1]
        self._bases: dict[float, Array] = {}
        if settled:
            gram = self._basis.T @ self._basis + 1e-6 * np.eye(self._basis.shape[1])
            self._bends = self._basis @ np.linalg.solve(gram, self._basis.T @ self._bends)

    def annealed(
        self, amplitude_um: float, blurs: tuple[float, ...], glance: bool
    ) -> WarpPosterior:
        observations = self._variants[0]
        nothing = np.zeros(self._count), np.zeros(observations.bends.shape)
        belief = _Belief(observations, 0.5, amplitude_um, *nothing)
        start = nothing[1], np.full(self._count, (blurs[0] * observations.blur_um) ** 2)
        belief = self._updated(belief, start, blurs[0], damping=1.0)
        # The guess's own bends lead the way, and are paid for once the warp is drawn in.
        for blur in blurs[1:]:
            cavity = self._cavity(belief, *self._fit(belief, paying=False)[:2])
            if blur == 0:
                belief = self._best_believed(belief, cavity)
            belief = self._updated(belief, cavity, blur)
        amplitudes = _AMPLITUDES_UM[1:2] if glance else _AMPLITUDES_UM
        settled = (self._settled(replace(belief, amplitude_um=size)) for size in amplitudes)
        return max(settled, key=lambda posterior: posterior.evidence)

    def grown(self, first: WarpPosterior) -> WarpPosterior:
        """Start afresh from the part of the field that agreed best, and hear ever more of it."""
        points = first.observations.points
        near = scipy.spatial.KDTree(points).query(points, 1 + len(points) // _CORE)[1]
        gains = np.log1p(first.share * (first.odds - 1))[near.reshape(len(points), -1)].sum(axis=1)
        order = np.linalg.norm(points - points[gains.argmax()], axis=1).argsort().argsort()
        nothing = np.zeros(self._count), np.zeros(first.offsets.shape)
        belief = _Belief(self._variants[0], min(first.share, 0.6), _AMPLITUDES_UM[2], *nothing)
        cavity = first.offsets, np.full(self._count, (first.observations.blur_um / 2) ** 2)
        for count in np.r_[np.geomspace(1 / _CORE, 1, _GROWTH_STEPS), 1, 1] * self._count:
            belief, within = self._updated(belief, cavity, 0.2), order < count
            belief = replace(
                belief, precision=belief.precision * within, pull=belief.pull * within[:, None]
            )
            cavity = self._cavity(belief, *self._fit(belief)[:2])
        settled = (
            self._settled(replace(belief, amplitude_um=size)) for size in _AMPLITUDES_UM[1:3]
        )
        return max(settled, key=lambda posterior: posterior.evidence)

    def _settled(self, belief: _Belief) -> WarpPosterior:
        for done in range(2):
            cavity = self._cavity(belief, *self._fit(belief)[:2])
            if not done and self._bends.any():
                belief = self._best_believed(belief, cavity)
            belief = self._updated(belief, cavity, 0.0)
        offsets, variance, cost = self._fit(belief)
        expected, doubt = self._cavity(belief, offsets, variance)
        observations = belief.observations
        said = observations.likelihood(expected, doubt + observations.scatter_um**2)
        evidence = observations.expected_log_odds(offsets, variance, belief.share) - cost
        return WarpPosterior(
            observations, evidence, offsets, variance, said.odds, said.offsets, belief.share
        )

    def _best_believed(self, belief: _Belief, cavity: tuple[Array, Array]) -> _Belief:
        """With the variant and the share under which the others best predict each observation."""
        odds = np.array(
            [v.likelihood(cavity[0], cavity[1] + v.scatter_um**2).odds for v in self._variants]
        )
        gains = np.log1p(_SHARES[:, None, None] * (odds - 1)).sum(axis=2)
        share, variant = np.unravel_index(gains.argmax(), gains.shape)
        return replace(belief, observations=self._variants[variant], share=float(_SHARES[share]))

    def _scaled(self, amplitude_um: float) -> Array:
        if amplitude_um not in self._bases:
            scales = np.where(np.arange(self._basis.shape[1]) < self._flat, 1, amplitude_um)
            self._bases[amplitude_um] = np.ascontiguousarray(self._basis * scales)
        return self._bases[amplitude_um]

    def _fit(self, belief: _Belief, paying: bool = True) -> tuple[Array, Array, float]:
        """The warp's (n, e) offsets and (n,) variance, and its cost in log odds."""
        clicks, bends = self._clicks, self._bends * paying
        basis = self._scaled(belief.amplitude_um)
        precision = np.r_[belief.precision, np.full(len(clicks.points), CLICK_UM**-2)]
        pull = np.vstack([belief.pull, clicks.offsets / CLICK_UM**2]) + precision[:, None] * bends
        # Every matrix here is symmetric or triangular, which halves the work.
        evaluation = basis * np.sqrt(precision)[:, None]
        gram = evaluation.T @ evaluation
        gram[np.diag_indices_from(gram)] += 1
        root = scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
        undo = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        whitened = scipy.linalg.blas.dtrmm(1.0, undo, basis.T, lower=True)
        weights = undo.T @ (whitened @ pull)
        offsets, variance = basis @ weights - bends, np.einsum("kn,kn->n", whitened, whitened)
        ndim, count = bends.shape[1], self._count
        spread = (undo**2).sum() - len(gram) + 2 * np.log(np.diag(root)).sum()
        cost = ((weights**2).sum() + ndim * spread) / 2
        if len(clicks.points):
            # What the clicks alone have settled is given, and so is not paid for.
            missed = ((offsets[count:] - clicks.offsets) ** 2).sum() + ndim * variance[count:].sum()
            prior = basis[count:] @ basis[count:].T / CLICK_UM**2 + np.eye(len(clicks.points))
            placed = (clicks.offsets + bends[count:]) / CLICK_UM
            alone = np.vdot(placed, np.linalg.solve(prior, placed))
            cost += (missed / CLICK_UM**2 - alone - ndim * np.linalg.slogdet(prior)[1]) / 2
        return offsets[:count], variance[:count], float(cost)

    @staticmethod
    def _cavity(belief: _Belief, offsets: Array, variance: Array) -> tuple[Array, Array]:
        """Where all the others put each observation, and the variance of that."""
        doubt = 1 / np.maximum(1 / variance - belief.precision, 1e-4)
        return doubt[:, None] * (offsets / variance[:, None] - belief.pull), doubt

    @staticmethod
    def _updated(
        belief: _Belief, cavity: tuple[Array, Array], blur: float, damping: float = _DAMPING
    ) -> _Belief:
        observations, (expected, doubt) = belief.observations, cavity
        total = doubt + observations.scatter_um**2 + (blur * observations.blur_um) ** 2
        said = observations.likelihood(expected, total)
        chance = belief.share * said.odds / (1 - belief.share + belief.share * said.odds)
        gain, apart = doubt / total, said.offsets - expected
        step = (chance * gain)[:, None] * apart
        narrowed = total - said.variance - (1 - chance) * (apart**2).mean(axis=1)
        variance = np.maximum(doubt - chance * gain**2 * narrowed, doubt * (1 - gain))
        precision = np.maximum(1 / variance - 1 / doubt, 0)
        pull = precision[:, None] * (expected + step) + step / doubt[:, None]
        return replace(
            belief,
            precision=belief.precision + damping * (precision - belief.precision),
            pull=belief.pull + damping * (pull - belief.pull),
        )
