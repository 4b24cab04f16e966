"""The columns by which every table names a side's cells and gives its positions."""

from typing import Any

import numpy as np

from ...model import Array, Side


def id_columns(side: Side, prefix: str, rows: Array) -> dict[str, list[Any]]:
    """Name the cells in (n,) `rows` as the user's files do. A row of -1 gives None.

    The columns are `prefix`_id and, on a side with several parts, `prefix`_plane or _section.
    """
    cells = side.cells
    assert cells is not None
    own: dict[str, Any] = {"id": cells.own_ids}
    if cells.parts is not None and len(side.parts) > 1:
        own[side.part_name] = cells.parts.tolist()
    return {
        f"{prefix}_{name}": [None if row < 0 else values[row] for row in rows.tolist()]
        for name, values in own.items()
    }


def position_columns(
    side: Side, prefix: str, points: Array, numbers: Array | None = None
) -> dict[str, Any]:
    """Give (n, d) µm points in the pixels of the user's files, under names such as `prefix`_y.

    `numbers` are the sections of the points, where they are known.
    """
    columns: dict[str, Any] = dict(
        zip(side.axes, side.to_pixels(points, numbers).round(3).T, strict=True)
    )
    if "section" in columns:
        columns["section"] = [None if np.isnan(n) else int(n) for n in columns["section"]]
    return {f"{prefix}_{axis}": values for axis, values in columns.items()}
