"""Tables as pandas data frames, and chosen parts of tables that are too large to hold as text."""

import csv
import gzip
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ...model import InputError
from ..extras import library
from ..failures import reading
from ..writing.atomic import atomic_write
from .tables import GZIP_START, Table, is_parquet, is_small_text, read_fittest, write_table

_MAX_HEADER_BYTES = 2**23
#: Rows are read in blocks of this many.
_BLOCK_ROWS = 2**17
#: A column with a value like this holds names: a number would lose its zeros or its last digits.
_NAME_OF_DIGITS = re.compile(r"[+-]?(0\d+|\d{16,})")
_LARGEST_EXACT = 2**53


def column_names(path: Path) -> list[str]:
    """Read a table's header. That of a large or packed text file is its first line."""
    if is_small_text(path):
        return list(read_fittest(path, _names_in, math.inf).header)
    if is_parquet(path):
        with _parquet(path) as file:
            return list(file.schema_arrow.names)
    with _opened(path) as handle:
        line = handle.readline(_MAX_HEADER_BYTES).decode("utf-8-sig", "replace")
    return next(csv.reader(line.splitlines()[:1]), [])


def blocks(path: Path, names: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Any]:
    """Read the named columns as data frames of some rows each. Empty lines are skipped.

    Of a text file, all but the `numeric` columns are text. The caller is inside `reading`.
    """
    if is_parquet(path):
        with _parquet(path) as file:
            yield from map(_from_arrow, file.iter_batches(_BLOCK_ROWS, columns=list(names)))
        return
    header = column_names(path)
    kinds = {header.index(name): float if name in numeric else object for name in names}
    blanks = {header.index(name): ["", "NA", "NaN", "nan"] for name in numeric}
    with _opened(path) as handle:
        for block in pd.read_csv(
            handle,
            header=0,
            names=range(len(header)),
            usecols=list(kinds),
            dtype=kinds,
            keep_default_na=False,
            na_values=blanks,
            chunksize=_BLOCK_ROWS,
        ):
            yield block.rename(columns=header.__getitem__)


def rows_at(path: Path, rows: Collection[int], text_names: Collection[str] = ()) -> Any:
    """Read the rows with these numbers, as `blocks` counts them, in the order of the file."""
    wanted, end = set(rows), max(rows, default=-1) + 1
    with reading(path):
        if not is_parquet(path):
            header = column_names(path)
            with _opened(path) as handle:
                lines = enumerate(islice(filter(bytes.strip, handle), 1, end + 1))
                text = [line.decode("utf-8", "replace") for row, line in lines if row in wanted]
            cells = [(row + [""] * len(header))[: len(header)] for row in csv.reader(text)]
            table = Table(path, tuple(header), cells, sorted(row + 2 for row in wanted))
            return typed(table, [header.index(name) for name in text_names])
        with _parquet(path) as file:
            parts, start = [_from_arrow(file.schema_arrow.empty_table())], 0
            for batch in file.iter_batches(_BLOCK_ROWS):
                if own := [row - start for row in sorted(wanted) if 0 <= row - start < len(batch)]:
                    parts.append(_from_arrow(batch.take(own)))
                if (start := start + len(batch)) >= end:
                    break
        frame = pd.concat(parts[1:] or parts, ignore_index=True)
        return frame.assign(**{name: as_text(frame[name]) for name in text_names})


def keyed_rows(path: Path, names: Sequence[str], keys: Collection[tuple[str, ...]]) -> Any:
    """Read the rows whose columns `names` hold one of `keys`, and parse no other row.

    Returns a data frame in which those columns are text, and the others have their own types.
    """
    wanted = set(keys)
    with reading(path):
        if is_parquet(path):
            return _keyed_parquet_rows(path, names[0], [key[0] for key in wanted])
        if is_small_text(path):
            table = read_fittest(path, _names_in)
            columns = [table.header.index(name) for name in names]
            found = zip(*map(table.text, columns), strict=True)
            return typed(table.only(i for i, key in enumerate(found) if key in wanted), columns)
        header = column_names(path)
        columns = [header.index(name) for name in names]
        last, packed = max(columns), {",".join(key).encode() for key in wanted}
        with _opened(path) as handle:
            lines = [handle.readline()]
            for line in handle:
                fields = line.split(b",", last + 1)
                if len(fields) > last and (
                    b",".join([fields[column].strip(b'"\r\n') for column in columns]) in packed
                ):
                    lines.append(line)
        text = io.BytesIO(b"".join(lines))
        kinds = dict.fromkeys(columns, str)
        frame = pd.read_csv(text, header=0, names=range(len(header)), dtype=kinds)
        return frame.set_axis(header, axis=1)


def typed(table: Table, text_columns: Collection[int] = ()) -> Any:
    """Turn a table into a data frame, with numbers in each column that holds nothing else.

    Values such as 007 make a column text, and so does its place in `text_columns`.
    """
    columns: dict[int, Any] = {}
    for column in range(len(table.header)):
        cells = table.text(column)
        columns[column] = np.array([cell or None for cell in cells], object)
        if column in text_columns or any(map(_NAME_OF_DIGITS.fullmatch, cells)):
            continue
        if {cell.lower() for cell in cells} - {""} in ({"true"}, {"false"}, {"true", "false"}):
            columns[column] = pd.array([c.lower() == "true" if c else None for c in cells])
            continue
        with suppress(InputError):
            columns[column] = table.numbers(column, blank=True)
    return pd.DataFrame(columns).set_axis(list(table.header), axis=1)


def as_table(frame: Any, path: Path) -> Table:
    """Turn a data frame into text, as it would be read from a CSV file."""
    rows = [list(row) for row in zip(*(as_text(c) for _, c in frame.items()), strict=True)]
    return Table(path, tuple(map(str, frame.columns)), rows, list(range(2, len(rows) + 2)))


def as_text(column: Any) -> list[str]:
    """Return a column of a data frame as text, which is empty where a value is missing."""
    return list(map(str, column.astype(object).where(column.notna(), "").tolist()))


def with_gaps_allowed(frame: Any) -> Any:
    """Give each column a type in which a missing value changes no other value."""
    columns = []
    for _, column in frame.items():
        if column.dtype.kind == "b":
            column = column.astype("boolean")
        elif column.dtype.kind in "iu":
            exact = not len(column) or max(-int(column.min()), int(column.max())) < _LARGEST_EXACT
            column = column.astype(float) if exact else column.astype(object).map(str, "ignore")
        columns.append(column)
    return pd.concat(columns, axis=1) if columns else frame


def write_frame(path: Path, frame: Any) -> None:
    """Write a data frame without its index: as Parquet if `path` ends so, and otherwise as CSV."""
    if is_parquet(path):
        library("pyarrow", path.name, "a Parquet file", "parquet")
        with atomic_write(path) as temporary:
            frame.to_parquet(temporary, index=False)
        return
    columns = [c.astype(object).where(c.notna(), None).tolist() for _, c in frame.items()]
    write_table(path, list(frame.columns), zip(*columns, strict=True))


def _names_in(cells: list[str]) -> int:
    return sum(cell[:1].isalpha() for cell in cells)


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as handle:
        packed = handle.read(len(GZIP_START)) == GZIP_START
    return io.BufferedReader(gzip.GzipFile(path), 2**20) if packed else path.open("rb", 2**20)


def _parquet(path: Path) -> Any:
    return library("pyarrow.parquet", path, "a Parquet file", "parquet").ParquetFile(path)


def _from_arrow(rows: Any) -> Any:
    """Make a data frame in which ids that are stored as bytes, as early Xenium's are, are text."""
    for index, field in enumerate(rows.schema):
        if str(field.type).endswith("binary") and field.name.lower().endswith("id"):
            rows = rows.set_column(index, field.name, rows.column(index).cast("string"))
    return rows.to_pandas(ignore_metadata=True)


def _keyed_parquet_rows(path: Path, name: str, keys: list[str]) -> Any:
    with _parquet(path) as file:
        import pyarrow
        from pyarrow.compute import is_in

        wanted = pyarrow.array(keys, "string")
        parts = [
            batch.filter(is_in(batch.column(name).cast("string"), wanted))
            for batch in file.iter_batches(_BLOCK_ROWS // 8)
        ]
        frame = _from_arrow(pyarrow.Table.from_batches(parts, file.schema_arrow))
    return frame.assign(**{name: as_text(frame[name])})
