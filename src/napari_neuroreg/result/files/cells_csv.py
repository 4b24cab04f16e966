"""`cells.csv`: which fixed cell each moving one is, with positions in the pixels of each input.

- `moving_id` and `fixed_id` name the two cells. `fixed_id` is empty for "no partner". A cell gets a
  partner only if that is more likely than not, and no fixed cell is given twice in one plane.
- `moving_plane` and `fixed_section` follow where a side has several. An id may then repeat, and
  names a cell only together with them. `moving_z` is the plane's number, and a position in a series
  is in the pixels of its own section.
- `probability` is the probability that the pairing is correct. If `fixed_id` is empty, it is the
  probability that the cell has no partner. It is 1 where a person decided.
- `distance_um` is from where the warp puts the moving cell to its partner's centre; in 3D for a
  volume.
- (`moving_z`,) `moving_y`, `moving_x`, (`fixed_z`,) `fixed_y` and `fixed_x` are the centres.
- `runner_up_id` and `runner_up_probability` give the likeliest other fixed cell, if there is one.
- `state` is `proposed`, or a person's `confirmed` or `absent`. It is `vouched` where the program
  gave the answer, but could do so only because a person checked the region by eye.
- `verdict` is `paired`, `absent`, `unsure` or `unknown`. An `unknown` cell has a probability of
  about a half, and its `fixed_id`, if it has one, is a guess.
- `duplicate_id` and `duplicate_plane`, for several planes, name the cell of a neighbouring plane
  that has the same partner. The two are one neuron, so count it once.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...io.tables.tables import write_table
from ...model import Array
from ..core.result import Result
from .side_columns import id_columns, position_columns


def write_cells(path: str | Path, registration: Result) -> None:
    """Raises `InputError` where a side has no cells, and `FitError` without a warp."""
    columns = cell_columns(registration)
    write_table(path, list(columns), zip(*columns.values(), strict=True))


def cell_columns(registration: Result) -> dict[str, Any]:
    """Return the columns of `cells.csv` by name."""
    cells = registration.require_cells()
    moving, fixed = registration.moving, registration.fixed
    columns: dict[str, Any] = pair_columns(registration, np.arange(len(cells)))
    columns["distance_um"] = cells.distance_um.round(2)
    columns |= position_columns(moving, "moving", cells.moving.centres)
    sections = None if cells.fixed.parts is None else cells.fixed.parts[cells.partner]
    if sections is not None:
        sections = np.where(cells.paired, sections, np.nan)
    columns |= position_columns(fixed, "fixed", cells.fixed_centres, sections)
    columns |= id_columns(fixed, "runner_up", cells.runner_up)
    chance = cells.runner_up_probability.round(4)
    columns["runner_up_probability"] = np.where(cells.runner_up < 0, np.nan, chance)
    decision = np.where(cells.paired, "confirmed", "absent")
    vouched = registration.quality.vouched(cells.moving.centres) & (cells.verdict != "unknown")
    columns["state"] = np.select([cells.decided, vouched], [decision, "vouched"], "proposed")
    columns["verdict"] = cells.verdict
    if moving.parts:
        columns |= id_columns(moving, "duplicate", cells.duplicate)
    return columns


def pair_columns(registration: Result, rows: Array) -> dict[str, Any]:
    """Return the columns that name the moving cells in `rows` and their partners, and how sure."""
    cells = registration.require_cells()
    moving = id_columns(registration.moving, "moving", rows)
    fixed = id_columns(registration.fixed, "fixed", cells.partner[rows])
    first = {"moving_id": moving["moving_id"], "fixed_id": fixed["fixed_id"]}
    return first | moving | fixed | {"probability": cells.probability[rows].round(4)}
