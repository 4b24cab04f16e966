"""Opening the study's dock from outside napari's menu."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ...model import InputError
from ...model.markers import STUDY_FILE

if TYPE_CHECKING:
    from napari import Viewer

    from .study_dock import StudyDock


def open_study_dock(viewer: "Viewer") -> "StudyDock":
    """The viewer's dock for studies, which is added if it is not there yet."""
    from .study_dock import StudyDock

    return StudyDock.open_in(viewer)


def show_study(folder: Path) -> None:
    """Open napari on a study, and return when its window is closed."""
    import napari

    dock = open_study_dock(napari.Viewer(title="NeuroReg"))
    dock.open(folder)
    if window := dock.window():
        window.showMaximized()
    napari.run()


def get_reader(path: str | list[str]) -> Callable[[str], list[tuple[None]]] | None:
    """Lets a `study.json` be dropped on napari's window."""
    return _read if isinstance(path, str | Path) and Path(path).name == STUDY_FILE else None


def _read(path: str) -> list[tuple[None]]:
    import napari

    viewer = napari.current_viewer()
    if viewer is None:
        raise InputError(f"{path} opens in napari's window; without one, use Study.load.")
    open_study_dock(viewer).open(Path(path))
    return [(None,)]
