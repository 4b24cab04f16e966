"""Copies of unsaved work on disk, kept up to date, from which it can be recovered after a crash.

Each piece of work has a folder. For a registration, `base-N` in it is a result folder with the
images, and `decisions.npz` is the small part that is rewritten after every decision. Other kinds
of work have an `.npz` file of their own; see `Work`.
"""

import json
import secrets
import shutil
import time
import zipfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_state_path

from ...io.writing.atomic import atomic_write
from ...model import Array, InputError, Matches, NeuroregError
from ...model.decisions import decisions_from_json, decisions_to_json
from ...result.core.decisions import decision_count
from ...result.registration import Registration, save_without_outputs

#: Version 2 added `other_decisions`.
FORMAT_VERSION = 2
#: A folder with nothing to recover may belong to an open window; after this long it does not.
_ABANDONED_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class Work:
    """A kind of unsaved work, which is known by its file in an autosave folder."""

    job: str
    file: str
    #: From that file, returns `Recoverable.title` and `Recoverable.decisions`.
    describe: Callable[[Path], tuple[str, int]]


def describe_decisions(path: Path) -> tuple[str, int]:
    saved = _read_decisions(path)
    return str(saved["title"]), int(saved["decisions"])


REVIEW = Work("review", "decisions.npz", describe_decisions)


def autosave_root() -> Path:
    return user_state_path("napari-neuroreg", appauthor=False) / "autosave"


class Autosave:
    """Writes in a thread of its own. `on_error` is called there, with a message for the user."""

    def __init__(self, on_error: Callable[[str], None], supersedes: Path | None = None) -> None:
        self.folder = autosave_root() / secrets.token_hex(8)
        #: The folder of recovered work, which is deleted once this one is safely on disk.
        self.supersedes = supersedes
        self._on_error = on_error
        self._writer = ThreadPoolExecutor(1, "neuroreg-autosave")
        self._latest: Callable[[], None] | None = None
        self._unsaved = False
        self._base: Registration | None = None
        self._bases = 0

    def record(self, registration: Registration, unsaved: bool, work: Work = REVIEW) -> None:
        """Have `registration` written soon. Only an `unsaved` one is offered for recovery."""
        self.submit(partial(self._store, registration, unsaved, work), unsaved)

    def close(self) -> None:
        """Finish writing, and leave a folder behind only if there is something to recover."""
        self._writer.shutdown()
        if not self._unsaved:
            discard(self.folder)

    def submit(self, store: Callable[[], None], unsaved: bool) -> None:
        """Have `store` called soon to write in `folder`, unless a later one comes first."""
        self._latest, self._unsaved = store, unsaved
        self._writer.submit(self._write, store)

    def _write(self, store: Callable[[], None]) -> None:
        if store is not self._latest:
            return
        try:
            store()
        except (NeuroregError, OSError) as error:
            self._on_error(f"Autosave failed, so save your work yourself. {error}")
        else:
            if self.supersedes is not None:
                discard(self.supersedes)

    def _store(self, registration: Registration, unsaved: bool, work: Work) -> None:
        base, old = self.folder / f"base-{self._bases}", self._base
        same = old and old.moving is registration.moving and old.fixed is registration.fixed
        if not (same and base.is_dir()):
            base = self.folder / f"base-{self._bases + 1}"
            save_without_outputs(registration, base)
            self._base, self._bases = registration, self._bases + 1
        path = self.folder / work.file
        if unsaved:
            _write_decisions(path, registration, self._bases)
        else:
            path.unlink(missing_ok=True)
        for earlier in set(self.folder.glob("base-*")) - {base}:
            discard(earlier)


@dataclass(frozen=True)
class Recoverable:
    """Work that ended without being saved."""

    folder: Path
    #: The names of its inputs, and where they lie.
    title: str
    #: How many decisions a review has, or how many arbors were traced.
    decisions: int
    #: Of the last change, in seconds since the epoch.
    time: float
    job: str


def find_recoverable(kinds: Sequence[Work] = (REVIEW,)) -> list[Recoverable]:
    """All work of these kinds, the newest first. Long-abandoned empty folders are deleted."""
    found = []
    for folder in autosave_root().glob("*"):
        with suppress(OSError, InputError):
            for work in kinds:
                if (path := folder / work.file).exists():
                    title, count = work.describe(path)
                    found.append(Recoverable(folder, title, count, path.stat().st_mtime, work.job))
            idle_seconds = time.time() - folder.stat().st_mtime
            if idle_seconds > _ABANDONED_SECONDS and not any(folder.glob("[!.]*.npz")):
                discard(folder)
    return sorted(found, key=lambda work: -work.time)


def base_folder(folder: Path, work: Work = REVIEW) -> Path:
    """The result folder inside an autosave folder. Raises `InputError`."""
    return folder / f"base-{int(_read_decisions(folder / work.file)['base'])}"


def recover(folder: Path) -> Registration:
    """The registration in an autosave folder, as of its last decision. Raises `InputError`."""
    saved = _read_decisions(folder / REVIEW.file)
    registration = Registration.load(base_folder(folder))
    matches = Matches(*(saved[column.name] for column in fields(Matches)))
    if "other_decisions" in saved:
        others = decisions_from_json(json.loads(str(saved["other_decisions"])))
        registration = replace(registration, other_decisions=others)
    return replace(
        registration.with_matches(matches), cell_decisions=json.loads(str(saved["cells"]))
    )


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _write_decisions(path: Path, registration: Registration, base: int) -> None:
    matches = registration.matches
    write_archive(
        path,
        FORMAT_VERSION,
        base=base,
        title=_title(registration),
        decisions=decision_count(registration),
        cells=json.dumps(dict(registration.cell_decisions)),
        other_decisions=json.dumps(decisions_to_json(registration.other_decisions)),
        **{column.name: getattr(matches, column.name) for column in fields(Matches)},
    )


def _title(registration: Registration) -> str:
    """The two inputs with their folders, since every animal's files may have the same names."""
    sides = registration.moving, registration.fixed
    first, second = (f" in {side.path.absolute().parent}" if side.path else "" for side in sides)
    return f"{sides[0].name}{first * (first != second)} and {sides[1].name}{second}"


def _read_decisions(path: Path) -> dict[str, Array]:
    needed = ("base", "title", "decisions", "cells", *(column.name for column in fields(Matches)))
    return read_archive(path, FORMAT_VERSION, needed)


def write_archive(path: Path, version: int, **arrays: Any) -> None:
    with atomic_write(path) as temporary:
        np.savez(temporary, version=version, **arrays)


def read_archive(path: Path, latest: int, needed: Iterable[str]) -> dict[str, Array]:
    """Every array. Raises `InputError` if a `needed` one lacks, or the version is over `latest`."""
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            version = int(file["version"])
            saved = {name: file[name] for name in {*needed, *file} if version <= latest}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}); open a saved result instead.") from error
    if version > latest:
        raise InputError(f"{path} was written by a newer napari-neuroreg; update to open it.")
    return saved
