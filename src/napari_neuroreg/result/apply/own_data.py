"""Reading a side's own columns, genes and traces again, for cells that were registered earlier.

The cell file is read where it now lies. If it has changed since, as when a column of cell types was
added, it is still used as long as it has the same cells at the same positions under the same ids.
Otherwise the export is refused. A cell that a person added has no values, and one that was moved
keeps its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...io.cells.activity import Traces
from ...io.cells.cell_data import may_hold_data, open_cell_file
from ...io.cells.choices import Choice
from ...io.cells.own_columns import CellData, CellFile, joined_file
from ...model import Cells, InputError, Reading, Side
from ...model.cells import part_id
from ..core.provenance import has_changed
from .sections import sections_in

#: A table that is saved again may have its positions rounded, by no more than this.
_ROUNDING_UM = 0.75


@dataclass(frozen=True, eq=False)
class OwnData:
    """What one cell file says of some of its cells."""

    data: CellData
    #: None where the cells came from no file, or from one that holds only shapes.
    file: CellFile | None = None
    path: Path | None = None
    ids: tuple[str, ...] = ()

    def traces(self) -> Traces:
        return self.file.traces(self.ids) if self.file and self.ids else Traces({})


def read_own_data(side: Side, reading: Reading, unedited: Cells, ids: Sequence[str]) -> OwnData:
    """Read the data of the cells `ids`. `unedited` are the side's cells before any edits, in µm.

    Raises `InputError` if the cell file is gone, or no longer has those cells.
    """
    path = unedited.path
    if unedited.columns is not None:
        return OwnData(unedited.columns)
    if path is None or unedited.detected or not may_hold_data(path):
        return OwnData(CellData())
    if not path.exists():
        raise InputError(
            f"The table needs the columns of {path}, which is gone. Put it back there, or move it "
            "along with the result. `export --format cells` gives the pairs without it."
        )
    parts = side.part_name * (len(side.parts) > 1)
    choice = Choice(None, "mean", reading.plane, reading.scene, parts)
    in_folder = len(side.files_of("cells")) > 1 or (side.cells_only and side.files_of("source")[1:])
    file = _of_sections(side, reading, path, ids) if in_folder else open_cell_file(path, choice)
    if file is None:
        return OwnData(CellData())
    if side.parts and not in_folder and file.cells.rows.keys().isdisjoint(unedited.ids):
        # The file does not name the parts, so its ids differ throughout.
        pairs = zip(unedited.ids, unedited.own_ids, strict=True)
        file = joined_file([(file, {name: own for name, own in pairs if own in file.cells.rows})])
    wanted = tuple(name for name in ids if name in unedited.rows)
    advice = "Put back the file that was registered, or register again."
    if lost := [name for name in wanted if name not in file.cells.rows]:
        raise InputError(f"{path} no longer has {len(lost)} cells, such as {lost[0]}. {advice}")
    changed = has_changed(side, "cells") or (side.cells_only and has_changed(side))
    proven = side.cells_fingerprint and not changed
    if not proven and not _unchanged(side, unedited, file.cells):
        raise InputError(
            f"{path} has changed since it was registered, and its ids now name other cells. "
            f"{advice}"
        )
    return OwnData(file.data(wanted), file, path, wanted)


def _of_sections(side: Side, reading: Reading, folder: Path, ids: Sequence[str]) -> CellFile | None:
    """Open the files in a folder of sections that hold any of the cells `ids`, as one file."""
    wanted, files = {name.partition(":")[0] for name in ids}, []
    for number, section in sections_in(folder, side, reading, cells=True).sections.items():
        choice = Choice(None, "mean", None, reading.scene)
        if str(number) in wanted and (file := open_cell_file(section.files[0], choice)):
            files.append((file, {part_id(number, own): own for own in file.cells.ids}))
    return joined_file(files) if files else None


def _unchanged(side: Side, registered: Cells, now: Cells) -> bool:
    """Tell whether the cells of each part that has enough of them still lie where they did."""
    if registered.parts is None:
        return _same_positions(registered, now)
    checks = []
    for part in side.parts:
        own = registered[registered.parts == part.number]
        if len(own) > now.ndim + 1 and not now.rows.keys().isdisjoint(own.ids):
            checks.append(_same_positions(replace(own, centres=part.from_frame(own.centres)), now))
    return bool(checks) and all(checks)


def _same_positions(registered: Cells, now: Cells) -> bool:
    """Tell whether one change of unit and axes takes each cell to where it was registered."""
    shared = [name for name in registered.ids if name in now.rows]
    old, new = (cells.centres[[cells.rows[name] for name in shared]] for cells in (registered, now))
    if len(shared) <= now.ndim + 1:
        return False
    old, new = old - old.mean(axis=0), new - new.mean(axis=0)
    return bool(np.abs(new @ np.linalg.lstsq(new, old)[0] - old).max() <= _ROUNDING_UM)
