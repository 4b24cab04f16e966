"""Inscopix's cell set, exported as a TIFF for each cell: `name_C000.tif`, `name_C001.tif`, ...

Give the folder or any file of the export. A cell's id is its name, such as `C000`. Rejected cells
are left out, and undecided ones are kept. The status comes from the exported table of properties or
of traces, in the same folder or the one above. Without one, all cells are used, with a warning.

The table of properties can also be given alone, for the cells' centres.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ...model import Array, InputError
from ...model.cells import Segmentation
from ..images.tiff_pages import open_tiff
from ..tables.tables import read_table
from .choices import Choice
from .footprints import cells_from_footprints, footprint_axis, of_image

_STATUSES = {"accepted", "undecided", "rejected"}
_FOOTPRINT = re.compile(r"([^.].*)_(C\d+)\.(?i:tiff?)")
_MAP = re.compile(r"(.*)_accepted-cells-map\.(?i:tiff?|png)")
#: No miniscope has more pixels.
_MAX_PIXELS = 2048**2
#: Channels are named like cells, so this many files are checked for being footprints.
_SAMPLES = 6

#: The file of each cell, by the cell's name.
_CellSet = dict[str, Path]


def inscopix_sets(path: Path) -> list[_CellSet]:
    """Find the cell sets in the folder `path`, or those that the file `path` belongs to."""
    if path.is_dir():
        return [cells for cells in _named_sets(path).values() if _is_cell_set(cells)]
    if not path.is_file():
        return []
    if found := _FOOTPRINT.fullmatch(path.name) or _MAP.fullmatch(path.name):
        cells = _named_sets(path.parent).get(found[1])
        return [cells] if cells and _is_cell_set(cells) else []
    if path.suffix.lower() != ".csv" or not _statuses(path):
        return []
    sets = _named_sets(path.parent).values()
    return [cells for cells in sets if path.absolute() in _status_tables(cells)]


def inscopix_files(path: Path) -> list[Path]:
    """List the footprints and tables that `path` is read from; none if it is no cell set."""
    return [
        file for cells in inscopix_sets(path) for file in (*cells.values(), *_status_tables(cells))
    ]


def read_inscopix(path: Path, choice: Choice) -> Segmentation:
    """Read the footprints of the cells that were not rejected."""
    cells, *others = inscopix_sets(path)
    first = next(iter(cells.values()))
    if others:
        raise InputError(
            f"{path} goes with {len(others) + 1} of Inscopix's cell sets. Give a file of the one "
            f"that you mean, such as {first.name} or {next(iter(others[0].values())).name}."
        )
    name, tables = f"{_stem(first)}_C*{first.suffix}", _status_tables(cells)
    if path.absolute() in tables:
        tables = {path: tables[path.absolute()]}
    statuses = next(iter(tables.values()), {})
    if any(other != statuses for other in tables.values()):
        raise InputError(
            f"{' and '.join(table.name for table in tables)} disagree on which cells of {name} are "
            "accepted. Give the table that you mean in place of the TIFFs, in their folder."
        )
    kept, notes = unrejected([statuses.get(cell, "undecided") for cell in cells], name)
    if not tables:
        notes.append(
            f"No table of Inscopix's traces or properties lies beside {name}, so all "
            f"{len(cells)} cells were used, including any that you rejected."
        )
    if lost := [cell for cell in statuses if cell not in cells and statuses[cell] != "rejected"]:
        notes.append(f"{name} lacks the files of {len(lost)} cells, such as {lost[0]}.")
    shape, names = _image(first).shape, list(cells)
    footprints = (of_image(names[row], _image(cells[names[row]], shape)) for row in kept)
    return replace(cells_from_footprints(footprints, name, notes), shape=shape)


def unrejected(statuses: Sequence[str], name: str) -> tuple[list[int], list[str]]:
    """Return the rows that are not rejected, and a note if their review was left unfinished."""
    rows = [row for row, status in enumerate(statuses) if status != "rejected"]
    if not rows:
        raise InputError(f"Every cell of {name} is rejected. Accept some, and export them again.")
    undecided = statuses.count("undecided")
    note = f"{undecided} cells of {name} are undecided; they were used with the accepted ones."
    return rows, [note] * (0 < undecided < len(rows))


def _named_sets(folder: Path) -> dict[str, _CellSet]:
    """Group the files that are named like footprints by the rest of their names."""
    sets: dict[str, _CellSet] = defaultdict(dict)
    for file in sorted(folder.glob("*_C[0-9]*"), key=lambda file: (len(file.name), file.name)):
        if found := _FOOTPRINT.fullmatch(file.name):
            sets[found[1]][found[2]] = file
    return sets


def _stem(footprint: Path) -> str:
    return footprint.stem.rpartition("_")[0]


def _is_cell_set(cells: _CellSet) -> bool:
    if _status_tables(cells):
        return True
    with suppress(InputError, ValueError):
        sample = np.stack([_image(file) for file in list(cells.values())[:_SAMPLES]])
        return footprint_axis(sample, (0,)) is not None
    return False


def _image(file: Path, shape: tuple[int, ...] | None = None) -> Array:
    with open_tiff(file) as tiff:
        own = tiff.series[0].shape
        if len(own) != 2 or own[0] * own[1] > _MAX_PIXELS or shape not in (None, own):
            raise InputError(
                f"{file} has the shape {own}, so it is no footprint of this cell set. Move it "
                "away, or export the set again."
            )
        return np.asarray(tiff.pages.first.asarray())


def _status_tables(cells: _CellSet) -> dict[Path, dict[str, str]]:
    """Find the tables of a set: those named after it, or else those that list just its cells."""
    first = next(iter(cells.values()))
    folder, stem = first.absolute().parent, _stem(first)
    for place in (folder, folder.parent):
        tables = {file: _statuses(file) for file in sorted(place.glob("[!.]*.[cC][sS][vV]"))}
        named = {
            file: statuses
            for file, statuses in tables.items()
            if re.match(rf"{re.escape(stem)}[\W_]", file.name) and statuses.keys() >= cells.keys()
        }
        if found := named or {f: s for f, s in tables.items() if s.keys() == cells.keys()}:
            return found
    return {}


def _statuses(file: Path) -> dict[str, str]:
    """Read each cell's status from a table of properties or traces; other files give none."""
    # A table of traces may be too large to read whole, and has the statuses under its header.
    with suppress(OSError, InputError), file.open(encoding="utf-8-sig", errors="replace") as text:
        lines = [line for line in text.readlines(2**17) if line.strip()]
        for header, line in pairwise(lines):
            if "cell status" in line.lower():
                names, statuses = (re.split(r"[,;\t]", row) for row in (header, line.lower()))
                pairs = zip(names[1:], statuses[1:], strict=False)
                return {n.strip('" \n'): s.strip('" \n') for n, s in pairs if n.strip()}
        if any(status in line.lower() for line in lines for status in _STATUSES):
            table = read_table(file, "name", "status")
            pairs = zip(table.text("name"), table.text("status"), strict=True)
            return {name: status.lower() for name, status in pairs if status}
    return {}
