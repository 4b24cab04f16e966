"""Tables as spreadsheets, Fiji and napari save them. Every table is read and written here.

- A table is text or an `.xlsx` workbook, of which the sheet with the needed columns is read. An old
  `.xls` workbook must be saved as `.xlsx`.
- Text may be UTF-8, UTF-16 or UTF-32. Anything else is read as Western European, with a warning.
  It may be packed with gzip.
- The separator is a comma, a semicolon, a tab, `|` or spaces. Excel's `sep=` line is honoured.
- Numbers may have decimal points or commas, grouped thousands, or the form `1.2E+03`.
- The header may be in any letter case and order, or be NumPy's `# y x`. Every column with values
  needs a name, except the first.
- Titles above the header, empty rows, `#` comments and repeated headers are skipped. So are a last
  row called Total and Fiji's summary rows below points, with a warning.

A value that could be read in two ways, such as `1,234` in a table with no other fraction, is
refused with its line, and so is an empty coordinate.

Tables are written as comma-separated UTF-8. Text that a spreadsheet would run as a formula, such as
an id `=1+1`, gets a leading apostrophe, which the reader removes.
"""

import csv
import gzip
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
from charset_normalizer import from_bytes

from ...model import Array, InputError
from ..failures import reading, require_file
from ..limits import (
    MAX_TABLE_BYTES,
    MAX_TABLE_COLUMNS,
    MAX_TABLE_ROWS,
    MAX_TABLE_VALUES,
    check_limit,
)
from ..writing.atomic import atomic_write
from .decimals import decimal_mark, parse_number
from .workbooks import is_workbook, open_sheets, sheet_rows

#: The line of the file on which a row ends, and its cells.
_Row: TypeAlias = tuple[int, list[str]]
#: How well a row would do as the first of a table; 0 for not at all.
Fitness: TypeAlias = Callable[[list[str]], float]

GZIP_START = b"\x1f\x8b"
#: Up to this size any text table is read whole, in every form that a spreadsheet saves.
_SMALL_BYTES = 2**23
_SEPARATORS = ",;\t| "
#: How many lines of titles and comments may stand above the header.
_MAX_TITLE_LINES = 100
#: A table has too few letters to tell one regional code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
#: Text that a spreadsheet would run, after any apostrophes that were put there to stop it.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
_PLAIN_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_BEYOND_PLAIN = re.compile(r"[^0-9.eE+-]")
_SAVE_AGAIN = "Save it as CSV (UTF-8)."


@dataclass(frozen=True, eq=False)
class Table:
    """Cells of text. Columns are found by name, in any letter case."""

    path: Path
    header: tuple[str, ...]
    #: Each is as long as `header`.
    rows: list[list[str]]
    #: The line of the file on which each row ends, from 1.
    lines: list[int]
    separator: str = ","
    #: What the reader had to assume, in words for the user.
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return _key(name) in self._keys

    def index(self, name: str) -> int:
        """The position of a column. Raises `InputError` unless there is exactly one."""
        found = [i for i, key in enumerate(self._keys) if key == _key(name)]
        if not found:
            raise missing_columns(self.path, [name], self.header)
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named {name}. Rename one.")
        return found[0]

    def text(self, name: str | int) -> list[str]:
        """A column, by its name or position."""
        column = name if isinstance(name, int) else self.index(name)
        return [row[column] for row in self.rows]

    def numbers(self, name: str | int, blank: bool = False) -> Array:
        """A column as finite floats. With `blank`, empty and non-finite cells give NaN."""
        cells = self.text(name)
        name = self.header[name] if isinstance(name, int) else name
        if self.decimal != "," and not _BEYOND_PLAIN.search("".join(cells)):
            with suppress(ValueError):
                if np.isfinite(values := np.array(cells, float)).all():
                    return values
        values = np.empty(len(self))
        for row, cell in enumerate(cells):
            try:
                values[row] = parse_number(cell, self.decimal)
                if not (blank or math.isfinite(values[row])):
                    raise ValueError("is no finite number. Fill it in, or delete the row")
            except ValueError as error:
                raise self.error(row, f"{name} is {cell[:40]!r}, which {error}.") from None
        return np.where(np.isfinite(values), values, np.nan)

    def only(self, rows: Iterable[int], *notes: str) -> "Table":
        """The table of these rows, with more notes."""
        kept = list(rows)
        lines, cells = [self.lines[row] for row in kept], [self.rows[row] for row in kept]
        return replace(self, rows=cells, lines=lines, notes=(*self.notes, *notes))

    def file(self, cell: str) -> Path:
        """A path from the table's own folder. The table may have been written on Windows."""
        if re.match(r"~[/\\]", cell):
            cell = f"{Path.home()}{cell[1:]}"
        return self.path.absolute().parent / cell.strip('"').replace("\\", "/")

    def error(self, row: int, problem: str) -> InputError:
        """An error about a row that names the file and the line."""
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark, or None if the cells leave it open."""
        measured = [i for i, key in enumerate(self._keys) if key != "id"]
        return decimal_mark([[row[i] for row in self.rows] for i in measured], self.separator)

    @cached_property
    def _keys(self) -> list[str]:
        return _column_keys(self.header)


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() in (".parquet", ".pq")


def is_small_text(path: Path) -> bool:
    """Tell whether `read_table` is quick enough for a file."""
    packed = is_parquet(path) or path.suffix.lower() == ".gz"
    return not packed and path.stat().st_size <= _SMALL_BYTES


def read_table(path: str | Path, *required: str) -> Table:
    """Read a table whose header has the `required` columns; any lines above it are skipped.

    Where there is no `id`, napari's `index` or Fiji's unnamed first column is found as that.
    """
    wanted = set(map(_key, required))

    def fitness(cells: list[str]) -> int:
        return len(wanted & set(_column_keys(cells))) if wanted else sum(map(bool, cells))

    table = read_fittest(Path(path), fitness, len(wanted))
    if not table.header or not wanted <= set(_column_keys(table.header)):
        raise missing_columns(table.path, required, table.header)
    return table


def without_commented_rows(table: Table) -> Table:
    """A list of jobs without its rows that start with "#", and with a note of their lines."""
    rows = dict(zip(table.lines, table.rows, strict=True))
    if not (skipped := [line for line, row in rows.items() if row[0].startswith("#")]):
        return table
    lines = [line for line in rows if line not in skipped]
    listed = ", ".join(map(str, skipped))
    note = f"Rows of {table.path.name} that start with # were skipped: line {listed}."
    return replace(table, rows=[rows[n] for n in lines], lines=lines, notes=(*table.notes, note))


def read_fittest(path: Path, fitness: Fitness, least: float = 0) -> Table:
    """Read text or a workbook, with the fittest of its first rows as the header.

    Under a header whose fitness is less than `least`, no rows are read.
    """
    separator, rows, notes = _open(path, fitness)
    _, header = next(rows, (0, []))
    header = _trimmed(header)
    if fitness(header) < least:
        return _table(path, header, [], separator, notes)
    body: Iterator[_Row] = (row for row in rows if _trimmed(row[1]) != header)
    first = list(islice(body, 1))
    body = chain(first, body)
    if first and header[0].startswith("#"):
        # NumPy writes a header as a comment, and need not separate it as it does the values.
        names = header[1:] if header[0] == "#" else header
        if len(cells := _trimmed(first[0][1])) == len(names):
            return _table(path, names, body, separator, notes)
        for mark in _SEPARATORS if len(cells) == 1 else ():
            if len(_split(cells[0], mark)) == len(names):
                body = ((line, _split(" ".join(row), mark)) for line, row in body)
                return _table(path, names, body, mark, notes)
    return _table(path, header, body, separator, notes)


def read_headerless(path: str | Path, name_columns: Callable[[list[str]], Sequence[str]]) -> Table:
    """Read a table from the first row for which `name_columns` gives names; none if none does."""
    path = Path(path)
    separator, rows, notes = _open(path, lambda cells: bool(name_columns(_trimmed(cells))))
    first = next(rows, (0, []))
    header = name_columns(_trimmed(first[1]))
    return _table(path, header, [first, *rows] if header else [], separator, notes)


def write_table(path: str | Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write comma-separated UTF-8, atomically. None and NaN are left empty.

    Text that a spreadsheet would run as a formula gets an apostrophe, which `read_table` removes.
    """
    with (
        atomic_write(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="replace", newline="") as handle,
    ):
        writer = csv.writer(handle, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        # 12 digits hide binary noise such as 0.30000000000000004 and lose nothing measurable.
        return f"{value + 0.0:.12g}" if math.isfinite(value) else ""
    text = "" if value is None else re.sub(r"\r\n?", "\n", str(value))
    return f"'{text}" if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def decode_text(
    path: Path, kind: str = "a text table", hint: str = _SAVE_AGAIN
) -> tuple[str, tuple[str, ...]]:
    """A file's text in whatever encoding it has, and notes on what had to be assumed."""
    size = require_file(path)
    check_limit(path, size, MAX_TABLE_BYTES, "bytes", "Split it, or drop unused columns.")
    with reading(path):
        data = path.read_bytes()
        if data.startswith(GZIP_START):
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TABLE_BYTES + 1)
            if len(data) > MAX_TABLE_BYTES:
                raise InputError(
                    f"{path} unpacks to over {MAX_TABLE_BYTES:,} bytes. Save it as Parquet."
                )
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not {kind}. {hint}")
    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False)
    best = min(found, key=lambda match: (match.encoding != "utf_8", match), default=None)
    text = str(best).replace("\ufeff", "").rstrip("\0\x1a")
    if best is None or "\0" in text:
        raise InputError(f"{path} is not {kind}. {hint}")
    check_limit(path, max(map(text.count, "\n\r")), MAX_TABLE_ROWS, "lines", "Split it.")
    values = max(map(text.count, _SEPARATORS))
    check_limit(path, values, MAX_TABLE_VALUES, "values", "Split it, or drop unused columns.")
    note = (
        f"{path.name} is not valid UTF-8, and was read as Western European text. If letters in "
        "its names look wrong, save it as CSV (UTF-8)."
    )
    return text, () if best.encoding.startswith("utf") else (note,)


def _open(path: Path, fitness: Fitness) -> tuple[str, Iterator[_Row], tuple[str, ...]]:
    """The separator, the rows from the fittest one on, and notes on what had to be assumed."""
    if is_workbook(path):
        return "\t", *_from_best_sheet(path, fitness)
    text, notes = decode_text(path)
    return *_from_best_row(path, text, fitness), notes


def _from_best_sheet(path: Path, fitness: Fitness) -> tuple[Iterator[_Row], tuple[str, ...]]:
    with open_sheets(path) as sheets:
        tops = [islice(sheet_rows(path, sheet), _MAX_TITLE_LINES) for sheet in sheets]
        scores = [[fitness(cells) for _, cells in top] or [0] for top in tops]
        best = max(map(max, scores))
        first, *others = (at for at, own in enumerate(scores) if max(own) == best)
        rows, values = [], 0
        for row in islice(sheet_rows(path, sheets[first]), scores[first].index(best), None):
            rows.append(row)
            values += len(row[1])
            check_limit(path, values, MAX_TABLE_VALUES, "values", "Drop unused columns.")
        note = f"{path.name} has {len(others) + 1} such sheets; {sheets[first].title!r} was read."
    return iter(rows), (note,) * bool(others)


def _from_best_row(path: Path, text: str, fitness: Fitness) -> tuple[str, Iterator[_Row]]:
    """The separator under which one of the first rows is fittest, and the rows from that one."""
    separators = _SEPARATORS
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE):
        separators, text = declared[1].replace('"', ",") + separators, text[declared.end() :]
    stream = io.StringIO(text, newline=None)
    best, best_separator, skipped = 0.0, separators[0], 0
    for separator in separators:
        # Spaces also stand between the words of titles and names, so they are the last resort.
        if separator == " " and best > 1:
            break
        try:
            for row, (_, cells) in enumerate(
                islice(_rows(path, stream, separator), _MAX_TITLE_LINES)
            ):
                if separator == " " and set("".join(cells)) & set(",;\t"):
                    continue
                # A comment is the header only where no other row is as good.
                if (score := fitness(cells) - 0.01 * cells[0].startswith("#")) > best:
                    best, best_separator, skipped = score, separator, row
        except InputError:
            continue
    return best_separator, islice(_rows(path, stream, best_separator), skipped, None)


def _rows(path: Path, stream: io.StringIO, separator: str) -> Iterator[_Row]:
    """The line and the cells of each row that is not empty."""
    stream.seek(0)
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            check_limit(path, len(row), MAX_TABLE_COLUMNS, "columns", "Drop unused columns.")
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Look for an unclosed quotation mark."
        ) from error


def _table(
    path: Path,
    header: Sequence[str],
    body: Iterable[_Row],
    separator: str,
    notes: tuple[str, ...],
) -> Table:
    table = Table(path, tuple(map(_unguarded, header)), [], [], separator, notes)
    width = len(header)
    for line, cells in body:
        # An id may start with the sign, as in "#12", but a comment has a space or nothing after it.
        if cells[0].startswith("# ") or (cells[0][:1] == "#" and not any(cells[1:]) and width > 1):
            continue
        table.lines.append(line)
        if any(cells[width:]):
            raise table.error(
                -1,
                f"there are {len(_trimmed(cells))} values for {width} columns. Name every column; "
                "if commas are also decimal marks, save with decimal points or semicolons.",
            )
        table.rows.append([*map(_unguarded, cells[:width]), *[""] * (width - len(cells))])
        check_limit(path, len(table) * width, MAX_TABLE_VALUES, "values", "Drop unused columns.")
    return table


def _split(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in line.split(separator.strip(" ") or None)]


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _key(name: str) -> str:
    """What a column is looked up by: "# Moving X (px)" and "moving_x" are the same."""
    name = re.sub(r"[(\[](?:px|pixels?|voxels?)[)\]]$", "", name.casefold())
    return re.sub(r"[\s_-]+", "_", name).strip("#_'")


def _column_keys(header: Sequence[str]) -> list[str]:
    keys = list(map(_key, header))
    if keys and "id" not in keys and keys[0] in ("", "index"):
        keys[0] = "id"
    return keys


def missing_columns(path: Path, required: Sequence[str], header: Sequence[str]) -> InputError:
    """The error for a header that lacks some of the `required` columns."""
    keys = _column_keys(header)
    missing = [name for name in required if _key(name) not in keys]
    if not header:
        return InputError(f"{path} has no rows. It needs a header such as {','.join(required)}.")
    return InputError(
        f"{path} has no column named {' or '.join(missing)}; its header reads "
        f"{', '.join(header)[:120]!r}. Name the columns in a first row: {','.join(required)}."
    )
