"""Warped layers that are the user's to keep, laid over the user's own layers."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.layers import Labels, Layer, Points
from qtpy.QtCore import QObject, Signal

from ...model import ROLES, Array, Image, InputError, Progress, Role
from ...result.core.kinds import PlaneInVolume
from ...result.registration import Registration
from ..canvas.image_looks import contrast
from ..canvas.layer_manager import LayerManager
from ..canvas.layer_queue import OURS
from ..canvas.plane_layers import OVERLAY_COLOURS
from ..controls.factories import timer
from ..sources.inputs import Input, applied, data_to_world, last_axes
from ..state import ReviewState

#: Decisions come in quick runs, so the full warp waits for a pause in them.
_PAUSE_MS = 1200
_RETRY_MS = 50
#: A larger fixed plane, like a volume, is brought to the moving image instead of the reverse.
_MAX_PIXELS = 4096**2


class Results(QObject):
    """Keeps one image layer that shows the present warp, and makes others on request."""

    #: The layer has been made anew.
    added = Signal()

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__()
        self.state, self.stage = state, stage
        self.layer: ImageLayer | None = None
        #: The image that it was warped onto, unless the user has that as a layer already.
        self.partner: ImageLayer | None = None
        #: The layers that the review's inputs came from, as they were placed then.
        self.sources: dict[Role, Input | None] = {}
        #: Whether the layer shows ex vivo on the in-vivo pixels, rather than the reverse.
        self.inverse = False
        #: The user's layers that it stands for.
        self._unwarped: list[Layer] = []
        self._worker = state.new_worker()
        self._pause = timer(_PAUSE_MS, self._refresh)
        state.opened.connect(self._on_opened)
        state.replaced.connect(self._on_replaced)
        state.assessed.connect(self._on_assessed)
        state.closed.connect(self._pause.stop)

    @property
    def settled(self) -> bool:
        return not (self._pause.isActive() or self._worker.busy)

    def hurry(self) -> None:
        """Bring the layer up to date without waiting for a pause."""
        if self._pause.isActive() or (self.layer is None and not self._worker.busy):
            self._pause.start(0)
        self._add_partner()

    def set_inverse(self, inverse: bool) -> None:
        if inverse != self.inverse:
            self.inverse = inverse
            self._worker.cancel()
            self._remove()
            self._pause.start(0)

    def warp_layer(self, layer: Layer, inverse: bool) -> None:
        """Add a copy of an image, labels or points layer in the other side's frame."""
        start, end = ROLES[::-1] if inverse else ROLES
        name, registration = f"{layer.name} warped", self.state.registration
        if isinstance(layer, Points):
            ndim = getattr(registration, start).grid.ndim
            if layer.ndim < ndim:
                raise InputError(f"{layer.name} is 2D; points in the volume need z, y and x.")
            to_pixels = np.linalg.inv(self._to_world(start, ndim))
            pixels = applied(to_pixels, applied(data_to_world(layer), layer.data)[:, -ndim:])
            features = layer.features.copy()

            def add(points: Array) -> None:
                placed = self.placed(end, points.shape[1])
                self._add(Points(points, name=name, features=features, **placed))

            self.state.run_on_result(lambda result, _: result.map_points(pixels, inverse), add)
            return
        data, labels = layer.data[0] if layer.multiscale else layer.data, isinstance(layer, Labels)
        rgb = not labels and layer.rgb
        data = self._as_registered(data, (start, end), labels, rgb)
        looks = {} if labels or rgb else {"colormap": layer.colormap, "blending": "additive"}
        kind = registration.kind
        if kind.warps_back and data.shape == registration.fixed.grid.shape:
            end = "moving"

        def warp(result: Registration, progress: Progress) -> Array:
            return result.warp(data, inverse, labels, progress=progress)

        def add_image(warped: Array) -> None:
            placed = self.placed(end, warped.ndim - rgb, kind.warp_ndim)
            if isinstance(kind, PlaneInVolume) and end == "fixed":
                placed = {"scale": kind.slab.grid.spacing}
            self._add((Labels if labels else ImageLayer)(warped, name=name, **looks, **placed))

        self.state.run_on_result(warp, add_image)

    def _as_registered(self, data: Any, roles: tuple[Role, Role], labels: bool, rgb: bool) -> Any:
        """An array on the stored pixels of a sheared input, resampled as that input was."""
        shape = tuple(data.shape)[: -1 if rgb else None]
        for role in roles:
            source, grid = self.sources.get(role), getattr(self.state.registration, role).grid
            shear = source.shear if source else None
            if shear and shape[-len(shear.shape) :] == shear.stored_shape:
                if rgb:
                    return np.moveaxis(np.asarray(shear.resampled(np.moveaxis(data, -1, 0))), 0, -1)
                return shear.resampled(data, labels)
            if shape[-grid.ndim :] == grid.shape:
                break
        return data

    def _to_world(self, role: Role, ndim: int) -> Array:
        """From one side's pixels to the world: as its layer lay, or else in µm."""
        source = self.sources.get(role)
        if source is not None and source.to_world is not None:
            return last_axes(source.to_world, ndim)
        return last_axes(np.diag([*getattr(self.state.registration, role).grid.spacing, 1]), ndim)

    def placed(self, role: Role, ndim: int, spatial: int | None = None) -> dict[str, Any]:
        """The properties that lay a layer in one side's pixels over that side's own layer."""
        source = self.sources.get(role)
        affine = last_axes(self._to_world(role, spatial or ndim), ndim)
        return {"affine": affine, "units": (source.unit if source else None,) * ndim}

    def _add(self, layer: Layer) -> None:
        self.stage.add_own(layer)
        self.state.announced.emit(f"Added the layer {layer.name}.", False)

    def _on_opened(self) -> None:
        self._worker.cancel()
        self.sources = {}
        self._remove()

    def _on_replaced(self) -> None:
        moving, fixed = self.state.registration.moving, self.state.registration.fixed
        large = fixed.grid.ndim == 3 or np.prod(fixed.grid.shape, dtype=float) > _MAX_PIXELS
        one_image = moving.cells_only != fixed.cells_only
        self.set_inverse(moving.cells_only if one_image else bool(large))

    def _on_assessed(self) -> None:
        if self.state.assessment is None:
            self._pause.stop()
            self._worker.cancel()
            self._remove()
            return
        flat = self.state.registration.kind.warp_ndim == 2
        if self.layer is not None or self.stage.shows_own or flat:
            # A warped stack waits until it is looked at: it is slow, and gives napari a slider.
            self._pause.start(0 if self.layer is None or self.stage.shows_own else _PAUSE_MS)

    def _remove(self) -> None:
        for layer in (self.layer, self.partner):
            if layer is not None and layer in self.stage.viewer.layers:
                self.stage.viewer.layers.remove(layer)
        self.layer = self.partner = None
        while self._unwarped:
            self.stage.show_own(self._unwarped.pop())

    def _refresh(self) -> None:
        if self.state.assessment is None:
            return
        if not self.stage.settled:
            self._pause.start(_RETRY_MS)
            return
        registration = self.state.assessment.registration
        inverse, grid = self.inverse, registration.fixed.grid
        if (registration.fixed if inverse else registration.moving).cells_only:
            return
        if not inverse and grid.ndim == 2 and np.prod(grid.shape, dtype=float) > _MAX_PIXELS:
            self.state.announced.emit("The ex-vivo image is too large to preview this way.", False)
            return
        work = partial(_warped, registration, bool(inverse))
        self._worker.run(work, partial(self._on_warped, *(ROLES[::-1] if inverse else ROLES)))

    def _placed_image(self, onto: Role, image: Image) -> dict[str, Any]:
        """The properties that lay an image in one side's µm over that side's own layer."""
        placed = self.placed(onto, image.ndim)
        if onto == "fixed" and isinstance(self.state.registration.kind, PlaneInVolume):
            placed["affine"] = np.diag([*image.spacing, 1])
        else:
            grid, to_pixels = getattr(self.state.registration, onto).grid, np.eye(image.ndim + 1)
            to_pixels[:-1, :-1] = np.diag(np.divide(image.spacing, grid.spacing))
            to_pixels[:-1, -1] = grid.to_pixels(image.origin)
            placed["affine"] = placed["affine"] @ to_pixels
        return placed

    def _on_warped(self, shown: Role, onto: Role, image: Image) -> None:
        placed = self._placed_image(onto, image)
        if self.layer is not None and self.layer in self.stage.viewer.layers:
            # Either event makes napari work out the extent of the whole scene, which is slow.
            moved = not np.array_equal(self.layer.affine.affine_matrix, placed["affine"])
            same = image.data.shape == self.layer.data.shape
            with self.layer.events.data.blocker() if same else nullcontext():
                self.layer.data = image.data
            if moved:
                self.layer.affine = placed["affine"]
            return
        self.layer = self._coloured(shown, image, " warped", placed)
        source, layers = self.sources.get(shown), self.stage.viewer.layers
        self._unwarped = [layer for layer in layers if source and layer.data is source.content]
        self.stage.add_own(self.layer, self._unwarped)
        self._add_partner()
        self.added.emit()

    def _add_partner(self) -> None:
        """It waits until it is looked at, since a layer is slow to add."""
        if self.layer is None or self.partner is not None or not self.stage.shows_own:
            return
        role: Role = "moving" if self.inverse else "fixed"
        source, side = self.sources.get(role), getattr(self.state.registration, role)
        in_slab = role == "fixed" and self.state.registration.slab is not None
        own = any(source and layer.data is source.content for layer in self.stage.viewer.layers)
        if in_slab or not own:
            placed = self._placed_image(role, side.matched)
            self.partner = self._coloured(role, side.matched, " as matched", placed)
            self.stage.add_own(self.partner)

    def _coloured(
        self, role: Role, image: Image, suffix: str, placed: dict[str, Any]
    ) -> ImageLayer:
        side = getattr(self.state.registration, role)
        chosen = self.stage.contrasts.of((side.name, side.channel or 0))
        looks = {"contrast_limits": contrast(side.image.data)["contrast_limits"]} | chosen
        looks |= {"colormap": OVERLAY_COLOURS[role], "blending": "additive", **placed}
        # A drawing of cells is at full brightness, and would drown the image.
        looks["opacity"] = 0.5 if side.cells_only else 1.0
        return ImageLayer(image.data, name=side.name + suffix, metadata={OURS: "result"}, **looks)


def _warped(registration: Registration, inverse: bool, progress: Progress) -> Image:
    from ...result.apply.warping import warped_image

    # It is made again after every decision, so a stack has only the voxels that were matched.
    image = warped_image(registration, inverse, progress, coarse=True)
    return replace(image, data=np.asarray(image.data))
