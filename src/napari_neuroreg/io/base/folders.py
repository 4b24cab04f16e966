"""Replacing several files in a folder so that it holds all the old ones or all the new.

The new files are written to a hidden folder, which one rename then marks as ready. Whoever next
uses the folder finishes moving them, should the writer have been killed while doing so.
"""

import secrets
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError
from .atomic import atomic_write

_STAGING, _READY = ".neuroreg-staging-", ".neuroreg-ready"
#: In the ready folder, an empty file of this suffix asks for its namesake to be removed.
_REMOVE = ".remove"
#: A staging folder that has not changed for so long was left by a writer that was killed.
_ABANDONED_SECONDS = 24 * 3600


@contextmanager
def replacing(folder: Path, names: Collection[str]) -> Iterator[Path]:
    """Yield a folder to write in. Its files then replace those of `names`; the rest of them go."""
    staging = folder / f"{_STAGING}{secrets.token_hex(4)}"
    require_writable(folder)
    try:
        finish_replacing(folder)
        for left in folder.glob(f"{_STAGING}*"):
            if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(left, ignore_errors=True)
        staging.mkdir()
        yield staging
        for name in names:
            if (folder / name).is_dir():
                raise InputError(f"Cannot write {folder / name}: it is a folder. Move it away.")
            if not (staging / name).exists():
                (staging / f"{name}{_REMOVE}").touch()
        try:
            staging.rename(folder / _READY)
        finally:
            finish_replacing(folder)
    except InputError as error:
        raise type(error)(str(error).replace(str(staging), str(folder))) from error
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Close its files in other programs, or "
            "write elsewhere."
        ) from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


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
    # Another process may be finishing the same move.
    with suppress(FileNotFoundError):
        for file in sorted(ready.iterdir()):
            if file.suffix == _REMOVE:
                (folder / file.stem).unlink(missing_ok=True)
                file.unlink()
            else:
                file.replace(folder / file.name)
        ready.rmdir()
