"""The plane segmentations of an NWB file, with their axes as they are stored.

Pixel, voxel and image masks are read, and keep their `id`. A column such as `iscell` or `Accepted`
is honoured. The first stored axis is taken as y, in masks and images alike.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..images.hdf5_arrays import open_hdf5, text_of
from ..images.summaries import nwb_image, nwb_objects, nwb_spacing
from ..limits import MAX_PLANE_PIXELS, MAX_TABLE_ROWS, check_limit
from .choices import HDF5_START, Choice, starts_with
from .footprints import Footprint, cells_from_footprints, of_image

#: The columns in which Suite2p, NeuroConv and the Allen Institute mark the ROIs that are cells.
_ACCEPTED = ("iscell", "accepted", "is_accepted", "is_cell", "valid_roi")
#: Segmentations with these words in their names are offered last.
_NO_CELLS = ("background", "neuropil")


def has_segmentation(path: Path) -> bool:
    if not starts_with(path, HDF5_START):
        return False
    with open_hdf5(path) as file:
        return bool(_segmentations(file))


def read_nwb(path: Path, choice: Choice) -> Segmentation:
    """The accepted ROIs of one segmentation, under their ids, and its summary image."""
    with open_hdf5(path) as file:
        sets = [(table, plane) for table in _segmentations(file) for plane in _planes(table)]
        scenes = tuple(
            table.name.rpartition("/")[2] + ("" if plane is None else f" plane {plane}")
            for table, plane in sets
        )
        scene, notes = choice.among(scenes, path, planes=True)
        table, plane = sets[scene]
        check_limit(path, len(table["id"]), MAX_TABLE_ROWS, "ROIs", "Split them.")
        rows = _accepted_rows(table, path.name, notes)
        found = cells_from_footprints(_footprints(table, rows, plane, path), path.name, notes)
        stored = table["image_mask"].shape[1:] if "image_mask" in table else ()
        shape = (*stored[2:], *stored[:2])[-found.cells.ndim :] or None
        spacing = found.spacing
        # Suite2p writes a pixel size of 2 µm, whatever the microscope's was.
        if "imaging_plane" in table and not _from_suite2p(table):
            spacing = nwb_spacing(table["imaging_plane"])
        near = table.name if plane is None else f"{table.parent.parent.name}/Backgrounds_{plane}"
    recording = nwb_image(path, choice.projection, shape, near) if found.cells.ndim == 2 else None
    return replace(
        found,
        shape=shape,
        spacing=spacing,
        recording=recording and replace(recording, spacing=spacing),
        scenes=scenes * (len(scenes) > 1),
    )


def _segmentations(file: Any) -> list[Any]:
    found = nwb_objects(file, ("PlaneSegmentation",))
    return sorted(found, key=lambda table: any(word in table.name.lower() for word in _NO_CELLS))


def _from_suite2p(table: Any) -> bool:
    return text_of(table, "description") == "suite2p output"


def _planes(table: Any) -> list[int | None]:
    """Suite2p keeps the planes of a recording in one table, with the plane as a voxel's z."""
    if "voxel_mask" in table and _from_suite2p(table):
        return list(np.unique(table["voxel_mask"]["z"]).tolist())
    return [None]


def _accepted_rows(table: Any, name: str, notes: list[str]) -> Array:
    rows, columns = np.arange(len(table["id"])), {key.lower(): key for key in table}
    for key in _ACCEPTED:
        if key in columns and len(rows):
            flags = np.reshape(table[columns[key]][()], (len(rows), -1))[:, 0]
            if flags.any():
                return np.flatnonzero(flags)
            notes.append(f"{name} marks no ROI as a cell, so all {len(rows)} were used.")
    return rows


def _footprints(table: Any, rows: Array, plane: int | None, path: Path) -> Iterator[Footprint]:
    ids = table["id"][()].tolist()
    listed = next((key for key in ("pixel_mask", "voxel_mask") if key in table), None)
    if listed is not None:
        entries, ends = table[listed][()], [0, *table[f"{listed}_index"][()].tolist()]
        # What NWB calls x is the first axis of its images.
        axes = ["z", "x", "y"] if listed == "voxel_mask" and plane is None else ["x", "y"]
        for row in rows.tolist():
            own = entries[ends[row] : ends[row + 1]]
            if plane is None or plane in own["z"][:1]:
                yield str(ids[row]), np.column_stack([own[axis] for axis in axes]), own["weight"]
    elif "image_mask" in table:
        masks = table["image_mask"]
        pixels = int(np.prod(masks.shape[1:], dtype=float))
        check_limit(path, pixels, MAX_PLANE_PIXELS, "pixels in a mask", "Save pixel masks.")
        for row in rows.tolist():
            yield of_image(
                ids[row], np.moveaxis(masks[row], 2, 0) if masks.ndim == 4 else masks[row]
            )
    else:
        raise InputError(f"{path} lists ROIs without their masks. Export it again with them.")
