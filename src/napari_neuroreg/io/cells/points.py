"""Tables of points, in a file or in memory: a position, perhaps an id, and any other columns."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array, InputError
from ...model.cells import part_id
from ..tables.decimals import parse_number
from ..tables.tables import Table, missing_columns, read_fittest, write_table
from .columns import Axis, Layout, axis_of, ids_of, layout_of, part_column, position_fitness, words

#: What the last rows are called after Fiji's Results > Summarize, or a spreadsheet's AutoSum.
_SUMMARIES = (("mean", "sd", "min", "max"), ("total",), ("sum",))
#: TrackMate writes long names, short names and units under its header.
_MAX_SUBHEADERS = 3
#: A whole number that went through floating point, as in 7.0 or 7.000e+00.
_FLOAT_ID = re.compile(r"\d+[.,](0+|\d+e\+\d{1,3})", re.IGNORECASE)
#: A plane or section, as in 3, 3.0, plane3 or slide2_03.
_PART_NUMBER = re.compile(r"(|.*?[^\W\d].*?)(\d{1,6})(?:[.,]0+)?")


@dataclass(frozen=True, eq=False)
class PointTable:
    #: (n, ndim), ordered (z,) y, x and counted from 0. An axis in a unit of length is in µm.
    pixels: Array
    #: The column of ids, or the row numbers from 0 where there is none.
    ids: tuple[str, ...]
    #: Every column of the file, as text.
    table: Table
    layout: Layout
    id_columns: tuple[int, ...]
    #: For a file too large to hold, of which `table` is only the start: each point's row in it.
    file_rows: Array | None = None
    #: (n,) the plane or section of each point, where `in_parts` has told them apart.
    parts: Array | None = None

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def axes(self) -> list[Axis]:
        """One for each column of `pixels`."""
        return [self.layout.axes[axis] for axis in "zyx"[-self.pixels.shape[1] :]]


def read_points(
    path: str | Path, ndim: int | None = None, spacing: Sequence[float] | None = None
) -> PointTable:
    """Read points of `ndim` coordinates in pixels; with None, of three if there is a depth.

    `spacing`, the µm per pixel along (z,) y, x, is needed for a table that is in µm.
    """
    ndim = ndim or (len(spacing) if spacing else None)
    return _in_pixels(points_in(open_points(Path(path)), ndim), spacing)


def read_points_in_sections(path: Path, spacing: Sequence[float]) -> PointTable:
    """Read points in the pixels of their sections, whose size along (z,) y, x is `spacing`."""
    return _in_pixels(points_in_sections(open_points(path), len(spacing)), spacing)


def _in_pixels(points: PointTable, spacing: Sequence[float] | None) -> PointTable:
    for axis in points.axes:
        if axis.unit_um and spacing is None:
            raise InputError(
                f"{points.table.path} gives {points.table.header[axis.column]!r} as a length, and "
                "pixels are needed here. Divide by the pixel size, and name the columns y and x."
            )
    if spacing is None:
        return points
    columns = zip(points.axes, points.pixels.T, spacing[-len(points.axes) :], strict=True)
    pixels = [values / size - a.first if a.unit_um else values for a, values, size in columns]
    return replace(points, pixels=np.column_stack(pixels))


def open_points(path: Path) -> Table:
    """Read the table in a file, from the header that names its positions."""
    return read_fittest(path, position_fitness, 2)


def is_table(given: Any) -> bool:
    """Tell whether this is a data frame, a dict or a structured array with named columns."""
    return any(isinstance(key, str) for key in _column_keys(given))


def table_in_memory(given: Any, name: str) -> Table:
    """Turn what `is_table` accepts into text. A data frame's index becomes a column."""
    keys = _column_keys(given)
    header = [str(key) for key in keys]
    columns = [np.asarray(given[key]) for key in keys]
    index = getattr(given, "index", None)
    if index is not None and hasattr(index, "name") and index.nlevels == 1:
        header.insert(0, str(index.name or "index"))
        columns.insert(0, np.asarray(index))
    if any(column.ndim != 1 or column.shape != columns[0].shape for column in columns):
        raise InputError(f"{name} needs columns of one length, each with a name of its own.")
    rows = [list(map(str, row)) for row in zip(*(c.tolist() for c in columns), strict=True)]
    return Table(Path(name), tuple(header), rows, list(range(1, len(rows) + 1)))


def pixels_of(given: Any, axes: Sequence[str]) -> Any:
    """Return the pixels of a table in memory along a side's `axes`, and anything else unchanged."""
    if not is_table(given):
        return given
    table = table_in_memory(given, "the table of points")
    if axes[0] != "section":
        return _in_pixels(points_in(table, len(axes)), None).pixels
    points = _in_pixels(points_in_sections(table, len(axes) - 1), None)
    return np.c_[points.parts, points.pixels]


def points_in_sections(table: Table, ndim: int) -> PointTable:
    """Read points that each lie in the section which the table's column of that name gives."""
    if (column := part_column(table, "section")) is None:
        raise missing_columns(table.path, ("section",), table.header)
    points = points_in(table, ndim, column)
    return in_parts(points, column, points.table.text(column))


def data_rows(table: Table) -> Table:
    """Return a table without the rows of names, units or sums that some programs add."""
    return _without_subheader(_without_summary(table))


def points_in(table: Table, ndim: int | None = None, part: int | None = None) -> PointTable:
    """Read the points of a table, as the program that wrote it means them.

    `part` is the column of their planes or sections, if that is not to be taken as a depth.
    """
    table = data_rows(table)
    layout = layout_of(table, part)
    if ndim == 3 and "z" not in layout.axes:
        raise missing_columns(table.path, ("z",), table.header)
    axes = [layout.axes[axis] for axis in "zyx"[-(ndim or len(layout.axes)) :]]
    pixels = np.column_stack([in_own_unit(table.numbers(axis.column), axis) for axis in axes])
    columns, notes = ids_of(table, [axis.column for axis in layout.axes.values()], part)
    ids = joined_ids([table.text(column) for column in columns], len(table))
    if all(map(_FLOAT_ID.fullmatch, ids)):
        # A float would change the last digits of an id as long as MERSCOPE's.
        numbers = [Decimal(name.replace(",", ".")) for name in ids]
        if all(number == number.to_integral_value() for number in numbers):
            ids = [f"{number:.0f}" for number in numbers]
    table = replace(table, notes=(*table.notes, *layout.notes, *notes))
    return PointTable(pixels, tuple(ids), table, layout, columns)


def in_parts(points: PointTable, column: int, names: Sequence[str]) -> PointTable:
    """Tell points apart by their part, whose number is the last in each of the column's `names`."""
    numbers = {}
    for name in dict.fromkeys(names):
        if not (found := _PART_NUMBER.fullmatch(name.strip())):
            raise InputError(
                f"The column {points.table.header[column]!r} of {points.table.path} holds "
                f"{name!r}. Give each cell a whole number there, from 0 or 1."
            )
        numbers[name] = int(found[2]), found[1]
    if len({number for number, _ in numbers.values()}) < len(set(numbers.values())):
        raise InputError(
            f"The column {points.table.header[column]!r} of {points.table.path} has different "
            "names that end in the same number. Number them through, in their order."
        )
    parts = [numbers[name][0] for name in names]
    return replace(points, ids=tuple(map(part_id, parts, points.ids)), parts=np.array(parts, int))


def in_own_unit(values: Array, axis: Axis) -> Array:
    """Convert a column of positions to µm if it is in a unit of length, or else to pixels."""
    return values * axis.unit_um if axis.unit_um else values - axis.first


def joined_ids(columns: Sequence[list[str]], count: int) -> list[str]:
    """Make ids of the columns that name `count` cells. With none, they are the row numbers."""
    if len(columns) == 1:
        return columns[0]
    return list(map("_".join, zip(*columns, strict=True)) if columns else map(str, range(count)))


def write_points(
    path: str | Path,
    points: PointTable,
    new_pixels: Array,
    spacing: Sequence[float] | None = None,
    added: Sequence[tuple[str, Array]] = (),
) -> None:
    """Write `points` at `new_pixels` (n, 2 or 3), keeping the row order and the other columns.

    The positions keep the table's names, origin and unit, for which `spacing` is the new pixels'
    size. Where the number of axes changes, they become z, y and x in pixels. The `added`
    columns come last, in place of any of the same names.
    """
    table, axes = points.table, points.layout.axes
    columns: list[tuple[str, list[str] | Array]] = [
        (name, _with_decimal_points(points, column)) for column, name in enumerate(table.header)
    ]
    new = dict(zip("xyz", np.asarray(new_pixels, float).T[::-1], strict=False))
    sizes = dict(zip("xyz", (spacing or ())[::-1], strict=False))
    # napari numbers its axes, so a change of dimension would leave them with the wrong meanings.
    renamed = len(new) != points.pixels.shape[1]
    for letter in new.keys() & axes.keys():
        axis, name = axes[letter], table.header[axes[letter].column]
        if renamed:
            columns[axis.column] = name if name.lower() == letter else letter, new[letter]
        else:
            factor = sizes[letter] / axis.unit_um if axis.unit_um else 1
            columns[axis.column] = name, (new[letter] + axis.first) * factor
    if "z" in new and "z" not in axes:
        y, x = axes["y"].column, axes["x"].column
        columns.insert(y if y < x else y + 1, ("z", new["z"]))
    elif "z" not in new and "z" in axes and renamed:
        del columns[axes["z"].column]
    columns = [column for column in columns if column[0] not in dict(added)] + [*added]
    header, values = zip(*columns, strict=True)
    write_table(path, header, zip(*values, strict=True))


def _column_keys(given: Any) -> list[Any]:
    fields = getattr(getattr(given, "dtype", None), "names", None)
    return list(given if isinstance(given, Mapping) else fields or getattr(given, "columns", ()))


def _without_summary(table: Table) -> Table:
    for names in _SUMMARIES:
        end = len(table) - len(names)
        for column in zip(*table.rows[max(end, 1) :], strict=True):
            if tuple(map(str.lower, column)) == names:
                note = f"{table.path.name} ends in a summary ({', '.join(column)}); it is left out."
                return table.only(range(end), note)
    return table


def _without_subheader(table: Table) -> Table:
    """Drop further rows of names under the header, and join a row of units to it."""
    columns = [column for column, name in enumerate(table.header) if axis_of(name) in ("y", "x")]
    for _ in range(min(len(table), _MAX_SUBHEADERS)):
        cells = table.rows[0]
        names = [words(cells[column])[0] for column in columns] or [""]
        if all(name.isalpha() and words(f"x {name}")[1] for name in names):
            header = (f"{a} {b}".strip() for a, b in zip(table.header, cells, strict=True))
            table = replace(table, header=tuple(header))
        elif not all(map(axis_of, names)):
            break
        table = table.only(range(1, len(table)))
    return table


def _with_decimal_points(points: PointTable, column: int) -> list[str]:
    """Return a column's text, respelt if it is all numbers with decimal commas."""
    cells = points.table.text(column)
    if points.table.decimal == "," and column not in points.id_columns:
        with suppress(ValueError):
            values = [parse_number(cell, ",") for cell in cells]
            return [f"{v:.15g}" if "," in c else c for c, v in zip(cells, values, strict=True)]
    return cells
