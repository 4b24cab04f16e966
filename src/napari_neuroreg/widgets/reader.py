"""Lets a saved result be dropped on napari's window."""

from collections.abc import Callable
from pathlib import Path

from ..model import InputError
from ..model.markers import BATCH_FILE, REGISTRATION_FILE

_MARKERS = (REGISTRATION_FILE, BATCH_FILE)


def get_reader(path: str | list[str]) -> Callable[[str], list[tuple[None]]] | None:
    if not isinstance(path, str | Path):
        return None
    path_ = Path(path)
    ours = path_.name in _MARKERS or any((path_ / name).is_file() for name in _MARKERS)
    return _read if ours else None


def _read(path: str) -> list[tuple[None]]:
    import napari

    from .launch import open_dock

    viewer = napari.current_viewer()
    if viewer is None:
        raise InputError(f"{path} opens in napari's window; without one, use Registration.load.")
    open_dock(viewer).open(Path(path))
    # To napari, this means that the file was read and brings no layers of its own.
    return [(None,)]
