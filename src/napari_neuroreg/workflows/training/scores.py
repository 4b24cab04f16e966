"""How well a matcher does on examples that it was not trained on.

One round of matching and verification is scored, without the polish. Precision is the share of kept
matches within 5 µm of the truth, and inliers are how many of those an example has. The error is the
median miss of a spline through the kept matches, averaged over the examples.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import ThinPlateSpline
from ...methods.matching.contrast import SPACING_UM
from ...methods.matching.gccm import THRESHOLD, Gccm, consistency
from ...methods.matching.lightglue import Glue, pair_features
from ...model import ROLES, Array, FitError, Progress
from .described import Described
from .examples import NODES, SIZE, Example
from .gccm_loss import RIGHT_UM, MatchSet

#: A fixed stiffness, so that a score does not jump with the choice of one.
_STIFFNESS = 0.1


@dataclass(frozen=True)
class Scores:
    """Of one round of matching and verification, before any polish, over 336 µm squares."""

    precision: float  #: the share of kept matches that are within 5 µm of the truth
    inliers: float  #: how many such matches a square has, on average
    error_um: float  #: the median miss of a spline through the kept matches, averaged over squares

    def __str__(self) -> str:
        return (
            f"{self.precision:.1%} precision, {self.inliers:.0f} inliers, "
            f"{self.error_um:.2f} µm error"
        )

    def beats(self, other: "Scores") -> bool:
        """Whether it finds more right matches, net of the wrong ones, and fits no worse."""
        return self._net > other._net and self.error_um <= other.error_um

    def no_worse_than(self, other: "Scores") -> bool:
        """Whether it finds as many right matches, net of the wrong ones, and fits as well."""
        return self._net >= other._net and self.error_um <= other.error_um

    @property
    def _net(self) -> float:
        return self.inliers * (2 - 1 / self.precision) if self.precision else 0.0


def score(glue: Glue, gccm: Gccm, held_out: Iterable[Described], progress: Progress) -> Scores:
    device = next(glue.parameters()).device
    right, judged, errors = [], 0, []
    for item in held_out:
        moving, fixed = (item.features(side, device) for side in ROLES)
        rows, columns, _ = pair_features(glue, moving, fixed, progress)
        found = match_set(item.example, moving.pixels[rows], fixed.pixels[columns])
        rng = np.random.default_rng(0)
        kept = consistency(gccm, found.moving, found.fixed, rng, progress) >= THRESHOLD
        right.append(np.sum(found.miss_um[kept] < RIGHT_UM))
        judged += kept.sum()
        errors += _fit_error(item.example, found.moving[kept], found.fixed[kept])
    return Scores(
        round(float(np.sum(right) / max(judged, 1)), 4),
        round(float(np.mean(right)), 1),
        round(float(np.mean(errors or [0.0])), 3),
    )


def match_set(example: Example, moving_px: Array, fixed_px: Array) -> MatchSet:
    """Those of an example's matches that lie where its truth is known."""
    miss = np.linalg.norm(example.carry(moving_px) - fixed_px, axis=1)
    known = np.isfinite(miss)
    return MatchSet(*(SPACING_UM * part[known] for part in (moving_px, fixed_px, miss)))


def _fit_error(example: Example, moving: Array, fixed: Array) -> list[float]:
    """The median miss where both images have data, if there is such a place.

    Without a fit, the images stay as they were posed.
    """
    shown = np.ones(NODES.shape[:2], bool)
    for plane, at in ((example.moving, NODES), (example.fixed, example.truth)):
        shown &= np.all((at >= 0) & (at < SIZE), axis=-1)
        shown[shown] = np.isfinite(plane[tuple(at[shown].astype(int).T)])
    if not shown.any():
        return []
    fitted = NODES[shown] * SPACING_UM
    with suppress(FitError):
        fitted = ThinPlateSpline.fit(moving, fixed, stiffness=_STIFFNESS)(fitted)
    return [float(np.median(np.linalg.norm(fitted - example.truth[shown] * SPACING_UM, axis=1)))]
