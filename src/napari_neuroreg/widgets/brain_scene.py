"""Two registered brains on the canvas, before and after, as layers that the user keeps."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Layer, Surface

from ..model import InputError, Progress
from .brain_layers import LayerData, mesh_layer, volume_layer
from .stage import OURS, Stage

if TYPE_CHECKING:
    from ..brains.registration import BrainRegistration

#: From the left and a little above, with the top of the head up.
_SIDE_VIEW = (0.94, 0.0, -0.34), (0.0, 0.0, 1.0)
#: Coronal sections with the top of the head up, seen from the front as radiologists do.
_CORONAL, _UPRIGHT = (1, 2, 0), ("up", "left")
#: In 3D, a volume is only a hint of where its surface lies.
_FAINT = 0.25


def brain_layers(
    result: "BrainRegistration", progress: Progress
) -> dict[tuple[str, str], LayerData]:
    """By kind and by "fixed", "before" or "after". Call it in a worker."""
    layers = {}

    def add(kind: str, when: str, make: Any, given: Any, **looks: Any) -> None:
        name = f"fixed {kind}" if when == "fixed" else f"moving {kind}, {when}"
        colour = "magenta" if when == "fixed" else "green"
        layers[kind, when] = make(
            given, name=name, metadata={OURS: "result"}, colormap=colour, **looks
        )

    with progress.step("warp"):
        # The surfaces still show where the result's copy of a volume has been deleted.
        for when, volume in {
            "fixed": lambda: result.volume("fixed"),
            "before": lambda: result.volume("moving"),
            "after": lambda: result.warped_volume(progress=progress),
        }.items():
            try:
                add("volume", when, volume_layer, volume(), blending="additive")
            except InputError as error:
                progress.warn(str(error))
        if (moving := result.mesh("moving")) and (fixed := result.mesh("fixed")):
            meshes = {"fixed": fixed, "before": moving, "after": result.carry_mesh(moving)}
            for when, mesh in meshes.items():
                add("surface", when, mesh_layer, mesh)
    return layers


class BrainScene:
    def __init__(self, stage: Stage) -> None:
        self.stage, self.viewer = stage, stage.viewer
        self.layers: dict[tuple[str, str], Layer] = {}
        #: Which way the viewer's axes pointed before the sections were set upright.
        self._orientation: Any = None

    def replace(self, layers: dict[tuple[str, str], LayerData]) -> None:
        """Show these in place of the layers of the result before, and of the user's own."""
        for layer in self.layers.values():
            with suppress(ValueError):
                self.viewer.layers.remove(layer)
        self.layers = {key: Layer.create(*data) for key, data in layers.items()}
        others = list(self.viewer.layers)
        for layer in self.layers.values():
            self.stage.add_own(layer, others)

    def show_when(self, when: str) -> None:
        """The fixed brain, and the moving one "before" or "after"."""
        solid = self.viewer.dims.ndisplay == 3
        surfaces = any(isinstance(layer, Surface) for layer in self.layers.values())
        for (kind, own), layer in self.layers.items():
            layer.visible = own in ("fixed", when) and (solid or kind == "volume")
            if kind == "volume":
                layer.opacity = _FAINT if solid and surfaces else 1.0
        if self.layers:
            self.stage.caption(f"Magenta: the fixed brain.   Green: the moving one, {when}.")

    def show_view(self, solid: bool) -> None:
        """In 3D, or else in coronal sections."""
        self.put_away()
        self.stage.show((), ndisplay=3 if solid else 2)
        fixed = [layer for (_, when), layer in self.layers.items() if when == "fixed"]
        if not fixed or self.viewer.dims.ndim != 3:
            return
        bounds = np.asarray(fixed[-1 if solid else 0].extent.world)
        if solid:
            self.stage.frame(bounds.mean(axis=0) + 0.8 * (bounds - bounds.mean(axis=0)), _SIDE_VIEW)
            return
        camera = self.viewer.scene.camera
        self._orientation, camera.orientation2d = camera.orientation2d, _UPRIGHT
        self.viewer.dims.order = _CORONAL
        self.viewer.dims.set_point(_CORONAL[0], bounds[:, _CORONAL[0]].mean())
        self.stage.frame(bounds[:, _CORONAL[1:]])

    def put_away(self) -> None:
        """Give the viewer its usual axes back."""
        if self._orientation is not None:
            self.viewer.scene.camera.orientation2d, self._orientation = self._orientation, None
            self.viewer.dims.order = tuple(range(self.viewer.dims.ndim))
