"""The data flow: read, project, locate, match, verify, fit, assess, identify.

The steps that need torch are imported where they run, so that opening a result never loads it.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .carryover import cell_decisions, is_seeded, on_same_pixels, with_decisions
from .cells.icp import MIN_PAIRS
from .cells.sides import seen_in
from .locate.placement import Placement, field_points
from .model import InputError, Matches, NoMatchError, Pose, Progress, Settings, Side
from .projection.slab import Slab
from .registration import Registration
from .sources import Source
from .transforms import Affine, Lifted, Transform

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
    moving_cells: Any = None,
    fixed_cells: Any = None,
    previous: Registration | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Registration:
    """Find where `moving` lies in `fixed`, and fit a smooth map between them.

    `moving` is the in-vivo image or movie, and `fixed` the ex-vivo image or volume; each is a
    path, an array or an `Image`. `options` are fields of `Settings`, such as `moving_spacing=0.91`,
    and override `settings`.

    `moving_cells` and `fixed_cells` go with the images: each is a cell file, a label array, or
    (n, 2) or (n, 3) positions in pixels. Without them the built-in detector finds the cells. For a
    side that has no image, give its cells as `moving` or `fixed`.

    `previous`, an earlier result for the same inputs, passes on what a person decided about
    matches and cells. If three matches were placed by hand, they replace the search.

    Raises `NoMatchError` where the field is not clearly found, and `InputError` for bad input.
    """
    settings = replace(settings or Settings(), **options)
    run = (progress or Progress()).fresh()
    with run.step("read"):
        moving = Source.open(moving, settings.reading("moving"), moving_cells)
        fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
    method = _method(moving, fixed, settings)
    try:
        return _register(moving, fixed, method, settings, previous, run)
    except NoMatchError as error:
        error.method, error.seconds = method, run.seconds
        error.warnings = tuple(run.warnings)
        raise


def unmatched(
    moving: Any,
    fixed: Any,
    settings: Settings,
    progress: Progress,
    slab: Slab | None = None,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
) -> Registration:
    """The two inputs with no matches, for a person to place some.

    A volume is shown as `slab`, by default a flat one through its middle.
    """
    run = progress.fresh()
    own = Source.open(moving, settings.reading("moving"), moving_cells).sides(run)[0]
    other = Source.open(fixed, settings.reading("fixed"), fixed_cells).sides(run)[0]
    if other.volume is not None:
        grid = other.volume.grid
        thickness_um = settings.slab_thickness_um or _UNMATCHED_THICKNESS_UM
        slab = slab or Slab.flat(grid, grid.bounds[:, 0].mean(), thickness_um)
        other = seen_in(other, slab, run)
    none = Matches.proposed(np.empty((0, 2)), np.empty((0, other.grid.ndim)))
    return Registration(own, other, none, settings, slab=slab, notes=tuple(run.warnings))


def _register(
    moving: Source,
    fixed: Source,
    method: str,
    settings: Settings,
    previous: Registration | None,
    progress: Progress,
) -> Registration:
    from .cells.finding import with_found_cells

    seeded = previous and is_seeded(previous) and previous.settings.place == settings.place
    found = _locate(moving, fixed, method, settings, previous if seeded else None, progress)
    placement = found.placements[0 if seeded else settings.place]

    own = with_found_cells(found.moving, settings, progress)
    other, slab, guess = _project(own, found.fixed, placement, method, settings, progress)

    with progress.step("match"):
        matches = _match(own, other, slab, guess, method, settings, progress)
    places = tuple(place.pose for place in found.placements) if slab else ()
    registration = Registration(own, other, matches, settings, method, placement.pose, slab, places)

    with progress.step("fit"):
        registration = _confirmed(registration, placement.guess if seeded else None, progress)
        if previous is not None:
            earlier = on_same_pixels(previous, own, other)
            registration = registration.with_matches(with_decisions(registration.matches, earlier))
            registration = registration.with_cell_decisions(cell_decisions(previous, own, other))
        # The times and notes are filled in afterwards, so that the fit is made only once.
        registration = replace(registration, seconds=progress.seconds, notes=(*progress.warnings,))
        _ = registration.warnings
    with progress.step("identify"):
        _ = registration.fitted and registration.cells
    return registration


def _locate(
    moving: Source,
    fixed: Source,
    method: str,
    settings: Settings,
    seed: Registration | None,
    progress: Progress,
) -> "Found":
    from .locate.cell_lists import find_by_cells
    from .locate.seeding import from_seed
    from .locate.trials import find

    if seed is not None:
        return from_seed(moving, fixed, seed, progress)
    found = (find_by_cells if method == "cells" else find)(moving, fixed, settings, progress)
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


def _method(moving: Source, fixed: Source, settings: Settings) -> str:
    bare = [source.name for source in (moving, fixed) if source.pixels is None]
    if settings.method == "auto":
        return "cells" if bare else "learned"
    if bare and settings.method != "cells":
        raise InputError(
            f"--method {settings.method} compares two images, but {bare[0]} holds only cells. Use "
            "--method cells, or give the image."
        )
    return settings.method


def _project(
    moving: Side,
    fixed: Side,
    placement: Placement,
    method: str,
    settings: Settings,
    progress: Progress,
) -> tuple[Side, Slab | None, Transform]:
    """The fixed side as a plane with cells, its slab if it is a volume, and a guess into it."""
    from .cells.finding import BEYOND_SLAB_UM, with_found_cells
    from .cells.matching import fit_cell_slab
    from .locate.surface import fit_slab

    if fixed.volume is None:
        around = placement.guess(field_points(moving.field))
        return with_found_cells(fixed, settings, progress, around), None, placement.guess
    with progress.step("project"):
        if method == "cells" and fixed.cells is not None:
            slab, guess = fit_cell_slab(moving, fixed, placement.guess, settings, progress)
        else:
            slab, guess = fit_slab(moving.searched, fixed.volume, placement, settings, progress)
        near = fixed.volume
        if not fixed.drawn:
            near = slab.held(near, slab.thickness_um / 2 + BEYOND_SLAB_UM)
        seen = seen_in(replace(fixed, volume=near), slab, progress)
    seen = with_found_cells(seen, settings, progress, slab=slab)
    return replace(seen, volume=fixed.volume), slab, guess


def _match(
    moving: Side,
    fixed: Side,
    slab: Slab | None,
    guess: Transform,
    method: str,
    settings: Settings,
    progress: Progress,
) -> Matches:
    """Verified matches, in the µm of the two inputs."""
    assert moving.image is not None and fixed.image is not None
    if method == "cells":
        from .cells.matching import match_cells

        guess = guess if slab is None else Lifted(guess, slab.surface)
        return match_cells(moving, fixed, guess, settings, progress)
    if method == "correlation":
        from .matching.correlation import match_correlation

        matches = match_correlation(moving.image, fixed.image, guess, progress)
    else:
        from .matching.learned import match_learned

        matches = match_learned(moving.image, fixed.image, guess, settings, progress)
    return matches if slab is None else replace(matches, fixed=slab.surface.lift(matches.fixed))


def _confirmed(
    registration: Registration, seed: Transform | None, progress: Progress
) -> Registration:
    """Raises `NoMatchError` where the matches do not bear out the search's placement.

    Nothing has yet tested a person's placement, the `seed`, against chance, so there the
    sides must agree under the fit; if not, the automatic matches go and the person's stay.
    """
    from .locate.seeding import judge_fit

    matches, pose = registration.matches, registration.pose
    assert pose is not None
    least = MIN_PAIRS if registration.method == "cells" else _MIN_MATCHES
    enough = matches.kept.sum() >= least and registration.fitted
    if seed is None:
        if enough:
            kept = matches[matches.kept]
            affine = Affine.fit(kept.moving, kept.fixed)
            return replace(registration, pose=Pose(affine.linear, affine.shift, pose.significance))
        raise NoMatchError(
            f"No match: a place for {registration.moving.name} was found in "
            f"{registration.fixed.name}, but only {matches.kept.sum()} matches confirm it. Try "
            "the other --method, or place three pairs by hand in napari and match again.",
            pose.significance,
        )
    significance, real = judge_fit(registration, seed, progress) if enough else (0.0, False)
    registration = replace(registration, pose=replace(pose, significance=significance))
    if real:
        return registration
    progress.warn(
        "The images do not agree better than chance around the hand-placed pairs, so no automatic "
        "matches were added. Check those pairs, and spread them over the field."
    )
    return replace(registration, matches=matches[:0], method="manual")
