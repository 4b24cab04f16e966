"""Libraries that only some users need, and that are installed as an extra."""

from importlib import import_module
from typing import Any

from ..model import InputError


def library(module: str, path: object, kind: str, extra: str = "microscopes") -> Any:
    """Import `module`, or raise `InputError` with the line that installs it.

    `kind` says what `path` is, such as "a Zeiss CZI file".
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{path} is {kind}. {install_hint(extra)}") from error


def install_hint(extra: str) -> str:
    """A sentence with the commands that install an extra."""
    return (
        f'To use it, run pip install ".[{extra}]" in your clone, or if you installed from a git '
        f'URL: pip install "napari-neuroreg[{extra}]"'
    )
