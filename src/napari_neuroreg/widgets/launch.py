"""Opening the dock from outside napari's menu."""

from pathlib import Path

import napari

from .dock import RegistrationDock


def open_dock(viewer: napari.Viewer) -> RegistrationDock:
    """The viewer's dock, which is added if it is not there yet."""
    return RegistrationDock.open_in(viewer)


def show(folder: str | Path) -> None:
    """Open napari on a saved result or a batch, and return when its window is closed."""
    viewer = napari.Viewer(title="NeuroReg")
    dock = open_dock(viewer)
    dock.open(Path(folder))
    # At napari's usual size, the dock would leave a laptop little room for the images.
    if window := dock.window():
        window.showMaximized()
    napari.run()
