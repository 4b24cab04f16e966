"""Arrays and attributes in HDF5 files, with no file left open in between."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array
from ..arrays.chunks import check_chunks
from ..arrays.lazy import Box, LazyArray
from ..extras import library
from ..failures import locked, reading


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An open `h5py.File`. Any failure is an `InputError`."""
    # h5py is slow to import.
    import h5py

    with reading(path):
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            if error.errno:
                raise
            # On Windows a lock has no error number, but only a sound file opens without the lock.
            h5py.File(path, "r", locking=False).close()
            raise locked(path) from error
        with file:
            yield file


def text_of(node: Any, name: str) -> str:
    """An attribute as text; empty if it is not there. Imaris stores arrays of single characters."""
    value = node.attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.dtype.kind == "S":
        value = value.tobytes()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def is_numeric(node: Any) -> bool:
    """Whether this is a dataset of numbers, and no group or text."""
    return getattr(node, "shape", None) is not None and node.dtype.kind in "buif"


def lazy_dataset(path: Path, dataset: Any) -> LazyArray:
    """A dataset of the open file `path`, to be read after that is closed."""
    return LazyArray(
        partial(_read_box, path.absolute(), dataset.name), dataset.shape, dataset.dtype
    )


def read_dataset(path: Path, dataset: Any, box: Box) -> Array:
    """A box of a dataset of the open file `path`."""
    from h5py import h5z

    if dataset.chunks:
        check_chunks(path, dataset.chunks, dataset.dtype.itemsize, box)
        layout = dataset.id.get_create_plist()
        filters = (layout.get_filter(index)[0] for index in range(layout.get_nfilters()))
        if not all(map(h5z.filter_avail, filters)):
            library("hdf5plugin", path, "compressed in a way that needs a plug-in", "imaris")
    return np.asarray(dataset[box])


def _read_box(path: Path, name: str, box: Box) -> Array:
    with open_hdf5(path) as file:
        return read_dataset(path, file[name], box)
