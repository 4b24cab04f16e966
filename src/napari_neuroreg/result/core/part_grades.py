"""The grade of each of a side's planes or sections."""

from dataclasses import dataclass

import numpy as np

from ...model import Array, Part, Role, Side
from ...model.identities import Identities
from .assessment import Quality


@dataclass(frozen=True, eq=False)
class PartGrade:
    """How well one plane or section is registered."""

    part: Part
    #: "good", "partial" or "doubtful". A section may also be "not found", or lie "outside" the
    #: recorded field.
    grade: str
    #: Of the recorded field that lies in it, the share that is trusted. None if there is none.
    trusted_fraction: float | None
    #: The matches that count in it.
    matches: int
    #: The recorded cells that lie in it, and how many of those have the verdict "paired".
    cells: int
    paired: int


def graded_parts(
    quality: Quality, side: Side, role: Role, cells: Identities | None
) -> tuple[PartGrade, ...]:
    """Grade each part of `side`, which is the side of that `role` in the warp of `quality`."""
    if not side.parts:
        return ()
    field = quality.trust.field
    field = _numbers(side, field if role == "moving" else quality.transform(field))
    matches = _numbers(side, getattr(quality.kept, role))
    numbers, paired = np.empty(0), np.empty(0, bool)
    if cells is not None:
        numbers = _numbers(side, cells.moving.centres if role == "moving" else cells.placed)
        paired = cells.verdict == "paired"
        if role == "fixed" and cells.fixed.parts is not None:
            numbers[cells.paired] = cells.fixed.parts[cells.partner[cells.paired]]
    grades = []
    for part in side.parts:
        trusted, own = quality.field_trusted[field == part.number], numbers == part.number
        share = float(trusted.mean()) if len(trusted) else None
        absent = "outside" if part.found else "not found"
        grade = absent if share is None else quality.grade_of(share)
        counts = np.sum(matches == part.number), own.sum(), paired[own].sum()
        grades.append(PartGrade(part, grade, share, *map(int, counts)))
    return tuple(grades)


def _numbers(side: Side, points: Array) -> Array:
    """Return the (n,) number of the part in which each point lies, or NaN between parts."""
    numbers = side.parts_at(points)
    for part in side.parts:
        off_um = np.abs(points[:, 0] - part.depth_um)
        numbers[(numbers == part.number) & (off_um > part.thickness_um / 2)] = np.nan
    return numbers
