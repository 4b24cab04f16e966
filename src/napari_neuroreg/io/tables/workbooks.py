"""Excel's `.xlsx` workbooks, as rows of text. A formula gives its saved value, and is never run."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from ..failures import reading
from ..limits import MAX_METADATA_BYTES, MAX_TABLE_ROWS, check_limit


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Any]]:
    """The sheets, the visible ones first. Any failure in the block is an `InputError`."""
    import openpyxl

    with reading(path), path.open("rb") as handle, warnings.catch_warnings():
        # openpyxl warns of every style and chart that it skips.
        warnings.simplefilter("ignore", UserWarning)
        size = sum(entry.file_size for entry in zipfile.ZipFile(handle).infolist())
        check_limit(path, size, MAX_METADATA_BYTES, "bytes unpacked", "Save the one sheet as CSV.")
        with closing(openpyxl.load_workbook(handle, read_only=True, data_only=True)) as book:
            yield sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")


def sheet_rows(path: Path, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row that is not empty."""
    # Some programs state a wrong size for their sheets.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        check_limit(path, number, MAX_TABLE_ROWS, "rows", "Split it.")
        cells = list(map(_text, values))
        if any(cells):
            yield number, cells


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return "" if value is None else str(value).strip()
