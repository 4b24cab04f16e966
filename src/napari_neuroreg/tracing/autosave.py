"""Arbors that have been traced and not yet saved, as the autosave keeps them."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..model import Array, InputError
from ..workflows.review.autosave import Autosave, Work, read_archive, write_archive
from .arbor import Arbor

ARBORS_FILE = "arbors.npz"
#: Older files of this version lack the doubtful junctions.
FORMAT_VERSION = 1
_COLUMNS = ("points", "radii", "parents", "kinds")


@dataclass(frozen=True, eq=False)
class UnsavedArbor:
    name: str
    #: (3,) µm in the volume, where it was traced from.
    start: Array
    #: Whether that is a matched cell, and not a clicked point.
    is_cell: bool
    notes: tuple[str, ...]
    arbor: Arbor


@dataclass(frozen=True, eq=False)
class UnsavedArbors:
    #: The name of the volume that they were traced in.
    title: str
    #: Tells that volume, with the size of its voxels, from any other.
    volume_key: str
    #: The result folder, where there is one to open again.
    source: Path | None
    traced: tuple[UnsavedArbor, ...]


def record_arbors(autosave: Autosave, unsaved: UnsavedArbors) -> None:
    """Have the arbors written soon. They are offered for recovery unless there are none."""
    autosave.submit(partial(write_arbors, autosave.folder, unsaved), bool(unsaved.traced))


def write_arbors(folder: Path, unsaved: UnsavedArbors) -> None:
    """Replace the arbors in an autosave folder; with none, remove their file."""
    if not unsaved.traced:
        (folder / ARBORS_FILE).unlink(missing_ok=True)
        return
    arbors = [traced.arbor for traced in unsaved.traced]
    rows = [
        (t.name, t.start.tolist(), t.is_cell, t.notes, [*map(int, t.arbor.doubtful)])
        for t in unsaved.traced
    ]
    source = unsaved.source and str(unsaved.source.absolute())
    write_archive(
        folder / ARBORS_FILE,
        FORMAT_VERSION,
        about=json.dumps([unsaved.title, unsaved.volume_key, source, rows]),
        lengths=list(map(len, arbors)),
        **{name: np.concatenate([getattr(a, name) for a in arbors]) for name in _COLUMNS},
    )


def read_arbors(folder: Path) -> UnsavedArbors:
    """The arbors in an autosave folder. Raises `InputError`."""
    saved = read_archive(folder / ARBORS_FILE, FORMAT_VERSION, ("about", "lengths", *_COLUMNS))
    try:
        title, volume_key, source, rows = json.loads(str(saved["about"]))
        columns = (np.split(saved[name], np.cumsum(saved["lengths"])[:-1]) for name in _COLUMNS)
        traced = tuple(
            UnsavedArbor(
                name,
                np.array(start),
                is_cell,
                tuple(notes),
                replace(Arbor(*nodes), doubtful=tuple(*doubtful)),
            )
            for (name, start, is_cell, notes, *doubtful), *nodes in zip(rows, *columns, strict=True)
        )
    except (ValueError, TypeError) as error:
        raise InputError(f"{folder / ARBORS_FILE} is damaged ({error}).") from error
    return UnsavedArbors(title, volume_key, source and Path(source), traced)


def _describe(path: Path) -> tuple[str, int]:
    unsaved = read_arbors(path.parent)
    return unsaved.title, len(unsaved.traced)


UNSAVED_ARBORS = Work("arbors", ARBORS_FILE, _describe)
