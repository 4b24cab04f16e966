"""Telling whether a file or folder still holds what it held.

An input of up to 8 GB is compared in full, so a copy has the fingerprint of its original, whatever
its path and date. A table that is saved again with other line ends keeps its fingerprint too. Only
the files that are read count, and not notes or results beside them.

An input of over 32 MB is read once. Its fingerprint is then kept in the user's cache folder, until
the size or the time of change of one of its files differs.

An input of over 8 GB would take minutes or hours to read. It is compared by its size, by 512 evenly
spread pieces of 16 kB, and by its times of change. A copy that lost those times counts as changed,
until you run `neuroreg unchanged` on the result.

A result that holds only the size and the pieces of a large input is compared by those.
"""

import codecs
import hashlib
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from ...model import InputError
from ..failures import reading
from ..writing.atomic import atomic_write
from .members import members, members_in_version_2

# Fingerprints are saved with results, so to change how they are made is to change those formats.
# One is a hash of pieces, which cover a small input whole. For a large input, "-" and a hash of all
# its bytes follow, and for a huge one "@" and a hash of its times of change.
_SMALL_BYTES, _HUGE_BYTES = 2**25, 2**33
_HASH_DIGITS = 32
_FINGERPRINT = re.compile(r"[0-9a-f]{32}([-@][0-9a-f]{32})?")
#: Of a large input, about so many evenly spread pieces are read, and one or more of each file.
_PIECES, _PIECE_BYTES = 512, 2**14
#: With more files than this, pieces are read from evenly spread ones.
_SAMPLED_FILES = 2048
#: An input of so many files counts as huge, since the list of them may have been cut short.
_HUGE_FILES = 10_000
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".geojson")
#: Text is held in memory while its line ends are made alike.
_MAX_TEXT_BYTES = 2**29
#: The coarsest clock of a file system, FAT's. A second edit within it can leave the same time.
_CLOCK_STEP_S = 2.0


def fingerprint(path: Path) -> str:
    """The fingerprint of an input file or folder. Raises `InputError` if it cannot be read.

    Use `same_content` to compare it with one that was saved.
    """
    with reading(path):
        return _of_files(members(path), as_text=True)


def file_fingerprint(path: Path) -> str:
    """The fingerprint of the exact bytes of one file. Raises `OSError`."""
    return _of_files([path], as_text=False)


def same_content(one: str | None, other: str | None) -> bool:
    """Whether two fingerprints are known and agree in every part that both have."""
    return bool(one and other and (one.startswith(other) or other.startswith(one)))


def content_key(mark: str) -> str:
    """The part of a fingerprint that every release saves, to look an input up by.

    It can miss a small edit to a large file, which `same_content` does not.
    """
    return mark[:_HASH_DIGITS]


def earlier_fingerprints(path: Path) -> list[str]:
    """The fingerprints that version 2 of a result or batch may hold for an unchanged input.

    They cover only pieces of a large input, and tell line ends apart. Raises `InputError`.
    """
    with reading(path):
        marks = [_hash(_pieces(files := members_in_version_2(path)))]
        if _is_text(files):
            windows = [_plain_text(file).replace(b"\n", b"\r\n") for file in files]
            marks += [_of_texts(windows), _of_texts(map(_plain_text, files))]
    return list(dict.fromkeys(marks))


def migrated(mark: str, path: Path) -> str:
    """A saved fingerprint of `path`, made as it would be today if `path` still fits it.

    Version 2 of a result told line ends apart, and left out some files of a recording.
    """
    with suppress(InputError), reading(path):
        # Only a hash of pieces alone can be from version 2.
        files = members(path) if len(mark) == _HASH_DIGITS else []
        outdated = files and (_is_text(files) or files != members_in_version_2(path))
        if outdated and mark in earlier_fingerprints(path):
            return _of_texts(map(_plain_text, files)) if _is_text(files) else _hash(_pieces(files))
    return mark


def only_times_differ(mark: str, path: Path) -> bool:
    """Whether `path` is too large to read, and differs from `mark` only in its times of change."""
    now = fingerprint(path)
    return "@" in now and not same_content(mark, now) and content_key(mark) == content_key(now)


def declare_unchanged(mark: str, path: Path) -> None:
    """Give `path` the fingerprint `mark` on this computer, until one of its files next changes."""
    with reading(path):
        entry = _cache_entry(members(path), as_text=False)
    _remember(entry, mark)


def _of_files(files: list[Path], as_text: bool) -> str:
    states = [file.stat() for file in files]
    size, as_text = sum(state.st_size for state in states), as_text and _is_text(files)
    if size <= _SMALL_BYTES and len(files) < _SAMPLED_FILES:
        return _of_texts(map(_plain_text, files)) if as_text else _hash(_pieces(files))
    entry = _cache_entry(files, as_text)
    with suppress(OSError, ValueError):
        if _FINGERPRINT.fullmatch(mark := entry.read_text("ascii")):
            return mark
    if size > _HUGE_BYTES or len(files) >= _HUGE_FILES:
        milliseconds = [state.st_mtime_ns // 10**6 for state in states]
        return f"{_hash(_pieces(files))}@{_hash([repr(milliseconds).encode()])}"
    age_s = time.time() - max(max(state.st_mtime, state.st_ctime) for state in states)
    if as_text:
        mark = _of_texts(map(_plain_text, files))
    else:
        mark = f"{_hash(_pieces(files))}-{_hash(_all_bytes(files))}"
    if age_s > _CLOCK_STEP_S:
        # Without a cache folder, the input is simply read again the next time.
        with suppress(InputError):
            _remember(entry, mark)
    return mark


def _cache_entry(files: list[Path], as_text: bool) -> Path:
    """The file that holds the fingerprint of `files` for as long as none of them is written."""
    states = [(s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for s in map(Path.stat, files)]
    key = _hash([ascii((str(files[0].resolve()), states, as_text)).encode()])
    return user_cache_path("napari-neuroreg", appauthor=False) / "fingerprints" / key


def _remember(entry: Path, mark: str) -> None:
    with atomic_write(entry) as temporary:
        temporary.write_text(mark, "ascii")


def _is_text(files: list[Path]) -> bool:
    named_so = all(file.suffix.lower() in _TEXT_SUFFIXES for file in files)
    return named_so and sum(file.stat().st_size for file in files) <= _MAX_TEXT_BYTES


def _plain_text(file: Path) -> bytes:
    """The file's bytes with no byte order mark, and with one line feed at the end of each line."""
    text = file.read_bytes().removeprefix(codecs.BOM_UTF8)
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\n") + b"\n"


def _of_texts(texts: Iterable[bytes]) -> str:
    held = list(texts)
    return _hash([repr([len(text) for text in held]).encode(), *held])


def _pieces(files: list[Path]) -> Iterator[bytes]:
    """The sizes of the files, and then all of a small input or spread pieces of a large one."""
    sizes = [file.stat().st_size for file in files]
    yield repr(sizes).encode()
    whole, every = sum(sizes) <= _SMALL_BYTES, len(files) // _SAMPLED_FILES + 1
    count = max(1, _PIECES // max(1, len(files)))
    for file, size in zip(files[::every], sizes[::every], strict=True):
        with file.open("rb") as handle:
            if whole or size <= count * _PIECE_BYTES:
                yield handle.read()
                continue
            last = size - _PIECE_BYTES
            starts = [last * i // (count - 1) for i in range(count)] if count > 1 else [last // 2]
            for start in starts:
                handle.seek(start)
                yield handle.read(_PIECE_BYTES)


def _all_bytes(files: list[Path]) -> Iterator[bytes]:
    for file in files:
        with file.open("rb") as handle:
            while block := handle.read(2**20):
                yield block


def _hash(blocks: Iterable[bytes]) -> str:
    hashed = hashlib.sha256()
    for block in blocks:
        hashed.update(block)
    return hashed.hexdigest()[:_HASH_DIGITS]
