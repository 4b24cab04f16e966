"""Adding, moving and deleting one cell of a side."""

from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import ArrayLike

from ...model import Cells, InputError


def added(cells: Cells, centre: ArrayLike) -> Cells:
    """With one more cell of the usual size, which has no outline and is named "added-N"."""
    name = next(name for n in count(1) if (name := f"added-{n}") not in cells.rows)
    known, prominence = cells.radii[np.isfinite(cells.radii)], cells.prominence
    return replace(
        _edited(cells),
        ids=(*cells.ids, name),
        centres=np.vstack([cells.centres, centre]),
        radii=np.append(cells.radii, np.median(known) if len(known) else np.nan),
        prominence=None if prominence is None else np.append(prominence, np.median(prominence)),
    )


def moved(cells: Cells, name: str, centre: ArrayLike) -> Cells:
    """With one cell's centre at a µm point, and its outlines shifted alike."""
    row = cells.rows[name]
    centres, outlines, depths = cells.centres.copy(), cells.outlines.copy(), cells.depths.copy()
    step, own = np.subtract(centre, centres[row]), cells.owners == row
    centres[row] += step
    outlines[own] += step[-2:].astype(outlines.dtype)
    if cells.ndim == 3:
        depths = depths + step[0] * own
    return replace(_edited(cells), centres=centres, outlines=outlines, depths=depths)


def without(cells: Cells, name: str) -> Cells:
    """With one cell less. Raises `InputError` if none would be left."""
    if len(cells) == 1:
        raise InputError(f"Cell {name} is the last one of its side; add another first.")
    return _edited(cells[np.arange(len(cells)) != cells.rows[name]])


def _edited(cells: Cells) -> Cells:
    """They are now the user's own: no label image shows them, and no detector replaces them."""
    return replace(cells, labels=None, detected=False)
