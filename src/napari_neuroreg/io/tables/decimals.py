"""Numbers and truth values as spreadsheets spell them, in any locale."""

import math
import re
from collections.abc import Sequence

#: Spaces and apostrophes that group thousands.
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "none", "null", "inf", "infinity", "∞"}
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
#: By spelling in lower case. A spreadsheet saves true and false in its own language.
TRUTH_VALUES = {
    spelling: value
    for value, spellings in {
        True: "true 1 yes wahr vrai verdadero verdadeiro vero waar sant prawda",
        False: "false 0 no falsch faux falso onwaar falskt fałsz",
    }.items()
    for spelling in spellings.split()
}


def decimal_mark(columns: Sequence[Sequence[str]], separator: str) -> str | None:
    """The decimal mark that a table's columns use, or None if 1,234 could be read either way."""
    marked = [cell for column in columns for cell in column if "," in cell or "." in cell]
    if separator != ";" and not any("," in cell for cell in marked):
        return "."
    shown = {mark for found in map(_readings, marked) if len(found) == 1 for mark in found}
    if not shown and separator == ";":
        # Spreadsheets separate with semicolons where the comma is taken.
        commas = any("," in cell and _readings(cell) for cell in marked)
        return "," if commas or any(map(_may_group_thousands, columns)) else "."
    return shown.pop() if len(shown) == 1 else None


def _may_group_thousands(column: Sequence[str]) -> bool:
    """Whether values like 1.300 stand among whole numbers, as 1300 would among 15 and 120."""
    return any(map(str.isdigit, column)) and any("." in c and _readings(c) for c in column)


def parse_number(cell: str, mark: str | None) -> float:
    """The value of a cell, NaN if it is missing. A `ValueError` says what is wrong with it."""
    if cell.lower().lstrip("+-") in _MISSING:
        return math.nan
    readings = _readings(cell)
    if not readings:
        raise ValueError("is no number. Correct it, or delete the row")
    if len(readings) == 1:
        return readings.popitem()[1]
    if ("," in cell and mark is None) or ("." in cell and mark == ","):
        raise ValueError(
            f"could be {readings['.']:g} or {readings[',']:g}. Save the table with decimal "
            "points and no thousands separators"
        )
    return readings[mark or "."]


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes a number of it."""
    cell = _GROUPING.sub("", cell.removeprefix("'").replace("\u2212", "-"))
    return {
        mark: float(cell.replace(other, "").replace(mark, "."))
        for mark, other in (".,", ",.")
        if _SPELLINGS[mark].fullmatch(cell)
    }
