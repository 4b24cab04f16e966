"""Lets tracings, brain volumes and meshes be opened in napari, with or without the dock."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

Reader: TypeAlias = Callable[[str | list[str]], list[tuple[Any, ...]]]


def get_tracing_reader(path: str | list[str]) -> Reader | None:
    return _read_tracings if all(map(holds_tracings, _paths(path))) else None


def get_brain_reader(path: str | list[str]) -> Reader | None:
    """The manifest has chosen by name; a file that holds something else gets a clear error."""
    return _read_brains if not any(map(Path.is_dir, _paths(path))) else None


def holds_tracings(path: Path) -> bool:
    """Whether this is an SWC file, or a folder with nothing else but tables and notes."""
    from ..tracing.swc import is_swc

    if not path.is_dir():
        return is_swc(path)
    found = False
    for file in path.glob("[!.]*"):
        if not is_swc(file) and file.suffix.lower() not in (".csv", ".txt", ".md", ""):
            return False
        found = found or is_swc(file)
    return found


def _paths(path: str | list[str]) -> list[Path]:
    return list(map(Path, path if isinstance(path, list) else [path]))


def _read_tracings(path: str | list[str]) -> list[tuple[Any, ...]]:
    from ..model import Progress
    from .canvas.arbor_layers import read_layer

    return _shown([read_layer(_paths(path), Progress())])


def _read_brains(path: str | list[str]) -> list[tuple[Any, ...]]:
    from .sources.brain_layers import read_brain_layer

    return _shown(list(map(read_brain_layer, _paths(path))))


def _shown(layers: list[Any]) -> list[tuple[Any, ...]]:
    """A section of a tree or a mesh shows next to nothing, so an empty viewer turns to 3D."""
    import napari

    viewer = napari.current_viewer()
    if viewer is not None and not viewer.layers and layers[0][2] != "image":
        viewer.dims.ndisplay = 3
    return layers
