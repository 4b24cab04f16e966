"""Writing a file so that it is either wholly replaced or left as it was."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError

#: How much of the target's name the temporary one ends with. It covers any suffixes, and keeps
#: the whole within the 255 bytes that file systems allow.
_NAME_TAIL = 40


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, which replaces `path` if the block ends well.

    Parent folders are made. Raises `InputError` for whatever the operating system refuses.
    """
    path = Path(path)
    temporary = path.parent / f".part-{secrets.token_hex(4)}-{path.name[-_NAME_TAIL:]}"
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("r+b") as handle:
            os.fsync(handle.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {_explain(error)}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _explain(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full. Free some space, or write elsewhere."
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "it is read-only or open in another program. Close it, or write elsewhere."
    if error.errno in (errno.EEXIST, errno.ENOTDIR):
        return "part of that path is a file, not a folder. Write elsewhere."
    return f"{error.strerror or error}. Write elsewhere."
