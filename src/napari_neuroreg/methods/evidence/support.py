"""Where the observations support a warp, where they contradict it, and where they are silent.

A warp can hold in one part of a field and fail in another, as beyond a tear. So each observation is
predicted from all the others, and its log odds are summed with those of its neighbours.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from ...model import Array
from .posterior import WarpPosterior

#: A place is judged by as many observations as give these log odds where the warp is right, within
#: these limits. So a sharp pair is judged in fine detail, and a faint one coarsely.
_TYPICAL_ODDS, _COUNTS = 6.0, (4, 60)
#: No one observation outweighs several that contradict it.
_MAX_GAIN = 2.5
_MAX_SHARE = 0.9
#: The log odds that a fit can gain by chance, over the root of the number of observations.
_CHANCE = 0.8
#: A guess that is off by about this much along an axis still holds.
_SLACK_UM = 1.5


@dataclass(frozen=True, eq=False)
class Support:
    posterior: WarpPosterior

    @property
    def points(self) -> Array:
        """The (n, d) places of the observations, in moving µm."""
        return self.posterior.observations.points

    @property
    def total(self) -> float:
        """The log odds of all the observations, each as the others alone predict it."""
        return float(self._gains.sum())

    def at(self, points: Array) -> Array:
        """The log odds, from the observations around (..., d) points, that the warp holds there."""
        distance, rows = self._tree.query(points, np.arange(min(3 * self._count, self._tree.n)) + 1)
        weights = np.exp(-((distance / self._reach_um) ** 2))
        return np.asarray((weights * self._gains[rows]).sum(axis=-1))

    def holds(self, points: Array) -> Array:
        """The (...) mask of the (..., d) points around which a smooth warp beats chance.

        A fit can bend towards more chance agreement where it takes more observations to judge.
        """
        return np.asarray(self.at(points) > _CHANCE * np.sqrt(self._count))

    def of_guess(self) -> "Support":
        """The support for the guess itself, and not for any smooth warp near it."""
        observations, offsets = self.posterior.observations, np.zeros_like(self.posterior.offsets)
        odds = observations.odds(offsets, offsets + observations.scatter_um**2 + _SLACK_UM**2)
        return Support(replace(self.posterior, odds=odds))

    def by_its_best(self) -> "Support":
        """With the share of partners of those parts that agree, and not that of the whole field.

        Otherwise a wide part with no partners would excuse their absence anywhere.
        """
        support = self
        for _ in range(3):
            posterior = support.posterior
            weights = scipy.special.expit(support.of_neighbours - _TYPICAL_ODDS / 2) + 1e-6
            share = min(np.average(posterior.chances, weights=weights), _MAX_SHARE)
            support = Support(replace(posterior, share=np.maximum(share, posterior.share)))
        return support

    @cached_property
    def of_neighbours(self) -> Array:
        """The (n,) log odds at each observation, without its own."""
        return np.asarray(self.at(self.points) - self._gains)

    @cached_property
    def inliers(self) -> Array:
        """The (n,) mask of the observations that have a partner, among others that have too."""
        posterior = self.posterior
        return np.asarray(
            (posterior.chances > 0.5) & (posterior.odds > 2) & (self.of_neighbours > 1)
        )

    @cached_property
    def _gains(self) -> Array:
        """Each observation's (n,) log odds, where the others alone put it."""
        gains = np.log1p(self.posterior.share * (self.posterior.odds - 1))
        return np.asarray(np.minimum(gains, _MAX_GAIN))

    @cached_property
    def _count(self) -> int:
        return int(np.clip(_TYPICAL_ODDS / max(self._gains.mean(), 1e-3), *_COUNTS))

    @cached_property
    def _reach_um(self) -> float:
        ranks = [min(self._count + 1, self._tree.n)]
        return float(np.median(self._tree.query(self._tree.data, ranks)[0])) + 1e-6

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.points)
