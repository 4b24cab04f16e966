"""`registration.json`: all that is needed to reopen a result, map points and warp.

Positions are in µm. The planes that were matched are files of their own, so here a side's `image`
is only their grid. So are the outlines of cells, which only the viewer and the exports need.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.slab import Slab
from ...geometry.transforms import Surface, transform_from_dict
from ...io.failures import damaged, reading, require_file
from ...io.limits import MAX_RESULT_BYTES, check_limit
from ...io.writing.atomic import atomic_write
from ...io.writing.folders import latest
from ...model import (
    ROLES,
    Cells,
    Grid,
    Image,
    InputError,
    InputFile,
    Matches,
    Part,
    Pose,
    Role,
    RotationSet,
    Side,
    State,
)
from ...model.decisions import DecisionSet, anchors_of, decisions_from_json, decisions_to_json
from ...model.markers import BRAIN_FORMAT
from ...model.options import saved_settings
from ..core.cell_edits import additions_by_id
from ..core.provenance import located, relative
from ..core.result import Result
from .earlier_readings import with_reading_check

FORMAT = "napari-neuroreg registration"
#: Version 2 added each side's `files`, `placed_by`, `device`, and a fit in pieces. Version 3 added
#: `other_decisions`, `read_earlier` and `unrecorded_sides`. Version 4 added the `parts` of a side
#: and of its cells. A side of an earlier version has none.
VERSION = 4

#: Gives the saved plane of a side on the given grid, or None where its file is gone.
PlaneReader = Callable[[Role, Grid], Any]
FormatReader = Callable[[dict[str, Any], Path, PlaneReader], Result]


def write_registration(path: Path, registration: Result, folder: Path) -> None:
    """`folder` is where the file will lie, from which the inputs' paths are given too."""
    slab = registration.slab
    saved = {
        "format": FORMAT,
        "version": VERSION,
        "method": registration.method,
        "settings": asdict(registration.settings),
        "moving": saved_side(registration.moving, folder),
        "fixed": saved_side(registration.fixed, folder),
        "pose": registration.pose and asdict(registration.pose),
        "places": [asdict(place) for place in registration.places],
        "rotation_set": registration.rotation_set and asdict(registration.rotation_set),
        "slab": slab and _slab_fields(slab),
        "fit": registration.planar.to_dict() if registration.fitted else None,
        "matches": asdict(registration.matches),
        "cell_decisions": dict(registration.cell_decisions),
        "other_decisions": decisions_to_json(registration.other_decisions),
        "unrecorded_sides": sorted(registration.unrecorded_sides),
        "read_earlier": [
            role
            for role in ROLES
            if any(file.check for file in getattr(registration, role).files.values())
        ],
        "notes": registration.notes,
        "seconds": dict(registration.seconds),
        "placed_by": registration.placed_by,
        "device": registration.device,
    }
    write_saved(path, saved)


def write_saved(path: Path, saved: dict[str, Any]) -> None:
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=lambda a: a.tolist())}"
        for key, value in saved.items()
    )
    with atomic_write(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
        hint = "It could not be opened again. Register a --region, or fewer cells."
        check_limit(path, temporary.stat().st_size, MAX_RESULT_BYTES, "bytes", hint)


def read_saved(
    path: Path, read_plane: PlaneReader, readers: Mapping[str, tuple[FormatReader, int]]
) -> Result:
    """Raises `InputError` for a file that is damaged, foreign or from a later release."""
    file = latest(path)
    check_limit(path, require_file(file), MAX_RESULT_BYTES, "bytes", "It is no saved registration.")
    with reading(path):
        text = file.read_bytes()
        # A file of another kind is not damaged just because it is no JSON.
        saved = json.loads(text) if path.suffix == ".json" or text.startswith(b"{") else None
        if not isinstance(saved, dict) or saved.get("format") not in readers:
            if isinstance(saved, dict) and saved.get("format") == BRAIN_FORMAT:
                raise InputError(
                    f"{path.parent} registers two whole brains, which have no cells. Leave it out."
                )
            raise InputError(
                f"{path} is not a saved registration. Give a folder that `neuroreg register` wrote."
            )
        read, newest = readers[saved["format"]]
        if saved["version"] > newest:
            raise InputError(
                f"{path} was saved by a later release (format {saved['version']}; this one reads "
                f"up to {newest}). Upgrade napari-neuroreg."
            )
    try:
        return read(saved, path, read_plane)
    except KeyError as error:
        raise damaged(path, f"it lacks {error}") from error
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise damaged(path, str(error).rstrip(".")) from error


def saved_side(side: Side, folder: Path) -> dict[str, Any]:
    return {
        "name": side.name,
        "path": side.path and str(side.path.absolute()),
        "channel": side.channel,
        "grid": asdict(side.grid),
        "image": side.image and asdict(side.image.grid),
        "drawn": side.cells_only,
        "cells": None if side.cells is None else _cells(side.cells),
        "files": {kind: _file(file, folder) for kind, file in side.files.items()},
        "parts": [_part(part) for part in side.parts],
    }


def _part(part: Part) -> dict[str, Any]:
    return asdict(replace(part, pose=None)) | {"pose": part.pose and part.pose.to_dict()}


def _file(file: InputFile, folder: Path) -> dict[str, Any]:
    way = relative(file.path, folder)
    return {"path": str(file.path), "relative": way, "fingerprint": file.fingerprint}


def _cells(cells: Cells) -> dict[str, Any]:
    return {
        "path": cells.path and str(cells.path.absolute()),
        "detected": cells.detected,
        "ids": cells.ids,
        "centres": cells.centres,
        "radii": np.nan_to_num(cells.radii),
        "parts": cells.parts,
    }


def read_registration(saved: dict[str, Any], path: Path, read_plane: PlaneReader) -> Result:
    moving, fixed = (read_side(saved[role], role, path.parent, read_plane) for role in ROLES)
    slab = saved["slab"] and _slab(saved["slab"])
    fit = saved["fit"] and transform_from_dict(saved["fit"])
    dims = moving.grid.ndim, fixed.grid.ndim
    if dims == (3, 2) or (dims == (2, 3)) != bool(slab) or (fit and fit.dims != (dims[0],) * 2):
        raise ValueError("its parts differ in their dimensions")
    registration = Result(
        moving,
        fixed,
        read_matches(saved["matches"], dims),
        saved_settings(saved["settings"]),
        str(saved["method"]),
        saved["pose"] and read_pose(saved["pose"], dims),
        slab,
        tuple(read_pose(place, dims) for place in saved["places"]),
        tuple(map(str, saved["notes"])),
        {str(step): float(value) for step, value in saved["seconds"].items()},
        fit,
        rotation_set=_rotation_set(saved.get("rotation_set")),
        placed_by=str(saved.get("placed_by", "search")),
        device=str(saved.get("device", "cpu")),
        other_decisions=_other_decisions(saved, moving, fixed),
        unrecorded_sides=frozenset(role for role in ROLES if _is_unrecorded(saved, role)),
    )
    earlier = ROLES if saved["version"] < 3 else saved.get("read_earlier", ())
    checked: dict[str, Any] = {
        r: with_reading_check(registration, r) for r in ROLES if r in earlier
    }
    return replace(registration, **checked).with_cell_decisions(saved["cell_decisions"])


def _is_unrecorded(saved: dict[str, Any], role: Role) -> bool:
    if saved["version"] >= 3:
        return role in saved["unrecorded_sides"]
    # Detected cells lost that name with their first edit.
    return bool(saved[role]["cells"]) and not saved[role]["cells"]["detected"]


def _other_decisions(saved: dict[str, Any], moving: Side, fixed: Side) -> DecisionSet:
    if saved["version"] < 3:
        return additions_by_id(moving, "moving") | additions_by_id(fixed, "fixed")
    decisions, sides = (
        decisions_from_json(saved["other_decisions"]),
        {"moving": moving, "fixed": fixed},
    )
    if any(len(at.pixel) != sides[at.dataset].grid.ndim for at in anchors_of(decisions)):
        raise ValueError("a decision has another number of axes than its side")
    return decisions


def read_side(
    saved: dict[str, Any],
    role: Role,
    folder: Path,
    read_plane: PlaneReader,
    dtype: type | None = np.float32,
) -> Side:
    """With no `dtype`, the image keeps the one that it was saved in."""
    name, image = str(saved["name"]), None
    if saved["image"]:
        grid = _grid(saved["image"])
        data = read_plane(role, grid)
        image = (
            None
            if data is None
            else Image(np.asarray(data, dtype), grid.spacing, grid.origin, name)
        )
    files = _read_files(saved, folder)
    path = files["source"].path if "source" in files else None
    channel = None if saved["channel"] is None else int(saved["channel"])
    grid = _grid(saved["grid"])
    cells = saved["cells"] and _read_cells(saved["cells"], grid.ndim)
    if saved["drawn"] and cells is None:
        raise ValueError("a side has neither an image nor cells")
    if "cells" in files:
        cells = replace(cells, path=files["cells"].path)
    parts = tuple(map(_read_part, saved.get("parts", ())))
    numbers = {part.number for part in parts}
    if len(numbers) < len(parts) or (parts and (grid.ndim == 2 or not any(p.found for p in parts))):
        raise ValueError("the planes or sections of a side do not make a volume")
    if cells and set(() if cells.parts is None else cells.parts.tolist()) - numbers:
        raise ValueError("a cell lies in a plane or section that its side lacks")
    return Side(name, grid, image, None, path, channel, cells, bool(saved["drawn"]), files, parts)


def _read_part(saved: dict[str, Any]) -> Part:
    pose = None if saved["pose"] is None else transform_from_dict(saved["pose"])
    lengths = ("depth_um", "thickness_um", "depth_scale")
    depth_um, thickness_um, depth_scale = (float(read_numbers(saved[key])) for key in lengths)
    if (pose and pose.dims != (2, 2)) or thickness_um <= 0 or not depth_scale:
        raise ValueError("it holds an impossible plane or section")
    number, grid = int(saved["number"]), _grid(saved["grid"])
    return Part(number, grid, depth_um, thickness_um, pose, depth_scale, bool(saved["found"]))


def _read_files(side: dict[str, Any], folder: Path) -> dict[str, InputFile]:
    paths = {"source": side["path"], "cells": side["cells"] and side["cells"]["path"]}
    bare = {"relative": None, "fingerprint": None}
    saved = {kind: {"path": path, **bare} for kind, path in paths.items() if path}
    return {
        kind: located(file["path"], file["relative"], file["fingerprint"], folder)
        for kind, file in (saved | side.get("files", {})).items()
    }


def _read_cells(saved: dict[str, Any], ndim: int) -> Cells:
    ids = tuple(map(str, saved["ids"]))
    if len(set(ids)) < len(ids):
        raise ValueError("two cells share an id")
    radii, parts = read_numbers(saved["radii"], len(ids)), saved.get("parts")
    return Cells(
        ids,
        read_numbers(saved["centres"], len(ids), ndim),
        np.where(radii > 0, radii, np.nan),
        detected=bool(saved["detected"]),
        parts=None if parts is None else read_numbers(parts, len(ids)).astype(int),
    )


def _grid(saved: dict[str, Any]) -> Grid:
    shape = tuple(map(int, saved["shape"]))
    spacing, origin = (read_numbers(saved[key], len(shape)) for key in ("spacing", "origin"))
    if len(shape) not in (2, 3) or min(shape) < 1 or spacing.min() <= 0:
        raise ValueError("it holds an impossible pixel grid")
    return Grid(shape, tuple(spacing.tolist()), tuple(origin.tolist()))


def _rotation_set(saved: dict[str, Any] | None) -> RotationSet | None:
    if saved is None:
        return None
    return RotationSet(int(saved["candidates"]), int(saved["pairs"]), bool(saved["proved"]))


def read_pose(saved: dict[str, Any], dims: tuple[int, int]) -> Pose:
    linear, shift = (
        read_numbers(saved["linear"], *dims[::-1]),
        read_numbers(saved["shift"], dims[1]),
    )
    return Pose(linear, shift, float(read_numbers(saved["significance"])))


def _slab(saved: dict[str, Any]) -> Slab:
    surface = transform_from_dict(saved["surface"])
    if not isinstance(surface, Surface):
        raise ValueError("its slab has no surface")
    # Up to version 2, one error stood for the whole slab.
    errors = saved["depth_errors_um"] if "depth_errors_um" in saved else saved["depth_error_um"]
    errors_um = None if errors is None else read_numbers(errors, len(np.atleast_1d(errors)), -1)
    thickness_um = float(read_numbers(saved["thickness_um"]))
    return Slab(surface, _grid(saved["grid"]), thickness_um, errors_um)


def _slab_fields(slab: Slab) -> dict[str, Any]:
    errors = None if slab.depth_errors_um is None else slab.depth_errors_um.tolist()
    return {**asdict(slab), "surface": slab.surface.to_dict(), "depth_errors_um": errors}


def read_matches(saved: dict[str, Any], dims: tuple[int, int]) -> Matches:
    count = len(saved["ids"])
    empty = Matches.proposed(np.empty((count, dims[0])), np.empty((count, dims[1])))
    columns = {}
    for name in (column.name for column in fields(Matches)):
        like = getattr(empty, name)
        values = (
            np.array([State(state).value for state in saved[name]]).reshape(count)
            if name == "state"
            else read_numbers(saved[name], *like.shape)
        )
        columns[name] = values.astype(like.dtype)
    if len(set(columns["ids"].tolist())) < count:
        raise ValueError("two matches share an id")
    return Matches(**columns)


def read_numbers(values: Any, *shape: int) -> np.ndarray:
    array = np.array(values, float).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("it holds a value that is not a finite number")
    return array
