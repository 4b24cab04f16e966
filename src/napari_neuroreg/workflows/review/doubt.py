"""Which matches deserve a person's time: those that may be wrong, where that matters."""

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
#: In sparse tissue each neuron has its own shift, so right matches have a long tail of misses.
#: Within a soma's radius, a miss must also be this many times that percentile to be doubted.
_TAIL_FACTOR, _TAIL_PERCENTILE = 3.0, 80
#: The log odds against a match that does not miss at all being wrong.
_ODDS_AT_NO_MISS = 5.4
#: The log odds between the least and the most confident match that miss by the same distance.
_ODDS_PER_CONFIDENCE = 2.0
#: Wrong matches drag the warp, and make right neighbours look wrong. Two refits with them
#: weighted down undo that, also where a few are wrong together.
_ROBUST_ROUNDS = 2
_MIN_WEIGHT = 1e-3
#: A decision matters if it moves the warp by half a pixel; or by less, near an unsure cell.
_MATTERS_UM, _MATTERS_TO_CELL_UM = 0.5, 0.1
_NEAR_CELL_UM = 15.0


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
    #: How far the warp moves at the match if the decision goes the other way.
    pull_um: Array
    #: Mask of those that are more likely wrong than right, and could move the warp or a cell.
    pressing: Array

    def ranked(self, matches: Matches) -> Array:
        """The ids of all the matches that are still undecided, the most urgent first."""
        ranked = self.ids[np.lexsort((-self.doubt * self.pull_um, ~self.pressing))]
        return np.asarray(ranked[np.isin(ranked, matches.ids[~matches.decided])])

    def queue(self, matches: Matches) -> Array:
        """The head of `ranked` that needs a decision. The review is complete when it is empty."""
        ranked = self.ranked(matches)
        return np.asarray(ranked[np.isin(ranked, self.ids[self.pressing])])


def find_doubts(registration: Registration, progress: Progress | None = None) -> Doubts:
    """Judge every match by the fit of all the others. Raises `FitError` where there is none."""
    matches, kept = registration.matches, registration.matches.kept
    radius_um = registration.quality.trust_limit_um
    smoother = _robust(
        registration.quality.smoother, matches.decided[kept], radius_um, progress or Progress()
    )
    fixed = registration.flatten(matches.fixed)
    left_out, kept_leverage = smoother.left_out(smoother.best_stiffness)
    expected = np.empty_like(fixed)
    expected[kept] = fixed[kept] - left_out
    # The smoother has any tear closed, so only its difference from the plain fit carries over.
    others, quality = matches.moving[~kept], registration.quality
    robust = ThinPlateSpline.solve(smoother, smoother.best_stiffness)(others)
    plain = ThinPlateSpline.solve(quality.smoother, quality.stiffness)(others)
    expected[~kept] = registration.planar(others) + robust - plain
    miss_um = np.linalg.norm(fixed - expected, axis=1)

    # The leverage that a match would have at full weight; one outside the fit borrows the nearest.
    odds = kept_leverage / np.maximum(1 - kept_leverage, 1e-6) / np.minimum(smoother.weights, 1)
    leverage = (odds / (1 + odds))[scipy.spatial.KDTree(smoother.source).query(matches.moving)[1]]
    sure = confidence(matches)
    wrong = _chance_wrong(miss_um, miss_um[kept], np.median(sure[kept]) - sure, radius_um)
    doubt, pull_um = np.where(kept, wrong, 1 - wrong), miss_um * leverage
    least_um = np.where(_near_unsure_cell(registration), _MATTERS_TO_CELL_UM, _MATTERS_UM)
    # A match that was left out and that the others agree with would only confirm them.
    pressing = kept & (doubt > 0.5) & (pull_um >= least_um)
    return Doubts(matches.ids, expected, miss_um, doubt, pull_um, pressing)


def _near_unsure_cell(registration: Registration) -> Array:
    points, cells = registration.matches.moving, registration.cells
    if cells is None:
        return np.zeros(len(points), bool)
    unsure = cells.moving.centres[cells.verdict == "unsure"]
    return np.asarray(scipy.spatial.KDTree(unsure).query(points)[0] <= _NEAR_CELL_UM)


def _robust(smoother: Smoother, accepted: Array, radius_um: float, progress: Progress) -> Smoother:
    """The same fit, with little weight on the undecided pairs that the others contradict."""
    weights = smoother.weights
    for _ in range(_ROBUST_ROUNDS):
        progress.check()
        miss_um = np.linalg.norm(smoother.left_out(smoother.best_stiffness)[0], axis=1)
        trust = np.maximum(1 - _chance_wrong(miss_um, miss_um, 0.0, radius_um), _MIN_WEIGHT)
        smoother = Smoother(smoother.source, smoother.target, weights * np.maximum(trust, accepted))
    return smoother


def _chance_wrong(
    miss_um: Array, usual_misses_um: Array, unsure: Array | float, radius_um: float
) -> Array:
    median_um, tail_um = np.percentile(usual_misses_um, [50, _TAIL_PERCENTILE])
    even_odds_um = max(
        _EVEN_ODDS_MISS * max(median_um, _MIN_TYPICAL_MISS_UM),
        min(_TAIL_FACTOR * tail_um, radius_um),
    )
    odds = _ODDS_AT_NO_MISS * (miss_um / even_odds_um - 1)
    return np.asarray(scipy.special.expit(odds + _ODDS_PER_CONFIDENCE * unsure))
