"""Arbors as layers that are the user's to keep, laid over the user's own layers."""

import numpy as np
from napari.layers import Vectors

from ...model import ROLES, Array, Role
from ..canvas.arbor_layers import own_look, palette, vectors
from ..canvas.layer_queue import OURS, set_data
from ..controls.factories import SIDE_NAMES
from ..scene.warped_layers import Results
from ..sources.inputs import last_axes
from .tracings import Tracings


class KeptArbors:
    """A layer for each side. Like the warped image, they follow the fit and outlast the dock."""

    def __init__(self, results: Results, tracings: Tracings) -> None:
        self.results, self.tracings, self.stage = results, tracings, results.stage
        self._layers: dict[Role, Vectors] = {}

    @property
    def layers(self) -> dict[Role, Vectors]:
        """Those that the user has not deleted."""
        return {r: layer for r, layer in self._layers.items() if layer in self.stage.viewer.layers}

    def update(self, add: bool) -> None:
        """Bring the layers up to date. With `add`, make any that is missing."""
        tracings, layers = self.tracings, self.layers
        colours = palette(len(tracings.entries))
        for role in ROLES if add else layers:
            # A file's own layer already shows it on its own side.
            found = [
                None if entry.files and entry.role == role else tracings.in_frame(entry, role)
                for entry in tracings.entries
            ]
            arbors, layer = list(filter(None, found)), layers.get(role)
            voxel_um = self._voxel_um(role) if arbors else np.ones(3)
            ndim = len(voxel_um)
            if layer is not None and not (arbors and layer.ndim == ndim):
                self.stage.viewer.layers.remove(layer)
                layer = None
            if not arbors:
                continue
            lines = [arbor.segments[..., -ndim:] / voxel_um for arbor in arbors]
            rows, own = vectors(lines, colours[[arbor is not None for arbor in found]], ndim)
            properties = {**own_look(rows, own), **self._placed(role, voxel_um)}
            if layer is None:
                name = f"arbors {SIDE_NAMES[role]}"
                self._layers[role] = Vectors(
                    rows, name=name, metadata={OURS: "result"}, **properties
                )
                self.stage.add_own(self._layers[role])
                # The two sides overlap there, and the warped volume lies on the in-vivo one.
                self._layers[role].visible = role == "moving" or not tracings.linked
            else:
                set_data(layer, rows)
                layer.edge_color, layer.affine = own, properties["affine"]

    def _voxel_um(self, role: Role) -> Array:
        tracings = self.tracings
        if tracings.linked:
            return np.array(getattr(tracings.state.registration, role).grid.spacing)
        return np.array(tracings.form.voxel_um if tracings.form.is_volume else (1.0,) * 3)

    def _placed(self, role: Role, voxel_um: Array) -> dict[str, object]:
        if self.tracings.linked:
            return self.results.placed(role, len(voxel_um))
        source = self.tracings.form.source
        if source is None or source.to_world is None:
            return {"affine": np.diag([*voxel_um, 1])}
        return {"affine": last_axes(source.to_world, 3), "units": (source.unit,) * 3}
