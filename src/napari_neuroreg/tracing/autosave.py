"""The file `arbors.npz`, which holds the arbors of one volume in a result or in an autosave.

It is a NumPy archive with a `version`. `points` (z, y, x in the volume's µm), `radii`, `parents`
and `kinds` hold the nodes of all arbors in turn, and `lengths` says how many each has. `about` is
JSON that names the volume, and gives each arbor's name, start, notes and doubtful junctions.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from shutil import copyfile

import numpy as np

from ..io.protection.fingerprints import file_fingerprint
from ..io.protection.gate import Gate
from ..model import InputError
from ..workflows.review.autosave import Autosave, Work, read_archive, write_archive
from .arbor import Arbor
from .matched import Start, Traced, file_names

ARBORS_FILE = "arbors.npz"
#: The first files of version 1 lack the doubtful junctions. Version 2 added the volume's
#: fingerprint, and holds all arbors, where version 1 held only the unsaved ones.
FORMAT_VERSION = 2
_COLUMNS = ("points", "radii", "parents", "kinds")


@dataclass(frozen=True, eq=False)
class StoredArbors:
    """The content of the file."""

    #: The name of the volume that they were traced in.
    title: str
    #: Tells that volume by its name, its shape and the size of its voxels.
    volume_key: str
    #: In an autosave, the result folder, where there is one to open again.
    source: Path | None
    #: Each has an arbor.
    traced: tuple[Traced, ...]
    #: Of the volume's content, where that is known.
    fingerprint: str | None = None
    #: How many arbors are new, changed or deleted since they were saved. None in version 1.
    unsaved: int | None = 0


def record_arbors(autosave: Autosave, stored: StoredArbors) -> None:
    """Have the arbors autosaved soon. They are offered for recovery if any are unsaved."""
    path, needed = autosave.folder / ARBORS_FILE, stored.unsaved != 0
    store = partial(_write, path, stored) if needed else partial(path.unlink, missing_ok=True)
    autosave.submit(store, needed)


def save_arbors(
    folder: Path, stored: StoredArbors, seen: str | None, warn: Callable[[str], None]
) -> None:
    """Replace the arbors in a result folder. Raises `InputError`.

    `seen` is the `arbors_mark` of the file that these arbors were read from. Any other file holds
    someone else's work, and is first kept in `earlier-N`.
    """
    with Gate().replacing(folder, [ARBORS_FILE], Path.is_file, warn) as new:
        if stored.traced:
            _write(new.staging / ARBORS_FILE, replace(stored, source=None, unsaved=0))
        if arbors_mark(folder) not in (None, seen):
            new.keep_because = f"{folder} held other arbors than these."


def copy_arbors(source: Path, folder: Path, warn: Callable[[str], None]) -> None:
    """Give a result that is saved in another folder the arbors that it was opened with."""
    if (source / ARBORS_FILE).is_file() and not (folder / ARBORS_FILE).exists():
        with Gate().replacing(folder, [ARBORS_FILE], Path.is_file, warn) as new:
            copyfile(source / ARBORS_FILE, new.staging / ARBORS_FILE)


def arbors_mark(folder: Path) -> str | None:
    """The fingerprint of a folder's file of arbors, or None if it has none."""
    return file_fingerprint(path) if (path := folder / ARBORS_FILE).is_file() else None


def read_arbors(folder: Path) -> StoredArbors:
    """The arbors in a result or an autosave folder. Raises `InputError`."""
    saved = read_archive(folder / ARBORS_FILE, FORMAT_VERSION, ("about", "lengths", *_COLUMNS))
    try:
        title, volume_key, source, rows, *later = json.loads(str(saved["about"]))
        fingerprint, unsaved = later or (None, None)
        ends = np.cumsum(saved["lengths"])
        columns = (np.split(saved[name], ends)[:-1] for name in _COLUMNS)
        traced = tuple(
            Traced(
                Start(name, file_name, np.array(start, float).reshape(3), "" if is_cell else None),
                Arbor(points, radii, parents, kinds, doubtful=tuple(*doubtful)),
                tuple(notes),
            )
            for (name, start, is_cell, notes, *doubtful), file_name, points, radii, parents, kinds
            in zip(rows, file_names([row[0] for row in rows]), *columns, strict=True)
        )  # fmt: skip
    except (ValueError, TypeError, LookupError, InputError) as error:
        raise InputError(f"{folder / ARBORS_FILE} is damaged ({error}).") from error
    return StoredArbors(title, volume_key, source and Path(source), traced, fingerprint, unsaved)


def _write(path: Path, stored: StoredArbors) -> None:
    arbors = [one.arbor for one in stored.traced if one.arbor is not None]
    rows = [
        (t.start.id, t.start.point.tolist(), t.start.fixed_id is not None, t.notes, arbor.doubtful)
        for t, arbor in zip(stored.traced, arbors, strict=True)
    ]
    source = stored.source and str(stored.source.absolute())
    about = [stored.title, stored.volume_key, source, rows, stored.fingerprint, stored.unsaved]
    write_archive(
        path,
        FORMAT_VERSION,
        about=json.dumps(about),
        lengths=np.array(list(map(len, arbors)), int),
        **{name: np.concatenate([getattr(a, name) for a in arbors] or [[]]) for name in _COLUMNS},
    )


def _describe(path: Path) -> tuple[str, int]:
    stored = read_arbors(path.parent)
    where = f" of {stored.source}" if stored.source else ""
    return stored.title + where, stored.unsaved or len(stored.traced)


UNSAVED_ARBORS = Work("arbors", ARBORS_FILE, _describe)
