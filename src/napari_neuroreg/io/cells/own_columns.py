"""What a table says of its cells besides where they lie: its own columns, and the genes.

A table gives all its columns. A column holds numbers if every value is one; values such as `007`,
and the ids, stay text. An `.h5ad` file gives its `obs`, and its `X` as the genes. A maker's table
gets its genes from the matrix beside it.

In any other table, the genes are the columns of numbers, except for the positions, the id, and
those whose name has a word such as `area`, `volume`, `cluster`, `class`, `type`, `section`, `total`
or `score`.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...model import Array, Cells, InputError, Segmentation
from ..failures import reading
from ..images.hdf5_arrays import open_hdf5
from ..tables import frames
from ..tables.tables import Table
from . import activity, h5ad
from .cell_tables import chosen_points, holds_shapes, is_anndata, table_points
from .choices import Choice
from .columns import axis_of
from .makers import Maker, maker_of
from .points import PointTable
from .shapes import distinct_ids
from .slide_files import read_genes

#: Words in the name of a column of numbers that describes a cell, and is no gene.
_DESCRIPTIVE = re.compile(
    r"(^|[\W_])(id|index|label|row|col|unnamed|area|volume|size|npix|radius|diameter|perimeter|"
    r"solidity|eccentricity|cluster|leiden|louvain|class|subclass|type|layer|region|section|slice|"
    r"plane|depth|fov|tile|round|batch|total|n|score|probability|confidence|umap|tsne)s?($|[\W_])",
    re.IGNORECASE,
)
_FRAMES = ("columns", "genes", "numbers")


@dataclass(frozen=True, eq=False)
class CellData:
    """Data frames that are indexed by the cells' ids."""

    columns: Any = field(default_factory=pd.DataFrame)
    #: From a cell-by-gene matrix.
    genes: Any = field(default_factory=pd.DataFrame)
    #: Those columns of a user's own table that are genes if its cells are ex vivo.
    numbers: Any = field(default_factory=pd.DataFrame)
    #: The maker's files that lie beside the cell file.
    files: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()

    def renamed(self, ids: Sequence[str], names: Sequence[str]) -> "CellData":
        """Keep the cells `ids`, and give them the `names` in that order."""
        new = dict(zip(ids, names, strict=True))
        own = (frame[frame.index.isin(ids)].rename(index=new) for frame in self._frames)
        return replace(self, **dict(zip(_FRAMES, own, strict=True)))

    def joined(self, others: Sequence["CellData"]) -> "CellData":
        """Append the cells of other files. A column that a file lacks is empty for its cells."""
        every, own = (self, *others), {}
        for name, alike in zip(_FRAMES, zip(*(d._frames for d in every), strict=True), strict=True):
            filled = [frames.with_gaps_allowed(frame) for frame in alike if frame.shape[1]]
            own[name] = pd.concat(filled or alike[:1])
        files = tuple(file for data in every for file in data.files)
        notes = tuple(dict.fromkeys(note for data in every for note in data.notes))
        return CellData(**own, files=files, notes=notes)

    @property
    def _frames(self) -> list[Any]:
        return [getattr(self, name) for name in _FRAMES]


@dataclass(frozen=True, eq=False)
class CellFile:
    """An opened cell file, from which the data of any of its cells can be read."""

    #: As they are in the file now, in its own unit.
    cells: Cells
    #: Each takes ids that `cells` has.
    data: Callable[[Sequence[str]], CellData]
    traces: Callable[[Sequence[str]], activity.Traces] = lambda ids: activity.Traces({})
    #: For an NWB file, the id of each cell by the path of its ROI table and its id there.
    rois: Mapping[tuple[str, str], str] = field(default_factory=dict)


def joined_file(files: Sequence[tuple[CellFile, Mapping[str, str]]]) -> CellFile:
    """Join the files of several parts. With each goes its own id of each of the whole's cells."""

    def each(ids: Sequence[str]) -> Iterator[tuple[CellFile, list[str], list[str]]]:
        for file, own_id in files:
            if held := [name for name in ids if name in own_id]:
                yield file, [own_id[name] for name in held], held

    def data(ids: Sequence[str]) -> CellData:
        found = [file.data(own).renamed(own, held) for file, own, held in each(ids)]
        return found[0].joined(found[1:]) if found else CellData()

    def traces(ids: Sequence[str]) -> activity.Traces:
        series, rate_hz = defaultdict(list), None
        for file, own, held in each(ids):
            found = file.traces(own)
            rate_hz = rate_hz or found.rate_hz
            for key, frame in found.series.items():
                series[key].append(frame.rename(index=dict(zip(own, held, strict=True))))
        return activity.Traces({key: pd.concat(own) for key, own in series.items()}, rate_hz)

    centres = np.vstack([f.cells.centres[rows_of(f.cells, [*own.values()])] for f, own in files])
    cells = replace(Cells.at(centres), ids=tuple(name for _, own in files for name in own))
    rois: dict[tuple[str, str], str] = {}
    for file, own_id in files:
        whole_id = {own: name for name, own in own_id.items()}
        rois |= {roi: whole_id[own] for roi, own in file.rois.items() if own in whole_id}
    return CellFile(cells, data, traces, rois)


def with_own_columns(found: Segmentation, table: Table, given: Any, choice: Choice) -> Segmentation:
    """Keep the columns of a table in memory with its cells. `table` is `given` as text."""
    points = chosen_points(table, choice)[0]
    if holds_shapes(points):
        return found
    frame = frames.typed(points.table, points.id_columns)
    if isinstance(given, pd.DataFrame) and given.columns.is_unique:
        # These columns are typed already, and a text such as "12" must stay one.
        rows = np.subtract(points.table.lines, 1)
        named = [points.table.header[column] for column in points.id_columns]
        for name, column in given.items():
            if str(name) in frame and str(name) not in named:
                frame[str(name)] = column.iloc[rows].reset_index(drop=True)
        frame = frame.iloc[:, len(frame.columns) - len(given.columns) :]
    data = _split(frame.set_axis(found.cells.ids), points)
    return replace(found, cells=replace(found.cells, columns=data))


def rows_of(cells: Cells, ids: Sequence[str]) -> Array:
    return np.array([cells.rows[name] for name in ids], int)


def open_table_file(path: Path, choice: Choice) -> CellFile | None:
    """Open a table in any of its forms; None if it lists the corners of shapes."""
    points = table_points(path, choice)[0]
    if holds_shapes(points):
        return None
    cells = Cells(distinct_ids(points.ids), points.pixels, np.full(len(points), np.nan))
    cells = replace(cells, parts=points.parts)
    file_rows = np.arange(len(points)) if points.file_rows is None else points.file_rows
    if is_anndata(path):
        return CellFile(cells, lambda ids: _anndata(path, file_rows[rows_of(cells, ids)], ids))
    header, maker = points.table.header, maker_of(points.table.header, path)
    key_names = maker.key_columns(header) if maker else []
    text_names = [*key_names, *(header[column] for column in points.id_columns)]

    def columns(ids: Sequence[str]) -> Any:
        rows = file_rows[rows_of(cells, ids)]
        if points.file_rows is None:
            whole = frames.typed(points.table, [header.index(name) for name in text_names])
            return whole.iloc[rows].set_axis(ids)
        found = frames.rows_at(path, rows.tolist(), text_names)
        with reading(path):
            return found.set_axis(np.sort(rows)).loc[rows].set_axis(ids)

    def data(ids: Sequence[str]) -> CellData:
        frame = columns(ids)
        if maker is None or not (matrices := maker.beside(path, maker.matrix)):
            return _without_matrix(frame, points, maker)
        keys = list(zip(*(frame[name] for name in key_names), strict=True))
        genes = read_genes(maker, matrices[0], keys)
        missing, notes = len(ids) - len(genes), []
        if missing and not len(genes):
            raise InputError(
                f"{matrices[0]} has none of the cells of {path.name}, such as {ids[0]}. Put the "
                "matrix of the same run beside the table."
            )
        if missing:
            notes.append(f"{matrices[0].name} lacks {missing} of the cells, which have no genes.")
        genes = genes.set_axis([ids[place] for place in genes.index])
        return CellData(_named_columns(frame), genes, files=maker.files(path), notes=tuple(notes))

    return CellFile(cells, data)


def _without_matrix(frame: Any, points: PointTable, maker: Maker | None) -> CellData:
    if maker is None:
        return _split(frame, points)
    note = (
        f"There is no {maker.matrix[0]} beside {points.table.path.name}, so the table has only "
        "that file's own columns, and no genes."
    )
    return CellData(_named_columns(frame), files=maker.files(points.table.path), notes=(note,))


def _split(frame: Any, points: PointTable) -> CellData:
    """Tell the genes of a user's own table from its other columns."""
    frame, header = _named_columns(frame), points.table.header
    axes = {header[axis.column] for axis in points.layout.axes.values()}
    genes = np.array(
        [
            column.dtype.kind in "iuf"
            and not (name in axes or axis_of(name) or _DESCRIPTIVE.search(name))
            for name, column in frame.items()
        ],
        bool,
    )
    return CellData(frame.loc[:, ~genes], numbers=frame.loc[:, genes])


def _named_columns(frame: Any) -> Any:
    return frame.loc[:, [name not in ("", "__index_level_0__") for name in frame.columns]]


def _anndata(path: Path, rows: Array, ids: Sequence[str]) -> CellData:
    with open_hdf5(path) as file:
        frame = h5ad.read_frame(file["obs"], h5ad.frame_columns(file["obs"]), rows)
        frame = frame.reindex(range(len(ids))).set_axis(ids)
        if "X" not in file or "var" not in file:
            return CellData(frame)
        names = h5ad.frame_index(file["var"])
        values = h5ad.read_matrix_rows(file["X"], rows, len(names))
    return CellData(frame, pd.DataFrame(values.astype(np.float32), ids, names))
