"""Replacing several files in a folder so that it holds all the old ones or all the new.

The new files are written to a hidden folder, which one rename then marks as ready. Whoever next
uses the folder finishes moving them, should the writer have been killed while doing so. Until a
file can be moved, as while Excel has its older version open, it is read from the ready folder.
"""

import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError
from .atomic import STAGING, move_over, remove_abandoned, temporary_name, writing

_READY = ".neuroreg-ready"
#: In the ready folder, an empty file of this suffix asks for its namesake to be removed.
_REMOVE = ".remove"
#: How often a writer finds another's files ready before it gives up.
_TRIES = 20


@contextmanager
def staging_folder(folder: Path, what: object) -> Iterator[Path]:
    """Yield a hidden folder in `folder`, which is made if need be, and delete it afterwards.

    Errors name the files by their final paths, and `what` is what the user asked to write.
    """
    staging = folder / temporary_name(STAGING)
    try:
        with writing(what, folder):
            folder.mkdir(parents=True, exist_ok=True)
            remove_abandoned(folder)
            staging.mkdir()
            yield staging
    except InputError as error:
        if str(staging) not in str(error):
            raise
        raise type(error)(str(error).replace(str(staging), str(folder))) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def replacing(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write in. Its files then replace those of `names`; the rest of them go.

    This protects nothing that is there. A user's folder is written through `Gate.replacing`.
    """
    with staging_folder(folder, f"to {folder}") as staging:
        yield staging
        for name in names:
            if not (staging / name).exists():
                (staging / f"{name}{_REMOVE}").touch()
        try:
            _mark_ready(staging, folder)
        finally:
            finish_replacing(folder)


def _mark_ready(staging: Path, folder: Path) -> None:
    for _ in range(_TRIES):
        with suppress(OSError):
            staging.rename(folder / _READY)
            return
        finish_replacing(folder)
    move_over(staging, folder / _READY)


def require_writable(folder: Path, names: Collection[str] = ()) -> None:
    """Make the folder, and raise `InputError` now if `replacing` could not write `names` in it."""
    with staging_folder(folder, f"to {folder}") as staging:
        (staging / f"{max(names, key=len, default='')}{_REMOVE}").touch()
    for file in (folder / name for name in names):
        if file.is_file():
            with writing(file, folder), suppress(FileNotFoundError):
                # This changes nothing, but Windows refuses it while a program has the file open.
                move_over(file, file)


def finish_replacing(folder: Path) -> None:
    """Move the files of an interrupted save into place.

    Raises `InputError` for one that cannot be moved, after the others have been.
    """
    ready, failures = folder / _READY, []
    if not ready.is_dir():
        return
    # Another process may be finishing the same move, or have its own files ready by now.
    with suppress(FileNotFoundError):
        for file in sorted(ready.iterdir()):
            try:
                _move_into(folder, file)
            except InputError as error:
                failures.append(error)
    if failures:
        raise failures[0]
    with suppress(OSError):
        ready.rmdir()


def _move_into(folder: Path, file: Path) -> None:
    target = folder / file.name.removesuffix(_REMOVE)
    with writing(target, folder), suppress(FileNotFoundError):
        if file.suffix == _REMOVE:
            target.unlink(missing_ok=True)
            file.unlink()
        else:
            move_over(file, target)


def prepare_reading(folder: Path) -> None:
    """Finish an interrupted save as far as is possible. Then read each file through `latest`."""
    with suppress(InputError):
        finish_replacing(folder)


def latest(path: Path) -> Path:
    """Where the last saved version of a file lies. Nothing lies there if that save removed it."""
    waiting = path.parent / _READY / path.name
    is_removed = waiting.with_name(f"{path.name}{_REMOVE}").exists()
    return waiting if is_removed or waiting.exists() else path
