"""The outlines of a result's cells, as one plain NumPy array for each side.

A row holds the cell's row, the outline's z, and the y and x of its corners as offsets from the
cell's centre, all in µm.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...model import Cells, InputError
from ...model.cells import CORNERS
from ..arrays.pickles import read_npy
from ..writing.atomic import atomic_write


def write_outlines(path: Path, cells: Cells) -> None:
    offsets = cells.outlines - cells.centres[cells.owners, None, -2:]
    rows = np.column_stack([cells.owners, cells.depths, offsets.reshape(-1, 2 * CORNERS)])
    with atomic_write(path) as temporary:
        np.save(temporary, rows.astype(np.float32), allow_pickle=False)


def with_outlines(cells: Cells, path: Path) -> Cells:
    """`cells` with the outlines in `path`. Where that is gone or damaged, they stay discs."""
    try:
        rows = np.asarray(read_npy(path), np.float32)
    except (InputError, TypeError, ValueError):
        return cells
    if rows.shape[1:] != (2 + 2 * CORNERS,) or not np.isfinite(rows).all():
        return cells
    owners = rows[:, 0].astype(int)
    if not 0 <= owners.min() <= owners.max() < len(cells):
        return cells
    outlines = rows[:, 2:].reshape(-1, CORNERS, 2) + cells.centres[owners, None, -2:]
    depths = rows[:, 1].astype(float)
    return replace(cells, outlines=outlines.astype(np.float32), owners=owners, depths=depths)
