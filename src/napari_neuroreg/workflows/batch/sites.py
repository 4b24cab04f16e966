"""The table of sites: a row for each field, with its files and the options of `register`."""

import difflib
import os
import re
from collections import Counter
from dataclasses import dataclass, field, fields, replace
from pathlib import Path, PurePosixPath
from typing import Any, get_args

from ...io.limits import MAX_SITES, check_limit
from ...io.tables.decimals import TRUTH_VALUES, parse_number
from ...io.tables.tables import Table, read_table, without_commented_rows
from ...model import InputError, Progress, Settings
from ...model.markers import BRAIN_SUFFIXES
from ...model.options import settings_from_text

#: The columns that name files, which are also fields of `Site`.
INPUTS = ("moving", "fixed", "moving_cells", "fixed_cells", "landmarks")
#: The first of these that a table has names its sites.
_NAME_COLUMNS = ("site", "name", "id")
_OPTIONS = {option.name: (option.type, *get_args(option.type)) for option in fields(Settings)}
_COLUMNS = (*INPUTS, "candidate", *_OPTIONS)
#: Options that are a folder, or else the name of a published model.
_MODELS = ("model", "backbone", "superpoint")
_BETWEEN_SIZES = re.compile(r",?[\s;x×]+")


@dataclass(frozen=True)
class Site:
    """One row of a batch's table: a field, its files and its settings."""

    name: str
    moving: Path
    fixed: Path
    moving_cells: Path | None = None
    fixed_cells: Path | None = None
    settings: Settings = field(default_factory=Settings)
    #: Why the row cannot be run; empty if it can.
    problem: str = ""
    #: A person's start, in place of the search: BigWarp's pairs, or an unconfirmed placement.
    landmarks: Path | None = None
    candidate: int | None = None
    #: The table gives no name, so `name` is made from the paths, and may depend on other rows.
    unnamed: bool = field(default=False, compare=False)

    @property
    def inputs(self) -> dict[str, Path]:
        return {role: path for role in INPUTS if (path := getattr(self, role)) is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The settings that are not the default."""
        usual = vars(Settings())
        return {name: value for name, value in vars(self.settings).items() if value != usual[name]}


def read_sites(path: Path, progress: Progress) -> list[Site]:
    """Read the table. A fault of a row is its site's `problem`; any other raises `InputError`."""
    table = without_commented_rows(read_table(path, "moving", "fixed"))
    if not len(table):
        raise InputError(f"{path} lists no sites. Add a row for each two-photon field.")
    check_limit(path, len(table), MAX_SITES, "sites", "Split it.")
    for note in (*table.notes, *_unused_columns(table)):
        progress.warn(note)
    known = {name: table.text(name) for name in _COLUMNS if name in table}
    rows = [
        {name: cells[i] for name, cells in known.items() if cells[i]} for i in range(len(table))
    ]
    column = next((name for name in _NAME_COLUMNS if name in table), None)
    given = table.text(column) if column else [""] * len(rows)
    names = _names(table, given, rows)
    return [
        replace(_site(table, index, names[index], row), unnamed=not given[index])
        for index, row in enumerate(rows)
    ]


def _unused_columns(table: Table) -> list[str]:
    known = (*_NAME_COLUMNS, *_COLUMNS)
    used = {table.index(name) for name in known if name in table}
    notes = []
    for column, name in enumerate(table.header):
        if name and column not in used:
            near = difflib.get_close_matches(name.lower(), known, 1, 0.75)
            hint = f" Did you mean {near[0]}?" if near else ""
            notes.append(f"The column {name!r} of {table.path.name} is not used.{hint}")
    return notes


def _names(table: Table, given: list[str], rows: list[dict[str, str]]) -> list[str]:
    """Name each site. A row with no name gets as much of its paths as makes a unique one."""
    taken: set[str] = set()
    for index, name in enumerate(given):
        if name and name.casefold() in taken:
            raise table.error(index, f"a second site is called {name!r}. Give each its own name.")
        taken.add(name.casefold())
    offers = [_offered_names(row) for row in rows]
    counts = Counter(offer.casefold() for own in offers for offer in set(own))
    names = []
    for name, own in zip(given, offers, strict=True):
        if not name:
            unique = (o for o in own if counts[o.casefold()] == 1 and o.casefold() not in taken)
            name, number = next(unique, own[0]), 1
            while name.casefold() in taken:
                number += 1
                name = f"{own[0]}-{number}"
            taken.add(name.casefold())
        names.append(name)
    return names


def _offered_names(row: dict[str, str]) -> list[str]:
    moving, fixed = (PurePosixPath(row.get(role, "").replace("\\", "/")) for role in INPUTS[:2])
    stem = moving.stem.removesuffix(".ome") or "site"
    folders = [folder for folder in moving.parent.parts if folder.strip("./")]
    longer = ["-".join([*folders[start:], stem]) for start in reversed(range(len(folders)))]
    return [stem, *longer, f"{stem}-{fixed.stem.removesuffix('.ome')}"]


def _site(table: Table, index: int, name: str, row: dict[str, str]) -> Site:
    paths: dict[str, Any] = {
        role: table.file(row.get(role, "")) for role in (*INPUTS[:2], *row) if role in INPUTS
    }
    site = Site(name, **paths)
    try:
        for role in INPUTS[:2]:
            if role not in row:
                raise InputError(f"the {role} column is empty. Fill it in, or delete the row.")
            if paths[role].name.lower().endswith(BRAIN_SUFFIXES):
                raise InputError(
                    f"{paths[role].name} is a whole brain, and a batch registers two-photon "
                    "fields. Run `neuroreg register` for each pair of brains."
                )
        settings, candidate = settings_of_row(table, row), _candidate(row.get("candidate"))
    except InputError as error:
        return replace(site, problem=str(table.error(index, str(error))))
    return replace(site, settings=settings, candidate=candidate)


def _candidate(cell: str | None) -> int | None:
    if cell is None:
        return None
    if not (whole := re.fullmatch(r"(\d{1,9})([.,]0*)?", cell)):
        raise InputError(f"candidate is {cell!r}; write its number, from 0.")
    return int(whole[1])


def settings_of_row(table: Table, row: dict[str, str]) -> Settings:
    """The options among a row's filled cells, which are by column name. Raises `InputError`."""
    options = {key: _option(table, key, cell) for key, cell in row.items() if key in _OPTIONS}
    return settings_from_text(options)


def _option(table: Table, name: str, cell: str) -> Any:
    """Convert a cell of the table to the value that `settings_from_text` takes."""
    if name in _MODELS:
        folder = table.file(cell)
        return str(folder) if os.path.isdir(folder) else cell  # noqa: PTH112 - never raises
    if name.endswith(("_spacing", "_depths")) or name == "normal":
        return _number_list(name, cell, table.separator)
    if bool in _OPTIONS[name]:
        if cell.lower() not in TRUTH_VALUES:
            raise InputError(f"{name} is {cell!r}; write true or false.")
        return TRUTH_VALUES[cell.lower()]
    if int in _OPTIONS[name] or float in _OPTIONS[name]:
        try:
            number = parse_number(cell, table.decimal)
        except ValueError as error:
            raise InputError(f"{name} is {cell!r}, which {error}.") from None
        return int(number) if int in _OPTIONS[name] and number.is_integer() else number
    return cell.lower()


def _number_list(name: str, cell: str, separator: str) -> str:
    """Rewrite sizes such as 0,91 or 2 x 0,65 x 0,65 µm as 0.91 or 2,0.65,0.65."""
    numbers = _BETWEEN_SIZES.split(re.sub(r"\s*[uµμ]m$", "", cell.lower()).strip("()[]' "))
    if len(numbers) > 1:
        return ",".join(number.replace(",", ".") for number in numbers)
    if not (pair := re.fullmatch(r"(\d+),(\d+)", numbers[0])):
        return numbers[0]
    if name.endswith("_depths"):
        return numbers[0]
    if int(pair[1]) and (separator == "," or pair[1] == pair[2]):
        raise InputError(
            f"{name} is {cell!r}, which could be one number or two. Write {pair[1]}.{pair[2]}, or "
            f"{pair[1]} x {pair[2]}."
        )
    return f"{pair[1]}.{pair[2]}"
