"""A copy of the review on disk, kept up to date, from which it can be recovered after a crash.

Each review has a folder. In it, `base-N` is a result folder with the images, written once for
each run, and `decisions.npz` is the small part that is rewritten after every decision.
"""

import json
import secrets
import shutil
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np
from platformdirs import user_state_path

from ...io.base.atomic import atomic_write
from ...model import Array, InputError, Matches, NeuroregError, Progress
from ...result.registration import Registration
from .review import decision_count, same_planes

FORMAT_VERSION = 1
_DECISIONS = "decisions.npz"
#: A folder with nothing to recover may belong to an open window; after this long it does not.
_ABANDONED_SECONDS = 7 * 24 * 3600


def autosave_root() -> Path:
    return user_state_path("napari-neuroreg", appauthor=False) / "autosave"


class Autosave:
    """Writes in a thread of its own. `on_error` is called there, with a message for the user."""

    def __init__(self, on_error: Callable[[str], None], supersedes: Path | None = None) -> None:
        self.folder = autosave_root() / secrets.token_hex(8)
        #: The folder of a recovered review, which is deleted once this one is safely on disk.
        self.supersedes = supersedes
        self._on_error = on_error
        self._writer = ThreadPoolExecutor(1, "neuroreg-autosave")
        self._latest: tuple[Registration, bool] | None = None
        self._base: Registration | None = None
        self._bases = 0

    def record(self, registration: Registration, unsaved: bool) -> None:
        """Have `registration` written soon. Only an `unsaved` one is offered for recovery."""
        self._latest = latest = registration, unsaved
        self._writer.submit(self._write, latest)

    def close(self) -> None:
        """Finish writing, and leave a folder behind only if there is something to recover."""
        self._writer.shutdown()
        if self._latest is None or not self._latest[1]:
            discard(self.folder)

    def _write(self, latest: tuple[Registration, bool]) -> None:
        if latest is not self._latest:
            return
        try:
            self._store(*latest)
        except (NeuroregError, OSError) as error:
            self._on_error(f"Autosave failed, so save the result yourself. {error}")

    def _store(self, registration: Registration, unsaved: bool) -> None:
        from ...result.files.storage import save_registration

        base = self.folder / f"base-{self._bases}"
        if self._base is None or not same_planes(self._base, registration) or not base.is_dir():
            base = self.folder / f"base-{self._bases + 1}"
            save_registration(replace(registration), base, Progress(), outputs=False)
            self._base, self._bases = registration, self._bases + 1
        if unsaved:
            _write_decisions(self.folder / _DECISIONS, registration, self._bases)
        else:
            (self.folder / _DECISIONS).unlink(missing_ok=True)
        for old in {*self.folder.glob("base-*"), self.supersedes} - {base}:
            if old is not None:
                discard(old)


@dataclass(frozen=True)
class Recoverable:
    """A review that ended with decisions that were not saved."""

    folder: Path
    #: The names of the two inputs.
    title: str
    decisions: int
    #: Of the last decision, in seconds since the epoch.
    time: float


def find_recoverable() -> list[Recoverable]:
    """Every review that can be recovered, the newest first. Long-abandoned folders are deleted."""
    found = []
    for folder in autosave_root().glob("*"):
        with suppress(OSError, InputError):
            path = folder / _DECISIONS
            if path.exists():
                saved = _read_decisions(path)
                count = int(saved["decisions"])
                found.append(Recoverable(folder, str(saved["title"]), count, path.stat().st_mtime))
            elif time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                discard(folder)
    return sorted(found, key=lambda review: -review.time)


def recover(folder: Path) -> Registration:
    """The review in an autosave folder, as of its last decision. Raises `InputError`."""
    saved = _read_decisions(folder / _DECISIONS)
    registration = Registration.load(folder / f"base-{int(saved['base'])}")
    matches = Matches(*(saved[column.name] for column in fields(Matches)))
    return replace(
        registration.with_matches(matches), cell_decisions=json.loads(str(saved["cells"]))
    )


def discard(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _write_decisions(path: Path, registration: Registration, base: int) -> None:
    matches = registration.matches
    with atomic_write(path) as temporary:
        np.savez(
            temporary,
            version=FORMAT_VERSION,
            base=base,
            title=f"{registration.moving.name} and {registration.fixed.name}",
            decisions=decision_count(registration),
            cells=json.dumps(dict(registration.cell_decisions)),
            **{column.name: getattr(matches, column.name) for column in fields(Matches)},
        )


def _read_decisions(path: Path) -> dict[str, Array]:
    needed = ("base", "title", "decisions", "cells", *(column.name for column in fields(Matches)))
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            version = int(file["version"])
            saved = {name: file[name] for name in needed if version <= FORMAT_VERSION}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}); open a saved result instead.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} was written by a newer napari-neuroreg; update to open it.")
    return saved
