"""Whether a path leads to an input, by whatever link or spelling."""

import os
import unicodedata
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ...model import InputError
from .members import SERIES_SUFFIXES, belongs_unlisted, is_series, members


class GuardedInput:
    """A file or folder that is read, and so must not be written."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def refuse(self, target: Path) -> None:
        """Raise `InputError` if writing `target` would replace or alter the input."""
        real = Path(os.path.realpath(target))
        file = self._same_as(real)
        if file is None and real.is_file() and belongs_unlisted(real, self.path):
            file = target
        if file is not None:
            alias = "" if file.absolute() == target.absolute() else f" (it is {file})"
            part = "an input" if file == self.path else f"part of {self.path}, which is an input,"
            raise InputError(
                f"{target} is {part}{alias} and would be replaced. Write to another name."
            )
        if self._would_join(real):
            raise InputError(
                f"{target} would be read as a part of {self.path}, which is an input. Write to "
                "another folder."
            )

    def _same_as(self, target: Path) -> Path | None:
        # Most disks of Windows and macOS take names that differ in case for one, and a study may
        # be copied to them.
        for twin in (target, *self._by_name.get(_folded(target.name), ())):
            if twin.is_file() and (twin is target or _same(twin.parent, target.parent)):
                status = twin.stat()
                if not status.st_ino and twin is not target:
                    return twin
                if status.st_ino and (file := self._by_inode.get((status.st_dev, status.st_ino))):
                    return file
        return None

    def _would_join(self, target: Path) -> bool:
        if target.suffix.lower() not in SERIES_SUFFIXES or not is_series(self.path):
            return False
        kind = target.suffix.lower()[:4]
        folders = {file.parent for file in self._files if file.suffix.lower()[:4] == kind}
        return any(_same(folder, target.parent) for folder in folders)

    @cached_property
    def _files(self) -> list[Path]:
        with suppress(OSError):
            return members(self.path)
        return [self.path]

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for file in self._files:
            found.setdefault(_folded(file.name), []).append(file)
        return found

    @cached_property
    def _by_inode(self) -> dict[tuple[int, int], Path]:
        found = {}
        for file in (*self._files, self.path):
            with suppress(OSError):
                status = file.stat()
                found[status.st_dev, status.st_ino] = file
        return found


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        # Some network disks give every file the number 0.
        if one.stat().st_ino:
            return one.samefile(other)
    return one.resolve() == other.resolve()
