"""Cells from a table: points, or the shapes of a napari layer."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...geometry.outlines import CIRCLE
from ...model import Array
from ...model.cells import Segmentation
from ..images.hdf5_arrays import open_hdf5, text_of
from ..limits import MAX_AXIS_PIXELS
from ..tables.tables import Table, read_headerless
from ..units import to_um
from .choices import Choice
from .columns import column_named, layout_of, prominence_of, words
from .inscopix import unrejected
from .points import PointTable, data_rows, open_points, points_in
from .shapes import cells_from_points, cells_from_polygons, no_cells

#: The columns by which CellProfiler, QuPath and Imaris tell images or time points apart.
_IMAGE_COLUMNS = {
    "CellProfiler": ("imagenumber",),
    "QuPath": ("image", "timepoint", "timeindex"),
    "Imaris": ("time",),
}
#: The types of object in QuPath that hold cells.
_QUPATH_REGIONS = ("annotation", "tma core", "image")
_CELLPROFILER_CENTRES = ("Location_Center_X", "AreaShape_Center_X")


def read_cell_table(path: Path, choice: Choice) -> Segmentation:
    return cells_from_table(open_points(path), choice)


def cells_from_table(table: Table, choice: Choice) -> Segmentation:
    """Read the cells of a table, with its ids, its unit, and its column of brightness or size."""
    name = table.path.name
    sets = {
        ", ".join(filter(None, (kind, image))): rows
        for kind, objects in _by_kind_of_object(table).items()
        for image, rows in _by_image(_only_cells(data_rows(objects))).items()
    }
    scene, chosen = choice.among(list(sets), table.path)
    table, scenes = list(sets.values())[scene], tuple(sets) * (len(sets) > 1)
    points = points_in(replace(table, notes=(*table.notes, *chosen)))
    if not len(points):
        raise no_cells(table.path)
    reach = np.abs(points.pixels).max(axis=1)
    if reach.max() > MAX_AXIS_PIXELS:
        problem = f"the cell lies beyond {MAX_AXIS_PIXELS:,} pixels. Correct it."
        raise points.table.error(int(reach.argmax()), problem)
    points, notes = _with_true_depths(points, choice.stack)
    if (kinds := column_named(table, "shapetype")) is not None:
        found = _shapes(points, points.table.text(kinds), name)
    else:
        found = cells_from_points(points.pixels, name, points.ids)
        found = replace(found, cells=replace(found.cells, prominence=prominence_of(points.table)))
    z, y, x = (False, *(axis.unit_um is not None for axis in points.axes))[-3:]
    in_doubt, depth = points.layout.unit_in_doubt and not z, table.header[points.axes[0].column]
    return replace(
        found,
        notes=(*points.table.notes, *notes, *found.notes),
        spacing=(1.0 if z else None, 1.0 if y else None, 1.0 if x else None),
        in_um=(z, y, x),
        from_corner=(x or in_doubt) and points.axes[-1].first > 0,
        slices="slice" in depth.lower() and points.layout.program != "QuPath",
        doubt="unit" if in_doubt else None,
        scenes=scenes,
    )


def imaris_corner_um(image: Path) -> Array:
    """Return the (z, y, x) at which Imaris puts an image's corner, or 0 for other files."""
    if image.suffix.lower() != ".ims":
        return np.zeros(3)
    with open_hdf5(image) as file:
        info = file.get("DataSetInfo/Image", file)
        corner = [float(text_of(info, f"ExtMin{axis}") or 0) for axis in "210"]
        return np.multiply(corner, to_um(1, text_of(info, "Unit")) or 1)


def _by_kind_of_object(table: Table) -> dict[str, Table]:
    """Split a table in which CellProfiler has put several kinds of object side by side."""
    if all(table.header.count(name) < 2 for name in _CELLPROFILER_CENTRES):
        return {"": table}
    # A row above the header names the object of each column, or else says Image.
    kinds = read_headerless(table.path, lambda cells: cells * ("image" in map(str.lower, cells)))
    if len(kinds.header) != len(table.header):
        return {"": table}
    tables = {}
    for kind in dict.fromkeys(kinds.header):
        columns = [
            column
            for column, owner in enumerate(kinds.header)
            if owner == kind or owner.lower() == "image" or table.header[column] == "ObjectNumber"
        ]
        header = tuple(table.header[column] for column in columns)
        if any(name in header for name in _CELLPROFILER_CENTRES):
            rows = [[row[column] for column in columns] for row in table.rows]
            tables[kind] = replace(table, header=header, rows=rows)
    return tables


def _only_cells(table: Table) -> Table:
    """Leave out the rows that Inscopix, QuPath or CellProfiler list but do not mean as cells."""
    name, layout = table.path.name, layout_of(table)
    if layout.program == "Inscopix" and len(table):
        rows, notes = unrejected([status.lower() for status in table.text("status")], name)
        return table.only(rows, *notes)
    if layout.program == "QuPath" and (column := column_named(table, "objecttype")) is not None:
        kept = [kind.lower() not in _QUPATH_REGIONS for kind in table.text(column)]
        reason = "are not detections"
    elif layout.program == "CellProfiler":
        kept = [x.lower() not in ("", "nan") for x in table.text(layout.axes["x"].column)]
        reason = "have no centre"
    else:
        return table
    if all(kept) or not any(kept):
        return table
    note = f"{kept.count(False)} rows of {name} {reason}, and were left out."
    return table.only(np.flatnonzero(kept).tolist(), note)


def _by_image(table: Table) -> dict[str, Table]:
    """Split a table that covers several images or time points, under a name for each."""
    keys = _IMAGE_COLUMNS.get(layout_of(table).program, ())
    columns = [column for key in keys if (column := column_named(table, key)) is not None]
    columns = [column for column in columns if len(set(table.text(column))) > 1]
    if not columns:
        return {"": table}
    rows = defaultdict(list)
    for at, row in enumerate(table.rows):
        rows[", ".join(f"{table.header[column]} {row[column]}" for column in columns)].append(at)
    return {image: table.only(own) for image, own in rows.items()}


def _with_true_depths(points: PointTable, stack: bool | None) -> tuple[PointTable, list[str]]:
    """Drop a depth that is only there because the program always writes one."""
    if len(points.axes) == 2:
        return points, []
    depth, depths = points.axes[0], points.pixels[:, 0]
    title = points.table.header[depth.column]
    if not np.ptp(depths):
        meant = title.lower() in ("z", "axis-0") or (stack and depths[0])
        return points if meant else replace(points, pixels=points.pixels[:, 1:]), []
    others = {words(points.table.header[axis.column])[0] for axis in points.axes[1:]}
    if words(title)[0].replace("z", "x") in others or title[-1].isdigit():
        return points, []
    unit = "µm" if depth.unit_um else f"planes counted from {depth.first:.0f}"
    return points, [f"The column {title!r} of {points.table.path.name} is the depth, in {unit}."]


def _shapes(points: PointTable, kinds: list[str], name: str) -> Segmentation:
    """napari saves a row for each corner, and an ellipse as the corners of its box."""
    rows = defaultdict(list)
    table = points.table
    for row, shape in enumerate(table.text(column_named(table, "index") or 0)):
        rows[shape].append(row)
    polygons = {}
    for shape, own in rows.items():
        corners, kind = points.pixels[own], kinds[own[0]].lower()
        if kind == "ellipse" and len(corners) == 4:
            corners = corners.mean(axis=0) + CIRCLE @ (corners[[1, 3]] - corners[0]) / 2
        if kind not in ("line", "path"):
            polygons[shape] = corners
    found = cells_from_polygons(list(polygons.values()), name, polygons)
    lines = len(rows) - len(polygons)
    note = f"{name} has {lines} lines among its shapes; they were left out."
    return replace(found, notes=(note,) * bool(lines) + found.notes)
