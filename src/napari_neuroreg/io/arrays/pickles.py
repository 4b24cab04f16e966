"""NumPy files, including the pickled ones of Suite2p and Cellpose, read without running code.

A pickle can name any function, and have it called. Here it gets only stand-ins that build plain
data. Even NumPy's own constructors are withheld, as they can be made to read stray memory.
"""

import math
import pickle
import re
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ...model import Array, InputError
from ..failures import reading, require_file
from ..limits import MAX_CHUNK_BYTES, check_limit
from .raw import raw_array

NPY_START = b"\x93NUMPY"


def read_npy(path: Path) -> Any:
    """The content of a `.npy` file: an array, lazy if it is plain, or the one object in it."""
    size = require_file(path)
    with reading(path), path.open("rb") as handle:
        old = npy.read_magic(handle) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            handle
        )
        if not dtype.hasobject:
            if not shape or 0 in shape:
                return np.empty(0, dtype)
            data = raw_array(path, handle.tell(), shape[::-1] if fortran else shape, dtype)
            return data.transpose(list(range(len(shape)))[::-1]) if fortran else data
        check_limit(path, size, MAX_CHUNK_BYTES, "bytes", "Save the masks alone, as a TIFF.")
        try:
            content = _Unpickler(handle, encoding="latin1").load()
        except _Refused as error:
            raise InputError(
                f"{path} asks for {error}, which is not plain data and could run code, so it was "
                "not loaded. Export the cells as a label image, a RoiSet.zip or a CSV table."
            ) from None
        return content.item() if isinstance(content, np.ndarray) and not content.ndim else content


class _Refused(Exception):
    pass


class _Inert:
    """Stands for a thing that these files may hold and nothing here needs, such as a date."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


class _Dtype:
    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch(r"[biufcOSUMm]\d{1,6}", code):
            raise _Refused(f"an array of type {code[:20]!r}")
        self.real = np.dtype(object if code[0] == "O" else code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.real = self.real.newbyteorder(state[1])


class _Array(np.ndarray):
    def __setstate__(self, state: Any) -> None:
        shape, dtype, fortran, data = state[-4:]
        real = _real(dtype)
        if len(data) != math.prod(shape) * (1 if real.hasobject else real.itemsize):
            raise ValueError("an array's size does not fit its shape")
        super().__setstate__((1, shape, real, fortran, data))


def _real(dtype: object) -> np.dtype:
    if not isinstance(dtype, _Dtype):
        raise ValueError("an array has no type")
    return dtype.real


def _from_buffer(data: bytes | str, dtype: object, shape: Any = (), order: Any = "C") -> Array:
    raw = data.encode("latin1") if isinstance(data, str) else bytes(memoryview(data))
    return np.frombuffer(raw, _real(dtype)).reshape(shape, order=order)


def _scalar(dtype: object, data: bytes | str) -> object:
    return _from_buffer(data, dtype)[()] if data else ""


_NUMPY = {
    "_reconstruct": lambda *_: _Array(0),
    "_frombuffer": _from_buffer,
    "scalar": _scalar,
    "dtype": _Dtype,
    "ndarray": _Inert,
}
_BUILTINS = dict.fromkeys(("set", "frozenset", "slice", "range", "complex"), _Inert) | {
    "bytes": lambda: b""
}
_PATHS = ("Path", "PosixPath", "WindowsPath", "PurePath", "PurePosixPath", "PureWindowsPath")
#: By the top-level package, since NumPy and pathlib have moved these between releases.
_ALLOWED: dict[str, dict[str, Any]] = {
    "numpy": _NUMPY,
    "pathlib": dict.fromkeys(_PATHS, _Inert),
    "datetime": dict.fromkeys(("datetime", "date", "time", "timedelta", "timezone"), _Inert),
    "builtins": _BUILTINS,
    "__builtin__": _BUILTINS,
    "collections": {"OrderedDict": OrderedDict},
    "_codecs": {"encode": lambda text, _: text.encode("latin1")},
    "torch": {"device": _Inert},
}


class _Unpickler(pickle._Unpickler):
    """Built on the one in Python: one damaged byte can make the one in C fill the memory."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = _ALLOWED.get(module.partition(".")[0], {})
        if name not in allowed:
            raise _Refused(f"{module}.{name}"[:80])
        # A new function each time, since a pickle can also set attributes on what it is given.
        return lambda *arguments: allowed[name](*arguments)
