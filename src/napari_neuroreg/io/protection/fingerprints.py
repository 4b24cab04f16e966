"""Telling whether a file or folder still holds what it held, without reading a terabyte.

Only content counts, not paths or dates, so a copy has the fingerprint of its original. Fingerprints
are saved with results: to change how they are made is to change those formats.

An input of up to 32 MB is compared whole. A larger one is compared by its size and 512 evenly
spread pieces of 16 kB, and a folder by a piece of each of up to 2,048 files. Only the files that
are read count, and not notes or results beside them.
"""

import hashlib
from pathlib import Path

from ..failures import reading
from .members import members

#: An input of up to this size is read whole.
_WHOLE_BYTES = 2**25
#: Of a larger one, about so many evenly spread pieces are read, and one or more of each file.
_SAMPLES, _SAMPLE_BYTES = 512, 2**14
#: With more files than this, the others count by their size alone.
_SAMPLED_FILES = 2048


def fingerprint(path: Path) -> str:
    """Of an input: a file, or a folder. Raises `InputError` if it cannot be read."""
    with reading(path):
        return _of_files(members(path))


def file_fingerprint(path: Path) -> str:
    """Of this very file, whatever it belongs to. Raises `OSError`."""
    return _of_files([path])


def _of_files(files: list[Path]) -> str:
    sizes = [file.stat().st_size for file in files]
    hashed = hashlib.sha256(repr(sizes).encode())
    whole, every = sum(sizes) <= _WHOLE_BYTES, len(files) // _SAMPLED_FILES + 1
    count = max(1, _SAMPLES // max(1, len(files)))
    for file, size in zip(files[::every], sizes[::every], strict=True):
        with file.open("rb") as handle:
            if whole or size <= count * _SAMPLE_BYTES:
                hashed.update(handle.read())
                continue
            last = size - _SAMPLE_BYTES
            starts = [last * i // (count - 1) for i in range(count)] if count > 1 else [last // 2]
            for start in starts:
                handle.seek(start)
                hashed.update(handle.read(_SAMPLE_BYTES))
    return hashed.hexdigest()[:32]
