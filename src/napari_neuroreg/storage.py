"""The result folder."""

from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .brains.inputs import are_brains
from .brains.quality import brain_picture
from .brains.registration import BrainRegistration
from .cells.sides import redrawn
from .formats.brain_json import SURFACES_FILE, write_brains
from .formats.brain_volumes import write_volume
from .formats.cell_outlines import with_outlines, write_outlines
from .formats.cells_csv import write_cells
from .formats.failures import reading
from .formats.folders import finish_replacing, replacing, require_writable
from .formats.images import read_recording
from .formats.matches_csv import write_matches
from .formats.meshes import write_mesh
from .formats.ome_tiff import write_image, write_png
from .formats.registration_json import BRAIN_FORMAT, read_registration, write_registration
from .formats.report_json import no_match_report, write_report
from .model import Array, Grid, Image, InputError, NoMatchError, Progress, Role, Settings, Side
from .pipeline import register
from .quality.overlay import overlay_picture
from .registration import Registration
from .sources import Source
from .warping import warped_result

REGISTRATION_FILE = "registration.json"
REPORT_FILE = "report.json"
#: Takes the place of `report.json` where that belongs to an earlier, good result.
NO_MATCH_FILE = "no-match-report.json"
OVERLAY_FILE = "overlay.png"
CELLS_FILE = "cells.csv"
_MATCHES_FILE = "matches.csv"
_WARPED_FILE = "warped.ome.tif"
_PLANE_FILES = {"moving": "matched-moving.ome.tif", "fixed": "matched-fixed.ome.tif"}
_OUTLINE_FILES = {"moving": "outlines-moving.npy", "fixed": "outlines-fixed.npy"}
_ALL_FILES = (
    REGISTRATION_FILE,
    REPORT_FILE,
    NO_MATCH_FILE,
    OVERLAY_FILE,
    CELLS_FILE,
    _MATCHES_FILE,
    _WARPED_FILE,
    *_PLANE_FILES.values(),
    *_OUTLINE_FILES.values(),
)
_VOLUME_FILE, _SURFACE_FILE, _SPHERE_FILE = (
    "warped.nii.gz",
    "warped.surf.gii",
    "sphere.reg.surf.gii",
)
_BRAIN_FILES = (SURFACES_FILE, _VOLUME_FILE, _SURFACE_FILE, _SPHERE_FILE)
#: As FreeSurfer's spheres have it.
_SPHERE_RADIUS = 100.0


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
        names = _ALL_FILES + _BRAIN_FILES
    else:
        with progress.step("read"):
            moving = Source.open(moving, settings.reading("moving"), moving_cells)
            fixed = Source.open(fixed, settings.reading("fixed"), fixed_cells)
        paths, names = moving.paths + fixed.paths, _files_in(folder)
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


def save_registration(
    registration: Registration, folder: Path, progress: Progress, outputs: bool = True
) -> None:
    """Replace the result in `folder`, whole or not at all.

    Without `outputs`, or while too few matches count for a fit, only what is needed to reopen it
    is written, and the outputs of an earlier fit go.
    """
    names = _ALL_FILES + _BRAIN_FILES if registration.is_brain else _files_in(folder)
    with progress.step("write"), replacing(folder, names) as staging:
        if isinstance(registration, BrainRegistration):
            write_brains(staging / REGISTRATION_FILE, registration)
        else:
            write_registration(staging / REGISTRATION_FILE, registration)
        moving, fixed = registration.moving.image, registration.fixed.image
        for role, name in _PLANE_FILES.items():
            side = getattr(registration, role)
            # A volume of blobs is drawn again from its cells.
            if side.image is not None and not (side.drawn and registration.is_stack):
                write_image(staging / name, side.image)
        for role, name in _OUTLINE_FILES.items():
            cells = getattr(registration, role).cells
            if cells is not None and len(cells.outlines):
                write_outlines(staging / name, cells)
        if outputs:
            write_matches(staging / _MATCHES_FILE, registration)
        if outputs and registration.fitted:
            write_report(staging / REPORT_FILE, registration.report())
            if registration.cells is not None:
                write_cells(staging / CELLS_FILE, registration)
            if isinstance(registration, BrainRegistration):
                _write_brain_outputs(registration, staging, progress)
            elif moving is not None and fixed is not None:
                progress.update(0.3)
                picture = overlay_picture(moving, fixed, registration.planar)
                write_png(staging / OVERLAY_FILE, picture)
                progress.update(0.6)
                if warped := warped_result(registration, progress):
                    write_image(staging / _WARPED_FILE, warped, progress)


def _write_brain_outputs(registration: BrainRegistration, folder: Path, progress: Progress) -> None:
    if cortex := registration.cortices.get("moving"):
        write_mesh(folder / _SURFACE_FILE, registration.carry_mesh(cortex.mesh))
        ball = replace(cortex.mesh, vertices=_SPHERE_RADIUS * cortex.sphere)
        write_mesh(folder / _SPHERE_FILE, ball)
    if registration.moving.image is not None and registration.fixed.image is not None:
        volumes = registration.volume("moving"), registration.volume("fixed")
        write_png(folder / OVERLAY_FILE, brain_picture(*volumes, registration.world))
        warped = registration.warped_volume(progress=progress)
        write_volume(folder / _VOLUME_FILE, warped)
        write_image(folder / _WARPED_FILE, warped.image, progress)


def _files_in(folder: Path) -> tuple[str, ...]:
    """The names that a result replaces. Those of brains are a user's own, unless one is there."""
    with suppress(OSError), (folder / REGISTRATION_FILE).open("rb") as handle:
        if BRAIN_FORMAT.encode() in handle.read(100):
            return _ALL_FILES + _BRAIN_FILES
    return _ALL_FILES


def load_registration(path: Path) -> Registration:
    """Open a result folder or its `registration.json`; the latter alone can still map and warp."""
    folder, file = (path, path / REGISTRATION_FILE) if path.is_dir() else (path.parent, path)
    with reading(folder):
        finish_replacing(folder)
    if path.is_dir() and not file.exists():
        cause = "its run found no match" if (path / REPORT_FILE).exists() else "it holds no result"
        raise InputError(
            f"{path} has no {REGISTRATION_FILE}: {cause}. Give the --out folder of a successful "
            "`neuroreg register`."
        )

    def read_plane(role: Role, grid: Grid) -> Array | None:
        plane_file = folder / _PLANE_FILES[role]
        try:
            data = read_recording(plane_file).data
            if data.shape[2:] != (1, *grid.shape)[-3:]:
                return None
            return np.asarray(data[0, 0]).reshape(grid.shape)
        except InputError:
            # The matches and the fit are whole without it, and whatever needs it says so.
            return None

    registration = read_registration(file, read_plane)
    moving, fixed = (
        _outlined(getattr(registration, role), folder / name)
        for role, name in _OUTLINE_FILES.items()
    )
    if registration.is_stack:
        moving, fixed = (_with_blobs(side) if side.drawn else side for side in (moving, fixed))
    return replace(registration, moving=moving, fixed=fixed)


def reopen_volume(registration: Registration) -> Registration:
    """A loaded registration with its volumes, which are read from where they were."""
    moving, fixed = _reopened(registration, "moving"), _reopened(registration, "fixed")
    if moving is registration.moving and fixed is registration.fixed:
        return registration
    return replace(registration, moving=moving, fixed=fixed)


def _reopened(registration: Registration, role: Role) -> Side:
    side: Side = getattr(registration, role)
    if side.grid.ndim == 2 or side.volume is not None or registration.is_brain:
        return side
    if side.drawn:
        return redrawn(side) if side.cells else side
    if side.path is None:
        raise InputError(f"{side.name} did not come from a file; open it and register again.")
    how = replace(registration.settings.reading(role), spacing=side.grid.spacing)
    opened = Source.open(side.path, how).side(side.channel, Progress())
    if opened.grid.shape != side.grid.shape:
        raise InputError(
            f"{side.path} now has the shape {opened.grid.shape}, not {side.grid.shape}. Put the "
            "volume that was registered back there."
        )
    volume: Image = opened.searched.moved(shift=side.grid.origin)
    return replace(side, volume=volume)


def _with_blobs(side: Side) -> Side:
    side = redrawn(side)
    return replace(side, image=side.volume)


def _outlined(side: Side, path: Path) -> Side:
    return side if side.cells is None else replace(side, cells=with_outlines(side.cells, path))
