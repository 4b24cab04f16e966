"""The data flow: read, project, locate, match, verify, fit, assess.

The steps that need torch are imported where they run, so that opening a result never loads it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .carryover import is_seeded, on_same_pixels, with_decisions
from .model import Image, InputError, Matches, NoMatchError, Progress, Settings
from .projection.slab import Slab
from .registration import Registration
from .sources import Source
from .transforms import Transform

if TYPE_CHECKING:
    from .locate.trials import Found

#: Fewer automatic matches than this do not confirm a placement.
_MIN_MATCHES = 8
_UNMATCHED_THICKNESS_UM = 20.0


def register(
    moving: Any,
    fixed: Any,
    settings: Settings | None = None,
    *,
    previous: Registration | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Registration:
    """Find where `moving` lies in `fixed`, and fit a smooth map between them.

    `moving` is the in-vivo image or movie, and `fixed` the ex-vivo image or volume; each is a
    path, an array or an `Image`. `options` are fields of `Settings`, such as `moving_spacing=0.91`,
    and override `settings`.

    `previous`, an earlier result for the same inputs, passes on the matches that a person
    accepted or rejected. If three of them were placed by hand, they replace the search.

    Raises `NoMatchError` where the field is not clearly found, and `InputError` for bad input.
    """
    settings = replace(settings or Settings(), **options)
    run = (progress or Progress()).fresh()
    try:
        return _register(moving, fixed, settings, previous, run)
    except NoMatchError as error:
        error.method, error.seconds = _method(settings), run.seconds
        error.warnings = tuple(run.warnings)
        raise


def unmatched(
    moving: Any, fixed: Any, settings: Settings, progress: Progress, slab: Slab | None = None
) -> Registration:
    """The two inputs with no matches, for a person to place some.

    A volume is shown as `slab`, by default a flat one through its middle.
    """
    run = progress.fresh()
    own = Source.open(moving, settings.reading("moving")).sides(run)[0]
    other = Source.open(fixed, settings.reading("fixed")).sides(run)[0]
    if other.volume is not None:
        grid = other.volume.grid
        thickness_um = settings.slab_thickness_um or _UNMATCHED_THICKNESS_UM
        slab = slab or Slab.flat(grid, grid.bounds[:, 0].mean(), thickness_um)
        other = replace(other, image=slab.project(other.volume, run))
    none = Matches.proposed(np.empty((0, 2)), np.empty((0, other.grid.ndim)))
    return Registration(own, other, none, settings, slab=slab, notes=tuple(run.warnings))


def _register(
    moving: Any, fixed: Any, settings: Settings, previous: Registration | None, progress: Progress
) -> Registration:
    with progress.step("read"):
        moving = Source.open(moving, settings.reading("moving"))
        fixed = Source.open(fixed, settings.reading("fixed"))
    seeded = previous and is_seeded(previous) and previous.settings.place == settings.place
    found = _locate(moving, fixed, settings, previous if seeded else None, progress)
    placement = found.placements[0 if seeded else settings.place]
    plane, side, slab, guess = found.moving.searched, found.fixed, None, placement.guess

    if side.volume is not None:
        from .locate.surface import fit_slab

        with progress.step("project"):
            slab, guess = fit_slab(plane, side.volume, placement, settings, progress)
            side = replace(side, image=slab.project(side.volume, progress))
    assert side.image is not None

    with progress.step("match"):
        matches = _match(plane, side.image, guess, settings, progress)
    if slab is not None:
        matches = replace(matches, fixed=slab.surface.lift(matches.fixed))
    places = tuple(place.pose for place in found.placements) if slab else ()
    registration = Registration(
        found.moving, side, matches, settings, _method(settings), placement.pose, slab, places
    )

    with progress.step("fit"):
        registration = _confirmed(registration, bool(seeded), progress)
        if previous is not None:
            earlier = on_same_pixels(previous, found.moving, side)
            registration = registration.with_matches(with_decisions(registration.matches, earlier))
        # The times and notes are filled in afterwards, so that the fit is made only once.
        registration = replace(registration, seconds=progress.seconds, notes=(*progress.warnings,))
        _ = registration.warnings
    return registration


def _locate(
    moving: Source, fixed: Source, settings: Settings, seed: Registration | None, progress: Progress
) -> "Found":
    from .locate.seeding import from_seed
    from .locate.trials import find

    if seed is not None:
        return from_seed(moving, fixed, seed, progress)
    found = find(moving, fixed, settings, progress)
    count = len(found.placements)
    if settings.place >= count:
        raise InputError(
            f"--place is {settings.place}, but {found.fixed.name} has only {count} plausible "
            f"place{'s' * (count > 1)}, numbered from 0."
        )
    if count > 1:
        scores = ", ".join(f"{place.pose.significance:.0f}" for place in found.placements)
        progress.warn(
            f"{count} places in {found.fixed.name} are plausible, with significances {scores}. "
            f"Place {settings.place} was used; compare the others with --place."
        )
    return found


def _method(settings: Settings) -> str:
    return "correlation" if settings.method == "auto" else settings.method


def _match(
    moving: Image, fixed: Image, guess: Transform, settings: Settings, progress: Progress
) -> Matches:
    if _method(settings) == "correlation":
        from .matching.correlation import match_correlation

        return match_correlation(moving, fixed, guess, progress)
    from .matching.learned import match_learned

    return match_learned(moving, fixed, guess, settings, progress)


def _confirmed(registration: Registration, seeded: bool, progress: Progress) -> Registration:
    """Raises `NoMatchError` where the matches do not bear out the search's placement.

    Nothing has yet tested a person's placement against chance, so there the images must agree
    under the fit; if they do not, the automatic matches are dropped and the person's stay.
    """
    from .locate.seeding import SIGNIFICANT_FIT, fit_significance

    matches, pose = registration.matches, registration.pose
    assert pose is not None
    enough = matches.kept.sum() >= _MIN_MATCHES and registration.fitted
    if not seeded:
        if enough:
            return registration
        raise NoMatchError(
            f"No match: a place for {registration.moving.name} was found in "
            f"{registration.fixed.name}, but only {matches.kept.sum()} matches confirm it. Try "
            "the other --method, or place three pairs by hand in napari and match again.",
            pose.significance,
        )
    significance = fit_significance(registration) if enough else 0.0
    registration = replace(registration, pose=replace(pose, significance=significance))
    if significance >= SIGNIFICANT_FIT:
        return registration
    progress.warn(
        "The images do not agree better than chance around the hand-placed pairs, so no automatic "
        "matches were added. Check those pairs, and spread them over the field."
    )
    return replace(registration, matches=matches[:0], method="manual")
