"""A series of separately mounted sections, and the one side that they make once they are placed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model import Cells, Grid, Part, Side
from .cell_sides import redrawn


def assembled(name: str, sections: Sequence[Side], parts: Sequence[Part]) -> Side:
    """Return the sections as one volume with cells, in the frame where their `parts` put them."""
    found = [(s.cells, p) for s, p in zip(sections, parts, strict=True) if p.found and s.cells]
    cells = replace(
        Cells.at(
            np.vstack([part.to_frame(cells.centres) for cells, part in found]),
            np.concatenate([cells.radii for cells, _ in found]),
        ),
        ids=tuple(name for cells, _ in found for name in cells.ids),
        parts=np.concatenate([np.full(len(cells), part.number) for cells, part in found]),
    )
    grid = Grid.spanning(cells.centres.min(axis=0), cells.centres.max(axis=0), 1.0)
    return redrawn(Side(name, grid, cells=cells, cells_only=True, parts=tuple(parts)))
