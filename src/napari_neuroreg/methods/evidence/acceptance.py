"""The one test of a placement against chance, for images and cells in any dimension."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.transforms import ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, FitError, Grid, Matches, Progress
from .observations import Observations, frame_of
from .posterior import Clicks, WarpPosterior, fit_warp
from .support import Support

#: Gives the observations of a pair under a guess. Raises `FitError` where there are too few.
ObservationFactory = Callable[[Transform], Observations]

#: Unrelated inputs can reach the evidence that is needed at most once in this many searches. That
#: bound is far from tight: docs/benchmarks.md shows what they do reach.
_ODDS = 50.0
#: A placement by hand counts as the best of so many, since a person looks for agreement too.
BY_HAND = 10.0
#: Placements this far apart are different tries. So are this many turns, mirrorings and scales of
#: a field: by the dimensions of the moving and the fixed side.
_APART_UM = 38.0
_POSES = {(2, 2): 400, (2, 3): 400, (3, 3): 100_000}
#: A guess with less evidence than this at a glance is not followed up.
_HOPELESS = -8.0
#: A guess is posed again while that adds this share to its evidence.
_GROWTH, _MAX_POSINGS = 0.1, 8
#: Once nearly all of the warp moves less than this, another posing would see nothing new.
_SETTLED_UM = 5.0
_SPLINE_CENTRES, _SPLINE_STIFFNESS = 120, 1e-3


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

    @cached_property
    def inliers(self) -> Matches:
        """The observations that have a partner among others that have too, as matches."""
        if self.posterior is None:
            return Matches.proposed(*(np.empty((0, ndim)) for ndim in self.guess.dims))
        posterior, observations = self.posterior, self.posterior.observations
        sure = Support(posterior).sure
        partners = observations.placed(posterior.inliers)
        return Matches.proposed(observations.points[sure], partners[sure], posterior.chances[sure])


def significance(evidence: float) -> float:
    """Log odds as the deviations of a Gaussian that would be as surprising."""
    return float(np.sqrt(2 * max(evidence, 0)))


def placements_in(moving: Grid, fixed: Grid) -> float:
    """How many different placements one search of `fixed` can choose from."""
    return float(np.prod(1 + fixed.size_um / _APART_UM) * _POSES[moving.ndim, fixed.ndim])


def evidence_needed(placements: float) -> float:
    """What the best of so many placements must have, to be more than chance."""
    return float(np.log(_ODDS * placements))


def evaluate(
    observe: ObservationFactory,
    guess: Transform,
    progress: Progress,
    placed: Matches | None = None,
    insist: bool = False,
) -> Evaluation:
    """Follow a guess outwards from where it is right, and say how far it stands above chance.

    Pairs that a person has `placed` hold it, and are themselves no evidence. Unless told to
    `insist`, a guess that looks hopeless at a glance is left as it is.
    """
    best = Evaluation(guess)
    for posing in range(_MAX_POSINGS):
        progress.check()
        try:
            observations = observe(best.guess)
            clicks = clicks_of(placed, best.guess, observations)
            if not posing and not insist:
                glance = fit_warp(observations, glance=True)
                if glance.evidence < _HOPELESS:
                    return Evaluation(guess, glance)
            posterior = fit_warp(observations, clicks)
            found = Evaluation(_followed(posterior), posterior)
        except FitError:
            break
        before, best = best, max(best, found, key=lambda evaluation: evaluation.evidence)
        moved_um = np.percentile(np.linalg.norm(posterior.offsets, axis=1), 95)
        growing = best.evidence > before.evidence + max(_GROWTH * before.evidence, 1)
        if not growing or moved_um < _SETTLED_UM or (best.evidence < _HOPELESS and not insist):
            break
    return best


def clicks_of(
    placed: Matches | None, guess: Transform, observations: Observations
) -> Clicks | None:
    """A person's pairs, in the terms of the observations."""
    if placed is None or not len(placed):
        return None
    frame = frame_of(observations.points, guess(observations.points))[0]
    guessed: Array = frame.inverse(guess(placed.moving))
    flat = np.pad(placed.moving, ((0, 0), (guessed.shape[1] - placed.moving.shape[1], 0)))
    return Clicks(placed.moving, frame.inverse(placed.fixed) - guessed, guessed - flat)


def _followed(posterior: WarpPosterior) -> Transform:
    observations = posterior.observations
    smoother = Smoother(
        observations.points, observations.placed(posterior.offsets), 1.0, _SPLINE_CENTRES
    )
    return ThinPlateSpline.solve(smoother, _SPLINE_STIFFNESS)
