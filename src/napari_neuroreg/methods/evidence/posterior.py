"""The posterior over smooth warps near a guess, and its log odds against chance.

The warp f has a Gaussian process as its prior. Observation i has a partner with the probability p,
and its data are then Lᵢ(f) times as likely as by chance. So the log odds of all the data are

    log E_prior[ ∏ᵢ (1 - p + p Lᵢ(f)) ]  ≥  Σᵢ E_q[ log(1 - p + p Lᵢ(f)) ] - KL(q ‖ prior)

for any distribution q (the evidence lower bound; Bishop 2006, section 10.1). Expectation
propagation (Minka 2001) finds a Gaussian q, and the right side is the *evidence*. Every bend that
the search or this fit has made is paid for in its last term, so only agreement beyond that counts.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...geometry.transforms.smoothing import GAP_UM
from ...model import Array
from .observations import Observations
from .process import (
    AMPLITUDES_UM,
    MAX_KNOTS,
    Process,
    Regression,
    Sites,
    axis_groups,
    gram_of,
    left_out,
    resolved,
)

#: A fit converges under one of these amplitudes of the bends, before the best one is chosen.
_STIFF_UM, _SUPPLE_UM = 3.0, 10.0
#: A quick fit has this many knots, and a full one a knot for so many observations.
_FEW_KNOTS, _OBSERVATIONS_PER_KNOT = 30, 3
#: The shares of observations that may have a partner.
_SHARES = np.array([0.1, 0.2, 0.3, 0.6, 0.9])
#: The likelihoods are widened by these shares of their blur in turn, so that the fit converges.
_BLURS = (1.0, 0.8, 0.6, 0.4, 0.4, 0.2, 0.2, 0.0)
_DAMPING = 0.7
#: Growth begins with one in so many of the observations, and takes in all in so many steps.
_CORE, _GROWTH_STEPS = 6, 12


@dataclass(frozen=True, eq=False)
class WarpPosterior:
    """The posterior at n observations. Offsets are from the guess, in µm of the moving side."""

    observations: Observations
    #: The log of how much likelier they are under some smooth warp near the guess than by chance.
    evidence: float
    #: (n, e) the mean of the warp, and its variance.
    offsets: Array
    variance: Array
    #: (n,) each one's odds of a partner where the others put it, and (n, e) where that lies.
    odds: Array
    partners: Array
    #: (n,) the probability that each has a partner, before its own data are seen.
    share: Array
    #: (n, e) the precision that each adds to the warp.
    precision: Array
    #: That of the bends, for each group of axes.
    amplitudes_um: tuple[float, ...]

    @property
    def chances(self) -> Array:
        """The (n,) probability that each has a partner."""
        return np.asarray(self.share * self.odds / (1 - self.share + self.share * self.odds))


def fit_warp(
    observations: Observations,
    known: Sites | None = None,
    quick: bool = False,
    finished: bool = False,
    seeds: Sites | None = None,
) -> WarpPosterior:
    """Fit the warp near the guess at which the `observations` were made.

    `known` holds a person's pairs, which are no evidence. A `quick` fit pays for no bend of the
    guess, so it can only rule the guess out. Of a `finished` warp, the bends that are too fine for
    the knots are not paid for, since in a wide field they are many and right. `seeds` are rough
    pairs from which a fit may grow; they are let go of at its end.
    """
    parts = [_fit_block(block, known, quick, finished, seeds) for block in observations.blocks()]
    if len(parts) == 1:
        return parts[0]
    columns = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in ("offsets", "variance", "odds", "partners", "share", "precision")
    }
    evidence, amplitudes = sum(map(_evidence, parts)), max(part.amplitudes_um for part in parts)
    return WarpPosterior(observations, evidence, amplitudes_um=amplitudes, **columns)


def _fit_block(
    observations: Observations,
    known: Sites | None,
    quick: bool,
    finished: bool,
    seeds: Sites | None,
) -> WarpPosterior:
    model, count = _WarpModel(observations, known, quick, finished), len(observations.points)
    blurs = _BLURS[3:] if finished else _BLURS[1::2] if quick else _BLURS
    best = model.annealed(_STIFF_UM if quick else _SUPPLE_UM, blurs)
    if best.evidence < count / 2 and not quick:
        # Where each observation says little, only a stiff warp gathers enough of them.
        best = max(best, model.annealed(_STIFF_UM, blurs), key=_evidence)
    if best.evidence < count / 2 and not (quick or finished):
        best = max(best, model.grown(best), key=_evidence)
    if best.evidence < count / 2 and seeds is not None:
        best = max(best, model.seeded(seeds), key=_evidence)
    return best


def _evidence(posterior: WarpPosterior) -> float:
    return posterior.evidence


@dataclass(frozen=True, eq=False)
class _Approximation:
    """A Gaussian site for each observation: (n, e) precisions, and means times those."""

    observations: Observations
    share: float
    #: For each group of axes.
    amplitudes_um: tuple[float, ...]
    precision: Array
    pull: Array

    @property
    def shares(self) -> Array:
        """The (n,) probability that each observation has a partner."""
        return np.asarray(np.full(len(self.pull), self.share) * self.observations.presence)


class _WarpModel:
    """The prior at the observations and the known pairs, and expectation propagation under it."""

    def __init__(
        self, observations: Observations, known: Sites | None, quick: bool, finished: bool
    ) -> None:
        self._variants, self._quick = observations.variants(), quick
        points = observations.points
        knots = _FEW_KNOTS if quick else max(len(points) // _OBSERVATIONS_PER_KNOT, _FEW_KNOTS)
        self._process = Process(points, min(knots, MAX_KNOTS))
        self._basis, self._bends = self._process.basis(points), observations.bends * (not quick)
        if finished:
            self._bends = self._basis @ resolved(self._basis, self._bends)
        self._groups = axis_groups(self._bends.shape[1])
        self._known = None if known is None else self._normal_equations(known)
        if known is not None:
            # A cell that a person has paired meets its partner whether they were right or not.
            gap_um, nearest = scipy.spatial.KDTree(known.points).query(points)
            for variant in self._variants:
                variant.presence = variant.presence * (gap_um**2 * known.precision[nearest] > 1)

    def annealed(self, amplitude_um: float, blurs: tuple[float, ...]) -> WarpPosterior:
        """The posterior that is reached from the guess as the likelihoods narrow."""
        sites = self._no_sites(0.5, amplitude_um)
        start = sites.pull, sites.precision + (blurs[0] * sites.observations.blur_um) ** 2
        sites = self._updated(sites, start, blurs[0], damping=1.0)
        # The guess's own bends lead the way, and are paid for once the fit has converged.
        for blur in blurs[1:]:
            cavity = self._cavity(sites, paying=False)
            if blur == 0:
                sites = self._best_variant(sites, cavity)
            sites = self._updated(sites, cavity, blur)
        return self._converged(sites)

    def grown(self, first: WarpPosterior) -> WarpPosterior:
        """The posterior that grows from the part of the field where `first` agreed best.

        A guess that is right in one part only is thus let go of everywhere else.
        """
        points, count = first.observations.points, len(first.odds)
        near = scipy.spatial.KDTree(points).query(points, 1 + count // _CORE)[1]
        gains = np.log1p(first.share * (first.odds - 1))[near.reshape(count, -1)].sum(axis=1)
        order = np.linalg.norm(points - points[gains.argmax()], axis=1).argsort().argsort()
        sites = self._no_sites(min(first.share.max(), 0.6), _SUPPLE_UM)
        cavity = first.offsets, np.full(first.offsets.shape, (first.observations.blur_um / 2) ** 2)
        for taken in np.r_[np.geomspace(1 / _CORE, 1, _GROWTH_STEPS), 1, 1] * count:
            sites, within = self._updated(sites, cavity, 0.2), (order < taken)[:, None]
            sites = replace(sites, precision=sites.precision * within, pull=sites.pull * within)
            cavity = self._cavity(sites)
        return self._converged(sites)

    def seeded(self, seeds: Sites) -> WarpPosterior:
        """The posterior that grows outwards from some pairs.

        Far from them the prediction is so wide that the observations say nothing yet.
        """
        sites, held = self._no_sites(0.3, _SUPPLE_UM), copy(self)
        held._known = self._normal_equations(seeds)
        for done in range(2 * _GROWTH_STEPS):
            cavity = held._cavity(sites)
            sites = self._best_variant(sites, cavity) if done % 4 == 3 else sites
            sites = self._updated(sites, cavity, 0.0)
        return self._converged(sites)

    def _normal_equations(self, known: Sites) -> tuple[Array, Array]:
        """Those of the known pairs that lie among the observations, where there are knots."""
        gap_um = scipy.spatial.KDTree(self._variants[0].points).query(known.points)[0]
        near = replace(known, precision=known.precision * (gap_um < GAP_UM))
        if (axes := self._variants[0].axes) is not None:
            near = replace(near, values=near.values @ axes.T)
        return near.normal_equations(self._process)

    def _no_sites(self, share: float, amplitude_um: float) -> _Approximation:
        nothing, amplitudes = np.zeros(self._bends.shape), (amplitude_um,) * len(self._groups)
        return _Approximation(self._variants[0], share, amplitudes, nothing, nothing)

    def _converged(self, sites: _Approximation) -> WarpPosterior:
        for done in range(2 if self._quick else 4):
            if done % 2 == 0 and not self._quick:
                sites = self._best_amplitudes(sites)
            cavity = self._cavity(sites)
            if done % 2 == 0 and not self._quick:
                sites = self._best_variant(sites, cavity)
            sites = self._updated(sites, cavity, 0.0)
        offsets, variance, divergence = self._fit(sites)
        expected, unsure = left_out(offsets, variance, sites.precision, sites.pull)
        observations, share = sites.observations, sites.shares
        seen = observations.likelihood(expected, unsure + observations.scatter_um**2)
        gain = observations.expected_log_odds(offsets, variance, share)
        return WarpPosterior(
            observations,
            gain - divergence,
            offsets,
            variance,
            seen.odds,
            seen.offsets,
            share,
            sites.precision,
            sites.amplitudes_um,
        )

    def _best_variant(self, sites: _Approximation, cavity: tuple[Array, Array]) -> _Approximation:
        """With the variant and the share under which the others best predict each observation."""
        expected, unsure = cavity
        odds = [v.odds(expected, unsure + v.scatter_um**2) for v in self._variants]
        excess = (np.array(odds) - 1) * sites.observations.presence
        gains = np.log1p(_SHARES[:, None, None] * excess).sum(axis=2)
        share, variant = np.unravel_index(gains.argmax(), gains.shape)
        return replace(sites, observations=self._variants[variant], share=float(_SHARES[share]))

    def _best_amplitudes(self, sites: _Approximation) -> _Approximation:
        """With the amplitudes of the highest marginal likelihood."""
        # A site that pulls but has no precision would be best served by bends without end.
        held = np.abs(sites.pull) <= sites.precision * AMPLITUDES_UM[-1]
        bounded = replace(sites, pull=sites.pull * held)
        equations = (self._equations(bounded, axes, paying=True) for axes in self._groups)
        amplitudes = (self._process.likeliest_amplitude(*both) for both in equations)
        return replace(sites, amplitudes_um=tuple(amplitudes))

    def _equations(self, sites: _Approximation, axes: slice, paying: bool) -> tuple[Array, Array]:
        """The normal equations of a group of axes, for the offsets from the affine part."""
        precision = sites.precision[:, axes]
        gram = gram_of(self._basis, precision[:, 0])
        moments = self._basis.T @ (sites.pull[:, axes] + precision * self._bends[:, axes] * paying)
        if self._known is None or not paying:
            return gram, moments
        return gram + self._known[0], moments + self._known[1][:, axes]

    def _fit(self, sites: _Approximation, paying: bool = True) -> tuple[Array, Array, float]:
        """The warp's (n, e) offsets and variance, and its divergence from the prior.

        The prior is taken as the known pairs leave it, so what they settle is not paid for.
        """
        offsets, variance, divergence = -self._bends * paying, np.empty(self._bends.shape), 0.0
        for axes, amplitude_um in zip(self._groups, sites.amplitudes_um, strict=True):
            scales = self._process.scales(amplitude_um)
            fit = Regression.solve(*self._equations(sites, axes, paying), scales)
            offsets[:, axes] += self._basis @ fit.weights
            variance[:, axes] = fit.variance(self._basis)[:, None]
            divergence += fit.divergence
            if self._known is not None:
                gram, moments = self._known[0], self._known[1][:, axes]
                spread = fit.weights @ fit.weights.T + moments.shape[1] * fit.root.T @ fit.root
                divergence += np.vdot(gram, spread) / 2 - np.vdot(fit.weights, moments)
                divergence += Regression.solve(gram, moments, scales).marginal
        return offsets, variance, float(divergence)

    def _cavity(self, sites: _Approximation, paying: bool = True) -> tuple[Array, Array]:
        """Where all the others put each observation, as (n, e) offsets and variances."""
        return left_out(*self._fit(sites, paying)[:2], sites.precision, sites.pull)

    def _updated(
        self,
        sites: _Approximation,
        cavity: tuple[Array, Array],
        blur: float,
        damping: float = _DAMPING,
    ) -> _Approximation:
        """The sites whose product with the cavity has the moments that the likelihoods give."""
        observations, (expected, unsure) = sites.observations, cavity
        total = unsure + observations.scatter_um**2 + (blur * observations.blur_um) ** 2
        seen = observations.likelihood(expected, total)
        share = sites.shares
        chance = (share * seen.odds / (1 - share + share * seen.odds))[:, None]
        gain, apart = unsure / total, seen.offsets - expected
        narrowed = total - seen.variance - (1 - chance) * apart**2
        for axes in self._groups:
            narrowed[:, axes] = narrowed[:, axes].mean(axis=1, keepdims=True)
        variance = np.maximum(unsure - chance * gain**2 * narrowed, unsure * (1 - gain))
        precision = np.maximum(1 / variance - 1 / unsure, 0)
        step = chance * gain * apart
        pull = precision * (expected + step) + step / unsure
        return replace(
            sites,
            precision=sites.precision + damping * (precision - sites.precision),
            pull=sites.pull + damping * (pull - sites.pull),
        )
