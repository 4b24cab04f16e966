"""Lets a saved result be dropped on napari's window."""

from collections.abc import Callable
from pathlib import Path

from ..model import InputError
from ..model.markers import holds_result


def get_reader(path: str | list[str]) -> Callable[[str], list[tuple[None]]] | None:
    return _read if isinstance(path, str | Path) and holds_result(Path(path)) else None


def _read(path: str) -> list[tuple[None]]:
    import napari

    from .launch import open_dock

    viewer = napari.current_viewer()
    if viewer is None:
        raise InputError(f"{path} opens in napari's window; without one, use Registration.load.")
    open_dock(viewer).open(Path(path))
    # To napari, this means that the file was read and brings no layers of its own.
    return [(None,)]
