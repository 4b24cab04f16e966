"""Copies of unsaved work on disk, kept up to date, from which it can be recovered after a crash.

Each piece of work has a folder. For a registration, `base-N` in it is a result folder with the
images, and `decisions.npz` is the small part that is rewritten after every decision. Traced arbors
are in `arbors.npz`.
"""

import json
import secrets
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

from platformdirs import user_state_path

from ...model import Array, InputError, Matches, NeuroregError, Progress
from ...model.decisions import decisions_from_json, decisions_to_json
from ...result.core.decisions import decision_count
from ...result.registration import Registration
from ...tracing.autosave import ARBORS_FILE, UnsavedArbors, read_arbors, write_arbors
from .archives import read_archive, write_archive

Job: TypeAlias = Literal["review", "arbors", "brain"]

#: Version 2 added `other_decisions`.
FORMAT_VERSION = 2
_DECISIONS = "decisions.npz"
#: The same content, under a name that tells a brain's result from a review.
_BRAIN = "brain.npz"
#: A folder with nothing to recover may belong to an open window; after this long it does not.
_ABANDONED_SECONDS = 7 * 24 * 3600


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

    def record(self, registration: Registration, unsaved: bool) -> None:
        """Have `registration` written soon. Only an `unsaved` one is offered for recovery."""
        self._submit(partial(self._store, registration, unsaved), unsaved)

    def record_arbors(self, arbors: UnsavedArbors) -> None:
        """Have `arbors` written soon. They are offered for recovery unless there are none."""
        self._submit(partial(write_arbors, self.folder, arbors), bool(arbors.traced))

    def close(self) -> None:
        """Finish writing, and leave a folder behind only if there is something to recover."""
        self._writer.shutdown()
        if not self._unsaved:
            discard(self.folder)

    def _submit(self, store: Callable[[], None], unsaved: bool) -> None:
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

    def _store(self, registration: Registration, unsaved: bool) -> None:
        from ...result.files.storage import save_registration

        base, old = self.folder / f"base-{self._bases}", self._base
        same = old and old.moving is registration.moving and old.fixed is registration.fixed
        if not (same and base.is_dir()):
            base = self.folder / f"base-{self._bases + 1}"
            save_registration(replace(registration), base, Progress(), outputs=False)
            self._base, self._bases = registration, self._bases + 1
        path = self.folder / (_BRAIN if registration.is_brain else _DECISIONS)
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
    #: The names of its inputs.
    title: str
    #: How many decisions a review has, or how many arbors were traced.
    decisions: int
    #: Of the last change, in seconds since the epoch.
    time: float
    job: Job


def find_recoverable() -> list[Recoverable]:
    """All that can be recovered, the newest first. Long-abandoned folders are deleted."""
    found = []
    for folder in autosave_root().glob("*"):
        with suppress(OSError, InputError):
            if (work := _described(folder)) is not None:
                found.append(work)
            elif time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                discard(folder)
    return sorted(found, key=lambda work: -work.time)


def recover(folder: Path) -> Registration:
    """The registration in an autosave folder, as of its last decision. Raises `InputError`."""
    saved = _read_decisions(folder / (_BRAIN if (folder / _BRAIN).exists() else _DECISIONS))
    registration = Registration.load(folder / f"base-{int(saved['base'])}")
    if registration.is_brain:
        return registration
    matches = Matches(*(saved[column.name] for column in fields(Matches)))
    if "other_decisions" in saved:
        others = decisions_from_json(json.loads(str(saved["other_decisions"])))
        registration = replace(registration, other_decisions=others)
    return replace(
        registration.with_matches(matches), cell_decisions=json.loads(str(saved["cells"]))
    )


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _described(folder: Path) -> Recoverable | None:
    if (path := folder / ARBORS_FILE).exists():
        arbors = read_arbors(folder)
        return Recoverable(folder, arbors.title, len(arbors.traced), path.stat().st_mtime, "arbors")
    jobs: dict[str, Job] = {_DECISIONS: "review", _BRAIN: "brain"}
    for name, job in jobs.items():
        if (path := folder / name).exists():
            saved = _read_decisions(path)
            title, count = str(saved["title"]), int(saved["decisions"])
            return Recoverable(folder, title, count, path.stat().st_mtime, job)
    return None


def _write_decisions(path: Path, registration: Registration, base: int) -> None:
    matches = registration.matches
    write_archive(
        path,
        FORMAT_VERSION,
        base=base,
        title=f"{registration.moving.name} and {registration.fixed.name}",
        decisions=decision_count(registration),
        cells=json.dumps(dict(registration.cell_decisions)),
        other_decisions=json.dumps(decisions_to_json(registration.other_decisions)),
        **{column.name: getattr(matches, column.name) for column in fields(Matches)},
    )


def _read_decisions(path: Path) -> dict[str, Array]:
    needed = ("base", "title", "decisions", "cells", *(column.name for column in fields(Matches)))
    return read_archive(path, FORMAT_VERSION, needed)
