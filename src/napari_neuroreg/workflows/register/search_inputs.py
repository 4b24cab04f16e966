"""Trying channels and pixel sizes until the field is found."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...geometry.transforms import ThinPlateSpline
from ...inputs.sources import Source
from ...methods.search.placement import SIGNIFICANT, Placement
from ...methods.search.search import locate
from ...model import ROLES, Image, NoMatchError, Progress, Settings, Side
from .sizes import AS_STATED, Factors, Sizes


@dataclass(frozen=True, eq=False)
class Found:
    """The sides in the channels and at the sizes that fit, and the plausible places, best first."""

    moving: Side
    fixed: Side
    placements: list[Placement]


def find(
    moving: Source,
    fixed: Source,
    settings: Settings,
    progress: Progress,
    picture: Callable[[Side], Image] = lambda side: side.searched,
    trials: list[Factors] | None = None,
) -> Found:
    """Search the `picture` of each side. Raises `NoMatchError` unless one place beats chance."""
    with progress.step("read"):
        moving_sides, fixed_sides = moving.sides(progress), fixed.sides(progress)
    sizes = Sizes(moving_sides[0], fixed_sides[0], moving.trust, fixed.trust)

    def placements(own: Side, other: Side, trial: Factors) -> list[Placement]:
        pictures = picture(own.scaled(trial[0])), picture(other.scaled(trial[1]))
        return locate(*pictures, settings, progress, thorough=trial == AS_STATED)

    highest = 0.0
    with progress.step("locate"):
        for trial in trials or sizes.trials():
            tried = [
                Found(own, other, placements(own, other, trial))
                for own, other in itertools.product(moving_sides, fixed_sides)
            ]
            best = max(tried, key=_significance)
            highest = max(highest, _significance(best))
            if highest >= SIGNIFICANT:
                break
        else:
            raise NoMatchError(_advice(sizes, highest, settings.method), highest)
    warn_of_channels(best, (moving_sides, fixed_sides), settings, progress)
    return at_fitted_sizes(best, sizes, trial, progress)


def warn_of_channels(
    found: Found, options: tuple[list[Side], list[Side]], settings: Settings, progress: Progress
) -> None:
    """Say which channels were used, where the user did not choose."""
    for role, sides in zip(ROLES, options, strict=True):
        side: Side = getattr(found, role)
        if side.channel is not None and getattr(settings, f"{role}_channel") is None:
            by_cells = side.cells is not None and settings.method == "cells"
            reason = "comes first" if by_cells else "matched best"
            reason = reason if len(sides) > 1 else "alone is not blank"
            progress.warn(
                f"Channel {side.channel} of {side.name} {reason}, and was used; choose with "
                f"--{role}-channel."
            )


def at_fitted_sizes(found: Found, sizes: Sizes, trial: Factors, progress: Progress) -> Found:
    """`found` has the stated sides, and placements in the units of `trial`."""
    factors = sizes.fitted(trial, found.placements[0].pose.scale)
    for warning in sizes.warnings(factors):
        progress.warn(warning)
    moving, fixed = found.moving.scaled(factors[0]), found.fixed.scaled(factors[1])
    placements = [
        placement
        for rank, placement in enumerate(found.placements)
        if rank == 0 or placement.pose.significance >= SIGNIFICANT
    ]
    if factors != trial:
        field = moving.field
        points = field.lattice(13)
        own, other = np.divide(factors, trial)
        placements = [
            Placement.over(
                field,
                ThinPlateSpline.fit(points, other * placement.guess(points / own), stiffness=1e-4),
                placement.pose.significance,
            )
            for placement in placements
        ]
    return Found(moving, fixed, placements)


def _significance(found: Found) -> float:
    return found.placements[0].pose.significance if found.placements else 0.0


def _advice(sizes: Sizes, significance: float, method: str) -> str:
    steps = ["check that both show the same tissue, in the right channels"]
    if sizes.fixed.volume is not None:
        steps.append("if the brain was cut coronally or sagittally, set --search-axis any")
        if sizes.trials() == [AS_STATED]:
            steps.append("check both pixel sizes")
    if method != "cells":
        steps.append("where the two stains look unlike, --method cells")
    steps.append("or place three pairs by hand in napari and match again")
    return (
        f"No match: {sizes.moving.name} was not found in {sizes.fixed.name}. The best placement "
        f"has a significance of {significance:.1f}, and {SIGNIFICANT:g} is needed. What to try: "
        f"{'; '.join(steps)}."
    )
