"""What it may cost to read a box from a chunked store, Zarr or HDF5."""

import math
from collections.abc import Sequence
from pathlib import Path

from ..limits import MAX_CHUNK_BYTES, MAX_CHUNKS_AT_ONCE, check_limit
from .lazy import Box, indices


def check_chunks(path: Path, chunk: Sequence[int], itemsize: int, box: Box) -> None:
    """Raise `InputError` if the chunks that `box` touches are too large or too many."""
    size = math.prod(chunk) * itemsize
    check_limit(path, size, MAX_CHUNK_BYTES, "bytes in one chunk", "Save it with smaller chunks.")
    count = math.prod(
        min(len(indices(span)), (span.stop - 1) // step - span.start // step + 1)
        for span, step in zip(box, chunk, strict=True)
    )
    unit = "chunks in the part that is needed"
    check_limit(path, count, MAX_CHUNKS_AT_ONCE, unit, "Save it with larger chunks.")
