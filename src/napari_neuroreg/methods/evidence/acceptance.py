"""The one test of a placement against chance, for images and cells in any dimension."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...geometry.transforms import ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import Smoother
from ...model import Array, FitError, Grid, Matches, Progress
from .hearing import Clicks, Hearing, hear
from .support import Support
from .witnesses import Witnesses, frame_of

#: Gives the witnesses of a pair under a guess. Raises `FitError` where there are too few.
Summons = Callable[[Transform], Witnesses]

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
class Weighed:
    """A guess as the witnesses have corrected it. `hearing` is None where there were none."""

    guess: Transform
    hearing: Hearing | None = None

    @property
    def evidence(self) -> float:
        return self.hearing.evidence if self.hearing else -np.inf

    @property
    def significance(self) -> float:
        return significance(self.evidence)

    @cached_property
    def sightings(self) -> Matches:
        """The witnesses that have a partner among others that have too, as matches."""
        if self.hearing is None:
            return Matches.proposed(*(np.empty((0, ndim)) for ndim in self.guess.dims))
        hearing, witnesses = self.hearing, self.hearing.witnesses
        sure = Support(hearing).sure
        partners = witnesses.placed(hearing.sightings)
        return Matches.proposed(witnesses.points[sure], partners[sure], hearing.chances[sure])


def significance(evidence: float) -> float:
    """Log odds as the deviations of a Gaussian that would be as surprising."""
    return float(np.sqrt(2 * max(evidence, 0)))


def placements_in(moving: Grid, fixed: Grid) -> float:
    """How many different placements one search of `fixed` can choose from."""
    return float(np.prod(1 + fixed.size_um / _APART_UM) * _POSES[moving.ndim, fixed.ndim])


def evidence_needed(placements: float) -> float:
    """What the best of so many placements must have, to be more than chance."""
    return float(np.log(_ODDS * placements))


def weigh(
    summons: Summons,
    guess: Transform,
    progress: Progress,
    placed: Matches | None = None,
    insist: bool = False,
) -> Weighed:
    """Follow a guess outwards from where it is right, and say how far it stands above chance.

    Pairs that a person has `placed` hold it, and are themselves no evidence. Unless told to
    `insist`, a guess that looks hopeless at a glance is left as it is.
    """
    best = Weighed(guess)
    for posing in range(_MAX_POSINGS):
        progress.check()
        try:
            witnesses = summons(best.guess)
            clicks = clicks_of(placed, best.guess, witnesses)
            if not posing and not insist:
                glance = hear(witnesses, glance=True)
                if glance.evidence < _HOPELESS:
                    return Weighed(guess, glance)
            hearing = hear(witnesses, clicks)
            found = Weighed(_followed(hearing), hearing)
        except FitError:
            break
        before, best = best, max(best, found, key=lambda weighed: weighed.evidence)
        moved_um = np.percentile(np.linalg.norm(hearing.offsets, axis=1), 95)
        growing = best.evidence > before.evidence + max(_GROWTH * before.evidence, 1)
        if not growing or moved_um < _SETTLED_UM or (best.evidence < _HOPELESS and not insist):
            break
    return best


def clicks_of(placed: Matches | None, guess: Transform, witnesses: Witnesses) -> Clicks | None:
    """A person's pairs, in the terms of the witnesses."""
    if placed is None or not len(placed):
        return None
    frame = frame_of(witnesses.points, guess(witnesses.points))[0]
    guessed: Array = frame.inverse(guess(placed.moving))
    flat = np.pad(placed.moving, ((0, 0), (guessed.shape[1] - placed.moving.shape[1], 0)))
    return Clicks(placed.moving, frame.inverse(placed.fixed) - guessed, guessed - flat)


def _followed(hearing: Hearing) -> Transform:
    witnesses = hearing.witnesses
    smoother = Smoother(witnesses.points, witnesses.placed(hearing.offsets), 1.0, _SPLINE_CENTRES)
    return ThinPlateSpline.solve(smoother, _SPLINE_STIFFNESS)
