"""`cells.csv`: which fixed cell each moving one is, with positions in the pixels of each input.

- `moving_id` and `fixed_id` name the two cells. `fixed_id` is empty for "no partner". A cell gets a
  partner only if that is more likely than not, and no fixed cell is given twice.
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
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...io.tables.tables import write_table
from ..core.result import Result


def write_cells(path: str | Path, registration: Result) -> None:
    """Raises `InputError` where a side has no cells, and `FitError` without a warp."""
    columns = cell_columns(registration)
    write_table(path, list(columns), zip(*columns.values(), strict=True))


def cell_columns(registration: Result) -> dict[str, Any]:
    """Return the columns of `cells.csv` by name."""
    cells = registration.require_cells()
    columns: dict[str, Any] = {
        "moving_id": cells.moving_ids,
        "fixed_id": cells.fixed_ids,
        "probability": cells.probability.round(4),
        "distance_um": cells.distance_um.round(2),
    }
    for role, centres in (("moving", cells.moving.centres), ("fixed", cells.fixed_centres)):
        pixels = getattr(registration, role).grid.to_pixels(centres).round(3)
        names = [f"{role}_{axis}" for axis in "zyx"[-pixels.shape[1] :]]
        columns |= dict(zip(names, pixels.T, strict=True))
    columns["runner_up_id"] = cells.runner_up_ids
    chance = cells.runner_up_probability.round(4)
    columns["runner_up_probability"] = np.where(cells.runner_up < 0, np.nan, chance)
    decision = np.where(cells.paired, "confirmed", "absent")
    vouched = registration.quality.vouched(cells.moving.centres) & (cells.verdict != "unknown")
    columns["state"] = np.select([cells.decided, vouched], [decision, "vouched"], "proposed")
    columns["verdict"] = cells.verdict
    return columns
