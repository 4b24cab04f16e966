"""The data flow: read, project, locate, match, verify, fit, assess, identify.

`flows/` holds the steps up to the matches, which differ for a moving plane and a moving stack.
The steps that need torch are imported where they run, so that opening a result never loads it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.slab import Slab
from ...geometry.transforms import Affine, Transform
from ...inputs.brains import are_brains
from ...inputs.cell_sides import project_onto_slab
from ...inputs.sources import Source
from ...methods.search.overlap import with_matched_volume
from ...model import InputError, Matches, NoMatchError, Pose, Progress, Settings
from ...model.brain import ANATOMY
from ...model.cells import MIN_PAIRS
from ...result.registration import Registration
from .carryover import cell_decisions, is_seeded, on_same_pixels, with_decisions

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

    `moving` is the in-vivo image, movie or stack, and `fixed` the ex-vivo image or volume; each is
    a path, an array or an `Image`. `options` are fields of `Settings`, such as
    `moving_spacing=0.91`, and override `settings`.

    `moving_cells` and `fixed_cells` go with the images: each is a cell file, a label array, or
    (n, 2) or (n, 3) positions in pixels. Without them the built-in detector finds the cells. For a
    side that has no image, give its cells as `moving` or `fixed`.

    `previous`, an earlier result for the same inputs, passes on what a person decided about
    matches and cells. If three matches (in a stack, four) were placed by hand, they replace the
    search.

    Two NIfTI or MGZ volumes are registered as whole brains. With them may go `moving_surface`,
    `moving_sphere`, `fixed_surface` and `fixed_sphere`, each a file or a pair of vertices and
    faces, and likewise each side's `_curvature`, `_depth` and `_labels`.

    Raises `NoMatchError` where the field is not clearly found, and `InputError` for bad input.
    """
    anatomy = {name: options.pop(name, None) for name in ANATOMY}
    settings = replace(settings or Settings(), **options)
    run = (progress or Progress()).fresh()
    if are_brains(moving, fixed, anatomy):
        from .brains import register_brains

        cells = {"moving_cells": moving_cells, "fixed_cells": fixed_cells}
        return register_brains(moving, fixed, anatomy | cells, settings, run)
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

    Beside a plane, a volume is shown as `slab`, by default a flat one through its middle.
    """
    run = progress.fresh()
    moving = Source.open(moving, settings.reading("moving"), moving_cells)
    fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
    own, other = moving.sides(run)[0], fixed.sides(run)[0]
    if moving.is_volume:
        _require_volume(moving, fixed)
        own, other = (with_matched_volume(side, side.field.bounds, run) for side in (own, other))
        slab = None
    elif other.volume is not None:
        grid = other.volume.grid
        thickness_um = settings.slab_thickness_um or _UNMATCHED_THICKNESS_UM
        slab = slab or Slab.flat(grid, grid.bounds[:, 0].mean(), thickness_um)
        other = project_onto_slab(other, slab, run)
    none = Matches.proposed(np.empty((0, own.grid.ndim)), np.empty((0, other.grid.ndim)))
    return Registration(own, other, none, settings, slab=slab, notes=tuple(run.warnings))


def _register(
    moving: Source,
    fixed: Source,
    method: str,
    settings: Settings,
    previous: Registration | None,
    progress: Progress,
) -> Registration:
    from .planes import match_plane
    from .stacks import match_stack

    seeded = previous and is_seeded(previous) and previous.settings.place == settings.place
    seed = previous if seeded else None
    if method == "rotation-set":
        registration, guess = match_stack(moving, fixed, settings, seed, progress)
    else:
        registration, guess = match_plane(moving, fixed, method, settings, seed, progress)

    with progress.step("fit"):
        registration = _confirmed(registration, guess if seeded else None, progress)
        if previous is not None:
            own, other = registration.moving, registration.fixed
            earlier = on_same_pixels(previous, own, other)
            registration = registration.with_matches(with_decisions(registration.matches, earlier))
            registration = registration.with_cell_decisions(cell_decisions(previous, own, other))
        # The times and notes are filled in afterwards, so that the fit is made only once.
        registration = replace(registration, seconds=progress.seconds, notes=(*progress.warnings,))
        _ = registration.warnings
    with progress.step("identify"):
        _ = registration.fitted and registration.cells
    return registration


def _method(moving: Source, fixed: Source, settings: Settings) -> str:
    if moving.is_volume:
        _require_volume(moving, fixed)
        if settings.method not in ("auto", "cells", "rotation-set"):
            raise InputError(
                f"--method {settings.method} matches a plane, but {moving.name} is a stack. Use "
                "--method rotation-set, or choose one plane with --moving-plane."
            )
        return "rotation-set"
    if settings.method == "rotation-set":
        raise InputError(
            f"--method rotation-set registers a stack to a volume, but {moving.name} is one plane. "
            "Give a z-stack or cells with a z column, or leave --method out."
        )
    bare = [source.name for source in (moving, fixed) if source.pixels is None]
    if settings.method == "auto":
        return "cells" if bare else "learned"
    if bare and settings.method != "cells":
        raise InputError(
            f"--method {settings.method} compares two images, but {bare[0]} holds only cells. Use "
            "--method cells, or give the image."
        )
    return settings.method


def _require_volume(moving: Source, fixed: Source) -> None:
    if not fixed.is_volume:
        held = "has cells at" if moving.pixels is None else "is a stack of"
        raise InputError(
            f"{moving.name} {held} several depths, but {fixed.name} is one plane. Choose one "
            "depth, from 0, with --moving-plane, or swap the two. If they are really frames of a "
            "movie, give their range with --frames."
        )


def _confirmed(
    registration: Registration, seed: Transform | None, progress: Progress
) -> Registration:
    """Raises `NoMatchError` where the matches do not bear out the search's placement.

    Nothing has yet tested a person's placement, the `seed`, against chance, so there the
    sides must agree under the fit; if not, the automatic matches go and the person's stay.
    """
    from .seeding import judge_fit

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
