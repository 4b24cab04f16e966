"""Register in-vivo two-photon images to ex-vivo microscopy.

Only the names listed here are public. They load on first use, so importing the package is free.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .geometry.transforms import Transform
    from .io.exchange.swc import read_swc
    from .io.exchange.swc_writing import write_swc
    from .methods.tracing.single import trace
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
    from .model.identities import Identities
    from .result.registration import Registration
    from .workflows.matched_arbors import trace_matched
    from .workflows.register.pipeline import register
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
    "Identities": "model.identities",
    "link": "workflows.study.study",
    "register": "workflows.register.pipeline",
    "Registration": "result.registration",
    "read_swc": "io.exchange.swc",
    "Study": "workflows.study.study",
    "trace": "methods.tracing.single",
    "trace_matched": "workflows.matched_arbors",
    "Transform": "geometry.transforms",
    "write_swc": "io.exchange.swc_writing",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("napari-neuroreg")
    if name in __all__:
        return getattr(import_module(f".{_MODULES.get(name, 'model')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
