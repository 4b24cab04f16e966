"""A stack in a volume: locate by its cells, cut out the overlap, and match by phase correlation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...geometry.transforms import Transform
from ...inputs.sources import Source
from ...methods.cells.finding import with_cells_in_volume
from ...methods.deform.phase_field import match_by_phase
from ...methods.search.overlap import overlapping, with_matched_volume
from ...methods.search.placement import Placement
from ...model import Array, FitError, Matches, Progress, Settings, Side
from ...result.registration import Registration
from .search_stacks import FoundStack, find_stack

#: Image matches replace the cells' pairs if there are this many, or this share of their number.
_ENOUGH_MATCHES, _ENOUGH_SHARE = 100, 0.5


def match_stack(
    moving: Source, fixed: Source, settings: Settings, seed: Registration | None, progress: Progress
) -> tuple[Registration, Transform]:
    """The unconfirmed registration, and the guess that its matches started from."""
    found = find_stack(moving, fixed, settings, seed, progress)
    bounds = overlapping(found.moving, found.fixed, found.guess)
    own = _cut_out(found.moving, bounds[0], settings, progress)
    other = _cut_out(found.fixed, bounds[1], settings, progress)
    with progress.step("match"):
        matches = _match(own, other, found, settings, progress)
    pose = Placement.over(own.field, found.guess, found.significance).pose
    registration = Registration(own, other, matches, settings, "rotation-set", pose)
    return replace(registration, rotation_set=found.rotation_set), found.guess


def _cut_out(side: Side, bounds: Array, settings: Settings, progress: Progress) -> Side:
    with progress.step("read volume"):
        side = with_matched_volume(side, bounds, progress)
    return with_cells_in_volume(side, bounds, settings, progress)


def _match(
    moving: Side, fixed: Side, found: FoundStack, settings: Settings, progress: Progress
) -> Matches:
    """Matches of the images, which are the more exact; failing those, the pairs of cells."""
    pairs = found.pairs
    if moving.cells_only or fixed.cells_only or not len(pairs):
        return pairs
    assert moving.image is not None and fixed.image is not None
    with suppress(FitError):
        matches = match_by_phase(
            moving.image, fixed.image, found.guess, pairs.moving, settings.device, progress
        )
        if np.sum(matches.kept) >= min(_ENOUGH_MATCHES, _ENOUGH_SHARE * len(pairs)):
            return matches
    progress.warn(
        f"{moving.name} and {fixed.name} look too unlike for phase correlation, so the warp rests "
        "on the centres of their cells alone."
    )
    return pairs
