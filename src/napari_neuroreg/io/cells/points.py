"""Tables of points: `y,x` or `z,y,x` in pixels, an optional `id`, and any other columns."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...model import Array
from ..base.decimals import parse_number
from ..base.tables import Table, read_table, write_table

#: What the last rows are called after Fiji's Results > Summarize, or a spreadsheet's AutoSum.
_SUMMARIES = (("mean", "sd", "min", "max"), ("total",), ("sum",))


@dataclass(frozen=True, eq=False)
class PointTable:
    #: (n, ndim), ordered (z,) y, x.
    pixels: Array
    #: The `id` column, or the row numbers from 0 where there is none.
    ids: tuple[str, ...]
    #: Every column of the file, as text.
    table: Table

    def __len__(self) -> int:
        return len(self.pixels)


def read_points(path: str | Path, ndim: int | None = None) -> PointTable:
    """Read points of `ndim` coordinates; with None, of three if there is a `z` column."""
    table = _without_summary(read_table(path, *"zyx"[-(ndim or 2) :]))
    axes = "zyx"[-(ndim or 2 + ("z" in table)) :]
    pixels = np.column_stack([table.numbers(axis) for axis in axes])
    ids = table.text("id") if "id" in table else map(str, range(len(table)))
    return PointTable(pixels, tuple(ids), table)


def write_points(path: str | Path, points: PointTable, new_pixels: Array) -> None:
    """Write `points` at `new_pixels` (n, 2 or 3), keeping the row order and the other columns."""
    table = points.table
    columns: list[tuple[str, list[str] | Array]] = [
        (name, _with_decimal_points(table, column)) for column, name in enumerate(table.header)
    ]
    new = dict(zip("xyz", np.asarray(new_pixels, float).T[::-1], strict=False))
    # napari numbers its axes, so a change of dimension would leave them with the wrong meanings.
    renamed = len(new) != points.pixels.shape[1]
    for axis in new:
        if axis in table:
            column = table.index(axis)
            keep_name = not renamed or table.header[column].lower() == axis
            columns[column] = (table.header[column] if keep_name else axis, new[axis])
    if "z" in new and "z" not in table:
        y, x = table.index("y"), table.index("x")
        columns.insert(y if y < x else y + 1, ("z", new["z"]))
    elif "z" not in new and renamed:
        del columns[table.index("z")]
    header, values = zip(*columns, strict=True)
    write_table(path, header, zip(*values, strict=True))


def _without_summary(table: Table) -> Table:
    for names in _SUMMARIES:
        end = len(table) - len(names)
        for column in zip(*table.rows[max(end, 1) :], strict=True):
            if tuple(map(str.lower, column)) == names:
                note = f"{table.path.name} ends in a summary ({', '.join(column)}); it is left out."
                notes = (*table.notes, note)
                return replace(table, rows=table.rows[:end], lines=table.lines[:end], notes=notes)
    return table


def _with_decimal_points(table: Table, column: int) -> list[str]:
    """A column's text, respelt if it is all numbers with decimal commas."""
    cells = [row[column] for row in table.rows]
    if table.decimal == "," and not ("id" in table and column == table.index("id")):
        with suppress(ValueError):
            values = [parse_number(cell, ",") for cell in cells]
            return [f"{v:.15g}" if "," in c else c for c, v in zip(cells, values, strict=True)]
    return cells
