"""A plane that has been found in a plane or a volume: project and match."""

from dataclasses import replace

import numpy as np

from ...geometry.slab import Slab
from ...geometry.transforms import Lifted, ThinPlateSpline, Transform
from ...inputs.cell_sides import around_field, project_onto_slab
from ...methods.cells.finding import with_found_cells
from ...methods.cells.matching import match_cells
from ...methods.evidence.acceptance import evaluate
from ...methods.evidence.tiles import plane_tiles
from ...methods.evidence.trust import depth_errors_um
from ...methods.matching.planes import match_planes
from ...methods.search.placement import Placement
from ...methods.search.surface import best_thickness, in_detail, slab_along, with_depth_errors
from ...model import Array, Cells, FitError, InputError, Matches, Progress, Side
from ...result.registration import Registration
from .locating import Found
from .search_cells import with_other_pieces
from .unaligned import require_aligned
from .views import Inputs, among_cells

#: The thickness of a slab that is found by its cells: about that of a two-photon focus.
_OPTICAL_SECTION_UM = 6.0
#: The volume is read this far beyond the slab, as the surface may still move and cells lie there.
_BEYOND_UM = 40.0


def match_plane(inputs: Inputs, found: Found, method: str) -> Registration:
    """The matches of a plane, with its sides still as they were matched."""
    settings, progress = inputs.settings, inputs.progress
    method = "cells" if found.view.by == "cells" else method
    placements = [found.placement(trial) for trial in found.trials]
    moving, slab, places, place = inputs.with_cells(found.moving), None, [], 0
    if found.fixed.volume is None:
        _choose_place(inputs, placements[:1], found)
        around = np.vstack([piece.guess(moving.field.lattice()) for piece in placements])
        fixed = with_found_cells(
            found.fixed, settings, progress, around, scale=placements[0].pose.scale
        )
        pieces = [(piece.guess, piece.inliers) for piece in placements]
    else:
        places, place = placements, _choose_place(inputs, placements, found)
        fixed, slab, guess = _project(inputs, found, moving, place)
        pieces = [(guess, None)]

    with progress.step("match"):
        if (
            method == "cells"
            and slab
            and found.fixed.cells
            and (pairs := placements[place].inliers)
        ):
            # In a volume's list, only the whole warp tells a partner from the cells above it.
            matches = pairs
        elif method == "cells":
            guess = pieces[0][0] if slab is None else Lifted(pieces[0][0], slab.surface)
            matches = match_cells(moving, fixed, guess, settings, progress)
            matches = matches if slab else with_other_pieces(inputs, moving, fixed, matches)
        else:
            matches, method = _match_images(inputs, moving, fixed, pieces, method)
            matches = replace(matches, fixed=slab.surface.lift(matches.fixed)) if slab else matches
            if settings.method == "auto" and found.fixed.cells and found.moving.cells:
                matches = _with_cell_pairs(matches, found.moving.cells, fixed.cells, progress)
    if slab is None and found.fixed.cells is not None:
        fixed = around_field(fixed, around, progress)
    poses = tuple(placement.pose for placement in places)
    return Registration(
        moving, fixed, matches, settings, method, placements[place].pose, slab, poses
    )


def _choose_place(inputs: Inputs, places: list[Placement], found: Found) -> int:
    count, place = len(places), inputs.settings.place * (found.placed_by == "search")
    if place >= count:
        raise InputError(
            f"--place is {place}, but {found.fixed.name} has only {count} plausible "
            f"place{'s' * (count > 1)}, numbered from 0."
        )
    if count > 1:
        scores = ", ".join(f"{other.pose.significance:.0f}" for other in places)
        inputs.progress.warn(
            f"{count} places in {found.fixed.name} are plausible, with significances {scores}. "
            f"Place {place} was used; compare the others with --place."
        )
    return place


def _project(
    inputs: Inputs, found: Found, moving: Side, place: int
) -> tuple[Side, Slab, Transform]:
    """The volume as a plane with cells, its slab, and a guess into that."""
    settings, progress, fixed = inputs.settings, inputs.progress, found.fixed
    assert fixed.volume is not None
    surface, view = found.trials[place].evaluation, found.view
    # The surface is fitted at the sizes at which the field was found and the volume prepared.
    moving_factor, fixed_factor = np.divide(found.factors, view.factors)
    scale, start = found.placement(found.trials[place]).pose.scale, surface.guess
    # A slab takes its pixel size from the volume, and a list's blobs are drawn coarsely.
    voxels = replace(fixed.volume, spacing=fixed.grid.spacing) if fixed.cells_only else fixed.volume

    def slab_of(guess: Transform) -> tuple[Slab, Transform]:
        slab_um = settings.slab_thickness_um or round(thickness_um * fixed_factor, 1)
        return slab_along(moving.searched, voxels, found.rescaled(guess), slab_um)

    def errors_at(points: Array) -> Array:
        errors_um = depth_errors_um(surface, found.placed, points / moving_factor)
        return np.asarray(scale * moving_factor * errors_um)

    with progress.step("project"):
        by_cells, near = view.by == "cells" and fixed.cells is not None, fixed.volume
        thickness_um = (
            _OPTICAL_SECTION_UM if by_cells else best_thickness(*inputs.pictures(view), start)
        )
        if not fixed.cells_only:
            rough = slab_of(start)[0]
            near = rough.load_region(near, rough.thickness_um / 2 + _BEYOND_UM * max(scale, 1))
            placed = found.rescaled(start)(moving.field.lattice())
            trial, read = found.trials[place], replace(fixed, volume=near)
            require_aligned(read, placed, trial, found.placed_by, progress)
        if not by_cells:
            plane, volume = inputs.sides(view)[0].searched, near.moved(1 / fixed_factor)
            focus_um = thickness_um / Placement.over(plane.grid, start, 0.0).pose.scale
            observe = in_detail(plane, volume, focus_um, progress)
            closer = evaluate(observe, start, progress, found.placed, insist=True)
            surface = max(surface, closer, key=lambda evaluation: evaluation.evidence)
        surface = surface.unless_chance(start)
        slab, guess = slab_of(surface.guess)
        slab = with_depth_errors(slab, guess, errors_at)
        seen = project_onto_slab(replace(fixed, volume=near), slab, progress)
    seen = with_found_cells(seen, settings, progress, slab=slab, scale=scale)
    return replace(seen, volume=fixed.volume), slab, guess


def _with_cell_pairs(
    matches: Matches, moving: Cells, fixed: Cells | None, progress: Progress
) -> Matches:
    """With pairs of the given cells too, if those beat chance. Both then shape the warp."""
    kept = matches[matches.kept]
    if not fixed:
        return matches
    try:
        guess = ThinPlateSpline.through(kept.moving, kept.fixed)
    except FitError:
        return matches
    evaluation = evaluate(among_cells(moving.centres, fixed.centres), guess, progress)
    return matches.extended(evaluation.unless_chance(guess).inliers)


def _match_images(
    inputs: Inputs,
    moving: Side,
    fixed: Side,
    pieces: list[tuple[Transform, Matches | None]],
    method: str,
) -> tuple[Matches, str]:
    """A guess into a slab has no inliers yet, and gets them here."""
    images, observed = (moving.matched, fixed.matched), []
    for guess, inliers in pieces:
        if inliers is None:
            evaluation = evaluate(
                plane_tiles(*images), guess, inputs.progress, insist=True
            ).unless_chance(guess)
            guess, inliers = evaluation.guess, evaluation.inliers
        observed.append((guess, inliers))
    return match_planes(*images, observed, method, inputs.settings, inputs.progress)
