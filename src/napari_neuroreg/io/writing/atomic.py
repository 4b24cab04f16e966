"""Writing a file so that it is either wholly replaced or left as it was."""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...model import InputError

_PART, STAGING = ".part-", ".neuroreg-staging-"
#: How much of the target's name the temporary one ends with. It covers any suffixes, and keeps
#: the whole within the 255 bytes that file systems allow.
_NAME_TAIL = 40
#: A temporary name says which computer and process it belongs to. An older release's does not.
_TEMPORARY = re.compile(
    rf"(?:{re.escape(_PART)}|{re.escape(STAGING)})[0-9a-f]{{8}}"
    r"(?:\.(?P<computer>[0-9a-f]{8})\.(?P<process>\d{1,9}))?(?:-(?P<tail>.*))?"
)
#: What another computer has not touched for so long was left by a writer that was killed.
_ABANDONED_SECONDS = 24 * 3600
#: A write that fails with less than this free has failed for lack of space.
_FULL_BYTES = 2**20
#: Windows's codes for a file that some program has open: access denied, and sharing violation.
_IN_USE = (5, 32)
#: The pauses between tries to move such a file. A reader or a virus scanner is done well within.
_IN_USE_PAUSES_S = (0.02, 0.05, 0.1, 0.3, 0.5)


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, which replaces `path` if the block ends well.

    Parent folders are made, and what killed writers left beside `path` is removed. Raises
    `InputError` for whatever the operating system refuses.
    """
    path = Path(path)
    tail = path.name[-_NAME_TAIL:]
    temporary = path.parent / f"{temporary_name(_PART)}-{tail}"
    try:
        with writing(path, path.parent):
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(path.parent, tail)
            temporary.touch(exist_ok=False)
            yield temporary
            with temporary.open("r+b") as handle:
                os.fsync(handle.fileno())
            move_over(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def writing(what: object, folder: Path) -> Iterator[None]:
    """Raise `InputError`, with the cause in plain words, for an `OSError` in the block."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {what}: {_explain(error, folder)}") from error


def move_over(source: Path, target: Path) -> None:
    """`source.replace(target)`, with a second's wait on Windows for either to be closed."""
    for pause_s in _IN_USE_PAUSES_S:
        try:
            source.replace(target)
            return
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _IN_USE:
                raise
        time.sleep(pause_s)
    source.replace(target)


def temporary_name(prefix: str) -> str:
    return f"{prefix}{secrets.token_hex(4)}.{_computer()}.{os.getpid()}"


def _computer() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _remove_abandoned(folder: Path, tail: str) -> None:
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 - much faster among thousands of files
            if found := _TEMPORARY.fullmatch(name):
                with suppress(OSError):
                    left = folder / name
                    if _is_abandoned(left, found, tail):
                        shutil.rmtree(left) if left.is_dir() else left.unlink()


def _is_abandoned(path: Path, name: re.Match[str], tail: str) -> bool:
    if name["computer"] == _computer():
        import psutil

        if not psutil.pid_exists(int(name["process"])):
            return True
    if name["computer"] is None and name["tail"] == tail:
        return True
    return time.time() - path.stat().st_mtime > _ABANDONED_SECONDS


def _explain(error: OSError, folder: Path) -> str:
    if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        return "it is read-only or open in another program. Close it, or write elsewhere."
    if error.errno in (errno.EEXIST, errno.ENOTDIR):
        return "part of that path is a file, not a folder. Write elsewhere."
    if error.errno == errno.EFBIG:
        return "the file is larger than this disk allows (FAT32: 4 GB). Write elsewhere."
    # NumPy, and so tifffile, reports a write that fell short with no error number.
    cut_short = error.errno is None and re.search(r"requested and \d+ written", str(error))
    if error.errno in (errno.ENOSPC, errno.EDQUOT) or cut_short or _is_full(folder):
        return "the disk is full. Free some space, or write elsewhere."
    return f"{error.strerror or error}. Write elsewhere."


def _is_full(folder: Path) -> bool:
    with suppress(OSError):
        usage = shutil.disk_usage(folder)
        return usage.free < _FULL_BYTES < usage.total
    return False
