"""Where the observations bear a warp out, where they contradict it, and where they are silent."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...model import Array
from .posterior import WarpPosterior

#: A place is judged by as many observations as give these log odds where the warp is right. So a
#: sharp pair is judged in fine detail and a faint one coarsely, each by its own standard.
_TELLING = 6.0
_FEWEST, _FAINT, _MOST = 4, 16, 60
#: No one observation outweighs several that contradict it.
_MAX_GAIN = 2.5
#: An observation is sure only if those around it have these log odds too.
_COMPANY = 1.0
#: A guess that is off by about this much along an axis still holds.
_SLACK_UM = 1.5
_MAX_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Support:
    posterior: WarpPosterior

    def at(self, points: Array) -> Array:
        """The log odds, from the observations around (..., d) points, that the warp holds there."""
        distance, rows = self._tree.query(points, np.arange(min(3 * self._heard, self._tree.n)) + 1)
        weights = np.exp(-((distance / self._reach_um) ** 2))
        return np.asarray((weights * self._gains[rows]).sum(axis=-1))

    def by_its_best(self) -> "Support":
        """With the share of partners that the parts have which agree, and not the whole field.

        Otherwise a wide part with no partners would excuse their absence anywhere.
        """
        support = self
        for _ in range(3):
            posterior = support.posterior
            around = support.at(posterior.observations.points) - support._gains
            weights = scipy.special.expit(around - _TELLING / 2) + 1e-6
            share = min(np.average(posterior.chances, weights=weights), _MAX_SHARE)
            support = Support(replace(posterior, share=max(share, posterior.share)))
        return support

    def of_guess(self) -> "Support":
        """The same for the guess itself, where `at` speaks of any smooth warp near it."""
        observations = self.posterior.observations
        variance = np.full(len(observations.points), observations.scatter_um**2 + _SLACK_UM**2)
        odds = observations.likelihood(np.zeros_like(self.posterior.offsets), variance).odds
        return Support(replace(self.posterior, odds=odds))

    def misses(self, points: Array) -> tuple[Array, Array]:
        """How far the observations put (..., d) points from the guess, and the variance of that."""
        posterior = self.posterior
        distance, rows = self._tree.query(points, np.arange(min(4, self._tree.n)) + 1)
        weights = 1 / (distance**2 + 1)
        weights /= weights.sum(axis=-1, keepdims=True)
        offsets = (weights[..., None] * posterior.offsets[rows]).sum(axis=-2)
        variance = (weights * posterior.variance[rows]).sum(axis=-1) * posterior.offsets.shape[1]
        return np.linalg.norm(offsets, axis=-1), variance

    @property
    def faintness(self) -> float:
        """From 0 where each observation tells much, to 1 where it takes many to judge one place."""
        return min((self._heard - _FEWEST) / (_FAINT - _FEWEST), 1.0)

    @cached_property
    def sure(self) -> Array:
        """Mask of the observations that have a partner, among others that have too."""
        posterior = self.posterior
        around = self.at(posterior.observations.points) - self._gains
        return np.asarray((posterior.chances > 0.5) & (posterior.odds > 2) & (around > _COMPANY))

    @cached_property
    def _gains(self) -> Array:
        """Each observation's log odds, from where the others alone put it."""
        return np.asarray(
            np.minimum(np.log1p(self.posterior.share * (self.posterior.odds - 1)), _MAX_GAIN)
        )

    @cached_property
    def _heard(self) -> int:
        return int(np.clip(_TELLING / max(self._gains.mean(), 1e-3), _FEWEST, _MOST))

    @cached_property
    def _reach_um(self) -> float:
        ranks = [min(self._heard + 1, self._tree.n)]
        return float(np.median(self._tree.query(self._tree.data, ranks)[0])) + 1e-6

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.posterior.observations.points)
