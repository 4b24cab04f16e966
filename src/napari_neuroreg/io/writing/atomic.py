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

#: How the name of a temporary file, and of a staging folder, starts. Both are short, since Windows
#: allows a path only 260 characters.
_PART, STAGING = ".part-", ".neuroreg-"
#: How much of the target's name the temporary one ends with. It covers any suffixes, and keeps
#: the whole within the 255 bytes that file systems allow.
_NAME_TAIL = 40
#: A temporary name says which computer and process it belongs to. What older releases left may not.
_TEMPORARY = re.compile(
    rf"(?:{re.escape(_PART)}|{re.escape(STAGING)}(?:staging-)?)[0-9a-f]{{8}}"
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
#: Windows refuses a folder whose path has so many characters, and a file's path of 12 more.
_WINDOWS_FOLDER_LENGTH = 248


@contextmanager
def atomic_write(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffixes, which replaces `path` if the block ends well.

    Parent folders are made, and what killed writers left beside `path` is removed. Raises
    `InputError` for whatever the operating system refuses.
    """
    path = Path(path)
    tail = path.name[-_NAME_TAIL:]
    # A staging folder has one writer, so a name in it need not say whose it is.
    staged = _TEMPORARY.fullmatch(path.parent.name)
    temporary = path.parent / (f"~{tail}" if staged else f"{temporary_name(_PART)}-{tail}")
    try:
        with writing(path, path.parent):
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Give a file name.")
            path.parent.mkdir(parents=True, exist_ok=True)
            remove_abandoned(path.parent, tail)
            temporary.touch(exist_ok=False)
            try:
                yield temporary
            except OSError as error:
                if error.errno is None:
                    _write_more(temporary)
                raise
            with temporary.open("r+b") as handle:
                os.fsync(handle.fileno())
            move_over(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _write_more(file: Path) -> None:
    """Raise the system's own error if `file` cannot grow. NumPy drops it from a short write."""
    with file.open("ab") as handle:
        handle.write(bytes(_FULL_BYTES))
        handle.flush()
        os.fsync(handle.fileno())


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
    """A new name that says which computer and process made it."""
    return f"{prefix}{secrets.token_hex(4)}.{_computer()}.{os.getpid()}"


def _computer() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def remove_abandoned(folder: Path, tail: str = "") -> None:
    """Delete the temporary files and staging folders that killed writers left in `folder`."""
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
    if error.errno == errno.ENAMETOOLONG or _exceeds_windows_limit(error):
        return "the path is too long. Write to a folder with a shorter path."
    if error.errno in (errno.ENOSPC, errno.EDQUOT) or _is_full(folder):
        return "the disk is full. Free some space, or write elsewhere."
    return f"{error.strerror or error}. Write elsewhere."


def _exceeds_windows_limit(error: OSError) -> bool:
    """Whether Windows has refused a long path, which it reports as one that does not exist."""
    named = hasattr(error, "winerror") and error.errno == errno.ENOENT and error.filename
    return bool(named) and len(str(Path(error.filename).absolute())) >= _WINDOWS_FOLDER_LENGTH


def _is_full(folder: Path) -> bool:
    with suppress(OSError):
        usage = shutil.disk_usage(folder)
        return usage.free < _FULL_BYTES < usage.total
    return False
