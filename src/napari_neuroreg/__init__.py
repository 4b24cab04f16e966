"""Register in-vivo two-photon images to ex-vivo microscopy.

Only the names listed here are public. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import Registration, register
    from .geometry.transforms import Transform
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
    from .model.identities import Identities
    from .tracing.arbor import Arbor
    from .tracing.matched import trace_matched
    from .tracing.single import trace
    from .tracing.swc import read_swc, write_swc
    from .workflows.study.study import Study, link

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
    "Study",
    "Transform",
    "link",
    "read_swc",
    "register",
    "trace",
    "trace_matched",
    "write_swc",
]

_MODULES = {
    "Arbor": "tracing.arbor",
    "Identities": "model.identities",
    "link": "workflows.study.study",
    "register": "api",
    "Registration": "api",
    "read_swc": "tracing.swc",
    "Study": "workflows.study.study",
    "trace": "tracing.single",
    "trace_matched": "tracing.matched",
    "Transform": "geometry.transforms",
    "write_swc": "tracing.swc",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-neuroreg")
    if name in __all__:
        return getattr(import_module(f".{_MODULES.get(name, 'model')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
