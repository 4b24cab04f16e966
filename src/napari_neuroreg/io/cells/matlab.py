"""MATLAB files: Suite2p's `Fall.mat`, the footprints of CellReg, EXTRACT and CNMF-E, and labels.

A file of any version is read, and may also hold centroids as x, y. Ids count from 1. Only MATLAB
can open its objects, such as EXTRACT's `ndSparse`, CNMF-E's `Sources2D` or a table. Save
`full(...)` of the footprints instead, or a CSV table.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..arrays.mat_files import read_variables, variable_names
from .choices import Choice, starts_with
from .footprints import cells_from_footprints, cells_from_stack, footprint_axis, of_columns
from .label_values import Kind, kind_of
from .labels import cells_from_labels
from .shapes import cells_from_points
from .suite2p import read_fall

#: Structures are searched this deep for cells.
_MAX_DEPTH = 4


def is_mat(path: Path) -> bool:
    return starts_with(path, b"MATLAB")


def read_mat(path: Path, choice: Choice) -> Segmentation:
    """The cells in one of a file's variables, numbered from 1 as MATLAB does."""
    if "stat" in variable_names(path):
        return read_fall(path, choice)
    sets = dict(_sets(read_variables(path), "", path.name))
    if not sets:
        raise InputError(
            f"{path} has no variable with cells: a stack of footprints, a sparse A beside its "
            "image size, a label image or centroids. Objects such as ndSparse, Sources2D or a "
            "table can be opened only by MATLAB; save full(...) of the footprints, or a CSV table."
        )
    scene, notes = choice.among(list(sets), path)
    found = list(sets.values())[scene]()
    return replace(found, notes=(*notes, *found.notes), scenes=tuple(sets) * (len(sets) > 1))


def _sets(
    value: Any, key: str, name: str, depth: int = 0
) -> Iterator[tuple[str, Callable[[], Segmentation]]]:
    """Each variable or field that holds cells, by its name in MATLAB, and how to read it."""
    if isinstance(value, list) and "centroid" in key.lower() and all(map(_is_point, value)):
        value = np.array(value) if len({len(point) for point in value}) == 1 else value
    if isinstance(value, dict) and depth < _MAX_DEPTH:
        if shape := _image_size(value):
            yield f"{key}.A".lstrip("."), partial(_of_matrix, value["A"], shape, name)
            return
        for field, inner in value.items():
            yield from _sets(inner, f"{key}.{field}".lstrip("."), name, depth + 1)
    elif isinstance(value, list) and depth < _MAX_DEPTH:
        for number, inner in enumerate(value, 1):
            yield from _sets(inner, f"{key}{{{number}}}", name, depth + 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "buif" and value.ndim in (2, 3):
        if value.ndim == 2 and value.shape[1] in (2, 3):
            if any(word in key.lower() for word in ("centroid", "center", "centre", "xy")):
                yield key, partial(_of_centroids, value, key, name)
        elif (axis := footprint_axis(value)) is not None:
            yield key, partial(cells_from_stack, value, axis, name, 1)
        elif min(value.shape[:2]) > 3:
            # MATLAB keeps a volume as (y, x, z).
            labels = np.moveaxis(value, 2, 0) if value.ndim == 3 else value[None]
            if kind_of(labels[len(labels) // 2]) in (Kind.LABELS, Kind.MASK):
                yield key, partial(cells_from_labels, labels, name)


def _is_point(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.shape in ((2,), (3,))


def _image_size(fields: dict[str, Any]) -> tuple[int, ...] | None:
    """The (y, x) of the images that are the columns of `A`, as CNMF-E and CaImAn state it."""
    matrix: Any = fields.get("A")
    if not scipy.sparse.issparse(matrix) and not (
        isinstance(matrix, np.ndarray) and matrix.ndim == 2
    ):
        return None
    stated = [np.shape(fields.get("Cn", 0)), np.ravel(fields.get("dims", ())).tolist()]
    for holder in (fields, fields.get("options")):
        if isinstance(holder, dict) and "d1" in holder and "d2" in holder:
            stated.append([holder["d1"], holder["d2"]])
    sizes = (tuple(map(int, size)) for size in stated if len(size) == 2)
    return next((size for size in sizes if size[0] * size[1] == matrix.shape[0]), None)


def _of_matrix(matrix: Any, shape: tuple[int, ...], name: str) -> Segmentation:
    footprints = of_columns(matrix, shape, range(matrix.shape[1]), 1)
    return replace(cells_from_footprints(footprints, name), shape=shape)


def _of_centroids(points: Array, key: str, name: str) -> Segmentation:
    found = cells_from_points(points[:, ::-1] - 1.0, name, range(1, len(points) + 1))
    note = f"{key} in {name} was read as MATLAB writes centroids: x first, counted from 1."
    return replace(found, notes=(note,))
