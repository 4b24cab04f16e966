"""The data flow: read, project, locate, match, verify, fit, assess, identify.

The steps that need torch are imported where they run, so that opening a result never loads it.
"""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...brains.brain import ANATOMY
from ...brains.inputs import are_brains
from ...geometry.slab import Slab
from ...inputs.cell_sides import project_onto_slab
from ...inputs.sources import Source
from ...methods.search.overlap import with_matched_volume
from ...model import InputError, Matches, NoMatchError, Progress, Settings
from ...model.progress import ProgressLike
from ...result.registration import Registration
from .arguments import as_previous, as_settings

_UNMATCHED_THICKNESS_UM = 20.0


def register(
    moving: Any,
    fixed: Any,
    settings: Settings | Mapping[str, Any] | None = None,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
    previous: Registration | str | PathLike[str] | None = None,
    progress: ProgressLike = None,
    landmarks: str | PathLike[str] | None = None,
    start: tuple[ArrayLike, ArrayLike] | None = None,
    candidate: int | None = None,
    **options: Any,
) -> Registration:
    """Find where `moving` lies in `fixed`, and fit a smooth map between them.

    Parameters
    ----------
    moving, fixed : path, array or Image
        The in-vivo image, movie or stack, and the ex-vivo image or volume. For a side that has no
        image, its cells. Two NIfTI or MGZ volumes are registered as whole brains.
    settings : Settings or dict, optional
        Everything that steers the run.
    moving_cells, fixed_cells : path or array, optional
        The cells that go with each image: a cell file, a label array, or (n, 2) or (n, 3) positions
        in pixels. Without them the built-in detector finds the cells.
    previous : Registration or path, optional
        An earlier result for the same inputs. It passes on what a person decided about matches and
        cells. If three matches (in a stack, four) were placed by hand, they replace the search.
    progress : Progress or callable, optional
        Is told the name of each step and the fraction done, and can cancel the run.
    landmarks : path, optional
        Pairs placed by hand, as BigWarp saves them. They replace the search, and are kept.
    start : (array, array), optional
        Three or more points (in a stack, four) in moving pixels, and roughly where they lie in
        fixed pixels. They replace the search, and do not become matches.
    candidate : int, optional
        Go on from this one of `NoMatchError.candidates`, from 0.
    **options
        Fields of `Settings`, such as ``moving_spacing=0.91`` (µm per pixel), which override
        `settings`. With two brains may go `moving_surface`, `moving_sphere`, `fixed_surface` and
        `fixed_sphere`, each a file or a pair of vertices and faces, and likewise each side's
        `_curvature`, `_depth` and `_labels`.

    Returns
    -------
    Registration
        Its `quality.grade` says how far to trust it. What a person placed or chose is graded like
        any other result, and never refused.

    Raises
    ------
    NoMatchError
        Where no placement stands clear of chance.
    InputError
        For a file, array or setting that cannot be used.
    """
    from ...methods.nets.devices import job_on

    anatomy = {name: options.pop(name, None) for name in ANATOMY}
    settings, previous = as_settings(settings, options), as_previous(previous)
    run = Progress.of(progress).fresh()
    if sum(way is not None for way in (landmarks, start, candidate)) > 1:
        raise InputError("Give only one of --landmarks, --candidate and `start`.")
    if are_brains(moving, fixed, anatomy):
        from ...brains.register import register_brains

        if any(way is not None for way in (landmarks, start, candidate)):
            raise InputError("Whole brains need no --landmarks or --candidate; leave that out.")
        cells = {"moving_cells": moving_cells, "fixed_cells": fixed_cells}
        with job_on(settings.device, run) as used:
            brains = register_brains(moving, fixed, anatomy | cells, settings, run)
        return replace(brains, device=used())
    from .steps import registered
    from .views import Inputs

    with run.step("read"):
        moving = Source.open(moving, settings.reading("moving"), moving_cells)
        fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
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
        registration = replace(registration, seconds=run.seconds, notes=notes, device=used())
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
