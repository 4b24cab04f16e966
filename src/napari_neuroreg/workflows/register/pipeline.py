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
from ...inputs.series import Series, open_fixed, open_series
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
    from .series import registered_series
    from .steps import registered
    from .views import Inputs

    if sum(way is not None for way in (landmarks, start, candidate)) > 1:
        raise InputError("Give only one of --landmarks, --candidate and `start`.")
    run = progress.fresh()
    with run.step("read"):
        moving, fixed = _opened(moving, fixed, settings, moving_cells, fixed_cells)
    if isinstance(fixed, Series):
        method = _series_method(fixed, settings, landmarks, candidate)
    else:
        settings, method = _with_region_of(fixed, settings), _method(moving, fixed, settings)
    with job_on(settings.device, run) as used:
        try:
            if isinstance(fixed, Series):
                registration = registered_series(moving, fixed, settings, run, previous, start)
            else:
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
    moving, fixed = _opened(moving, fixed, settings, moving_cells, fixed_cells)
    if isinstance(fixed, Series):
        raise InputError(
            f"The sections of {fixed.name} have no frame until one of them is placed. Place one "
            "with three pairs, as `start`, and the others are sought from there."
        )
    settings = _with_region_of(fixed, settings)
    moving_side, fixed_side = moving.sides(run)[0], fixed.sides(run)[0]
    if moving.is_volume:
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


def _opened(
    moving: Any, fixed: Any, settings: Settings, moving_cells: Any, fixed_cells: Any
) -> tuple[Source, Source | Series]:
    """Open both inputs. Beside a stack or several planes, a fixed plane is one section."""
    moving = open_source(moving, settings.reading("moving"), moving_cells)
    fixed = open_fixed(fixed, settings.reading("fixed"), fixed_cells)
    if isinstance(fixed, Source) and moving.is_volume and not fixed.is_volume:
        fixed = open_series(fixed, fixed.reading, None)
    return moving, fixed


def _series_method(series: Series, settings: Settings, landmarks: Any, candidate: Any) -> str:
    if settings.method not in ("auto", "cells", "rotation-set"):
        raise InputError(
            f"--method {settings.method} matches two planes, but the sections of {series.name} are "
            "placed by their cells. Leave --method out, or choose one plane with --moving-plane."
        )
    if landmarks is not None or candidate is not None:
        raise InputError(
            f"--landmarks and --candidate cannot place the sections of {series.name}. Place a "
            "section by hand in napari, or give its pairs as `start` in Python."
        )
    return "cells"


def _with_region_of(fixed: Source, settings: Settings) -> Settings:
    """Keep an image's region in pixels, which hold even if the search corrects their size."""
    if settings.region_um is None:
        return settings
    return replace(settings, region=fixed.reading.region, region_um=fixed.reading.region_um)


def _method(moving: Source, fixed: Source, settings: Settings) -> str:
    if moving.is_volume:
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
