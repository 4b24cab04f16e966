"""The one map of trust: how far off a warp is at each place, by its matches and by the inputs.

Matches can only tell the error where matching worked. So the tiles or the cells are
heard again under the finished warp. They say where it holds, how far off it is where it does not,
and where nothing is known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ...geometry.transforms import Affine, Pieces, Transform
from ...geometry.transforms.smoothing import NEIGHBOURHOOD_UM, Smoother
from ...model import Array
from .posterior import WarpPosterior
from .support import Support

#: A soma's radius. With a larger error, a position no longer says which cell is meant.
SOMA_RADIUS_UM = 5.0
_NEARBY_PROBES = 8
#: µm of error for each µm of distance from the matches that hold: at least the first where nothing
#: is known, and the second more where the inputs contradict the warp, up to the last figure.
_UNKNOWN_STRAIN, _WRONG_STRAIN, _MAX_WRONG_UM = 0.05, 0.5, 50.0
#: In log odds: a warp is taken to hold until the first speaks against it, and is borne out from
#: the second.
_BENEFIT, _BORNE_OUT = 3.0, 2.0
#: It must also have this share of the log odds that the best parts of the field have.
_OF_THE_BEST = 0.45
#: The share of a soma's radius that is added where a faint pair does not bear the warp out.
_ASTRAY = 0.6
#: Curved layers that two animals share have given three quarters of this evidence.
_BY_ANATOMY = 30.0
#: A seam may lie anywhere between two pieces' matches, and a window sees this far across it.
_SEAM_UM = 12.0


@dataclass(frozen=True, eq=False)
class Trust:
    """Of `transform`, which is the fit of `smoother` at `stiffness` or was made from that."""

    smoother: Smoother
    stiffness: float
    transform: Transform
    #: Mask of the smoother's pairs that a person placed.
    manual: Array
    #: None where there are neither images nor cells to ask.
    posterior: WarpPosterior | None
    #: How many placements the warp was chosen from.
    placements: float

    @cached_property
    def scale(self) -> float:
        """Size on the fixed side over size on the moving one."""
        linear = Affine.fit(self.smoother.source, self.smoother.target).linear
        return float(abs(np.linalg.det(linear)) ** (1 / len(linear)))

    @property
    def limit_um(self) -> float:
        """A soma's radius on the fixed side, which is larger in expanded tissue."""
        return SOMA_RADIUS_UM * max(self.scale, 1.0)

    @cached_property
    def real(self) -> float:
        """The probability that the two inputs show the same tissue at all."""
        if self.posterior is None:
            return 1.0
        return float(scipy.special.expit(self.posterior.evidence - np.log(self.placements)))

    @property
    def slight(self) -> bool:
        """Whether two images agree no better than those of two animals now and then do."""
        posterior = self.posterior
        return (
            posterior is not None
            and posterior.observations.strays
            and posterior.evidence < _BY_ANATOMY
        )

    @cached_property
    def held_out_um(self) -> Array:
        """How far matches are missed when their neighbourhood is hidden; may be empty."""
        return self._misses[np.isfinite(self._misses)]

    def error_um(self, points: ArrayLike) -> Array:
        """The median error to expect at (..., d) moving points; NaN where none can be told."""
        points = np.asarray(points, float)
        finite = np.isfinite(points).all(axis=-1)
        error = np.full(points.shape[:-1], np.nan)
        if len(self.held_out_um) or self.posterior is not None:
            error[finite] = self._error_um(points[finite])
        return error

    def _error_um(self, points: Array) -> Array:
        gap = self._anchors.query(points)[0] if self._anchors.n else np.full(len(points), np.inf)
        beyond = np.maximum(gap - NEIGHBOURHOOD_UM, 0)
        error = self._near_matches_um(points) + np.minimum(self._growth * beyond, _MAX_WRONG_UM)
        if self._support is not None:
            odds = self._support.at(points)
            borne_out = self.real * scipy.special.expit(odds - self._standard)
            wrong = 1 - self.real * scipy.special.expit(odds + _BENEFIT)
            # The warp may go wrong anywhere between the last match and a contradiction.
            nearness = (np.minimum(gap, _MAX_WRONG_UM) + _SEAM_UM) / (
                self._contradicted.query(points)[0] + 1e-6
            )
            wrong = np.maximum(wrong, (2 * nearness - 1).clip(0, 1))
            miss, variance = self._support.misses(points)
            # Where the observations are sure, their own scatter is no error of the warp.
            off = np.sqrt(np.maximum(miss**2 + (1 - 2 * borne_out) * variance, 0))
            error = np.maximum(error, self.scale * off)
            if self._support.posterior.observations.strays:
                error += self._support.faintness * (1 - borne_out) * _ASTRAY * self.limit_um
            error += self.scale * wrong * np.minimum(_WRONG_STRAIN * gap, _MAX_WRONG_UM)
        return np.asarray(np.maximum(error, self._at_seams_um(points)))

    def _near_matches_um(self, points: Array) -> Array:
        """The held-out error of the nearest matches, drawn halfway to that of all."""
        if not len(self.held_out_um):
            return np.zeros(len(points))
        tested = self.smoother.source[self.smoother.probes[np.isfinite(self._misses)]]
        ranks = np.arange(min(_NEARBY_PROBES, len(tested))) + 1
        distance, rows = scipy.spatial.KDTree(tested).query(points, ranks)
        weights = 1 / (distance + NEIGHBOURHOOD_UM) ** 2
        local = (self.held_out_um[rows] * weights).sum(axis=1) / weights.sum(axis=1)
        return np.asarray((local + np.median(self.held_out_um)) / 2)

    def _at_seams_um(self, points: Array) -> Array:
        """Half of the jump, where it is in doubt which piece a point is in."""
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
    def _support(self) -> Support | None:
        return Support(self.posterior).by_its_best() if self.posterior else None

    @cached_property
    def _standard(self) -> float:
        """The log odds that bear the warp out. Chance gives a few, so the pair sets its own bar."""
        assert self._support is not None
        odds = self._support.at(self._support.posterior.observations.points)
        return max(_BORNE_OUT, _OF_THE_BEST * float(np.percentile(odds, 85)))

    @cached_property
    def _contradicted(self) -> Any:
        """The places where the inputs speak against the warp itself."""
        assert self._support is not None
        points = self._support.posterior.observations.points
        return scipy.spatial.KDTree(points[self._support.of_guess().at(points) < -_BENEFIT])

    @cached_property
    def _anchors(self) -> Any:
        """The places where the warp is known to hold: a person's pairs, and matches borne out."""
        points = self.smoother.source
        if self.posterior is not None and self._support is not None:
            real = self.real > 0.5
            least = self._standard - _BORNE_OUT
            held = self.manual | (real & (self._support.at(points) > least))
            sure = self.posterior.observations.points[self._support.sure & real]
            sure = sure[self._support.at(sure) > least]
            points = np.vstack([points[held], sure])
        return scipy.spatial.KDTree(points)

    @cached_property
    def _misses(self) -> Array:
        return self.smoother.held_out(self.stiffness)

    @cached_property
    def _growth(self) -> float:
        """µm of error for each µm of distance: as much as hiding a wider hole adds."""
        # Wide holes are costly and overlap, so some thirty of them say as much as all.
        every = 1 + len(self.smoother.probes) // 40
        wide = self.smoother.held_out(self.stiffness, 3 * NEIGHBOURHOOD_UM, every)
        wide = wide[np.isfinite(wide)]
        rise = np.median(wide) - np.median(self.held_out_um) if len(wide) else 0.0
        return max(float(rise) / (2 * NEIGHBOURHOOD_UM), _UNKNOWN_STRAIN * self.scale)
