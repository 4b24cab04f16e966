"""Tables of points on a side that has several planes or sections.

Among several planes, z is the plane's number, with a fraction for a point between two. It is read
from a column `z` or `plane`. Points that are mapped to planes also get the nearest as `plane`.

In a series, a point is a `section` and a pixel of that section. A point that is mapped to a series
goes to the nearest section that was found, and `off_section_um` says how far outside it lies.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...inputs.cell_fit import read_points_on
from ...io.cells.columns import part_column
from ...io.cells.points import PointTable, read_points_in_sections
from ...model import Array, Side
from ...model.parts import plane_numbers


def read_side_points(side: Side, path: Path) -> tuple[PointTable, Array]:
    """Read a table of points, and return it with their (n, k) pixels along `side.axes`."""
    if side.part_name == "section":
        own = max((part.grid for part in side.parts), key=lambda grid: grid.ndim)
        if side.axes[0] != "section":
            table = read_points_on(Side(side.name, own, cells_only=True), path)
            return table, table.pixels
        table = read_points_in_sections(path, own.spacing)
        return table, np.c_[table.parts, table.pixels]
    table = read_points_on(side, path)
    pixels = table.pixels.copy()
    if side.parts and table.axes[0].unit_um:
        pixels[:, 0] = plane_numbers(side.parts, pixels[:, 0] * side.grid.spacing[0])
    return table, pixels


def as_written(
    table: PointTable, source: Side, target: Side, points_um: Array
) -> tuple[PointTable, Array, tuple[float, ...], list[tuple[str, Array]]]:
    """Return the arguments of `write_points` for a table that was mapped from `source`."""
    pixels, spacing = target.to_pixels(points_um), target.grid.spacing
    added: list[tuple[str, Array]] = []
    depth = table.layout.axes.get("z")
    named = {part_column(table.table, side.part_name) for side in (source, target)}
    if depth is not None and depth.column in named:
        # That column names the part that the point came from, and stays as it is.
        axes = {name: axis for name, axis in table.layout.axes.items() if axis is not depth}
        layout = replace(table.layout, axes=axes)
        table = replace(table, pixels=table.pixels[:, -2:], layout=layout)
    if target.part_name == "plane":
        added = [("plane", target.parts_at(points_um))]
        if len(table.axes) == 3 and table.axes[0].unit_um:
            pixels[:, 0] = points_um[:, 0] / spacing[0]
    elif target.parts:
        numbers, own = target.parts_at(points_um), {part.number: part for part in target.parts}
        off_um = np.full(len(numbers), np.nan)
        for number, part in own.items():
            apart_um = np.abs(points_um[numbers == number, 0] - part.depth_um)
            off_um[numbers == number] = (apart_um - part.thickness_um / 2).clip(0).round(1)
        spacing = max((part.grid.spacing for part in target.parts), key=len)
        pixels = pixels[:, -len(spacing) :]
        added = [*[("section", numbers)] * (len(own) > 1), ("off_section_um", off_um)]
    return table, pixels, spacing, added
