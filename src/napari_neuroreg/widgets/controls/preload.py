"""Imports that are made ahead, in a worker."""

import threading
from importlib import import_module

_IMPORTING = threading.Lock()


def import_libraries() -> None:
    """Import what the dock opens without, before several threads can want it at once.

    Call it in a worker: napari would import pandas in the main thread, for its first Points layer.
    """
    with _IMPORTING:
        for name in ("scipy.ndimage", "scipy.spatial", "scipy.interpolate", "scipy.fft", "pandas"):
            import_module(name)
