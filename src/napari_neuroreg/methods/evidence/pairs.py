"""The posterior over the warp given pairs of points, any of which may be an outlier.

An inlier misses the warp by Student's t, whose width is learnt from the pairs, and an outlier lies
anywhere nearby. Each pair is judged by where all the others put it, and then weighted by its
probability of being an inlier. The amplitude of the bends is that of the highest marginal
likelihood.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...geometry.transforms import ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import NEIGHBOURHOOD_UM
from ...model import Array, Matches
from .observations import frame_of
from .process import (
    LEAST_AMPLITUDE_UM,
    Process,
    Regression,
    Sites,
    gram_of,
    left_out,
)
from .scatter import miss_density, miss_weight

#: An outlier lies anywhere within this span along each axis.
_OUTLIER_SPAN_UM = 40.0
#: Before any data, pairs are inliers with this probability, and scatter by this much along an axis.
_INLIERS, _SCATTER_UM = 0.9, 3.0
#: No pair is taken to be more exact than about half a pixel.
_LEAST_SCATTER_UM = 0.5
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Pairs:
    """Where (n, d) moving `points` were seen, as (n, e) `values` in µm from an affine guess."""

    points: Array
    values: Array
    #: (n,) the share of an independent observation that each is; 0 for one that is only judged.
    weights: Array
    #: (n,) each one's probability of being an inlier, before it is compared with the others.
    prior: Array | float = _INLIERS
    #: (n,) what each adds to the variance that all have, in µm².
    variance: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class PairPosterior:
    """What `fit_pairs` finds. Values are in µm from the affine guess."""

    process: Process
    #: The normal equations of all observations, and their solution at the best amplitude.
    gram: Array
    moments: Array
    amplitude_um: float
    regression: Regression
    #: (n, e) where the other observations put each pair, and (n,) the variance of that.
    expected: Array
    variance: Array
    #: (n,) each pair's probability of being an inlier, and its precision in the fit.
    inliers: Array
    precision: Array
    #: The deviation of an inlier along an axis.
    scatter_um: float
    #: A lower bound on the log odds of the pairs against their all being outliers.
    evidence: float

    def at(self, basis: Array) -> tuple[Array, Array]:
        """The (m, e) mean and the (m,) variance along an axis, from the process's basis there."""
        scales = self.process.scales(max(self.amplitude_um, LEAST_AMPLITUDE_UM))
        cautious = Regression.solve(self.gram, self.moments, scales)
        return basis @ self.regression.weights, cautious.variance(basis)


def fit_pairs(
    process: Process, pairs: Pairs, known: Sites | None = None, pieces: Array | None = None
) -> PairPosterior:
    """Fit `pairs`, together with `known` observations that are no outliers.

    `pieces` gives each pair the number of its piece of a torn field. Every piece but piece 0 has
    an affine move of its own, whose weights follow those of the process.
    """
    basis, ndim = process.basis(pairs.points), pairs.values.shape[1]
    if pieces is not None:
        moves = (
            basis[:, : process.affine_terms] * (pieces == n)[:, None]
            for n in range(1, pieces.max() + 1)
        )
        basis = np.hstack([basis, *moves])
    known_gram = known_moments = np.zeros(1)
    if known is not None:
        known_gram, known_moments = known.normal_equations(process)
    prior_odds = pairs.prior / (1 - pairs.prior + 1e-9) * _OUTLIER_SPAN_UM**ndim
    scatter, trust = _SCATTER_UM**2, np.broadcast_to(pairs.prior, len(basis))
    for done in range(_ROUNDS):
        precision = pairs.weights * trust / (scatter + pairs.variance)
        pull = pairs.values * precision[:, None]
        gram, moments = gram_of(basis, precision) + known_gram, basis.T @ pull + known_moments
        if done % 2 == 0:
            amplitude_um = process.likeliest_amplitude(gram, moments)
        regression = Regression.solve(gram, moments, process.scales(amplitude_um, len(gram)))
        mean, variance = basis @ regression.weights, regression.variance(basis)
        expected, unsure = left_out(mean, variance[:, None], precision[:, None], pull)
        unsure = unsure[:, 0]
        missed = ((pairs.values - expected) ** 2).sum(axis=1)
        scatter = _best_scatter(pairs, missed, unsure, prior_odds)
        total = scatter + pairs.variance + unsure
        odds = prior_odds * miss_density(missed / total, total ** (ndim / 2), ndim)
        inliers = odds / (1 + odds)
        trust = inliers * miss_weight(missed / total, ndim)
    noise = scatter + pairs.variance
    squared = (((pairs.values - mean) ** 2).sum(axis=1) + ndim * variance) / noise
    gains = np.log1p(prior_odds * miss_density(squared, noise ** (ndim / 2), ndim))
    evidence = pairs.weights @ (gains + np.log(1 - pairs.prior + 1e-9)) - regression.divergence
    return PairPosterior(
        process,
        gram,
        moments,
        amplitude_um,
        regression,
        expected,
        unsure,
        inliers,
        precision,
        float(np.sqrt(scatter)),
        float(evidence),
    )


def independent_shares(points: Array, apart_um: float = NEIGHBOURHOOD_UM) -> Array:
    """The (n,) weights of matches that share their errors with those within `apart_um`."""
    tree = scipy.spatial.KDTree(points)
    return np.asarray(1 / tree.query_ball_point(points, apart_um / 2, return_length=True))


def without_outliers(matches: Matches, window_um: float) -> tuple[Matches, Transform]:
    """Prune the matches that are probably outliers, and give a spline through the posterior mean.

    The matches come from windows of this width. Raises `FitError` where too few remain.
    """
    frame, values = frame_of(matches.moving, matches.fixed)
    process = Process(matches.moving)
    weights = independent_shares(matches.moving, window_um)
    posterior = fit_pairs(process, Pairs(matches.moving, values, weights))
    matches = matches.verified(posterior.inliers, 0.5)
    points = matches.moving[matches.kept]
    mean = process.basis(points) @ posterior.regression.weights
    return matches, ThinPlateSpline.through(points, frame(points + mean))


def _best_scatter(pairs: Pairs, missed: Array, unsure: Array, prior_odds: Array | float) -> float:
    """The variance of an inlier under which the others best predict each pair."""
    ndim = pairs.values.shape[1]
    options = np.geomspace(_LEAST_SCATTER_UM, _OUTLIER_SPAN_UM / 2, 17) ** 2
    total = options[:, None] + pairs.variance + unsure
    gains = np.log1p(prior_odds * miss_density(missed / total, total ** (ndim / 2), ndim))
    # A few pairs cannot tell their own scatter, so it has a log-normal prior.
    return float(
        options[(gains @ pairs.weights - np.log(options / _SCATTER_UM**2) ** 2 / 8).argmax()]
    )
