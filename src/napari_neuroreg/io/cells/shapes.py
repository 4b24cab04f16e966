"""Cells from points and polygons in pixels, and the ids that every segmentation must have."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.outlines import Sections
from ...model import Array, InputError
from ...model.cells import Cells, Segmentation
from ...model.errors import NoCellsError
from ..limits import MAX_AXIS_PIXELS, MAX_TABLE_ROWS, check_limit


def cells_from_points(
    pixels: ArrayLike, name: str, ids: Iterable[object] | None = None
) -> Segmentation:
    """Cells at (n, 2) or (n, 3) positions. Without `ids` they are numbered from 0."""
    cells = Cells.at(_checked_points(pixels, name))
    return named(cells if ids is None else replace(cells, ids=tuple(map(str, ids))), name)


def cells_from_polygons(
    polygons: Sequence[ArrayLike], name: str, ids: Iterable[object] | None = None
) -> Segmentation:
    """Cells from (corners, 2) outlines, or from (corners, 3) ones that each lie in one plane.

    Outlines that overlap in neighbouring planes are linked into one cell.
    """
    corners = [_checked_points(polygon, name) for polygon in polygons]
    names = list(map(str, range(len(corners)) if ids is None else ids))
    if not corners:
        raise no_cells(name)
    if len({polygon.shape[1] for polygon in corners}) > 1 or len(names) != len(corners):
        raise InputError(f"{name} needs outlines of one dimension, and an id for each or none.")
    stack = corners[0].shape[1] == 3
    planes = np.rint([polygon[0, 0] * stack for polygon in corners]).astype(int)
    sections = Sections.of_polygons([polygon[:, -2:] for polygon in corners], planes)
    return named(sections.cells(names, sections.linked() if stack else None), name)


def around_pixels(corners: Array) -> Array:
    """Widen an (n, 2) outline through the centres of a cell's outermost pixels to their edges."""
    outwards = corners - corners.mean(axis=0)
    reach = np.maximum(np.linalg.norm(outwards, axis=1, keepdims=True), 1)
    return np.asarray(corners + 0.5 * outwards / reach)


def named(cells: Cells, name: str, notes: Sequence[str] = ()) -> Segmentation:
    """The segmentation of `cells`, with ids that are blank or used twice made distinct."""
    if not len(cells.centres):
        raise no_cells(name)
    if len(cells.ids) != len(cells.centres):
        raise InputError(f"{name} has {len(cells.centres)} cells but {len(cells.ids)} ids.")
    check_limit(name, len(cells), MAX_TABLE_ROWS, "cells", "Keep those near the recorded field.")
    ids = distinct_ids(cells.ids)
    if changed := [new for old, new in zip(cells.ids, ids, strict=True) if new != old]:
        notes = [
            *notes,
            f"{name} has ids that are blank or repeated; {len(changed)} got a number added, "
            f"such as {changed[0]}.",
        ]
    return Segmentation(replace(cells, ids=ids), name, notes=tuple(notes))


def distinct_ids(given: tuple[str, ...]) -> tuple[str, ...]:
    """Add a number to each id that is blank, or that an earlier cell has."""
    taken, ids, seen = set(given), list(given), Counter({"": 1})
    if len(taken - {""}) == len(given):
        return given
    for row, old in enumerate(given):
        if seen[old]:
            while (new := f"{old or 'cell'}-{seen[old]}") in taken:
                seen[old] += 1
            taken.add(new)
            ids[row] = new
        seen[old] += 1
    return tuple(ids)


def no_cells(name: object) -> InputError:
    return NoCellsError(f"{name} holds no cells. Check that the segmentation was saved.")


def _checked_points(pixels: ArrayLike, name: str) -> Array:
    try:
        points = np.array(pixels, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no array of positions ({error}).") from error
    if not points.size:
        raise no_cells(name)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{name} has the shape {points.shape}; positions are (n, 2) or (n, 3).")
    if not (np.abs(points) <= MAX_AXIS_PIXELS).all():
        raise InputError(
            f"{name} has a position that is no number or lies beyond {MAX_AXIS_PIXELS:,} pixels. "
            "Correct or remove it."
        )
    return points
