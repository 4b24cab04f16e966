"""Registering two inputs and saving the result, as the command line and a batch do."""

from os import PathLike
from pathlib import Path
from typing import Any

from ...inputs.brains import are_brains
from ...inputs.sources import Source
from ...io.base.folders import require_writable
from ...model import InputError, NoMatchError, Progress, Settings
from ...model.markers import REGISTRATION_FILE
from ...result.files.report_json import no_match_report, write_report
from ...result.files.storage import NO_MATCH_FILE, REPORT_FILE, files_in, save_registration
from ...result.registration import Registration
from .pipeline import register


def register_into(
    moving: Any,
    fixed: Any,
    folder: Path,
    settings: Settings,
    progress: Progress,
    *,
    moving_cells: Any = None,
    fixed_cells: Any = None,
    **anatomy: Any,
) -> Registration:
    """Register and save. A `NoMatchError` is passed on, after its report has been written.

    `anatomy` is what goes with two brains, such as `moving_surface`.
    """
    if are_brains(moving, fixed, anatomy):
        anatomy |= {"moving_cells": moving_cells, "fixed_cells": fixed_cells}
        given = moving, fixed, *anatomy.values()
        paths = [Path(part) for part in given if isinstance(part, str | PathLike)]
        names = files_in(folder, brains=True)
    else:
        with progress.step("read"):
            moving = Source.open(moving, settings.reading("moving"), moving_cells)
            fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
        paths, names = moving.paths + fixed.paths, files_in(folder)
    for path in paths:
        if any(path.resolve() == (folder / name).resolve() for name in names):
            raise InputError(f"{path} would be replaced by the result. Choose another --out.")
    require_writable(folder)
    try:
        registration = register(moving, fixed, settings, progress=progress, **anatomy)
    except NoMatchError as error:
        name = NO_MATCH_FILE if (folder / REGISTRATION_FILE).exists() else REPORT_FILE
        write_report(folder / name, no_match_report(error))
        if name == NO_MATCH_FILE:
            error.warnings += (f"{folder} still holds an earlier result; this run's is {name}.",)
        raise
    save_registration(registration, folder, progress)
    return registration
