"""Keeps imports and garbage collection, which take tenths of a second, from freezing the window."""

import ctypes
import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

#: A run that imports this many modules has loaded a large library.
_MANY_MODULES = 100
_NEVER = 10**9
_IMPORTING = threading.Lock()


def import_libraries() -> None:
    """Import what the dock opens without, before several threads can want it at once.

    Call it in a worker: napari would import pandas in the main thread, for its first Points layer.
    """
    with _IMPORTING:
        for name in ("scipy.ndimage", "scipy.spatial", "scipy.interpolate", "scipy.fft", "pandas"):
            import_module(name)


def load_torch_libraries() -> None:
    """Load torch's compiled part without the GIL, which `import torch` holds while it does so.

    It only saves time, so a library that is missing is passed over. On Windows torch does the same.
    """
    package = None if "torch" in sys.modules or sys.platform == "win32" else find_spec("torch")
    if package is None or package.origin is None:
        return
    dlopen = ctypes.CDLL(None).dlopen
    dlopen.argtypes, dlopen.restype = (ctypes.c_char_p, ctypes.c_int), ctypes.c_void_p
    suffix = "dylib" if sys.platform == "darwin" else "so"
    # The same order and visibility as torch's own.
    for name, scope in (("libtorch_global_deps", os.RTLD_GLOBAL), ("libtorch", os.RTLD_LOCAL)):
        path = Path(package.origin).parent / "lib" / f"{name}.{suffix}"
        if not dlopen(os.fsencode(path), os.RTLD_NOW | scope):
            return


@contextmanager
def no_full_collections() -> Iterator[None]:
    """Put off the garbage collector's walks over every object, which imports set off repeatedly.

    Where libraries were loaded meanwhile, all that is alive is left out of later walks too, until
    `resume_collections`.
    """
    thresholds, modules = gc.get_threshold(), len(sys.modules)
    gc.set_threshold(*thresholds[:2], _NEVER)
    try:
        yield
    finally:
        if len(sys.modules) > modules + _MANY_MODULES:
            gc.freeze()
        gc.set_threshold(*thresholds)


def resume_collections() -> None:
    """Call when something large, such as a layer, may have become garbage."""
    gc.unfreeze()
