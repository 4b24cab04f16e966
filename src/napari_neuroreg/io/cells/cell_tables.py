"""Cells from a table: points, or the shapes of a napari layer."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ...geometry.outlines import CIRCLE
from ...model import Array, InputError
from ...model.cells import Segmentation
from ..images.hdf5_arrays import open_hdf5, text_of
from ..limits import MAX_AXIS_PIXELS
from ..tables.tables import Table, is_small_text, read_headerless
from ..units import to_um
from .choices import HDF5_START, Choice, starts_with
from .columns import as_prominence, column_named, layout_of, part_column, prominence_column, words
from .inscopix import unrejected
from .makers import COSMX, COSMX_PIXEL_UM, tables_in
from .points import PointTable, data_rows, in_parts, open_points, points_in
from .shapes import cells_from_points, cells_from_polygons, no_cells

#: A table's points, their (n,) brightness or size if it has one, and the names of its sets.
Points: TypeAlias = tuple[PointTable, Array | None, tuple[str, ...]]

#: The columns by which CellProfiler, QuPath and Imaris tell images or time points apart.
_IMAGE_COLUMNS = {
    "CellProfiler": ("imagenumber",),
    "QuPath": ("image", "timepoint", "timeindex"),
    "Imaris": ("time",),
}
#: The types of object in QuPath that hold cells.
_QUPATH_REGIONS = ("annotation", "tma core", "image")
_CELLPROFILER_CENTRES = ("Location_Center_X", "AreaShape_Center_X")


def is_anndata(path: Path) -> bool:
    if not starts_with(path, HDF5_START):
        return False
    with open_hdf5(path) as file:
        return "obs" in file and (path.suffix.lower() == ".h5ad" or "var" in file or "X" in file)


def read_cell_table(path: Path, choice: Choice) -> Segmentation:
    """Read the cells of a table in any of its forms, or of a maker's folder."""
    tables = tables_in(path) or [path]
    if len(tables) > 1:
        names = ", ".join(table.name for table in tables[:4])
        raise InputError(f"{path} holds {len(tables)} tables of cells ({names}). Give one of them.")
    found = _segmentation(*table_points(tables[0], choice), choice)
    name = path.absolute().name if path.is_dir() else found.name
    return replace(found, name=name, cells=replace(found.cells, path=tables[0]))


def cells_from_table(table: Table, choice: Choice) -> Segmentation:
    """Read the cells of a table, with its ids, its unit, and its column of brightness or size."""
    return _segmentation(*chosen_points(table, choice), choice)


def table_points(path: Path, choice: Choice) -> Points:
    """Read the points of a file: as `chosen_points` does, or only the columns that are needed."""
    if (anndata := is_anndata(path)) or not is_small_text(path):
        # pandas is slow to import.
        from .large_tables import anndata_points, is_large_table, large_table_points

        if anndata or is_large_table(path):
            return *(anndata_points if anndata else large_table_points)(path, choice.parts), ()
    return chosen_points(open_points(path), choice)


def chosen_points(table: Table, choice: Choice) -> Points:
    """Pick the rows of a table that are the chosen set of cells."""
    sets = {
        ", ".join(filter(None, (kind, image))): rows
        for kind, objects in _by_kind_of_object(table).items()
        for image, rows in _by_image(_only_cells(data_rows(objects))).items()
    }
    scene, chosen = choice.among(list(sets), table.path)
    table, scenes = list(sets.values())[scene], tuple(sets) * (len(sets) > 1)
    part = part_column(table, choice.parts)
    points = points_in(replace(table, notes=(*table.notes, *chosen)), part=part)
    points = points if part is None else in_parts(points, part, points.table.text(part))
    reach = np.abs(points.pixels).max(axis=1)
    if reach.max(initial=0) > MAX_AXIS_PIXELS:
        problem = f"the cell lies beyond {MAX_AXIS_PIXELS:,} pixels. Correct it."
        raise points.table.error(int(reach.argmax()), problem)
    if (column := prominence_column(points.table)) is None:
        return points, None, scenes
    return points, as_prominence(points.table.numbers(column, blank=True)), scenes


def holds_shapes(points: PointTable) -> bool:
    """Tell whether the rows are the corners of napari's shapes, and not cells."""
    return points.file_rows is None and column_named(points.table, "shapetype") is not None


def _segmentation(
    points: PointTable, prominence: Array | None, scenes: tuple[str, ...], choice: Choice
) -> Segmentation:
    table, program = points.table, points.layout.program
    if not len(points):
        raise no_cells(table.path)
    points, notes = _with_true_depths(points, choice.stack)
    if holds_shapes(points):
        found = _shapes(points, table.text(column_named(table, "shapetype") or 0), table.path.name)
    else:
        found = cells_from_points(points.pixels, table.path.name, points.ids)
        cells = replace(found.cells, prominence=prominence, parts=points.parts)
        found = replace(found, cells=cells)
    z, y, x = (False, *(axis.unit_um is not None for axis in points.axes))[-3:]
    pixel_um = _cosmx_pixel_um(table, notes) if program == COSMX.name else None
    ambiguous, depth = points.layout.unit_in_doubt and not z, table.header[points.axes[0].column]
    counted = points.axes[0].column == part_column(table, "plane") and not z
    planes = np.unique(points.pixels[:, 0]).astype(int) if counted and found.cells.ndim == 3 else ()
    return replace(
        found,
        planes=tuple(map(int, planes)),
        notes=(*table.notes, *notes, *found.notes),
        spacing=(1.0 if z else None, 1.0 if y else pixel_um, 1.0 if x else pixel_um),
        in_um=(z, y, x),
        from_corner=(x or ambiguous) and points.axes[-1].first > 0,
        slices="slice" in depth.lower() and program != "QuPath",
        ambiguity="unit" if ambiguous else None,
        scenes=scenes,
        program=program,
    )


def _cosmx_pixel_um(table: Table, notes: list[str]) -> float:
    """Return the pixel size that a cell's area in both units shows, or else add to `notes`."""
    if "Area" in table and "Area.um2" in table:
        in_um2, in_px = (
            np.nansum(table.numbers(name, blank=True)) for name in ("Area.um2", "Area")
        )
        if in_um2 > 0 and in_px > 0:
            return float(f"{np.sqrt(in_um2 / in_px):.5g}")
    notes.append(
        f"{table.path.name} does not state its pixel size, so CosMx's usual {COSMX_PIXEL_UM} µm "
        "was assumed. Data from its prototypes need --fixed-spacing 0.168 or 0.18."
    )
    return COSMX_PIXEL_UM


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
