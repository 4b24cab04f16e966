"""The plane segmentations of an NWB file.

Pixel, voxel and image masks are read, and keep their `id`. Writers differ in how they store them:

- **NeuroConv** stores images, movies and image masks with x first, so they are turned back. Its
  pixel and voxel masks list the row first. Its files are told by their `source_script`, or by a
  column `roi_name` or `ROICentroids`.
- **Suite2p** stores the row first. Each of its planes is a set of cells.
- **CaImAn** stores the pixels of each mask in the wrong order, which is undone. Its backgrounds are
  left out.
- For **any other writer**, the first stored axis is taken as y. The image must confirm that, or
  show that the masks are transposed; otherwise the file is refused.

Only the ROIs that a column such as `iscell`, `accepted` or `keep` marks are used, and none that
`rejected` or Inscopix's `cell_status` rejects.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..images.hdf5_arrays import open_hdf5, text_of
from ..images.summaries import from_neuroconv, number_after, nwb_image, nwb_objects, nwb_spacing
from ..limits import MAX_PLANE_PIXELS, MAX_TABLE_ROWS, check_limit
from .choices import HDF5_START, Choice, starts_with
from .footprints import Footprint, cells_from_footprints, of_image

#: The columns that mark cells, as Suite2p, NeuroConv, the Allen Institute and CaImAn name them.
#: The first that marks any is used, so a person's choice in CaImAn goes before its tests' `keep`.
_ACCEPTED = ("iscell", "accepted", "is_accepted", "is_cell", "valid_roi", "keep")
#: Segmentations with these words in their names are offered last.
_NO_CELLS = ("background", "neuropil")


def has_segmentation(path: Path) -> bool:
    if not starts_with(path, HDF5_START):
        return False
    with open_hdf5(path) as file:
        return bool(_segmentations(file))


def read_nwb(path: Path, choice: Choice) -> Segmentation:
    """Read the accepted ROIs of one segmentation, under their ids, and its summary image."""
    with open_hdf5(path) as file:
        table, plane, scenes, notes = _chosen(file, choice, path)
        check_limit(path, len(table["id"]), MAX_TABLE_ROWS, "ROIs", "Split them.")
        stored = table["image_mask"].shape[1:] if "image_mask" in table else ()
        pixels = int(np.prod(stored, dtype=float))
        check_limit(path, pixels, MAX_PLANE_PIXELS, "pixels in a mask", "Save pixel masks.")
        rows = _accepted_rows(table, path.name, notes)
        found = cells_from_footprints(_footprints(table, rows, plane, path), path.name, notes)
        shape = None
        if stored:
            blank = np.zeros(stored, bool)
            shape = _upright(blank, table, from_neuroconv(file)).shape[-found.cells.ndim :]
        spacing = found.spacing
        # Suite2p writes a pixel size of 2 µm, whatever the microscope's was.
        if "imaging_plane" in table and not _from_suite2p(table):
            spacing = nwb_spacing(table["imaging_plane"])
        near = table.name if plane is None else f"{table.parent.parent.name}/Backgrounds_{plane}"
        known = from_neuroconv(file) or _from_suite2p(table) or _from_caiman(table)
    recording = nwb_image(path, choice.projection, shape, near) if found.cells.ndim == 2 else None
    return replace(
        found,
        shape=shape,
        spacing=spacing,
        recording=recording and replace(recording, spacing=spacing),
        scenes=scenes * (len(scenes) > 1),
        planes=_plane_numbers(scenes),
        ambiguity=None if known else "axes",
    )


def roi_table_name(path: Path, choice: Choice) -> str:
    """Return the path inside an NWB file of the ROI table that `read_nwb` reads."""
    with open_hdf5(path) as file:
        return str(_chosen(file, choice, path)[0].name)


def _chosen(
    file: Any, choice: Choice, path: Path
) -> tuple[Any, int | None, tuple[str, ...], list[str]]:
    """Return the chosen table and its plane, the names of all sets of cells, and notes."""
    sets = [(table, plane) for table in _segmentations(file) for plane in _planes(table)]
    scenes = tuple(
        table.name.rpartition("/")[2] + ("" if plane is None else f" plane {plane}")
        for table, plane in sets
    )
    scene, notes = _by_plane_name(choice, scenes, path).among(scenes, path, planes=True)
    return *sets[scene], scenes, notes


def _segmentations(file: Any) -> list[Any]:
    found = nwb_objects(file, ("PlaneSegmentation",))
    return sorted(found, key=lambda table: any(word in table.name.lower() for word in _NO_CELLS))


def _from_suite2p(table: Any) -> bool:
    return text_of(table, "description") == "suite2p output"


def _from_caiman(table: Any) -> bool:
    return "CNMF_ROIs" in (text_of(table, "description"), table.name.rpartition("/")[2])


def _planes(table: Any) -> list[int | None]:
    """Suite2p keeps the planes of a recording in one table, with the plane as a voxel's z."""
    if "voxel_mask" in table and _from_suite2p(table):
        return list(np.unique(table["voxel_mask"]["z"]).tolist())
    return [None]


def _named_planes(scenes: tuple[str, ...]) -> list[int]:
    """Return the plane of each set of cells, from 0, if all their names give one."""
    numbers = [n for scene in scenes if (n := number_after("plane", scene)) is not None]
    if len(numbers) < len(scenes):
        return []
    # Names that count from 1 are not the planes' numbers, which count from 0.
    if 0 not in numbers and not any(re.search(r" plane \d", scene) for scene in scenes):
        return [list(dict.fromkeys(numbers)).index(number) for number in numbers]
    return numbers


def _plane_numbers(scenes: tuple[str, ...]) -> tuple[int, ...]:
    numbers = tuple(sorted(set(_named_planes(scenes))))
    return numbers if len(numbers) > 1 else ()


def _by_plane_name(choice: Choice, scenes: tuple[str, ...], path: Path) -> Choice:
    """Turn a plane's number into its place among the sets, where their names give numbers."""
    numbers = _named_planes(scenes)
    if choice.plane is None or len(scenes) == 1 or not numbers:
        return choice
    if choice.plane not in numbers:
        raise InputError(
            f"{path} has no cells in plane {choice.plane}; it holds {', '.join(scenes[:12])}. "
            "Choose another plane."
        )
    return replace(choice, plane=numbers.index(choice.plane))


def _accepted_rows(table: Any, name: str, notes: list[str]) -> Array:
    """Return the rows that are cells, and add to `notes` if the table accepts none."""
    count = len(table["id"])
    columns = {
        key.lower(): np.reshape(table[key][()], (count, -1))[:, 0]
        for key in table
        if count and key.lower() in (*_ACCEPTED, "rejected", "cell_status", "r", "snr")
    }
    usable = np.ones(count, bool)
    if "rejected" in columns:
        usable &= columns["rejected"] == 0
    if "cell_status" in columns:
        usable &= columns["cell_status"].astype("S") != b"rejected"
    if _from_caiman(table) and {"r", "snr"} <= columns.keys():
        # CaImAn appends its backgrounds as ROIs without scores.
        usable &= ~(np.isnan(columns["r"]) & np.isnan(columns["snr"]))
    verdicts = [columns[key] != 0 for key in _ACCEPTED if key in columns]
    accepted = next((marked for marked in verdicts if marked.any()), None)
    if accepted is None and verdicts:
        which = "all" if usable.all() else "the remaining"
        notes.append(f"{name} marks no ROI as a cell, so {which} {usable.sum()} were used.")
    return np.flatnonzero(usable if accepted is None else usable & accepted)


def _upright(mask: Array, table: Any, neuroconv: bool) -> Array:
    """Return a stored image mask as (y, x) or (z, y, x)."""
    if _from_caiman(table):
        # CaImAn lists pixels in Fortran's order, and folds that list up in C's order.
        mask = mask.ravel().reshape(mask.shape, order="F")
    elif neuroconv:
        # NeuroConv reverses all axes, so a volume is stored as (z, x, y).
        return mask.swapaxes(-1, -2)
    mask = np.moveaxis(mask, 2, 0) if mask.ndim == 3 else mask
    # CaImAn works on a movie as it is stored, also where NeuroConv wrote that with x first.
    return mask.swapaxes(-1, -2) if neuroconv else mask


def _footprints(table: Any, rows: Array, plane: int | None, path: Path) -> Iterator[Footprint]:
    ids = table["id"][()].tolist()
    listed = next((key for key in ("pixel_mask", "voxel_mask") if key in table), None)
    if listed is not None:
        entries, ends = table[listed][()], [0, *table[f"{listed}_index"][()].tolist()]
        # Suite2p and NeuroConv put the row into the field that NWB calls x.
        axes = ["z", "x", "y"] if listed == "voxel_mask" and plane is None else ["x", "y"]
        for row in rows.tolist():
            own = entries[ends[row] : ends[row + 1]]
            if plane is None or plane in own["z"][:1]:
                yield str(ids[row]), np.column_stack([own[axis] for axis in axes]), own["weight"]
    elif "image_mask" in table:
        masks, neuroconv = table["image_mask"], from_neuroconv(table.file)
        for row in rows.tolist():
            yield of_image(ids[row], _upright(masks[row], table, neuroconv))
    else:
        raise InputError(f"{path} lists ROIs without their masks. Export it again with them.")
