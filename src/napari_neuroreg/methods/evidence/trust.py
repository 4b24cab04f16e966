"""How far off a finished warp is at each place, and which of its matches are outliers.

Both come from the posterior over warps. The tiles or the cells are observed again under the
finished warp, and alone give its evidence, because matches were chosen for agreeing. The matches
and a person's pairs are then added as observations. The expected error is the root mean square
distance between the finished warp and the posterior, in every axis.

Observations count only where the tiles or cells around them beat chance.

The posterior knows only smooth warps. Where the tiles or cells contradict it, the tissue may be
torn or the matches wrong together, and the error grows fast with the distance from the last place
that they support.

In a region that a person has checked by eye, their word stands in for that support. The error there
is that of the fit to the matches, together with how far the warp has moved since they looked.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy

from ...geometry.transforms import Affine, Pieces, Transform
from ...model import Array, Matches
from ...model.identities import SURE
from .acceptance import CLICK_UM, Evaluation
from .observations import DEPTH_WEIGHT, offsets_in
from .pairs import PairPosterior, Pairs, fit_pairs, independent_shares
from .posterior import WarpPosterior
from .process import LEAST_AMPLITUDE_UM, Process, Regression, Sites, axis_groups, gram_of, resolved
from .support import Support
from .vouching import CheckedRegion

#: A soma's radius. With a larger error, a position no longer says which cell is meant.
SOMA_RADIUS_UM = 5.0
#: Two microscopes agree on the centre of a cell no better than this, however exact the warp.
_CENTRE_UM = 1.1
#: With log odds below these, the tiles or cells contradict the warp.
_CONTRADICTED = -3.0
#: It is then off by this share of the distance from where it is supported, up to a limit.
_LOST_STRAIN, _MAX_LOST_UM = 0.5, 50.0
#: A seam may lie anywhere between two pieces' matches, and a window sees this far across it.
_SEAM_UM = 12.0
#: A point takes some tens of kilobytes to judge, so only so many are judged at once.
_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Trust:
    """The posterior near `transform`, which maps moving µm to those of the matched fixed image."""

    transform: Transform
    #: All matches, with their fixed ends in that image. Only the kept ones are observations.
    matches: Matches
    #: (m, d) points that are spread over the moving field.
    field: Array
    #: Given the tiles alone and given the cells alone, as far as there are any; the best first.
    posteriors: tuple[WarpPosterior, ...]
    #: How many placements the warp was chosen from.
    placements: float
    #: Where a person has seen that the warp is right.
    checked: tuple[CheckedRegion, ...] = ()

    @cached_property
    def frame(self) -> Affine:
        """The affine part of the warp, with any tear closed."""
        points = self.matches.moving[self.matches.kept]
        return Affine.fit(points, self._whole(points))

    @cached_property
    def scale(self) -> float:
        """The size on the fixed side over the size on the moving one."""
        return float(abs(np.linalg.det(self.frame.linear)) ** (1 / len(self.frame.linear)))

    @property
    def limit_um(self) -> float:
        """A soma's radius on the fixed side, which is larger in expanded tissue."""
        return SOMA_RADIUS_UM * max(self.scale, 1.0)

    @cached_property
    def real(self) -> float:
        """The probability that the two inputs show the same tissue at all."""
        if not self.posteriors:
            return 1.0
        return float(scipy.special.expit(self.posteriors[0].evidence - np.log(self.placements)))

    @cached_property
    def evidence(self) -> float:
        """The log odds of the finished warp itself, which are at most those of any warp near it."""
        both = (min(near.posterior.evidence, itself.total) for near, itself in self._supports)
        return max(both, default=0.0)

    @property
    def scatter_um(self) -> float:
        """How far inlying matches lie from the warp along an axis of the image, in fixed µm."""
        return self.scale * self._fits[-1].scatter_um

    @cached_property
    def outlier_probability(self) -> Array:
        """For each match, the probability that it is wrong, by all the other observations."""
        return np.asarray(1 - np.prod([fit.inliers for fit in self._fits], axis=0))

    @cached_property
    def expected(self) -> Array:
        """(n, d): where all the other observations put the fixed end of each match."""
        missed = self._values - np.hstack([fit.expected for fit in self._fits])
        return np.asarray(self.matches.fixed - missed @ self.frame.linear.T)

    def error_um(self, points: Array) -> Array:
        """The (n,) error to expect at (n, d) moving points, in µm of the fixed side."""
        return np.minimum(*self._errors_um(points))

    def vouched(self, points: Array) -> Array:
        """The (n,) mask of the (n, d) moving points that are trusted only on a person's word."""
        if not self.checked:
            return np.zeros(len(points), bool)
        return np.asarray(np.isfinite(self._errors_um(points)[1]))

    def _errors_um(self, points: Array) -> tuple[Array, Array]:
        """The (n,) errors by the inputs, and by a person's word. That is infinite where it is not
        needed, or does not bring the error under the limit."""
        pieces = np.array_split(points, 1 + len(points) // _AT_ONCE)
        by_inputs = np.concatenate([self._by_inputs_um(piece) for piece in pieces])
        if not self.checked:
            return by_inputs, np.full(len(points), np.inf)
        moved_um = np.min([region.moved_at(points) for region in self.checked], axis=0)
        by_eye = np.hypot(self._of_matches.error_um(points), moved_um)
        shown, held = (self.with_centring(e) < self.limit_um for e in (by_inputs, by_eye))
        return by_inputs, np.where(held & ~(shown & (self.real > SURE)), by_eye, np.inf)

    @cached_property
    def _of_matches(self) -> "Trust":
        """The posterior given the matches alone, none of which needs support."""
        return replace(self, posteriors=(), checked=())

    def _by_inputs_um(self, points: Array) -> Array:
        basis = self._process.basis(points)
        means, variances = zip(*(fit.at(basis) for fit in self._fits), strict=True)
        offsets = (np.hstack(means) - basis @ self._bends) @ self.frame.linear.T
        stretches = [(self.frame.linear[:, axes] ** 2).sum() for axes in self._axes]
        error = np.sqrt((offsets**2).sum(axis=1) + np.dot(stretches, variances))
        if self.posteriors:
            gap_um = np.minimum(self._anchors.query(points)[0] + _SEAM_UM, 2 * _MAX_LOST_UM)
            # The warp may fail anywhere between the last support and a contradiction.
            nearness = np.minimum(gap_um, _MAX_LOST_UM) / (
                self._contradicted.query(points)[0] + 1e-6
            )
            lost = np.maximum((2 * nearness - 1).clip(0, 1), 1 - self.real)
            error += self.scale * lost * _LOST_STRAIN * gap_um
        return np.asarray(np.maximum(error, self._at_seams_um(points)))

    def with_centring(self, error_um: Array) -> Array:
        """Errors of the warp, with that by which two microscopes differ on a cell's centre."""
        return np.asarray(np.hypot(error_um, _CENTRE_UM * max(self.scale, 1.0)))

    def _supported(self, points: Array) -> Array:
        """The (n,) mask of the (n, d) points at which the tiles or cells support the warp."""
        supported = np.full(len(points), not self.posteriors)
        for near, itself in self._supports:
            supported |= near.holds(points) & (itself.at(points) > _CONTRADICTED)
        return supported & (self.real > 0.5)

    def _at_seams_um(self, points: Array) -> Array:
        """Half of the jump, at those of the (n, d) points that could lie in another piece."""
        torn, error = self.transform, np.zeros(len(points))
        if isinstance(torn, Pieces):
            distances = torn.distances(points)
            reach = 2 * (_SEAM_UM + distances.min(axis=1))
            for part, distance in zip(torn.maps, distances.T, strict=True):
                near = points[distance < reach]
                jump = np.linalg.norm(part(near) - torn(near), axis=1)
                error[distance < reach] = np.maximum(error[distance < reach], jump / 2)
        return error

    @cached_property
    def _fits(self) -> list[PairPosterior]:
        """The posterior given all observations, for each group of `_axes`."""
        matches, points = self.matches, self.matches.moving
        weights, judged = np.zeros(len(matches)), matches.kept & ~matches.manual
        weights[judged] = independent_shares(points[judged]) * self._supported(points[judged])
        prior = np.where(matches.decided & matches.kept, 1.0, 0.9)
        placed, fits = matches.kept & matches.manual, []
        for axes in self._axes:
            values = self._values[:, axes]
            known = Sites(points[placed], values[placed], np.full(placed.sum(), CLICK_UM**-2))
            known = reduce(Sites.joined, self._observed if values.shape[1] == 2 else (), known)
            fits.append(fit_pairs(self._process, Pairs(points, values, weights, prior), known))
        return fits

    @cached_property
    def _observed(self) -> list[Sites]:
        """What the tiles and the cells say of y and x, if they were observed along those axes."""
        found = []
        for near, _ in self._supports:
            posterior, points = near.posterior, near.points
            if posterior.observations.axes is not None:
                continue
            values = self._process.basis(points) @ self._bends[:, -2:] + posterior.partners[:, -2:]
            found.append(
                Sites(
                    points,
                    values,
                    posterior.precision[:, -1] * near.holds(points) * (self.real > 0.5),
                )
            )
        return found

    @cached_property
    def _values(self) -> Array:
        """(n, d): the offset of each match from the affine part, but for the finest bends."""
        points = self.matches.moving
        missed = (self.matches.fixed - self.transform(points)) @ self.frame.inverse.linear.T
        return np.asarray(self._process.basis(points) @ self._bends + missed)

    @cached_property
    def _bends(self) -> Array:
        """The (k, d) weights of the process that come nearest to the warp."""
        bends = offsets_in(self.frame, self._points, self._whole(self._points))
        return resolved(self._process.basis(self._points), bends)

    @cached_property
    def _process(self) -> Process:
        return Process(self.matches.moving[self.matches.kept], beyond=self._points)

    @cached_property
    def _points(self) -> Array:
        return np.vstack([self.matches.moving, self.field])

    @property
    def _axes(self) -> list[slice]:
        return axis_groups(self.field.shape[1])

    @property
    def _whole(self) -> Transform:
        return self.transform.maps[0] if isinstance(self.transform, Pieces) else self.transform

    @cached_property
    def _supports(self) -> list[tuple[Support, Support]]:
        """By each posterior: the support for any smooth warp near this one, and for this itself."""
        supports = (Support(posterior).by_its_best() for posterior in self.posteriors)
        return [(support, support.of_guess()) for support in supports]

    @cached_property
    def _contradicted(self) -> Any:
        """The places where the tiles or cells contradict the warp, and neither supports it."""
        points = np.vstack([s.points[s.at(s.points) < _CONTRADICTED] for _, s in self._supports])
        return scipy.spatial.KDTree(points[~self._supported(points)])

    @cached_property
    def _anchors(self) -> Any:
        """The places where the warp is known to hold: a person's pairs, and supported ones."""
        kept = self.matches[self.matches.kept]
        points = np.vstack(
            [kept.moving, *(near.points[near.inliers] for near, _ in self._supports)]
        )
        return scipy.spatial.KDTree(
            np.vstack([kept.moving[kept.manual], points[self._supported(points)]])
        )


def depth_errors_um(surface: Evaluation, placed: Matches | None, points: Array) -> Array:
    """The (n,) error in depth of a plane's surface in a volume, at (n, 2) moving points.

    It is the deviation of the posterior, given the observations where the warp holds and the pairs
    that a person has `placed`. Both it and the points are in µm of the moving side.
    """
    seen, precision, amplitude_um = points[:0], np.zeros(0), DEPTH_WEIGHT * LEAST_AMPLITUDE_UM
    if placed is not None:
        seen, precision = placed.moving, np.full(len(placed), (DEPTH_WEIGHT * CLICK_UM) ** -2)
    if (posterior := surface.posterior) is not None:
        observed = posterior.observations.points
        holds = Support(posterior).holds(observed)
        seen, precision = np.r_[seen, observed], np.r_[precision, posterior.precision[:, 0] * holds]
        amplitude_um = max(amplitude_um, posterior.amplitudes_um[0])
    process = Process(np.vstack([seen, points]))
    gram, scales = gram_of(process.basis(seen), precision), process.scales(amplitude_um)
    fit = Regression.solve(gram, np.zeros((len(gram), 1)), scales)
    return np.sqrt(fit.variance(process.basis(points))) / DEPTH_WEIGHT
