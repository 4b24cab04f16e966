"""The one table of a result or a study: the answers, beside each side's own columns and genes.

A result has a row for each moving cell, which starts with the columns of `cells.csv` but for the
runner-up. A study has a row for each neuron, which starts with the columns of `neurons.csv`. Then
come each channel's brightness and background, the columns of the cell files, and the genes. A
column keeps its name unless another has it too. It then gets its side or dataset in front, as in
`fixed:area`.

In a result, a cell that is `unsure` or `unknown` has no partner and no ex-vivo values. In a study,
a dataset in which a neuron is `unsure` gives only its id, and the other datasets keep their values.
If it is `unsure` in all, the first keeps its values. `--include-unsure` fills in the rest.

`table` is CSV, or Parquet if the file's name ends in `.parquet`.

`anndata` has the genes as `X`, with NaN in a row that has none, and all other columns as `obs`.
`obsm["spatial"]` holds x, y and any z in µm, in the frame of the moving side or of a study's first
dataset, and `obsm["fixed:spatial"]` and so on hold each side's own. `obsm["traces"]` has a column
for each frame, and `uns["rate_hz"]` is the frame rate. A `/` in a name becomes `_`. Of several
planes, cell 17 of plane 2 is the row `2:17`, and a trace that is a frame shorter ends in NaN.

`nwb` is a copy of the recording's NWB file, with the table's columns added to its ROI table, or
to that of each plane.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...io.cells.h5ad import write_h5ad
from ...io.exchange.nwb_columns import write_nwb_copy
from ...io.limits import MAX_JOINED_VALUES, check_limit
from ...io.protection.gate import Gate
from ...io.tables.frames import with_gaps_allowed, write_frame
from ...model import ROLES, Array, InputError, Progress, Recording
from ..apply.brightness import measure_side
from ..apply.own_data import OwnData, read_own_data
from ..core.cell_edits import edits_among, without_edits
from ..core.result import Result
from .cells_csv import cell_columns

_ENDINGS = {"table": (".csv", ".parquet"), "anndata": (".h5ad",), "nwb": (".nwb",)}


@dataclass(frozen=True, eq=False)
class Part:
    """What one side or dataset gives to the table."""

    name: str
    #: (rows,) the id of the cell whose values each row shows, or None.
    ids: Array
    #: (rows, d) that cell's (z,) y, x in µm, or NaN.
    positions_um: Array
    own: OwnData
    #: Whether it is the fixed side of a pair. Otherwise its numbers are not taken for genes.
    fixed: bool

    def aligned(self, frame: Any) -> Any:
        """Give a data frame that is indexed by id a row for each row of the table."""
        check_limit(
            f"The table of {self.name}",
            len(self.ids) * frame.shape[1],
            MAX_JOINED_VALUES,
            "values",
            "Register a smaller --region-um.",
        )
        # No id is empty, so that stands for no cell.
        return frame.reindex([name or "" for name in self.ids]).reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class CellTable:
    """Data frames with the same rows, and the parts that they were joined from."""

    columns: Any
    genes: Any
    parts: Sequence[Part]
    #: The names in `columns` that each part gave.
    names_of: dict[str, list[str]]
    #: What tells the rows apart, where the first column may not.
    row_names: Sequence[str] = ()

    @classmethod
    def joined(cls, answers: Any, parts: Sequence[Part], progress: Progress) -> "CellTable":
        """Join the parts to `answers`, a data frame whose first column names each row."""
        recorded = {n for part in parts if not part.fixed for n in part.own.data.numbers.columns}
        columns, genes = [], []
        for part in parts:
            data = part.own.data
            for note in data.notes:
                progress.warn(note)
            is_gene = np.array([name not in recorded for name in data.numbers.columns], bool)
            plain = [data.columns, data.numbers.loc[:, ~is_gene]]
            columns.append(_beside([part.aligned(with_gaps_allowed(f)) for f in plain]))
            numbers = with_gaps_allowed(data.numbers.loc[:, is_gene])
            genes.append(_beside([part.aligned(numbers), part.aligned(data.genes)]))
        own = [
            [*first.columns, *second.columns] for first, second in zip(columns, genes, strict=True)
        ]
        names = _distinct(parts, own, answers.columns)
        for first, second, new in zip(columns, genes, names, strict=True):
            first.columns, second.columns = new[: first.shape[1]], new[first.shape[1] :]
        names_of = {part.name: list(f.columns) for part, f in zip(parts, columns, strict=True)}
        return cls(_beside([answers, *columns]), _beside(genes), parts, names_of)

    def frame(self) -> Any:
        """Return the whole table as one data frame."""
        return _beside([self.columns, self.genes])

    def allow(self, out: Path) -> None:
        """Raise `InputError` if `out` is one of the files that lie beside a slide's table."""
        Gate([file for part in self.parts for file in part.own.data.files]).allow(out)

    def write(self, path: Path, kind: str, positions_um: Callable[[], Array]) -> None:
        """Write a `table` or `anndata`. `positions_um` gives each row's (z,) y, x in one frame."""
        if kind == "table":
            write_frame(path, self.frame())
            return
        obsm = {"spatial": positions_um()[:, ::-1]}
        obsm |= {f"{part.name}:spatial": part.positions_um[:, ::-1] for part in self.parts}
        uns, traces = {}, [part.own.traces() for part in self.parts]
        several = sum(bool(found.series) for found in traces) > 1
        for part, found in zip(self.parts, traces, strict=True):
            prefix = f"{part.name}:" * several
            for name, series in found.series.items():
                obsm[prefix + name] = part.aligned(series).to_numpy(np.float32)
            if found.rate_hz:
                uns[f"{prefix}rate_hz"] = found.rate_hz
        obs = self.columns.set_axis(list(map(str, self.row_names or self.columns.iloc[:, 0])))
        obs.columns = _without_slashes(obs.columns)
        obsm = dict(zip(_without_slashes(obsm), obsm.values(), strict=True))
        uns = dict(zip(_without_slashes(uns), uns.values(), strict=True))
        write_h5ad(path, obs, self.genes, obsm, uns)

    def write_nwb(self, path: Path, part: Part, without: Collection[str] = ()) -> None:
        """Write a copy of the NWB file of `part`, with all columns but its own and `without`."""
        file, source = part.own.file, part.own.path
        if file is None or not file.rois or source is None:
            raise InputError(
                "--format nwb adds columns to the ROI table of an NWB file, and the cells of "
                f"{source or part.name} are not from one. Register with the NWB file as MOVING or "
                "as --moving-cells, or use --format anndata."
            )
        rows = np.flatnonzero(pd.notna(part.ids))
        columns = self.columns.drop(columns=[*self.names_of[part.name], *without])
        columns, genes = (f.iloc[rows].set_axis(part.ids[rows]) for f in (columns, self.genes))
        write_nwb_copy(path, source, file.rois, columns, genes)


def result_table(
    result: Result, include_unsure: bool, progress: Progress, fixed: Recording | None = None
) -> CellTable:
    """Join a result's table. `fixed` is the ex-vivo image, where it cannot be read from a file.

    Raises `InputError` where a side has no cells or its cell file is gone, and `FitError` without
    a warp.
    """
    cells, columns = result.require_cells(), cell_columns(result)
    shown = cells.paired & ((cells.verdict == "paired") | include_unsure)
    first = [*list(columns)[: list(columns).index("probability")], "verdict"]
    answers = pd.DataFrame({n: columns[n] for n in (*first, *columns) if "runner_up" not in n})
    of_partner = [n for n in answers if n.startswith(("fixed_", "duplicate_", "distance_um"))]
    answers[of_partner] = answers[of_partner].where(pd.Series(shown), axis=0)
    parts = []
    brightness: dict[str, list[float]] = {}
    for role, rows in zip(
        ROLES, (np.arange(len(cells)), np.where(shown, cells.partner, -1)), strict=True
    ):
        side, reading = getattr(result, role), result.settings.reading(role)
        ids, positions_um = cells_in_rows(side.cells.ids, side.cells.centres, rows)
        edits = edits_among(result.other_decisions, role)
        with progress.step("read"):
            unedited = without_edits(side.cells, side.grid, edits)
            own = read_own_data(side, reading, unedited, ids[rows >= 0].tolist())
        parts.append(Part(role, ids, positions_um, own, role == "fixed"))
        try:
            with progress.step("measure brightness"):
                image = fixed if role == "fixed" else None
                measured = measure_side(
                    side, reading, role == "fixed", rows[rows >= 0], progress, image
                )
            brightness |= measured.columns(role, rows) if measured else {}
        except InputError as error:
            progress.warn(f"{side.name} has no brightness columns: {error}")
    table = CellTable.joined(_beside([answers, pd.DataFrame(brightness)]), parts, progress)
    return replace(table, row_names=cells.moving_ids)


def cells_in_rows(ids: Sequence[str], centres: Array, rows: Array) -> tuple[Array, Array]:
    """Return the id and the centre of the cell in each of `rows`: None and NaN for a row of -1."""
    blank = np.full((1, centres.shape[1]), np.nan)
    return np.array([*ids, None], object)[rows], np.vstack([centres, blank])[rows]


def require_ending(kind: str, out: Path) -> None:
    """Raise `InputError` if a file's name would misstate what a table's format writes."""
    if out.suffix.lower() not in _ENDINGS[kind]:
        endings = " or ".join(_ENDINGS[kind])
        raise InputError(f"Cannot write {out}: the name for --format {kind} ends in {endings}.")


def _beside(frames: Sequence[Any]) -> Any:
    return pd.concat([frame for frame in frames if frame.shape[1]] or frames[:1], axis=1)


def _distinct(
    parts: Sequence[Part], names: Sequence[Sequence[str]], taken: Iterable[str]
) -> list[list[str]]:
    """Put a part's name before each of its column names that clashes, and number any repeats."""
    used = set(taken)
    counts = Counter([*used, *(name for own in names for name in set(own))])
    return [
        _numbered([name if counts[name] == 1 else f"{part.name}:{name}" for name in own], used)
        for part, own in zip(parts, names, strict=True)
    ]


def _without_slashes(names: Iterable[str]) -> list[str]:
    """Make names fit for HDF5, in which a slash starts a folder. AnnData keeps `_index`."""
    return _numbered([re.sub(r"/|^\.$", "_", name) for name in names], {"_index"})


def _numbered(names: Iterable[str], used: set[str]) -> list[str]:
    """Add a number to each name that is among those `used` so far, and add them all to those."""
    distinct = []
    for stem in names:
        name, number = stem, 1
        while name in used:
            number += 1
            name = f"{stem} ({number})"
        used.add(name)
        distinct.append(name)
    return distinct
