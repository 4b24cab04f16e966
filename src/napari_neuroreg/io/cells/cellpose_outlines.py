"""Cellpose's `_cp_outlines.txt`, which has a line of x,y,x,y,... for each cell.

A cell's id is its line, from 1. That is its label in Cellpose's masks if they skip no number.
Cellpose leaves the line of a cell of a few pixels empty.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..tables.tables import decode_text
from .choices import Choice
from .shapes import around_pixels, cells_from_polygons

#: Cellpose writes no outline of fewer points.
_MIN_POINTS = 5
#: An outline steps from pixel to pixel, or a little further if it was scaled up afterwards.
_MAX_STEP_PX = 4


def is_cellpose_outlines(path: Path) -> bool:
    """Tell the file by its name or, if it was renamed, by a first line that is an outline."""
    if path.suffix.lower() not in (".txt", ".csv") or not path.is_file():
        return False
    if path.stem.lower().endswith("_cp_outlines"):
        return True
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        lines = file.read(2**16).split()
    try:
        points = _points(lines[0])
    except (IndexError, ValueError):
        return False
    return bool(
        len(points) >= _MIN_POINTS
        and np.ptp(points, axis=0).all()
        and np.abs(points - np.roll(points, 1, axis=0)).max() <= _MAX_STEP_PX
    )


def read_cellpose_outlines(path: Path, choice: Choice) -> Segmentation:
    """Read a cell from each line that is not empty."""
    text, notes = decode_text(path, "Cellpose's outlines", "Save them again in Cellpose.")
    outlines = {}
    for number, line in enumerate(text.splitlines(), 1):
        try:
            points = _points(line)
        except ValueError:
            raise InputError(
                f"{path}, line {number}: {line[:40]!r} is not a list of x,y pairs. Save the "
                "outlines again in Cellpose, or give its _seg.npy."
            ) from None
        if len(points):
            outlines[number] = around_pixels(points)
    found = cells_from_polygons(list(outlines.values()), path.name, outlines)
    return replace(found, notes=(*notes, *found.notes))


def _points(line: str) -> Array:
    """Return the (n, 2) points of a line as (y, x). Raises `ValueError` for anything else."""
    values = np.asarray_chkfinite(re.findall(r'[^\s,;"]+', line), float)
    return values.reshape(-1, 2)[:, ::-1]
