"""The inputs of a registration of two whole brains."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from napari import Viewer
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer, Surface
from qtpy.QtWidgets import QWidget

from ...model import ROLES, InputError, Role
from ..controls.factories import column, dropped_path, group, label, row
from ..sources.brain_layers import brain_layer_input, path_input
from ..sources.chooser import Chooser, LayerList

#: For each part of a side: the layers that can serve, and what it is.
_PARTS: dict[str, tuple[tuple[type[Layer], ...], str]] = {
    "volume": ((ImageLayer,), "A NIfTI or MGZ file, or a layer that lies in world mm."),
    "surface": ((Surface,), "A GIFTI or FreeSurfer mesh of one hemisphere, such as lh.white."),
    "sphere": ((Surface,), "The sphere that was inflated from that surface, such as lh.sphere."),
    "labels": ((Labels,), "Labels whose overlap is to count: a volume, .annot or .label.gii."),
    "curvature": ((), "Such as lh.curv. Without a file it is computed from the mesh."),
    "depth": ((), "Such as lh.sulc. Without a file it is computed from the mesh."),
}
_MAIN = ("volume", "surface", "sphere")
_TITLE_PX = 62


class _Part(QWidget):
    """A titled chooser, on which a file can be dropped."""

    def __init__(self, viewer: Viewer, part: str) -> None:
        super().__init__()
        layers = LayerList(viewer, *_PARTS[part])
        self.chooser = Chooser(layers, "none", brain_layer_input, path_input, folders=False)
        title = label(part.capitalize(), wrap=False)
        title.setFixedWidth(_TITLE_PX)
        self.setLayout(row(title, self.chooser))
        self.setAcceptDrops(True)

    def dragEnterEvent(self, event: Any) -> None:
        if (path := dropped_path(event)) is not None and path.is_file():
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        self.chooser.choose(dropped_path(event))
        event.acceptProposedAction()


class BrainForm:
    """`main` holds the volumes, surfaces and spheres, and `optional` the rest."""

    def __init__(self, viewer: Viewer) -> None:
        self.parts = {(role, part): _Part(viewer, part) for role in ROLES for part in _PARTS}
        self.main = self._groups(_MAIN)
        self.optional = self._groups(tuple(part for part in _PARTS if part not in _MAIN))

    def choose(self, role: Role, part: str, entry: Layer | Path | None) -> None:
        self.parts[role, part].chooser.choose(entry)

    def offer(self, part: str, entry: Layer | Path, name: str) -> None:
        """Give an entry to the side that its `name` suggests, or else to one that is free."""
        free = [role for role in ROLES if self.parts[role, part].chooser.source is None]
        for role in ([role for role in ROLES if role in name.lower()] or free)[:1]:
            self.choose(role, part, entry)

    def inputs(self) -> Callable[[], dict[str, Any]]:
        """For a worker to call, to get the inputs of `register`. Raises `InputError`."""
        sources = {
            role if part == "volume" else f"{role}_{part}": widget.chooser.source
            for (role, part), widget in self.parts.items()
        }
        for role in ROLES:
            if sources[role] is None:
                raise InputError(f"Choose the {role} brain's volume.")
        return lambda: {name: source.data for name, source in sources.items() if source}

    def _groups(self, parts: tuple[str, ...]) -> QWidget:
        widget = QWidget()
        sides = (
            group(f"{role.capitalize()} brain", *(self.parts[role, part] for part in parts))
            for role in ROLES
        )
        widget.setLayout(column(*sides))
        return widget
