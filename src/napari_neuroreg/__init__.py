"""Register in-vivo two-photon images to ex-vivo microscopy.

Only the names listed here are public. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cells.identities import Identities
    from .model import (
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
    "register",
]

_MODULES = {
    "Identities": "cells.identities",
    "register": "pipeline",
    "Registration": "registration",
    "Transform": "transforms",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-neuroreg")
    if name in __all__:
        return getattr(import_module(f".{_MODULES.get(name, 'model')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
