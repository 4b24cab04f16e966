"""A plane in a plane or a volume: locate, project and match."""

from dataclasses import replace

from ...geometry.slab import Slab
from ...geometry.transforms import Lifted, Transform
from ...inputs.cell_sides import project_onto_slab
from ...inputs.sources import Source
from ...methods.cells.finding import BEYOND_SLAB_UM, with_found_cells
from ...methods.cells.matching import fit_cell_slab, match_cells
from ...methods.search.placement import Placement
from ...methods.search.surface import fit_slab
from ...model import InputError, Matches, Progress, Settings, Side
from ...result.registration import Registration
from .search_cells import find_by_cells
from .search_inputs import Found, find
from .seeding import from_seed


def match_plane(
    moving: Source,
    fixed: Source,
    method: str,
    settings: Settings,
    seed: Registration | None,
    progress: Progress,
) -> tuple[Registration, Transform]:
    """The unconfirmed registration, and the guess that its matches started from."""
    found = _locate(moving, fixed, method, settings, seed, progress)
    placement = found.placements[0 if seed else settings.place]

    own = with_found_cells(found.moving, settings, progress)
    other, slab, guess = _project(own, found.fixed, placement, method, settings, progress)

    with progress.step("match"):
        matches = _match(own, other, slab, guess, method, settings, progress)
        if method == "learned" and settings.method == "auto" and not matches.kept.any():
            # Such as an activity image of filled discs, beside a stain that shows rings.
            method = "correlation"
            matches = _match(own, other, slab, guess, method, settings, progress)
            progress.warn(
                "The learned matcher found nothing in these images, so window correlation was "
                "used, which follows strong bends less well. Look at the overlay."
            )
    places = tuple(place.pose for place in found.placements) if slab else ()
    registration = Registration(own, other, matches, settings, method, placement.pose, slab, places)
    return registration, placement.guess


def _locate(
    moving: Source,
    fixed: Source,
    method: str,
    settings: Settings,
    seed: Registration | None,
    progress: Progress,
) -> Found:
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


def _project(
    moving: Side,
    fixed: Side,
    placement: Placement,
    method: str,
    settings: Settings,
    progress: Progress,
) -> tuple[Side, Slab | None, Transform]:
    """The fixed side as a plane with cells, its slab if it is a volume, and a guess into it."""
    if fixed.volume is None:
        around = placement.guess(moving.field.lattice())
        return with_found_cells(fixed, settings, progress, around), None, placement.guess
    with progress.step("project"):
        if method == "cells" and fixed.cells is not None:
            slab, guess = fit_cell_slab(moving, fixed, placement.guess, settings, progress)
        else:
            slab, guess = fit_slab(moving.searched, fixed.volume, placement, settings, progress)
        near = fixed.volume
        if not fixed.cells_only:
            near = slab.load_region(near, slab.thickness_um / 2 + BEYOND_SLAB_UM)
        seen = project_onto_slab(replace(fixed, volume=near), slab, progress)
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
        guess = guess if slab is None else Lifted(guess, slab.surface)
        return match_cells(moving, fixed, guess, settings, progress)
    if method == "correlation":
        from ...methods.matching.correlation import match_correlation

        matches = match_correlation(moving.image, fixed.image, guess, progress)
    else:
        from ...methods.matching.learned import match_learned

        matches = match_learned(moving.image, fixed.image, guess, settings, progress)
    return matches if slab is None else replace(matches, fixed=slab.surface.lift(matches.fixed))
