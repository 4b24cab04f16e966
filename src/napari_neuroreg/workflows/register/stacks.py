"""A stack that has been found in a volume: cut out the overlap, and match by phase correlation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...methods.cells.finding import with_cells_in_volume
from ...methods.deform.phase_field import match_by_phase
from ...methods.search.overlap import overlapping, with_matched_volume
from ...methods.search.placement import Placement
from ...model import Array, FitError, Matches, Progress, Settings, Side
from ...result.registration import Registration
from .locating import Found
from .unaligned import require_aligned
from .views import Inputs

#: Image matches replace the cells' pairs if there are this many, or this share of their number.
_ENOUGH_MATCHES, _ENOUGH_SHARE = 100, 0.5


def match_stack(inputs: Inputs, found: Found) -> Registration:
    """The matches of a stack, with its sides still as they were matched."""
    settings, progress = inputs.settings, inputs.progress
    placement = found.placement(found.trials[0])
    placed = placement.guess(found.moving.field.lattice())
    require_aligned(found.fixed, placed, found.trials[0], found.placed_by, progress)
    bounds = overlapping(found.moving, found.fixed, placement.guess)
    moving = _cut_out(found.moving, bounds[0], 1.0, settings, progress)
    fixed = _cut_out(found.fixed, bounds[1], placement.pose.scale, settings, progress)
    with progress.step("match"):
        matches = _match(moving, fixed, placement, settings, progress)
    registration = Registration(moving, fixed, matches, settings, "rotation-set", placement.pose)
    return replace(registration, rotation_set=found.rotation_set)


def _cut_out(
    side: Side, bounds: Array, scale: float, settings: Settings, progress: Progress
) -> Side:
    with progress.step("read volume"):
        side = with_matched_volume(side, bounds, progress)
    return with_cells_in_volume(side, bounds, settings, progress, scale)


def _match(
    moving: Side, fixed: Side, found: Placement, settings: Settings, progress: Progress
) -> Matches:
    """Matches of the images, which are the more exact; failing those, the pairs of cells."""
    pairs = found.inliers
    assert pairs is not None
    # Planes and sections have no cube of voxels in which to correlate.
    if any(side.cells_only or side.parts for side in (moving, fixed)) or not len(pairs):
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
