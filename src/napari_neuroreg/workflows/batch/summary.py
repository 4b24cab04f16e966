"""What a batch ends with: a table of its sites, one of all their cells, and a contact sheet."""

from collections.abc import Iterator
from pathlib import Path

from ...io.protection.gate import Gate
from ...io.tables.tables import Table, read_table, write_table
from ...io.writing.folders import latest
from ...model import InputError, Progress
from ...result.files.storage import CELLS_FILE
from .contact_sheet import write_contact_sheet
from .state import SiteResult, is_batch_file, list_sites

SITES_FILE, SHEET_FILE = "summary.csv", "index.html"
SUMMARY_FILES = (SITES_FILE, CELLS_FILE, SHEET_FILE)
_SITE_COLUMNS = ("status", "error_um", "matches", "significance", "message", "moving", "fixed")
#: The columns that `cells.csv` has even when no site has cells.
_CELL_COLUMNS = ("moving_id", "fixed_id", "probability", "distance_um")


def write_summary(folder: Path, progress: Progress, gate: Gate | None = None) -> None:
    """Write the two tables and the contact sheet from the sites' folders, with their reviews."""
    replacing = (gate or Gate()).replacing(folder, SUMMARY_FILES, is_batch_file, progress.warn)
    with progress.step("summarise"), replacing as new:
        staging = new.staging
        results = list_sites(folder)
        write_table(
            staging / SITES_FILE,
            ("site", *_SITE_COLUMNS, "folder", "warnings", "grade", "trusted_fraction"),
            (_site_row(result, folder) for result in results),
        )
        _write_cells(staging / CELLS_FILE, results, progress)
        write_contact_sheet(staging / SHEET_FILE, folder, results, progress)


def _site_row(result: SiteResult, folder: Path) -> list[object]:
    place = result.folder.relative_to(folder).as_posix()
    figures = (getattr(result, column) for column in _SITE_COLUMNS)
    return [
        result.name,
        *figures,
        place,
        " ".join(result.warnings),
        result.grade,
        result.trusted_fraction,
    ]


def _write_cells(path: Path, results: list[SiteResult], progress: Progress) -> None:
    """Join the sites' cell tables, with every column that any of them has."""
    headers = {table.header for _, table in _cell_tables(results, progress)}
    widest_first = sorted(headers or [_CELL_COLUMNS], key=lambda header: (-len(header), header))
    columns = list(dict.fromkeys(name for header in widest_first for name in header))

    def rows() -> Iterator[list[object]]:
        for result, table in _cell_tables(results, progress):
            for row in table.rows:
                cells = dict(zip(table.header, row, strict=True))
                yield [result.name, *map(cells.get, columns), result.fixed]

    write_table(path, ["site", *columns, "fixed_file"], rows())


def _cell_tables(
    results: list[SiteResult], progress: Progress
) -> Iterator[tuple[SiteResult, Table]]:
    for result in sorted(results, key=lambda result: result.name):
        path = latest(result.folder / CELLS_FILE)
        if result.status == "registered" and path.exists():
            try:
                yield result, read_table(path, *_CELL_COLUMNS[:2])
            except InputError as error:
                progress.warn(f"The cells of {result.name} are left out: {error}")
