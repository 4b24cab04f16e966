"""A placement that comes from a person's pairs, where the search found none."""

from ...geometry.transforms import ThinPlateSpline, Transform
from ...inputs.cell_drawing import shown_outlines
from ...inputs.sources import Source
from ...methods.cells.matching import placed_unseen
from ...methods.search.constellations import SIGNIFICANT_CONSTELLATION, hit_significance
from ...methods.search.contrast import plane_contrast
from ...methods.search.placement import SIGNIFICANT, Placement
from ...methods.search.significance import detail_significance, soma_significance
from ...model import FitError, Progress
from ...result.registration import Registration
from .carryover import on_same_pixels
from .search_inputs import Found, at_fitted_sizes
from .sizes import AS_STATED, Sizes

#: A fit to matches has been bent towards agreement, so it must stand higher than a placement.
SIGNIFICANT_FIT = 10.0
#: Clicks are a few µm off, and a spline through a handful of them swings far out beyond.
_STIFFNESS = 0.1


def from_seed(moving: Source, fixed: Source, seed: Registration, progress: Progress) -> Found:
    """The placement that the matches of `seed` describe, in the channels that they were made in."""
    with progress.step("read"):
        own, other = (
            next((side for side in sides if side.channel == old.channel), sides[0])
            for sides, old in (
                (moving.sides(progress), seed.moving),
                (fixed.sides(progress), seed.fixed),
            )
        )
    matches = on_same_pixels(seed, own, other)
    kept = matches[matches.kept]
    guess = ThinPlateSpline.fit(kept.moving, kept.fixed, stiffness=_STIFFNESS)
    found = Found(own, other, [Placement.over(own.field, guess, 0.0)])
    sizes = Sizes(own, other, moving.trust, fixed.trust)
    return at_fitted_sizes(found, sizes, AS_STATED, progress)


def judge_fit(
    registration: Registration, guess: Transform, progress: Progress
) -> tuple[float, bool]:
    """How far a fit that began at `guess` stands above chance, and whether that is enough."""
    if registration.is_stack:
        # Growth has tested each cell against chance before it was fitted.
        assert registration.pose is not None
        return registration.pose.significance, registration.pose.significance >= SIGNIFICANT
    if registration.method == "cells":
        significance = _cells_significance(registration, guess, progress)
        return significance, significance >= SIGNIFICANT_CONSTELLATION
    significance = _planes_significance(registration)
    return significance, significance >= SIGNIFICANT_FIT


def _cells_significance(registration: Registration, guess: Transform, progress: Progress) -> float:
    """A spline can be bent onto any cells at all, so only those that it has not seen count."""
    cells = registration.fixed.cells
    assert cells is not None
    try:
        placed = placed_unseen(registration.moving, registration.fixed, guess, progress)
    except FitError:
        return 0.0
    shown = cells.centres[shown_outlines(cells, registration.slab)[0]]
    return hit_significance(registration.flatten(placed), registration.flatten(shown))


def _planes_significance(registration: Registration) -> float:
    moving, fixed, fit = registration.moving.image, registration.fixed.image, registration.planar
    assert moving is not None and fixed is not None
    return max(
        soma_significance(plane_contrast(moving), plane_contrast(fixed), fit),
        detail_significance(moving, fixed, fit),
    )
