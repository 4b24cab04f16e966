"""Cells from Parquet, from AnnData, and from a maker's table of a whole slide.

Only the ids, the positions and a column of size or brightness are read, so a million cells open in
seconds. A Parquet file may have any of the columns that a CSV table may have. It needs the extra
`parquet`. A cell without a position is left out, with a warning.

In an `.h5ad` file the ids are `obs_names`. The positions are a maker's columns in `obs`, or else
`obsm["spatial"]` as x, y and perhaps z, or else columns of `obs` such as `x` and `y`. Where
squidpy has put CosMx's positions on the slide into `obsm["spatial_fov"]`, those are used. AnnData
states no unit, so give `--fixed-spacing 1` if the positions are in µm.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...model import InputError
from ..images.hdf5_arrays import open_hdf5
from ..limits import MAX_TABLE_ROWS, check_limit
from ..tables import frames
from ..tables.tables import Table, is_parquet
from . import h5ad
from .columns import (
    as_prominence,
    ids_of,
    layout_of,
    part_column,
    position_fitness,
    prominence_column,
)
from .makers import maker_of
from .points import PointTable, in_own_unit, in_parts, joined_ids
from .shapes import no_cells

#: The meaning of a table's columns is judged by this many of its first rows.
_HEAD_ROWS = 1000
_POSITION_KEYS = ("spatial_fov", "spatial", "X_spatial")


def is_large_table(path: Path) -> bool:
    """Tell whether a table is read here, and not whole as text."""
    return is_parquet(path) or bool(maker_of(frames.column_names(path), path))


def large_table_points(path: Path, parts: str = "") -> tuple[PointTable, Any]:
    """Return the points of a large table, and their (n,) prominence or None."""

    def read(names: Sequence[str], numeric: Sequence[str]) -> Any:
        parts = []
        for block in frames.blocks(path, names, numeric):
            parts.append(block)
            check_limit(path, sum(map(len, parts)), MAX_TABLE_ROWS, "cells", "Split it.")
        return pd.concat(parts, ignore_index=True)

    head = frames.rows_at(path, range(_HEAD_ROWS))
    return _points(frames.as_table(head, path), read, parts)


def anndata_points(path: Path, parts: str = "") -> tuple[PointTable, Any]:
    """Return the points of an `.h5ad` file under its `obs_names`, and their prominence or None."""
    with open_hdf5(path) as file:
        obs = file["obs"]
        if not hasattr(obs, "keys"):
            raise InputError(f"{path} is from before anndata 0.7. Open it there and save it again.")
        ids, header = h5ad.frame_index(obs), h5ad.frame_columns(obs)
        check_limit(path, len(ids), MAX_TABLE_ROWS, "cells", "Split it.")
        key = next((f"obsm/{key}" for key in _POSITION_KEYS if f"obsm/{key}" in file), None)
        if key and not maker_of(header, path):
            stored = file[key]
            if hasattr(stored, "keys"):
                stored = h5ad.read_frame(stored, h5ad.frame_columns(stored)).to_numpy(float)
            if stored.shape not in ((len(ids), 2), (len(ids), 3)):
                raise InputError(f"The {key} of {path} needs x, y and perhaps z for each cell.")
            frame = pd.DataFrame(stored[()], columns=list("xyz")[: stored.shape[1]])
            if (part := part_column(Table(path, tuple(header), [], []), parts)) is not None:
                frame = frame.join(h5ad.read_frame(obs, [header[part]]))
        elif position_fitness(header) >= 2:
            frame = h5ad.read_frame(obs, header)
        else:
            raise InputError(
                f'{path} has no positions. Put the x and y of each cell into obsm["spatial"].'
            )
    head = frames.as_table(frame[:_HEAD_ROWS], path)
    return _points(head, lambda names, numeric: frame, parts, ids)


def _points(
    head: Table,
    read: Callable[[list[str], list[str]], Any],
    parts: str,
    ids: list[str] | None = None,
) -> tuple[PointTable, Any]:
    """Read the columns that a table's first rows show to be needed. `read` gives a data frame."""
    if not len(head):
        raise no_cells(head.path)
    part = part_column(head, parts)
    layout, header = layout_of(head, part), head.header
    axes = [layout.axes[letter] for letter in "zyx" if letter in layout.axes]
    taken, measure = [axis.column for axis in axes], prominence_column(head)
    numeric = [header[column] for column in (*taken, measure) if column is not None]
    id_columns, notes = ((), ()) if ids else ids_of(head, taken, part)
    named = [header[column] for column in id_columns]
    frame = read([*numeric, *named, *([] if part is None else [header[part]])], numeric)
    ids = ids or joined_ids([frames.as_text(frame[name]) for name in named], len(frame))
    pixels = np.column_stack(
        [in_own_unit(frame[header[a.column]].to_numpy(float, na_value=np.nan), a) for a in axes]
    )
    rows = np.flatnonzero(np.isfinite(pixels).all(axis=1))
    if lost := len(pixels) - len(rows):
        ids = [ids[row] for row in rows]
        notes += (f"{lost} rows of {head.path.name} have no position, and were left out.",)
    prominence = None
    if measure is not None:
        values = frame[header[measure]].to_numpy(float, na_value=np.nan)
        prominence = as_prominence(values)[rows]
    head = replace(head, notes=(*layout.notes, *notes))
    points = PointTable(pixels[rows], tuple(ids), head, layout, id_columns, rows)
    if part is not None:
        points = in_parts(points, part, frames.as_text(frame[header[part]].iloc[rows]))
    return points, prominence
