"""The data flow: read, project, locate, match, verify, fit, assess, identify.

The steps that need torch are imported where they run, so that opening a result never loads it.
"""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.slab import Slab
from ...inputs.cell_sides import project_onto_slab
from ...inputs.planes import open_source
from ...inputs.sources import Source
from ...methods.search.overlap import with_matched_volume
from ...model import InputError, Matches, NoMatchError, Progress, Settings
from ...result.registration import Registration

_UNMATCHED_THICKNESS_UM = 20.0


def register(
    moving: Any,
    fixed: Any,
    settings: Settings,
    progress: Progress,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
    previous: Registration | None = None,
    landmarks: str | PathLike[str] | None = None,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    candidate: int | None = None,
) -> Registration:
    """Register a two-photon plane or stack. The public `register` describes the arguments."""
    from ...methods.nets.devices import job_on
    from .steps import registered
    from .views import Inputs

    if sum(way is not None for way in (landmarks, start, candidate)) > 1:
        raise InputError("Give only one of --landmarks, --candidate and `start`.")
    run = progress.fresh()
    with run.step("read"):
        moving = open_source(moving, settings.reading("moving"), moving_cells)
        fixed = open_source(fixed, settings.reading("fixed"), fixed_cells)
    settings = _with_region_of(fixed, settings)
    method = _method(moving, fixed, settings)
    with job_on(settings.device, run) as used:
        try:
            inputs = Inputs(moving, fixed, settings, run)
            registration = registered(inputs, method, previous, landmarks, start, candidate)
        except NoMatchError as error:
            error.method, error.seconds, error.device = method, run.seconds, used()
            error.warnings = tuple(run.warnings)
            raise
        # The times are filled in as they come, so that the fit is made only once.
        notes = tuple(run.warnings)
        registration = registration.keeping_fit(seconds=run.seconds, notes=notes, device=used())
        with run.step("fit"):
            _ = registration.fitted and registration.quality.doubts
        with run.step("identify"):
            _ = registration.fitted and registration.cells
    return registration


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
    moving = open_source(moving, settings.reading("moving"), moving_cells)
    fixed = open_source(fixed, settings.reading("fixed"), fixed_cells)
    settings = _with_region_of(fixed, settings)
    moving_side, fixed_side = moving.sides(run)[0], fixed.sides(run)[0]
    if moving.is_volume:
        _require_volume(moving, fixed)
        sides = moving_side, fixed_side
        moving_side, fixed_side = (with_matched_volume(s, s.field.bounds, run) for s in sides)
        slab = None
    elif fixed_side.volume is not None:
        grid = fixed_side.volume.grid
        thickness_um = settings.slab_thickness_um or _UNMATCHED_THICKNESS_UM
        slab = slab or Slab.flat(grid, grid.bounds[:, 0].mean(), thickness_um)
        fixed_side = project_onto_slab(fixed_side, slab, run)
    none = Matches.proposed(*(np.empty((0, s.grid.ndim)) for s in (moving_side, fixed_side)))
    return Registration(
        moving_side, fixed_side, none, settings, slab=slab, notes=tuple(run.warnings)
    )


def _with_region_of(fixed: Source, settings: Settings) -> Settings:
    """Keep an image's region in pixels, which hold even if the search corrects their size."""
    if settings.region_um is None:
        return settings
    return replace(settings, region=fixed.reading.region, region_um=fixed.reading.region_um)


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
