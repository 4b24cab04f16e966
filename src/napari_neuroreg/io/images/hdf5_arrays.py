"""Arrays and attributes in HDF5 files, with no file left open in between."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...model import Array
from ..arrays.chunks import check_chunks
from ..arrays.lazy import Box, LazyArray
from ..extras import install_hint
from ..failures import locked, reading, unknown_compression


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An open `h5py.File`. Any failure is an `InputError`."""
    # h5py is slow to import.
    import h5py

    # Importing this extra adds its filters, such as LZ4, to HDF5.
    hint = f"The filter may be in an extra. {install_hint('imaris')}"
    with suppress(ImportError):
        import_module("hdf5plugin")
        hint = ""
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
            try:
                yield file
            except OSError as error:
                if error.errno or not (missing := file.visititems(_missing_filter)):
                    raise
                raise unknown_compression(path, missing, hint) from error


def _missing_filter(_: str, node: Any) -> str | None:
    """Name a filter that a dataset is stored with and that HDF5 lacks here, if there is one."""
    from h5py import h5z

    if getattr(node, "chunks", None):
        layout = node.id.get_create_plist()
        for code, *_settings in map(layout.get_filter, range(layout.get_nfilters())):
            if not h5z.filter_avail(code):
                return f"the HDF5 filter {code}"
    return None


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
    if dataset.chunks:
        check_chunks(path, dataset.chunks, dataset.dtype.itemsize, box)
    return np.asarray(dataset[box])


def _read_box(path: Path, name: str, box: Box) -> Array:
    with open_hdf5(path) as file:
        return read_dataset(path, file[name], box)
