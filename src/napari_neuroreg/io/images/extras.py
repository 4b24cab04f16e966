"""Libraries that only some formats need, and that are installed as an extra."""

from importlib import import_module
from pathlib import Path
from typing import Any

from ...model import InputError


def library(module: str, path: Path, kind: str, extra: str = "microscopes") -> Any:
    """Import `module`, or raise `InputError` with the line that installs it.

    `kind` says what `path` is, such as "a Zeiss CZI file".
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f'{path} is {kind}. To read it, run: pip install "napari-neuroreg[{extra}]"'
        ) from error
