"""The result folder.

It is replaced whole or not at all, also on a full disk, Ctrl-C or a kill. Positions in its tables
are pixels of each input, from 0; with `--region` they still refer to the whole file.

- `cells.csv`, `matches.csv` and `report.json` hold the cells, the matches and the figures.
- `overlay.png` shows both images in the moving one's frame, with their brightness evened out. For a
  stack it shows three slabs through the middle: y-x, with z-x below and y-z to the right. Several
  planes are shown side by side.
- `warped.ome.tif` is the moving image on the fixed pixels, or a volume's slab on the moving pixels.
  A stack goes onto the fixed voxels, or onto the matched ones if the fixed volume has over 134
  million. For several planes it is the fixed volume at each. A series of sections always goes onto
  the moving pixels.
- `registration.json` holds the fitted transform itself, so points map the same in every release
  until a match is edited, and also after the inputs have moved.
- `matched-*.ome.tif` and `outlines-*.npy` are the two planes that were matched and the cells'
  outlines, for napari. For a stack they are the overlap of each side, in at most 8 million voxels
  of 2 µm or more.
- `earlier-1/`, `earlier-2/` and so on hold what was set aside rather than replaced.

After "no match" the folder has only `report.json` and the pictures `candidate-N.png`. If it already
holds a result, that stays, and the failed run writes `no-match-report.json` instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...inputs.cell_sides import redrawn
from ...inputs.planes import open_again
from ...io.cells.cell_outlines import with_outlines, write_outlines
from ...io.failures import reading
from ...io.images.ome_tiff import write_image, write_png
from ...io.images.recordings import read_recording
from ...io.protection.fingerprints import file_fingerprint
from ...io.protection.gate import Gate, is_as_written, starts_with, written
from ...io.writing.folders import latest, prepare_reading
from ...model import Array, Grid, Image, InputError, Progress, Role, Side
from ...model.cores import all_cores, beside
from ...model.markers import BATCH_FILE, BRAIN_FILES, BRAIN_FORMAT, REGISTRATION_FILE, STUDY_FILE
from ...model.settings import roles
from ..apply.sections import reopened_sections
from ..apply.warping import warped_image, warps_back
from ..core.decisions import (
    History,
    Seen,
    decision_count,
    decisions_of,
    merged,
    placed_alike,
    withdraws,
)
from ..core.overlay import overlay_picture
from ..core.provenance import has_changed, input_paths, require_unchanged, same_images, same_inputs
from ..core.result import Result
from ..views.plane_overlays import plane_overlays
from .cells_csv import write_cells
from .matches_csv import write_matches
from .registration_json import (
    FORMAT,
    VERSION,
    FormatReader,
    read_registration,
    read_saved,
    write_registration,
)
from .report_json import CANDIDATE_FILE, registration_report, write_report

REPORT_FILE = "report.json"
#: Takes the place of `report.json` where that belongs to an earlier, good result.
NO_MATCH_FILE = "no-match-report.json"
OVERLAY_FILE = "overlay.png"
CELLS_FILE = "cells.csv"
#: The pictures of the places that a run could not confirm.
CANDIDATE_FILES = tuple(map(CANDIDATE_FILE.format, range(3)))
#: They tell of a failed run, and go once there is a result.
_DISPOSABLE = (NO_MATCH_FILE, *CANDIDATE_FILES)
_MATCHES_FILE = "matches.csv"
WARPED_FILE = "warped.ome.tif"
_PLANE_FILES = {"moving": "matched-moving.ome.tif", "fixed": "matched-fixed.ome.tif"}
_OUTLINE_FILES = {"moving": "outlines-moving.npy", "fixed": "outlines-fixed.npy"}
_ALL_FILES = (
    REGISTRATION_FILE,
    REPORT_FILE,
    *_DISPOSABLE,
    OVERLAY_FILE,
    CELLS_FILE,
    _MATCHES_FILE,
    WARPED_FILE,
    *_PLANE_FILES.values(),
    *_OUTLINE_FILES.values(),
)
_MAX_DRAWN_PIXELS = 8192**2
_FORMAT_START = '"format": "napari-neuroreg '

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class ResultFormat:
    """How the results of one class are kept in a folder."""

    holds: type[Result]
    #: The "format" and the latest "version" in `registration.json`.
    name: str
    version: int
    read: FormatReader
    #: Takes the file, the result, and the folder in which the file will lie.
    write: Callable[[Path, Any, Path], None]
    #: Writes the report, tables and pictures of a fitted result in a folder.
    write_outputs: Callable[[Any, Path, Progress], None]
    extra_files: tuple[str, ...] = ()


def save_registration(
    registration: R,
    folder: Path,
    progress: Progress,
    outputs: bool = True,
    overwrite: bool = False,
    history: History | None = None,
    formats: Sequence[ResultFormat] = (),
) -> R:
    """Replace the result in `folder`, whole or not at all, and give what was saved.

    That includes the decisions in `folder` which `history` has not seen. An earlier result that
    cannot be taken over in full is set aside, with a warning. `formats` are the formats that are
    known besides the usual one.
    """
    require_no_other_job(folder)
    gate = Gate(input_paths(registration), overwrite)
    saved_as = next(f for f in (*formats, _USUAL) if isinstance(registration, f.holds))
    names, file = files_in(folder, saved_as.extra_files), folder / REGISTRATION_FILE
    history = {} if history is None else history
    with (
        all_cores(),
        progress.step("write"),
        gate.replacing(folder, names, is_ours, progress.warn, _DISPOSABLE) as new,
    ):
        found, saved = _mark(file), registration
        if found and is_ours(file):
            seen = history.get(file.resolve())
            saved, new.keep_because = _after(registration, folder, seen, formats)
            if not (new.keep_because or overwrite) and not is_as_written(file):
                new.keep_because = f"There is no telling whether you edited the files in {folder}."
        _write_result(saved, saved_as, new.staging, folder, progress, outputs)
        if _mark(file) != found:
            new.keep_because = f"Another program saved in {folder} at the same time."
    if decision_count(saved) and decisions_of(saved) != decisions_of(registration):
        progress.warn(f"{folder} held other decisions too. They were saved along with these.")
    history[file.resolve()] = Seen(replace(registration), saved_here=True)
    return saved


def _after(
    ours: R, folder: Path, seen: Seen | None, formats: Sequence[ResultFormat]
) -> tuple[R, str]:
    """The result to save in `folder`, and the reason to keep the one that is there, if any."""
    try:
        earlier = load_registration(folder, formats)
    except InputError:
        return ours, f"{folder} held a result that cannot be opened."
    other_inputs, inputs = f"{folder} held a result of other inputs.", (ours.moving, ours.fixed)
    same_kind = type(earlier.kind) is type(ours.kind)
    if not (same_kind and same_images(earlier, *inputs, ours.settings)):
        return ours, other_inputs
    if seen and not same_images(seen.result, *inputs, ours.settings):
        seen = None
    saved, whole = merged(ours, earlier, seen.result if seen else None)
    if not same_inputs(earlier, ours):
        return saved, other_inputs
    chosen = earlier.placed_by != "search" or decision_count(earlier)
    if chosen and not placed_alike(ours, earlier):
        return saved, f"{folder} held your review of another place."
    # An undo cannot be told from a second edit of the same loaded result.
    if not whole or (seen and seen.saved_here and withdraws(ours, seen.result)):
        return saved, f"{folder} held decisions that this result does not have."
    return saved, ""


def require_no_other_job(folder: Path) -> None:
    """Raise `InputError` if `folder` holds a batch or a study, which a result would block."""
    for name, job in ((BATCH_FILE, "batch"), (STUDY_FILE, "study")):
        if starts_with(folder / name, f'"napari-neuroreg {job}"'):
            raise InputError(f"{folder} holds a {job}. Choose another --out.")


def is_result(folder: Path) -> bool:
    return starts_with(folder / REGISTRATION_FILE, _FORMAT_START)


def is_ours(path: Path) -> bool:
    """Whether a file with one of a result's names is NeuroReg's, as far as its folder tells."""
    folder = path.parent
    if path.name in written(folder) or is_result(folder):
        return True
    return path.name in (REPORT_FILE, NO_MATCH_FILE) and starts_with(path, '"status": "no_match"')


def _mark(file: Path) -> str | None:
    return file_fingerprint(file) if file.is_file() else None


def _write_result(
    registration: Result,
    saved_as: ResultFormat,
    staging: Path,
    folder: Path,
    progress: Progress,
    outputs: bool,
) -> None:
    """Write the files of a result in `staging`, from where they will move to `folder`.

    Without `outputs`, or while too few matches count for a fit, only what is needed to reopen it
    is written.
    """
    saved_as.write(staging / REGISTRATION_FILE, registration, folder)
    for role, name in _PLANE_FILES.items():
        side = getattr(registration, role)
        # A volume of blobs is drawn again from its cells.
        if side.image is not None and not (side.cells_only and side.image.ndim == 3):
            write_image(staging / name, side.image)
    for role, name in _OUTLINE_FILES.items():
        cells = getattr(registration, role).cells
        if cells is not None and len(cells.outlines):
            write_outlines(staging / name, cells)
    if outputs:
        write_matches(staging / _MATCHES_FILE, registration)
    if outputs and registration.fitted:
        saved_as.write_outputs(registration, staging, progress)


def _write_outputs(registration: Result, folder: Path, progress: Progress) -> None:
    write_report(folder / REPORT_FILE, registration_report(registration))
    if registration.cells is not None:
        write_cells(folder / CELLS_FILE, registration)
    moving, fixed = registration.moving.image, registration.fixed.image
    if moving is not None and fixed is not None:
        progress.update(0.3)
        draw = partial(overlay_picture, moving, fixed, registration.planar)
        if registration.moving.parts:
            draw = partial(plane_overlays, registration)
        with beside(draw) as picture:
            _write_warped(registration, folder / WARPED_FILE, progress)
            progress.update(0.8)
            write_png(folder / OVERLAY_FILE, picture())


_USUAL = ResultFormat(
    Result, FORMAT, VERSION, read_registration, write_registration, _write_outputs
)


def _write_warped(registration: Result, path: Path, progress: Progress) -> None:
    inverse = warps_back(registration)
    source, target = (getattr(registration, role) for role in roles(inverse))
    if source.volume is not None and registration.kind.warp_ndim == 3 and has_changed(source):
        # The voxels that were matched are still at hand.
        unlinked: dict[str, Any] = {roles(inverse)[0]: replace(source, volume=None)}
        registration = replace(registration, **unlinked)
    # Cells given in stage coordinates can lie very far from pixel 0.
    vast = target.grid.ndim == 2 and np.prod(target.grid.shape) > _MAX_DRAWN_PIXELS
    if not source.cells_only and not (target.cells_only and vast):
        write_image(path, warped_image(registration, inverse, progress), progress)


def files_in(folder: Path, extra: Sequence[str] = ()) -> tuple[str, ...]:
    """The names that a result replaces: the usual ones, `extra`, and those of the result there."""
    earlier = BRAIN_FILES if starts_with(folder / REGISTRATION_FILE, BRAIN_FORMAT) else ()
    return tuple(dict.fromkeys((*_ALL_FILES, *extra, *earlier)))


def load_registration(path: Path, formats: Sequence[ResultFormat] = ()) -> Result:
    """Open a result folder or its `registration.json`; the latter alone can still map and warp."""
    folder, file = (path, path / REGISTRATION_FILE) if path.is_dir() else (path.parent, path)
    with reading(folder):
        prepare_reading(folder)
    if path.is_dir() and not latest(file).exists():
        cause = (
            "its run found no match"
            if latest(path / REPORT_FILE).exists()
            else "it holds no result"
        )
        raise InputError(
            f"{path} has no {REGISTRATION_FILE}: {cause}. Give the --out folder of a successful "
            "`neuroreg register`."
        )

    def read_plane(role: Role, grid: Grid) -> Array | None:
        plane_file = latest(folder / _PLANE_FILES[role])
        try:
            data = read_recording(plane_file).data
            if data.shape[2:] != (1, *grid.shape)[-3:]:
                return None
            return np.asarray(data[0, 0]).reshape(grid.shape)
        except InputError:
            # The matches and the fit are whole without it, and whatever needs it says so.
            return None

    readers = {known.name: (known.read, known.version) for known in (*formats, _USUAL)}
    registration = read_saved(file, read_plane, readers)
    moving, fixed = (
        _outlined(getattr(registration, role), latest(folder / name))
        for role, name in _OUTLINE_FILES.items()
    )
    if registration.kind.warp_ndim == 3:
        moving, fixed = (_with_blobs(side) if side.cells_only else side for side in (moving, fixed))
    return replace(registration, moving=moving, fixed=fixed)


def reopen_volume(registration: R) -> R:
    """A loaded registration with its volumes, which are read from where they were."""
    moving, fixed = _reopened(registration, "moving"), _reopened(registration, "fixed")
    if moving is registration.moving and fixed is registration.fixed:
        return registration
    return replace(registration, moving=moving, fixed=fixed)


def _reopened(registration: Result, role: Role) -> Side:
    side: Side = getattr(registration, role)
    if side.grid.ndim == 2 or side.volume is not None:
        return side
    if side.cells_only:
        return redrawn(side) if side.cells else side
    if side.path is None:
        raise InputError(f"{side.name} did not come from a file; open it and register again.")
    if side.part_name == "section":
        return replace(side, volume=reopened_sections(side, registration.settings.reading(role)))
    require_unchanged(side)
    source = open_again(side.path, registration.settings.reading(role), side)
    opened = source.side(side.channel, Progress())
    if opened.grid.shape != side.grid.shape:
        raise InputError(
            f"{side.path} now has the shape {opened.grid.shape}, not {side.grid.shape}. Put the "
            "volume that was registered back there."
        )
    volume: Image = opened.searched.moved(shift=np.subtract(side.grid.origin, opened.grid.origin))
    return replace(side, volume=volume)


def _with_blobs(side: Side) -> Side:
    side = redrawn(side)
    return replace(side, image=side.volume)


def _outlined(side: Side, path: Path) -> Side:
    return side if side.cells is None else replace(side, cells=with_outlines(side.cells, path))
