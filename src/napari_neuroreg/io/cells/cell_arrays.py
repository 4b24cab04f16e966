"""Cells from what Python and napari hold: tables, points, polygons, labels and footprints.

A data frame or a dict of columns is read like a table, and a data frame's index serves as ids. An
(n, 2) or (n, 3) array is (z,) y, x in pixels.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...model import InputError, Recording
from ...model.cells import Segmentation
from ..limits import MAX_PLANE_PIXELS, check_limit
from .cell_tables import cells_from_table
from .choices import Choice
from .footprints import cells_from_stack, footprint_axis
from .label_values import Kind, kind_of
from .labels import cells_from_labels
from .points import is_table, table_in_memory
from .shapes import cells_from_points, cells_from_polygons

__all__ = [
    "cells_from_array",
    "cells_from_labels",
    "cells_from_points",
    "cells_from_polygons",
    "cells_from_recording",
    "holds_labels",
    "holds_mask",
    "holds_points",
]

#: Whether an image holds labels is judged on a central square of at most this side: in a plane,
#: and in a volume, where whole chunks have to be read for it.
_SAMPLE_PX = (4096, 512)


def holds_points(given: Any) -> bool:
    """Whether this is a table, or an (n, 2) or (n, 3) array, which is too narrow for an image."""
    narrow = hasattr(given, "shape") and len(given.shape) == 2 and given.shape[1] in (2, 3)
    return narrow or is_table(given)


def cells_from_array(
    given: Any, name: str, stack: bool | None = None, parts: str = ""
) -> Segmentation:
    """Cells from a table, positions, a label image or a stack of footprints, as it suggests."""
    if is_table(given):
        # pandas is slow to import.
        from .own_columns import with_own_columns

        table, choice = table_in_memory(given, name), Choice(stack, parts=parts)
        return with_own_columns(cells_from_table(table, choice), table, given, choice)
    if not hasattr(given, "dtype") or holds_points(given):
        return cells_from_points(given, name)
    if not isinstance(given.dtype, np.dtype):
        given = np.asarray(given)
    if (axis := footprint_axis(given)) is not None:
        return cells_from_stack(given, axis, name)
    return cells_from_labels(given, name)


def cells_from_recording(recording: Recording) -> Segmentation:
    """Cells from an image file that holds labels or footprints, with the file's pixel size."""
    frames, channels, depths, height, width = recording.data.shape
    name, notes = recording.name, []
    if recording.colour and frames == depths == 1:
        check_limit(name, height * width, MAX_PLANE_PIXELS, "pixels in a plane", "Crop it.")
        red, green, blue = np.asarray(recording.data[0, :3, 0]).astype(np.int64)
        labels = red
        if (red != green).any() or (red != blue).any():
            labels = (red << 16) + (green << 8) + blue
            notes.append(f"{name} is in colour, so a cell's id is its colour as one number.")
    elif channels > 1 or min(frames, depths) > 1:
        raise InputError(
            f"{name} has several channels or time points, so it is no label image. Save the "
            "labels alone, as grey values."
        )
    else:
        labels = recording.data[:, 0, 0] if frames > 1 else recording.data[0, 0]
    if footprint_axis(labels, (0,)) is None:
        found = cells_from_labels(labels, name)
    else:
        found = cells_from_stack(labels, 0, name)
    cells = replace(found.cells, path=recording.path)
    return replace(found, cells=cells, spacing=recording.spacing, notes=(*notes, *found.notes))


def holds_labels(recording: Recording) -> bool:
    """Whether an image is labels or footprints rather than a picture, judged by a sample of it."""
    kind = _kind(recording)
    if kind in (Kind.LABELS, Kind.PICTURE) or max(recording.data.shape[-2:]) > 2048:
        return kind == Kind.LABELS
    frames = recording.data.shape[0]
    stack = recording.data[:, 0, 0] if frames > 1 else recording.data[0, 0]
    return footprint_axis(stack, (0,)) is not None


def holds_mask(recording: Recording) -> bool:
    """Whether an image has only two values, of which one marks many compact cells."""
    return recording.data.shape[0] == 1 and _kind(recording) == Kind.MASK


def _kind(recording: Recording) -> Kind:
    frames, channels, depths, *plane = recording.data.shape
    if channels > 1 or min(frames, depths) > 1:
        return Kind.PICTURE
    side = _SAMPLE_PX[max(frames, depths) > 1]
    box = [slice(max(size - side, 0) // 2, (size + side) // 2) for size in plane]
    for z in dict.fromkeys((depths // 2, depths // 4, 3 * depths // 4)):
        if (kind := kind_of(np.asarray(recording.data[0, 0, z, *box]))) != Kind.SPARSE:
            break
    return Kind.SPARSE if frames > 1 and kind != Kind.PICTURE else kind
