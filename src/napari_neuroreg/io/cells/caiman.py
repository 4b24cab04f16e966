"""CaImAn's results in HDF5: `estimates/A` has a column of pixel weights for each component.

A cell's id is its column, from 0. The components that were accepted in CaImAn's viewer are used, or
else those that passed its tests, but never those that were rejected in the viewer. If the file
accepts none, the rest are used, with a warning.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..failures import damaged
from ..images.hdf5_arrays import is_numeric, open_hdf5
from ..images.summaries import caiman_image
from .choices import HDF5_START, Choice, starts_with
from .footprints import cells_from_footprints, of_columns


def is_caiman(path: Path) -> bool:
    if not starts_with(path, HDF5_START):
        return False
    with open_hdf5(path) as file:
        return "estimates/A" in file


def read_caiman(path: Path, choice: Choice) -> Segmentation:
    """Read the accepted components, with their columns as ids, and the file's summary image."""
    with open_hdf5(path) as file:
        stored = file["estimates/A"]
        if hasattr(stored, "keys"):
            parts = tuple(stored[part][()] for part in ("data", "indices", "indptr"))
            matrix = scipy.sparse.csc_array(parts, tuple(stored["shape"][()]))
        elif stored.ndim == 2:
            matrix = scipy.sparse.csc_array(stored[()])
        else:
            raise InputError(f"{path} has no components. Fit the model in CaImAn, and save again.")
        stated = (_numbers(file, key) for key in ("estimates/dims", "dims", "params/data/dims"))
        shapes = [dims.tolist() for dims in stated if dims is not None and len(dims) in (2, 3)]
        shape = next((dims for dims in shapes if np.prod(dims) == matrix.shape[0]), None)
        if shape is None:
            raise damaged(path, "it states no image size that fits its components")
        columns, notes = _accepted(file, matrix.shape[1], path.name)
    found = cells_from_footprints(of_columns(matrix, shape, columns, 0), path.name, notes)
    recording = caiman_image(path, choice.projection) if len(shape) == 2 else None
    return replace(found, shape=(*shape[2:], *shape[:2]), recording=recording)


def _accepted(file: Any, count: int, name: str) -> tuple[list[int], list[str]]:
    """Return the columns that are cells, and notes on what the file leaves open."""
    lists, notes = {}, []
    for key in ("accepted_list", "idx_components", "rejected_list"):
        columns = _numbers(file, f"estimates/{key}")
        if columns is None or not len(columns):
            continue
        if columns.min() < 0 or columns.max() >= count:
            notes.append(
                f"The {key} of {name} is from before components were removed, so it was ignored."
            )
        else:
            lists[key] = set(columns.tolist())
    accepted = lists.get("accepted_list") or lists.get("idx_components")
    kept = sorted((accepted or set(range(count))) - lists.get("rejected_list", set()))
    if count and not kept:
        raise InputError(f"Every component of {name} is rejected. Accept some, and save it again.")
    if not accepted:
        which = "all" if len(kept) == count else "the remaining"
        notes.append(
            f"{name} does not say which components are accepted, so {which} {len(kept)} were used."
        )
    return kept, notes


def _numbers(file: Any, key: str) -> Array | None:
    """Read a list of whole numbers, or None, which CaImAn saves as a text."""
    stored = file.get(key)
    if not is_numeric(stored):
        return None
    return np.ravel(stored[()]).astype(np.int64)
