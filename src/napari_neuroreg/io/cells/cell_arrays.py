"""Cells from what Python and napari hold: points, polygons and label images, all in pixels."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ...geometry.outlines import Sections
from ...model import Array, InputError, Recording
from ...model.cells import Cells, Segmentation
from ..base.limits import MAX_AXIS_PIXELS, MAX_PLANE_PIXELS, MAX_TABLE_ROWS, check_limit

#: A label fills at least this share of its bounding box; a grey level is strewn over the image.
_MIN_FILL = 0.3
_MIN_LABELS = 4
_MIN_LABEL_PIXELS = 5
#: Whether an image holds labels is judged on a central square of at most this side: in a plane,
#: and in a volume, where whole chunks have to be read for it.
_SAMPLE_PX = (4096, 512)


def holds_points(given: Any) -> bool:
    """Whether an array is (n, 2) or (n, 3), which is too narrow for an image."""
    return isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] in (2, 3)


def cells_from_array(given: Any, name: str) -> Segmentation:
    """Cells from positions or from a label image, as the shape suggests."""
    if hasattr(given, "dtype") and not holds_points(given):
        return cells_from_labels(given, name)
    return cells_from_points(given, name)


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


def cells_from_labels(labels: Any, name: str) -> Segmentation:
    """Cells from a 2D or 3D label image, which may be lazy: it is read a plane at a time.

    The ids are the label values. A mask of one value is split into its connected parts, and a
    stack that was labelled plane by plane is linked.
    """
    shape = tuple(labels.shape)
    if len(shape) == 3 and shape[0] == 1:
        return cells_from_labels(labels[0], name)
    if len(shape) not in (2, 3) or labels.dtype.kind not in "buif":
        raise InputError(
            f"{name} has the shape {shape}; labels are numbers in (y, x) or (z, y, x)."
        )
    check_limit(name, shape[-2] * shape[-1], MAX_PLANE_PIXELS, "pixels in a plane", "Crop it.")
    stack = len(shape) == 3
    sections, values, fill = _sections(labels, name, split=False)
    mask = len(np.unique(values)) == 1
    if mask:
        sections, values, _ = _sections(labels, name, split=True)
    elif fill < _MIN_FILL:
        raise InputError(
            f"{name} is no label image: its values do not each mark one cell. Give a "
            "segmentation, or leave it out to use the built-in detector."
        )
    names = list(map(str, values.tolist()))
    owners = np.unique(values, return_inverse=True)[1]
    notes = [f"{name} has a single label; each connected part of it was taken as a cell."] * mask
    if stack and (mask or not _continuous(sections, owners)):
        names = [f"{z}:{value}" for z, value in zip(sections.planes, names, strict=True)]
        notes.append(f"{name} was linked from plane to plane; a cell's id is its plane:label.")
        cells = sections.cells(names, sections.linked())
    else:
        cells = sections.cells(names, owners if stack else None)
        cells = replace(cells, labels=None if mask else labels)
    return replace(named(cells, name, notes), shape=shape)


def cells_from_recording(recording: Recording) -> Segmentation:
    """Cells from an image file that holds labels, with the file's pixel size."""
    frames, channels, depths = recording.data.shape[:3]
    if channels > 1 or min(frames, depths) > 1:
        raise InputError(
            f"{recording.name} has several channels or time points, so it is no label image. "
            "Save the labels alone, as grey values."
        )
    labels = recording.data[:, 0, 0] if frames > 1 else recording.data[0, 0]
    found = cells_from_labels(labels, recording.name)
    return replace(
        found, cells=replace(found.cells, path=recording.path), spacing=recording.spacing
    )


def holds_labels(recording: Recording) -> bool:
    """Whether an image is a segmentation rather than a picture, judged by a sample of it."""
    frames, channels, depths, *plane = recording.data.shape
    if channels > 1 or frames > 1:
        return False
    side = _SAMPLE_PX[depths > 1]
    box = [slice(max(size - side, 0) // 2, (size + side) // 2) for size in plane]
    for z in dict.fromkeys((depths // 2, depths // 4, 3 * depths // 4)):
        sample = np.asarray(recording.data[0, 0, z, *box])
        unchanged = np.count_nonzero(sample[1:] == sample[:-1])
        if unchanged < sample.size / 2 or not _whole_from_zero(sample):
            return False
        pixels, _, sizes = _runs(sample)
        if len(sizes) >= _MIN_LABELS:
            compact = np.average(_fills(pixels, sizes) > _MIN_FILL, weights=np.sqrt(sizes))
            return bool(compact > 0.8 and np.median(sizes) >= _MIN_LABEL_PIXELS)
    return False


def named(cells: Cells, name: str, notes: Sequence[str] = ()) -> Segmentation:
    """The segmentation of `cells`, with ids that are blank or used twice made distinct."""
    if not len(cells.centres):
        raise no_cells(name)
    if len(cells.ids) != len(cells.centres):
        raise InputError(f"{name} has {len(cells.centres)} cells but {len(cells.ids)} ids.")
    check_limit(name, len(cells), MAX_TABLE_ROWS, "cells", "Keep those near the recorded field.")
    taken, ids, changed = set(cells.ids), list(cells.ids), []
    seen = Counter({"": 1})
    for row, old in enumerate(cells.ids):
        if seen[old]:
            while (new := f"{old or 'cell'}-{seen[old]}") in taken:
                seen[old] += 1
            taken.add(new)
            ids[row] = new
            changed.append(new)
        seen[old] += 1
    if changed:
        notes = [
            *notes,
            f"{name} has ids that are blank or repeated; {len(changed)} got a number added, "
            f"such as {changed[0]}.",
        ]
    return Segmentation(replace(cells, ids=tuple(ids)), name, notes=tuple(notes))


def no_cells(name: object) -> InputError:
    return InputError(f"{name} holds no cells. Check that the segmentation was saved.")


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


def _sections(labels: Any, name: str, split: bool) -> tuple[Sections, Array, float]:
    """Each label's section in each plane, its value, and how well they fill their boxes."""
    parts, values, fills = [], [], []
    for z in range(labels.shape[0] if len(labels.shape) == 3 else 1):
        plane = np.asarray(labels[z] if len(labels.shape) == 3 else labels)
        if not _whole_from_zero(plane):
            raise InputError(
                f"{name} is no label image: it has negative or fractional values. Save it with "
                "0 for the background and a whole number for each cell."
            )
        pixels, found, sizes = _runs(ndimage.label(plane)[0] if split else plane)
        if len(found):
            parts.append(Sections.of_pixels(pixels, sizes, z))
            values.append(found.astype(np.uint64))
            fills.append(_fills(pixels, sizes))
    if not parts:
        raise no_cells(name)
    sections = Sections.joined(parts)
    fill = np.average(np.concatenate(fills), weights=sections.radii)
    return sections, np.concatenate(values), float(fill)


def _whole_from_zero(plane: Array) -> bool:
    whole = plane.dtype.kind != "f" or (np.isfinite(plane) & (plane == np.rint(plane))).all()
    return bool(whole and plane.min() >= 0)


def _runs(plane: Array) -> tuple[Array, Array, Array]:
    """The labelled pixels sorted by label; the labels; and how many pixels each has."""
    flat = np.flatnonzero(plane)
    flat = flat[np.argsort(plane.ravel()[flat], kind="stable")]
    values, sizes = np.unique(plane.ravel()[flat], return_counts=True)
    return np.column_stack(np.unravel_index(flat, plane.shape)), values, sizes


def _fills(pixels: Array, sizes: Array) -> Array:
    starts = np.cumsum(sizes) - sizes
    boxes = np.maximum.reduceat(pixels, starts) - np.minimum.reduceat(pixels, starts) + 1
    return np.asarray(sizes / boxes.prod(axis=1))


def _continuous(sections: Sections, owners: Array) -> bool:
    """Whether a label mostly stays in its place from one plane to the next."""
    order = np.lexsort((sections.planes, owners))
    same = np.diff(owners[order]) == 0
    moved = np.linalg.norm(np.diff(sections.centres[order], axis=0), axis=1)
    return not same.any() or bool(np.median(moved[same]) < 2 * np.median(sections.radii))
