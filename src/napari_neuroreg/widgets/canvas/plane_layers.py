"""The channels of the two sides as image layers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer

from ...model import ROLES, Array, Role
from ...workflows.review.pictures import Picture
from ..controls.factories import SIDE_NAMES
from .image_looks import contrast, plain
from .layer_manager import LayerManager

OVERLAY_COLOURS = {"moving": "green", "fixed": "magenta"}
OVERLAY_LEGEND = "Green: in vivo.   Magenta: ex vivo.   White: both."

#: The matched channel is grey, and the others take these in turn.
_CHANNEL_COLOURS = ("red", "cyan", "yellow", "blue", "magenta", "green")
#: The picture that stands in for a list of cells is all white, which would drown the marks on it.
_DIM = 0.35


class PlaneLayers:
    """A layer's contrast is set once for a review, so that the user's own lasts."""

    def __init__(self, stage: LayerManager) -> None:
        self._stage = stage
        #: Says which pixels of a side to show, such as the squares of a checkerboard.
        self.mask: Callable[[Role, Picture], Array] | None = None
        self._titles: dict[Role, str] = dict.fromkeys(ROLES, "")
        self._others: dict[Role, list[str]] = {role: [] for role in ROLES}
        self._contrast: dict[str, dict[str, Any]] = {}
        stage.lasting |= set(SIDE_NAMES.values())

    def restart(self) -> None:
        for role in ROLES:
            self._titles[role] = ""
            while self._others[role]:
                self._stage.lasting.discard(name := self._others[role].pop())
                self._stage.forget(name)
        self._contrast = {}

    def names(self, role: Role, picture: Picture) -> list[str]:
        """One side's layers. The overlay has two colours, and so only the matched channels."""
        return [SIDE_NAMES[role], *(() if picture.layout == "overlay" else self._others[role])]

    def draw(self, picture: Picture) -> None:
        for role in ROLES:
            name, pixels = SIDE_NAMES[role], picture.pixels[role]
            title = f"{name}: {self._titles[role]}" if self._titles[role] else name
            looks = plain(picture.panels[role].grid, title)
            looks |= self._limits(name, picture.evened, pixels)
            if picture.layout == "overlay":
                colour = OVERLAY_COLOURS[role] if self.mask is None else "gray"
                looks |= {"blending": "additive", "colormap": colour}
            elif getattr(picture.registration, role).cells_only:
                looks["opacity"] = _DIM
            if self.mask is not None:
                pixels = np.where(self.mask(role, picture), pixels, np.float32("nan"))
            self._stage.draw(name, ImageLayer, data=pixels, **looks)

    def draw_others(
        self, role: Role, picture: Picture, title: str, channels: dict[str, Array]
    ) -> None:
        """`title` names the matched channel, and `channels` are the pixels of the others."""
        self._titles[role], self._others[role] = title, []
        for index, (channel, pixels) in enumerate(channels.items()):
            name = f"{SIDE_NAMES[role]}: {channel}"
            looks = plain(picture.panels[role].grid, name) | self._limits(name, False, pixels)
            colour = _CHANNEL_COLOURS[index % len(_CHANNEL_COLOURS)]
            looks["colormap"] = channel if channel in _CHANNEL_COLOURS else colour
            self._stage.draw(name, ImageLayer, data=pixels, **looks | {"blending": "additive"})
            self._others[role].append(name)
            self._stage.lasting.add(name)

    def _limits(self, name: str, evened: bool, pixels: Array) -> dict[str, Any]:
        if evened:
            return dict.fromkeys(("contrast_limits_range", "contrast_limits"), (0.0, 1.0))
        if name not in self._contrast:
            self._contrast[name] = contrast(pixels)
        return self._contrast[name]
