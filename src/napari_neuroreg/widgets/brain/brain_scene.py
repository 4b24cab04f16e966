"""Two registered brains on the canvas, before and after, as layers that the user keeps."""

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Layer

from ...brains.views import gaps_mm, straightened
from ...model import InputError, Progress
from ..canvas.layer_manager import LayerManager
from ..canvas.layer_queue import OURS
from ..sources.brain_layers import LayerData, mesh_layer, volume_layer

if TYPE_CHECKING:
    from ...api import BrainRegistration

#: Coronal sections with the top of the head up, seen from the front as radiologists do.
_CORONAL, _UPRIGHT = (1, 2, 0), ("up", "left")
#: In 3D, the volumes and the fixed surface are this opaque, so that the moving surface shows.
_FAINT = 0.25
#: The gap between the surfaces that is coloured yellow is within this range.
_YELLOW_MM = (1.0, 5.0)


def brain_layers(
    result: "BrainRegistration", progress: Progress
) -> dict[tuple[str, str], LayerData]:
    """By kind and by "fixed", "before" or "after". Call it in a worker."""
    layers = {}
    volumes = {
        "fixed": partial(result.volume, "fixed"),
        "before": partial(result.volume, "moving"),
        "after": partial(result.warped_volume, progress=progress),
    }
    with progress.step("warp"):
        for when, volume in volumes.items():
            looks = {"colormap": "magenta" if when == "fixed" else "green", "blending": "additive"}
            try:
                layers["volume", when] = volume_layer(straightened(volume()), **looks)
            except InputError as error:
                # The surfaces still show where the result's copy of a volume has been deleted.
                progress.warn(str(error))
        if (moving := result.mesh("moving")) and (fixed := result.mesh("fixed")):
            meshes = {"before": moving, "after": result.carry_mesh(moving)}
            gaps = {when: gaps_mm(mesh, fixed) for when, mesh in meshes.items()}
            most = float(np.clip(np.percentile(gaps["before"], 90).round(), *_YELLOW_MM))
            # The darkest part of viridis would hide the folds.
            limits = -most / 3, most
            for when, mesh in meshes.items():
                layers["surface", when] = mesh_layer(
                    mesh, gaps[when], colormap="viridis", contrast_limits=limits
                )
            layers["surface", "fixed"] = mesh_layer(fixed, opacity=_FAINT)
    for (kind, when), (_, properties, _) in layers.items():
        properties["name"] = f"fixed {kind}" if when == "fixed" else f"moving {kind}, {when}"
        properties["metadata"] = {OURS: "result"}
    return layers


class BrainScene:
    def __init__(self, stage: LayerManager) -> None:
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
        surface = self.layers.get(("surface", when)) if solid else None
        for (kind, stage), layer in self.layers.items():
            layer.visible = stage in ("fixed", when) and (solid or kind == "volume")
            if kind == "volume":
                layer.opacity = _FAINT if surface is not None else 1.0
        if surface is not None:
            self.stage.caption(
                f"The moving surface, {when}: blue on the fixed one (grey), and yellow "
                f"{surface.contrast_limits[1]:g} mm or more from it."
            )
        elif self.layers:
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
            # From the hemisphere's own side and a little above, with the top of the head up.
            side = bounds[:, 0].mean() - fixed[0].extent.world[:, 0].mean()
            view = (-0.94 if side > 0 else 0.94, 0.0, -0.34), (0.0, 0.0, 1.0)
            self.stage.camera.frame(
                bounds.mean(axis=0) + 0.8 * (bounds - bounds.mean(axis=0)), view
            )
            return
        camera = self.viewer.scene.camera
        self._orientation, camera.orientation2d = camera.orientation2d, _UPRIGHT
        self.viewer.dims.order = _CORONAL
        self.viewer.dims.set_point(_CORONAL[0], bounds[:, _CORONAL[0]].mean())
        self.stage.camera.frame(bounds[:, _CORONAL[1:]])

    def put_away(self) -> None:
        """Give the viewer its usual axes back."""
        if self._orientation is not None:
            self.viewer.scene.camera.orientation2d, self._orientation = self._orientation, None
            self.viewer.dims.order = tuple(range(self.viewer.dims.ndim))
