"""BigWarp's landmarks.csv: no header, then name, active, moving x y (z), target x y (z)."""

import csv
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import RESUNIT

from ...model import Array, InputError, Matches, State
from ..images.recordings import read_recording
from ..images.tiff_pages import open_tiff
from ..limits import MAX_LANDMARKS, check_limit
from ..tables.decimals import TRUTH_VALUES
from ..tables.tables import Table, read_headerless
from ..writing.atomic import atomic_write

_SIDES = ("moving", "target")
_UM_PER_CM = 1e4


def read_landmarks(path: str | Path) -> Matches:
    """Read landmarks as hand-placed matches: accepted where active, rejected where not.

    Coordinates keep the file's units. Pairs with one end unplaced are dropped. In a 3D file the
    moving points are (y, x) if their z is always 0, and (z, y, x) otherwise.
    """
    table = read_headerless(path, _column_names)
    if not len(table):
        raise InputError(
            f"{path} holds no BigWarp landmarks, which are rows of a name, true or false, and 4 "
            "or 6 coordinates. Use File > Export landmarks in BigWarp."
        )
    check_limit(path, len(table), MAX_LANDMARKS, "landmarks", "Keep fewer of them.")
    active = np.array(
        [_is_active(table, row, cell) for row, cell in enumerate(table.text("active"))]
    )
    moving, fixed = _points(table)
    placed = np.isfinite(moving).all(axis=1) & np.isfinite(fixed).all(axis=1)
    if not placed.any():
        raise InputError(f"{path} has no landmark with both ends placed. Finish them in BigWarp.")
    if moving.shape[1] == 3 and not moving[placed, 0].any():
        moving = moving[:, 1:]
    matches = replace(Matches.placed(moving, fixed), ids=_ids(table.text("name")))
    return matches.with_state(matches.ids[~active], State.REJECTED)[placed]


def write_landmarks(path: str | Path, matches: Matches) -> None:
    """Write every match as it is, the kept ones active. A plane in a volume gets moving z = 0."""
    missing_axes = matches.fixed.shape[1] - matches.moving.shape[1]
    moving = np.pad(matches.moving, ((0, 0), (missing_axes, 0)))
    coordinates = np.hstack([moving[:, ::-1], matches.fixed[:, ::-1]]).tolist()
    with atomic_write(path) as temporary, temporary.open("w", newline="") as handle:
        writer = csv.writer(handle, quoting=csv.QUOTE_ALL, lineterminator="\n")
        for match_id, kept, row in zip(matches.ids, matches.kept, coordinates, strict=True):
            # Java cannot parse Python's inf and nan.
            values = [value if np.isfinite(value) else "Infinity" for value in row]
            writer.writerow([f"Pt-{match_id}", "true" if kept else "false", *values])


def fiji_calibration(path: Path, scene: int | None = None) -> tuple[Array, Array]:
    """Return the (z, y, x) pixel size and origin that Fiji gives an image.

    The size is in whatever unit Fiji shows, and is 1 where the file states none. BigWarp adds the
    origin to its coordinates, whereas Fiji's own measurements count pixels from it. Raises
    `InputError` for a file that is missing or no image.
    """
    if path.suffix.lower() in (".tif", ".tiff") and path.is_file():
        with open_tiff(path) as tiff:
            if not tiff.is_ome:
                stated = tiff.imagej_metadata or {}
                origin = [float(stated.get(f"{axis}origin") or 0) for axis in "zyx"]
                return _imagej_sizes(tiff.pages.first, stated), np.array(origin)
    return np.array([size or 1.0 for size in read_recording(path, scene).spacing]), np.zeros(3)


def _imagej_sizes(page: Any, stated: dict[str, Any]) -> Array:
    """Apply ImageJ's rules to a TIFF's resolution. `stated` is its description by ImageJ."""
    x, y = (1 / (dots or 1) for dots in page.resolution)
    z = abs(float(stated.get("spacing") or 1))
    # ImageJ takes a screen's 72 dots per inch as no calibration.
    if page.resolutionunit == RESUNIT.INCH and np.isclose(x, 1 / 72):
        x = y = 1.0
    tagged_cm = page.resolutionunit == RESUNIT.CENTIMETER
    if tagged_cm and stated.get("unit") == "um":
        return np.array([z, y * _UM_PER_CM, x * _UM_PER_CM])
    # Small pixels in cm are shown in µm. ImageJ's description overrides the tag's unit.
    in_cm, largest_cm = (stated.get("unit") == "cm", 1e-4) if stated else (tagged_cm, 1e-3)
    if in_cm and x <= largest_cm:
        return np.array([z if z == 1 else z * _UM_PER_CM, y * _UM_PER_CM, x * _UM_PER_CM])
    return np.array([z, y, x])


def _column_names(cells: list[str]) -> list[str]:
    if len(cells) < 6 or cells[1].lower() not in TRUTH_VALUES:
        return []
    axes = "xy" if len(cells) == 6 else "xyz"
    return ["name", "active", *(f"{side} {axis}" for side in _SIDES for axis in axes)]


def _is_active(table: Table, row: int, cell: str) -> bool:
    if cell.lower() not in TRUTH_VALUES:
        raise table.error(row, f"the second value is {cell[:40]!r}; it must be true or false.")
    return TRUTH_VALUES[cell.lower()]


def _points(table: Table) -> Array:
    """Return the (2, n, ndim) moving and target points as (z,) y, x; NaN where not placed."""
    values = np.column_stack([table.numbers(name, blank=True) for name in table.header[2:]])
    points = values.reshape(len(table), len(_SIDES), -1)[..., ::-1]
    missing = np.isnan(points)
    for row, side in np.argwhere(missing.any(axis=2) & ~missing.all(axis=2)):
        raise table.error(
            row, f"the {_SIDES[side]} point lacks a coordinate. Fill it in, or delete the row."
        )
    return points.swapaxes(0, 1)


def _ids(names: list[str]) -> Array:
    """Take the numbers from names like Pt-12, so that ids survive a trip through BigWarp."""
    numbers = [int(found[1]) for name in names if (found := re.fullmatch(r"Pt-(\d{1,9})", name))]
    return np.array(numbers) if len(set(numbers)) == len(names) else np.arange(len(names))
