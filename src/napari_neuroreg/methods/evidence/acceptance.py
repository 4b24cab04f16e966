"""The one test of a placement against chance, for images and cells in any dimension.

If two inputs are unrelated, the likelihood ratio of any one placement averages at most 1. By
Markov's inequality and the union bound, the best of N placements then reaches the evidence
log(50 N) in at most one search in 50. That much is needed. The bound is far from tight.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.transforms import ThinPlateSpline, Transform
from ...model import Array, FitError, Grid, Matches, Progress
from .observations import ObservationFactory, frame_of, offsets_in
from .posterior import WarpPosterior, fit_warp
from .process import Sites
from .support import Support

_ODDS = 50.0
#: A placement by hand counts as the best of so many, since a person looks for agreement too.
BY_HAND = 10.0
#: A pair that a person placed is off by about this much along an axis.
CLICK_UM = 3.0
#: Placements this far apart are different tries. So are this many turns, mirrorings and scales of
#: a field: by the dimensions of the moving and the fixed side.
_APART_UM = 38.0
_POSES = {(2, 2): 400, (2, 3): 400, (3, 3): 100_000}
#: A guess with less evidence than this in a quick fit is not followed up.
_HOPELESS = -8.0
#: The inputs are observed again under the corrected guess while that adds this share of evidence.
_GROWTH, _MAX_ROUNDS = 0.1, 8
#: Once nearly all of the warp moves less than this, another round would see nothing new.
_SETTLED_UM = 5.0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A guess as the observations have corrected it. `posterior` is None where there were none."""

    guess: Transform
    posterior: WarpPosterior | None = None

    @property
    def evidence(self) -> float:
        return self.posterior.evidence if self.posterior else -np.inf

    @property
    def significance(self) -> float:
        return significance(self.evidence)

    def unless_chance(self, start: Transform, tries: int = 1) -> "Evaluation":
        """This, if it stands clear of chance as the best of so many; or else the bare `start`.

        So a warp moves from where a person put it only if the inputs give it reason to.
        """
        return self if self.evidence >= evidence_needed(BY_HAND * tries) else Evaluation(start)

    @cached_property
    def inliers(self) -> Matches:
        """The observations that have a partner among others that have too, as matches."""
        if self.posterior is None:
            return Matches.proposed(*(np.empty((0, ndim)) for ndim in self.guess.dims))
        posterior, observations = self.posterior, self.posterior.observations
        sure, partners = Support(posterior).inliers, observations.placed(posterior.partners)
        return Matches.proposed(observations.points[sure], partners[sure], posterior.chances[sure])


def significance(evidence: float) -> float:
    """Log odds as the deviations of a Gaussian that would be as surprising."""
    return float(np.sqrt(2 * max(evidence, 0)))


def placements_in(moving: Grid, fixed: Grid) -> float:
    """How many different placements one search of `fixed` can choose from."""
    return float(np.prod(1 + fixed.size_um / _APART_UM) * _POSES[moving.ndim, fixed.ndim])


def evidence_needed(placements: float) -> float:
    """The evidence that the best of so many placements must have, to be more than chance."""
    return float(np.log(_ODDS * placements))


def evaluate(
    observe: ObservationFactory,
    guess: Transform,
    progress: Progress,
    placed: Matches | None = None,
    insist: bool = False,
    seeds: Matches | None = None,
) -> Evaluation:
    """Correct a guess from moving to fixed µm, and find its evidence.

    Pairs that a person has `placed` hold it, and are themselves no evidence. Unless told to
    `insist`, a guess that a quick fit finds hopeless is left as it is. `seeds` are the rough pairs
    that the guess was made from, near which it is best.
    """
    best = Evaluation(guess)
    for done in range(_MAX_ROUNDS):
        progress.check()
        try:
            observations = observe(best.guess)
            if not done and not insist:
                quick = fit_warp(observations, quick=True)
                if quick.evidence < _HOPELESS:
                    return Evaluation(guess, quick)
            points = observations.points
            known, rough = (
                as_sites(pairs, points, best.guess(points)) for pairs in (placed, seeds)
            )
            posterior = fit_warp(observations, known, seeds=rough)
            mean = ThinPlateSpline.through(points, observations.placed(posterior.offsets))
        except FitError:
            break
        before, best = best, max(best, Evaluation(mean, posterior), key=lambda e: e.evidence)
        moved_um = np.percentile(np.linalg.norm(posterior.offsets, axis=1), 95)
        growing = best.evidence > before.evidence + max(_GROWTH * before.evidence, 1)
        if not growing or moved_um < _SETTLED_UM or (best.evidence < _HOPELESS and not insist):
            break
    return best


def as_sites(pairs: Matches | None, points: Array, placed: Array) -> Sites | None:
    """A person's pairs, in the frame of a guess that puts (n, d) `points` at (n, e) `placed`."""
    if pairs is None or not len(pairs):
        return None
    values = offsets_in(frame_of(points, placed)[0], pairs.moving, pairs.fixed)
    return Sites(pairs.moving, values, np.full(len(pairs), CLICK_UM**-2))
