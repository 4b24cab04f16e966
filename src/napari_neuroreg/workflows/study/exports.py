"""A study as one table, and its exports."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ...io.protection.named import named_output
from ...model import Array, Cells, InputError, Progress
from ...result.apply.own_data import OwnData, read_own_data
from ...result.files.cell_table import CellTable, Part, cells_in_rows, require_ending
from ...result.files.exports import TABLE_FORMATS
from .carrying import Route
from .datasets import StudyDataset
from .folder import allow_output
from .linked import Linked
from .page import write_study_page
from .tables import neurons_table

FORMATS = (*TABLE_FORMATS, "report")


def study_table(
    study: Linked, include_unsure: bool, progress: Progress, first: int | None = None
) -> CellTable:
    """Join a study's table. Raises `InputError` if a cell file is gone or holds other cells.

    With `first`, a row has values only if they surely go with that dataset's cell.
    """
    network, neurons = study.network, study.find(progress)
    there = neurons.cells >= 0
    shown = there & ((neurons.verdicts != "unsure") | include_unsure)
    # One cell alone says nothing of a link, so it keeps its values however unsure the link is.
    kept = there.argmax(axis=1) if first is None else np.full(len(there), first)
    rows = np.arange(len(there))
    alone = ~shown.any(axis=1) if first is None else ~shown[:, first]
    shown[alone] = False
    shown[rows[alone], kept[alone]] = there[rows[alone], kept[alone]]
    answers = pd.DataFrame(neurons_table(study, study.gathered.brightness(progress), shown))
    parts = []
    with progress.step("read"):
        for index in progress.each(range(len(network.datasets))):
            dataset = network.datasets[index]
            own = np.where(shown[:, index], neurons.cells[:, index] - network.starts[index], -1)
            ids, positions_um = cells_in_rows(dataset.cells.ids, dataset.cells.centres, own)
            fixed = any(use.role == "fixed" for use in dataset.uses)
            data = _own_data(dataset, ids[own >= 0].tolist())
            parts.append(Part(dataset.name, ids, positions_um, data, fixed))
    return CellTable.joined(answers, parts, progress)


def export_study(
    study: Linked,
    kind: str,
    out: Path,
    progress: Progress,
    *,
    overwrite: bool = False,
    include_unsure: bool = False,
    recording: str | None = None,
) -> None:
    """Write one of `FORMATS`. `recording` names the dataset whose NWB file is copied."""
    if kind not in FORMATS:
        raise InputError(
            f"A linked study is exported as {', '.join(FORMATS)}. For --format {kind}, give the "
            "folder of one of its results."
        )
    if recording is not None and kind != "nwb":
        raise InputError("--from applies to --format nwb only; leave it out.")
    if include_unsure and kind not in TABLE_FORMATS:
        raise InputError(f"--include-unsure applies to {', '.join(TABLE_FORMATS)} only.")
    if kind in TABLE_FORMATS:
        require_ending(kind, out)
    for warning in study.warnings:
        progress.warn(warning)
    allow = partial(allow_output, study, reads=None)
    with progress.step("export"), named_output(out, overwrite, allow) as staged:
        if kind == "report":
            write_study_page(staged, study, progress)
            return
        first = _nwb_dataset(study, recording) if kind == "nwb" else None
        table = study_table(study, include_unsure, progress, first)
        table.allow(out)
        if first is None:
            table.write(staged, kind, partial(_positions_um, study))
        else:
            table.write_nwb(staged, table.parts[first], [table.parts[first].name])


def _own_data(dataset: StudyDataset, ids: list[str]) -> OwnData:
    uses = [use for use in dataset.uses if use.side.cells] or dataset.uses
    use = next((use for use in uses if use.unedited.path), uses[0])
    # Each result may keep other cells of the file, and no result's added cells are in it.
    read = np.array(
        [any(name in u.unedited.rows for u in uses) for name in dataset.cells.ids], bool
    )
    as_read = Cells(dataset.cells.ids, dataset.grid.to_um(dataset.origins_px), dataset.cells.radii)
    as_read, origin = replace(as_read, parts=dataset.cells.parts), use.unedited
    unedited = replace(
        as_read[read], path=origin.path, detected=origin.detected, columns=origin.columns
    )
    return read_own_data(use.side, use.pair.settings.reading(use.role), unedited, ids)


def _nwb_dataset(study: Linked, name: str | None) -> int:
    if name is not None:
        return study.network.index(name)
    names = [
        dataset.name
        for dataset in study.network.datasets
        if any(u.unedited.path and u.unedited.path.suffix.lower() == ".nwb" for u in dataset.uses)
    ]
    if len(names) > 1:
        raise InputError(
            f"The cells of {len(names)} datasets are from NWB files. Choose the one to copy with "
            f"--from, among: {', '.join(names)}."
        )
    return study.network.index(names[0]) if names else 0


def _positions_um(study: Linked) -> Array:
    """Return where each neuron's first cell lies in the µm of the first dataset."""
    network, first = study.network, study.found.first_cells
    frame = network.datasets[0]
    positions = np.full((len(first), frame.grid.ndim), np.nan)
    for index, dataset in enumerate(network.datasets):
        if len(rows := np.flatnonzero(network.dataset_of[first] == index)):
            centres = dataset.cells.centres[first[rows] - network.starts[index]]
            if index:
                centres = Route.between(network, dataset.name, frame.name).transform(centres)
            positions[rows] = centres
    return positions
