"""Which matches deserve a person's time: those that may be wrong and that bend the warp."""

from dataclasses import dataclass

import numpy as np
import scipy

from ...geometry.transforms import ThinPlateSpline
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, Matches, Progress
from ...result.registration import Registration
from .review import confidence

#: For round Gaussian errors, under 1% of right matches miss by this many times the median miss.
_EVEN_ODDS_MISS = 2.7
#: About a pixel. However precise the others are, a match that misses by two is still right.
_MIN_TYPICAL_MISS_UM = 0.7
#: How fast the odds of being wrong grow with the miss, in log odds for each median miss.
_ODDS_PER_MISS = 2.0
#: The log odds between the least and the most confident match that miss by the same distance.
_ODDS_PER_CONFIDENCE = 2.0
#: Wrong matches drag the warp, and make right neighbours look wrong. Two refits with them
#: weighted down undo that, also where a few are wrong together.
_ROBUST_ROUNDS = 2
_MIN_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class Doubts:
    """A row for each of the matches that it was computed from."""

    ids: Array
    #: (n, d) where the other matches put each one's partner, in µm of the fixed plane or volume.
    expected: Array
    #: How far its partner is from there.
    miss_um: Array
    #: 0 to 1: how likely it is that a match is wrongly in the fit, or wrongly out of it.
    doubt: Array
    #: How much the warp depends on the decision: the root of Cook's distance, in µm.
    influence_um: Array

    def queue(self, matches: Matches) -> Array:
        """The ids of the matches that are still undecided, the most urgent first."""
        ranked = self.ids[np.argsort(-self.doubt * self.influence_um, kind="stable")]
        return ranked[np.isin(ranked, matches.ids[~matches.decided])]

    def suspects(self, matches: Matches) -> int:
        """How many undecided matches in the fit are more likely wrong than right."""
        open_ids = matches.ids[matches.kept & ~matches.decided]
        return int(np.isin(self.ids[self.doubt > 0.5], open_ids).sum())


def find_doubts(registration: Registration, progress: Progress | None = None) -> Doubts:
    """Judge every match by the fit of all the others. Raises `FitError` where there is none."""
    matches, kept = registration.matches, registration.matches.kept
    smoother = _robust(registration.quality.smoother, progress or Progress())
    fixed = registration.flatten(matches.fixed)
    left_out, kept_leverage = smoother.left_out(smoother.best_stiffness)
    expected = np.empty_like(fixed)
    expected[kept] = fixed[kept] - left_out
    expected[~kept] = ThinPlateSpline.solve(smoother, smoother.best_stiffness)(
        matches.moving[~kept]
    )
    miss_um = np.linalg.norm(fixed - expected, axis=1)

    # The leverage that a match would have at full weight; one outside the fit borrows the nearest.
    odds = kept_leverage / np.maximum(1 - kept_leverage, 1e-6) / np.minimum(smoother.weights, 1)
    leverage = (odds / (1 + odds))[scipy.spatial.KDTree(smoother.source).query(matches.moving)[1]]
    sure = confidence(matches)
    wrong = _chance_wrong(miss_um, miss_um[kept], np.median(sure[kept]) - sure)
    return Doubts(
        matches.ids, expected, miss_um, np.where(kept, wrong, 1 - wrong), miss_um * leverage**0.5
    )


def _robust(smoother: Smoother, progress: Progress) -> Smoother:
    """The same fit, with little weight on the pairs that the others contradict."""
    weights = smoother.weights
    for _ in range(_ROBUST_ROUNDS):
        progress.check()
        miss_um = np.linalg.norm(smoother.left_out(smoother.best_stiffness)[0], axis=1)
        trust = np.maximum(1 - _chance_wrong(miss_um, miss_um, 0.0), _MIN_WEIGHT)
        smoother = Smoother(smoother.source, smoother.target, weights * trust)
    return smoother


def _chance_wrong(miss_um: Array, usual_misses_um: Array, unsure: Array | float) -> Array:
    typical_um = max(float(np.median(usual_misses_um)), _MIN_TYPICAL_MISS_UM)
    odds = _ODDS_PER_MISS * (miss_um / typical_um - _EVEN_ODDS_MISS)
    return np.asarray(scipy.special.expit(odds + _ODDS_PER_CONFIDENCE * unsure))
