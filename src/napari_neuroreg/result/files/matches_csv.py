"""`matches.csv`: every match, in the pixels of each input.

- `id` stays the same through every edit.
- (`moving_z`,) `moving_y`, `moving_x`, (`fixed_z`,) `fixed_y` and `fixed_x` are the two ends. Of
  several planes, z is the plane's number. In a series, `fixed_section` says whose pixels they are.
- `score` is the matcher's confidence, and `consistency` the agreement with the other matches. Both
  run from 0 to 1.
- `state` is `proposed` or `accepted`, which count in the fit, or `pruned` or `rejected`, which do
  not. Only a person accepts or rejects. The dock calls `pruned` "left out".
"""

from pathlib import Path

from ...io.tables.tables import write_table
from ...model import ROLES
from ..core.result import Result
from .side_columns import position_columns


def write_matches(path: str | Path, registration: Result) -> None:
    matches = registration.matches
    columns = {"id": matches.ids.tolist()}
    for role in ROLES:
        columns |= position_columns(getattr(registration, role), role, getattr(matches, role))
    columns["score"] = matches.score.round(4).tolist()
    columns["consistency"] = matches.consistency.round(4).tolist()
    columns["state"] = matches.state.tolist()
    write_table(path, list(columns), zip(*columns.values(), strict=True))
