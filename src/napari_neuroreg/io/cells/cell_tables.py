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
from ..tables.tables import Table
from ..units import to_um
from .choices import Choice
from .columns import column_named, words
from .points import PointTable, open_points, points_in
from .prominence import prominence_of
from .shapes import cells_from_points, cells_from_polygons, no_cells

#: The column by which a program tells the images, or the time points, of one table apart.
_IMAGE_COLUMNS = {"CellProfiler": "imagenumber", "QuPath": "image", "Imaris": "time"}


def read_cell_table(path: Path, choice: Choice) -> Segmentation:
    return cells_from_table(open_points(path), choice)


def cells_from_table(table: Table, choice: Choice) -> Segmentation:
    """The cells of a table, with its ids, its unit, and its column of brightness or size."""
    name = table.path.name
    points, scenes = _of_one_image(points_in(table), choice)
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
    return replace(
        found,
        notes=(*points.table.notes, *notes, *found.notes),
        spacing=(1.0 if z else None, 1.0 if y else None, 1.0 if x else None),
        in_um=(z, y, x),
        from_corner=x and points.axes[-1].first > 0,
        slices=len(points.axes) == 3 and "slice" in table.header[points.axes[0].column].lower(),
        scenes=scenes,
    )


def imaris_corner_um(image: Path) -> Array:
    """(z, y, x): where Imaris puts an image's corner, often on the stage; 0 for other files."""
    if image.suffix.lower() != ".ims":
        return np.zeros(3)
    with open_hdf5(image) as file:
        info = file.get("DataSetInfo/Image", file)
        corner = [float(text_of(info, f"ExtMin{axis}") or 0) for axis in "210"]
        return np.multiply(corner, to_um(1, text_of(info, "Unit")) or 1)


def _of_one_image(points: PointTable, choice: Choice) -> tuple[PointTable, tuple[str, ...]]:
    table, key = points.table, _IMAGE_COLUMNS.get(points.layout.program)
    column = None if key is None else column_named(table, key)
    if column is None or len(set(images := table.text(column))) < 2:
        return points, ()
    values = list(dict.fromkeys(images))
    scenes = tuple(f"{table.header[column]} {value}" for value in values)
    scene, notes = choice.among(scenes, table.path)
    rows = [row for row, image in enumerate(images) if image == values[scene]]
    # The ids repeat from image to image, so their column is chosen again.
    one = points_in(replace(table.only(rows), notes=()))
    return replace(one, table=replace(one.table, notes=(*one.table.notes, *notes))), scenes


def _with_true_depths(points: PointTable, stack: bool | None) -> tuple[PointTable, list[str]]:
    """Without a depth that is only there because the program always writes one."""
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
