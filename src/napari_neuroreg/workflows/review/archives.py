"""The versioned `.npz` files of an autosave."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...io.writing.atomic import atomic_write
from ...model import Array, InputError


def write_archive(path: Path, version: int, **arrays: Any) -> None:
    with atomic_write(path) as temporary:
        np.savez(temporary, version=version, **arrays)


def read_archive(path: Path, latest: int, needed: Iterable[str]) -> dict[str, Array]:
    """Every array. Raises `InputError` if a `needed` one lacks, or the version is over `latest`."""
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            version = int(file["version"])
            saved = {name: file[name] for name in {*needed, *file} if version <= latest}
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}); open a saved result instead.") from error
    if version > latest:
        raise InputError(f"{path} was written by a newer napari-neuroreg; update to open it.")
    return saved
