"""Replacing several files in a folder so that it holds all the old ones or all the new.

The new files are written to a hidden folder, which one rename then marks as ready. Whoever next
uses the folder finishes moving them, should the writer have been killed while doing so.
"""

import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError
from .atomic import STAGING, atomic_write, move_over, temporary_name, writing

_READY = ".neuroreg-ready"
#: In the ready folder, an empty file of this suffix asks for its namesake to be removed.
_REMOVE = ".remove"
#: How often a writer finds another's files ready before it gives up.
_TRIES = 20


@contextmanager
def replacing(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write in. Its files then replace those of `names`; the rest of them go.

    This asks no questions. A user's folder is written through `Gate.replacing`.
    """
    staging = folder / temporary_name(STAGING)
    try:
        with writing(f"to {folder}", folder):
            staging.mkdir()
            yield staging
            for name in names:
                if not (staging / name).exists():
                    (staging / f"{name}{_REMOVE}").touch()
            try:
                _mark_ready(staging, folder)
            finally:
                finish_replacing(folder)
    except InputError as error:
        raise type(error)(str(error).replace(str(staging), str(folder))) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _mark_ready(staging: Path, folder: Path) -> None:
    for _ in range(_TRIES):
        with suppress(OSError):
            staging.rename(folder / _READY)
            return
        finish_replacing(folder)
    move_over(staging, folder / _READY)


def require_writable(folder: Path) -> None:
    """Make the folder, or raise `InputError` now rather than after the work."""
    probe = folder / f".neuroreg-probe-{secrets.token_hex(4)}"
    try:
        with atomic_write(probe):
            pass
    except InputError as error:
        raise InputError(str(error).replace(str(probe), f"to {folder}")) from error
    probe.unlink()


def finish_replacing(folder: Path) -> None:
    ready = folder / _READY
    if not ready.is_dir():
        return
    # Another process may be finishing the same move, or have its own files ready by now.
    with suppress(FileNotFoundError):
        for file in sorted(ready.iterdir()):
            target = folder / file.name.removesuffix(_REMOVE)
            with writing(target, folder), suppress(FileNotFoundError):
                if file.suffix == _REMOVE:
                    target.unlink(missing_ok=True)
                    file.unlink()
                else:
                    move_over(file, target)
    with suppress(OSError):
        ready.rmdir()
