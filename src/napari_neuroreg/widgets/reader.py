"""Lets a saved result be dropped on napari's window."""

from collections.abc import Callable
from pathlib import Path

#: The files that mark a result and a batch. napari asks about every folder, so nothing is imported.
BATCH_MARKER = "batch.json"
_MARKERS = ("registration.json", BATCH_MARKER)


def get_reader(path: str | list[str]) -> Callable[[str], list[tuple[None]]] | None:
    if not isinstance(path, str | Path):
        return None
    path_ = Path(path)
    ours = path_.name in _MARKERS or any((path_ / name).is_file() for name in _MARKERS)
    return _read if ours else None


def _read(path: str) -> list[tuple[None]]:
    import napari

    from ..model import InputError
    from .launch import open_dock

    viewer = napari.current_viewer()
    if viewer is None:
        raise InputError(f"{path} opens in napari's window; without one, use Registration.load.")
    open_dock(viewer).open(Path(path))
    # To napari, this means that the file was read and brings no layers of its own.
    return [(None,)]
