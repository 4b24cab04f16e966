"""Finding the field by its cells, which are detected on a side that has none."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..cells.drawing import draw_blobs
from ..cells.finding import with_found_cells
from ..model import Image, NoMatchError, Progress, Settings, Side
from ..sources import Source
from ..transforms import Affine, ThinPlateSpline
from .constellations import SIGNIFICANT_CONSTELLATION, Constellation, find_constellation
from .placement import Placement
from .sizes import AS_STATED, Factors, Sizes
from .trials import Found, at_fitted_sizes, find, warn_of_channels

#: Of the channels and sizes that a quick look has not settled, so many get a thorough one.
_THOROUGH = 2
_STIFFNESS = 0.05


@dataclass(frozen=True, eq=False)
class _Trial:
    """The stated sides, their cells at `factors` times the stated sizes, and how those agree."""

    sides: tuple[Side, Side]
    factors: Factors
    with_cells: tuple[Side, Side]
    found: Constellation


def find_by_cells(moving: Source, fixed: Source, settings: Settings, progress: Progress) -> Found:
    """Raises `NoMatchError` unless some placement stands clear of chance.

    Two flat lists are compared by position first, which is quick and needs no pixel size. Where
    that fails, and in a volume, the cells are drawn as blobs and searched like any image.
    """
    with progress.step("read"):
        options = moving.sides(progress), fixed.sides(progress)
    if options[1][0].volume is not None:
        return find(moving, fixed, settings, progress, _as_blobs)
    sizes = Sizes(options[0][0], options[1][0], moving.trust, fixed.trust)
    with progress.step("locate"):
        best = _best_trial(options, sizes, settings, progress)
    if best.found.significance < SIGNIFICANT_CONSTELLATION:
        try:
            return find(moving, fixed, settings, progress, _as_blobs, [AS_STATED])
        except NoMatchError as error:
            error.significance = max(error.significance, best.found.significance)
            raise
    own, other = (side.cells for side in best.with_cells)
    assert own is not None and other is not None
    source = own.centres[best.found.moving_rows] / best.factors[0]
    target = other.centres[best.found.fixed_rows] / best.factors[1]
    scale = np.sqrt(abs(np.linalg.det(Affine.fit(source, target).linear)))
    factors = sizes.explaining(scale, best.factors)
    guess = ThinPlateSpline.fit(source * factors[0], target * factors[1], stiffness=_STIFFNESS)
    field = best.sides[0].field.scaled(factors[0])
    found = Found(*best.sides, [Placement.over(field, guess, best.found.significance)])
    warn_of_channels(found, options, settings, progress)
    return at_fitted_sizes(found, sizes, factors, progress)


def _best_trial(
    options: tuple[list[Side], list[Side]], sizes: Sizes, settings: Settings, progress: Progress
) -> _Trial:
    def tried(trial: _Trial, thorough: bool) -> _Trial:
        own, other = (side.cells for side in trial.with_cells)
        assert own is not None and other is not None
        found = find_constellation(own.centres, other.centres, settings.seed, thorough, progress)
        return replace(trial, found=found)

    detected = tuple(sides[0].cells is None for sides in options)
    channels = [sides if own else sides[:1] for sides, own in zip(options, detected, strict=True)]
    plans = list(
        itertools.product(
            sizes.for_detection(*detected), itertools.product(channels[0], channels[1])
        )
    )
    seen: dict[tuple[Side, float], Side] = {}
    trials = []
    for factors, sides in plans:
        for side, factor in zip(sides, factors, strict=True):
            if (side, factor) not in seen:
                seen[side, factor] = with_found_cells(side.scaled(factor), settings, progress)
        pair = seen[sides[0], factors[0]], seen[sides[1], factors[1]]
        trials.append(tried(_Trial(sides, factors, pair, Constellation()), len(plans) == 1))
        if len(plans) == 1 or trials[-1].found.decisive:
            return trials[-1]
    hopeful = sorted(trials, key=lambda trial: -trial.found.significance)[:_THOROUGH]
    stated = [trial for trial in trials if trial.factors == AS_STATED and trial not in hopeful]
    for trial in hopeful + stated:
        trials.append(tried(trial, True))
        if trials[-1].found.significance >= SIGNIFICANT_CONSTELLATION:
            break
    return max(trials, key=lambda trial: trial.found.significance)


def _as_blobs(side: Side) -> Image:
    return side.searched if side.cells is None else draw_blobs(side.cells.centres, side.name)
