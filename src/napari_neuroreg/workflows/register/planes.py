"""A plane that has been found in a plane or a volume: project and match."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...geometry.slab import Slab
from ...geometry.transforms import Lifted, Transform
from ...inputs.cell_sides import around_field, project_onto_slab
from ...methods.cells.finding import BEYOND_SLAB_UM, with_found_cells
from ...methods.cells.matching import fit_cell_slab, match_cells
from ...methods.evidence.acceptance import evaluate
from ...methods.evidence.tiles import plane_tiles
from ...methods.matching.planes import match_planes
from ...methods.search.placement import Placement
from ...methods.search.surface import follow_surface, slab_along
from ...model import InputError, Matches, Side
from ...result.registration import Registration
from .locating import Found
from .views import Inputs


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
        if method == "cells":
            guess = pieces[0][0] if slab is None else Lifted(pieces[0][0], slab.surface)
            matches = match_cells(moving, fixed, guess, settings, progress)
        else:
            matches, method = _match_images(inputs, moving, fixed, pieces, method)
            matches = replace(matches, fixed=slab.surface.lift(matches.fixed)) if slab else matches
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
    guess, scale = (
        found.trials[place].evaluation.guess,
        found.placement(found.trials[place]).pose.scale,
    )
    with progress.step("project"):
        if found.view.by == "cells" and fixed.cells is not None:
            slab, guess = fit_cell_slab(moving, fixed, found.rescaled(guess), settings, progress)
        else:
            # The volume has been prepared at the sizes at which the field was found.
            moving_image, fixed_image = (side.searched for side in inputs.sides(found.view))
            guess, thickness_um, error_um = follow_surface(
                moving_image, fixed_image, guess, progress
            )
            grown = found.factors[1] / found.view.factors[1]
            thickness_um = settings.slab_thickness_um or round(thickness_um * grown, 1)
            slab, guess = slab_along(
                moving.searched, fixed.volume, found.rescaled(guess), thickness_um
            )
            slab = replace(slab, depth_error_um=error_um and error_um * grown)
        near = fixed.volume
        if not fixed.cells_only:
            near = slab.load_region(near, slab.thickness_um / 2 + BEYOND_SLAB_UM)
        seen = project_onto_slab(replace(fixed, volume=near), slab, progress)
    seen = with_found_cells(seen, settings, progress, slab=slab, scale=scale)
    return replace(seen, volume=fixed.volume), slab, guess


def _match_images(
    inputs: Inputs,
    moving: Side,
    fixed: Side,
    pieces: list[tuple[Transform, Matches | None]],
    method: str,
) -> tuple[Matches, str]:
    """A guess into a slab has no inliers yet, and gets them here."""
    images, sighted = (moving.matched, fixed.matched), []
    for guess, inliers in pieces:
        if inliers is None:
            evaluation = evaluate(
                partial(plane_tiles, *images), guess, inputs.progress, insist=True
            )
            guess, inliers = evaluation.guess, evaluation.inliers
        sighted.append((guess, inliers))
    return match_planes(*images, sighted, method, inputs.settings, inputs.progress)
