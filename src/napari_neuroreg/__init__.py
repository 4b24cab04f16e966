"""Register in-vivo two-photon images to ex-vivo microscopy.

Only the names listed here are public. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .arbors.single import trace
    from .cells.identities import Identities
    from .formats.swc import read_swc, write_swc
    from .matched_arbors import trace_matched
    from .model import (
        Arbor,
        Cancelled,
        FitError,
        Image,
        InputError,
        Matches,
        NeuroregError,
        NoMatchError,
        Progress,
        Settings,
    )
    from .pipeline import register
    from .registration import Registration
    from .transforms import Transform

__all__ = [
    "Arbor",
    "Cancelled",
    "FitError",
    "Identities",
    "Image",
    "InputError",
    "Matches",
    "NeuroregError",
    "NoMatchError",
    "Progress",
    "Registration",
    "Settings",
    "Transform",
    "read_swc",
    "register",
    "trace",
    "trace_matched",
    "write_swc",
]

_MODULES = {
    "Identities": "cells.identities",
    "register": "pipeline",
    "Registration": "registration",
    "read_swc": "formats.swc",
    "trace": "arbors.single",
    "trace_matched": "matched_arbors",
    "Transform": "transforms",
    "write_swc": "formats.swc",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-neuroreg")
    if name in __all__:
        return getattr(import_module(f".{_MODULES.get(name, 'model')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
