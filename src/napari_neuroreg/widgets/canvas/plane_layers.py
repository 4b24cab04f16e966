"""The channels of the two sides as image layers."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import numpy as np
from napari.layers import Image as ImageLayer
from napari.utils.colormaps import ensure_colormap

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
EVENED = dict.fromkeys(("contrast_limits_range", "contrast_limits"), (0.0, 1.0))


class PlaneLayers:
    """A channel is known by its side and its name. The matched channel's name is empty."""

    def __init__(self, stage: LayerManager) -> None:
        self._stage = stage
        #: Says which pixels of a side to show, such as the squares of a checkerboard.
        self.mask: Callable[[Role, Picture], Array] | None = None
        self._titles: dict[Role, str] = dict.fromkeys(ROLES, "")
        self._others: dict[Role, list[str]] = {role: [] for role in ROLES}
        #: By layer: the image that it shows, and its look unless the user has changed that.
        self._usual: dict[str, tuple[Hashable, dict[str, Any]]] = {}
        stage.lasting |= set(SIDE_NAMES.values())

    def restart(self) -> None:
        for role in ROLES:
            self._titles[role] = ""
            while self._others[role]:
                self._stage.lasting.discard(name := self._others[role].pop())
                self._stage.forget(name)
        self._usual = {}

    def names(self, role: Role, picture: Picture) -> list[str]:
        """One side's layers. The overlay has two colours, and so only the matched channels."""
        return [SIDE_NAMES[role], *(() if picture.layout == "overlay" else self._others[role])]

    def title(self, role: Role, channel: str) -> str:
        return channel or self._titles[role]

    def measure(self, picture: Picture) -> None:
        """Choose the contrast of the matched channels, if this is the review's first picture."""
        for role in ROLES:
            if (name := SIDE_NAMES[role]) not in self._usual:
                side = getattr(picture.registration, role)
                usual = contrast(picture.images[role].data) | {"colormap": "gray"}
                usual |= {"opacity": _DIM} if side.cells_only else {}
                self._usual[name] = (side.name, side.channel or 0), usual

    def draw(self, picture: Picture) -> None:
        for role in ROLES:
            name, pixels = SIDE_NAMES[role], picture.pixels[role]
            content, usual = ((name, "evened"), EVENED) if picture.evened else self._usual[name]
            looks = plain(picture.panels[role].grid, _layer_name(role, self._titles[role]))
            looks |= usual | self._stage.contrasts.shown_in(name, content)
            if picture.layout == "overlay":
                colour = OVERLAY_COLOURS[role] if self.mask is None else "gray"
                looks |= {"blending": "additive", "colormap": colour, "opacity": 1.0}
            if self.mask is not None:
                pixels = np.where(self.mask(role, picture), pixels, np.float32("nan"))
            self._stage.draw(name, ImageLayer, data=pixels, **looks)

    def draw_others(
        self, role: Role, picture: Picture, title: str, channels: dict[str, Array]
    ) -> None:
        """`title` names the matched channel, and `channels` are the pixels of the others."""
        self._titles[role], self._others[role] = title, []
        for index, (channel, pixels) in enumerate(channels.items()):
            name, colour = (
                _layer_name(role, channel),
                _CHANNEL_COLOURS[index % len(_CHANNEL_COLOURS)],
            )
            if name not in self._usual:
                usual = {"colormap": channel if channel in _CHANNEL_COLOURS else colour}
                source = getattr(picture.registration, role).name
                self._usual[name] = (
                    (source, channel),
                    contrast(pixels) | usual | {"blending": "additive"},
                )
            content, usual = self._usual[name]
            looks = plain(picture.panels[role].grid, name) | usual
            looks |= self._stage.contrasts.shown_in(name, content)
            self._stage.draw(name, ImageLayer, data=pixels, **looks)
            self._others[role].append(name)
            self._stage.lasting.add(name)

    def scaled(self, role: Role, channel: str, values: Array) -> Array:
        """Values of a channel from 0 to 1, by the contrast and gamma of its layer."""
        looks = self._looks(role, channel, values)
        low, high = looks["contrast_limits"]
        shares = np.nan_to_num((values - low) / (high - low)).clip(0, 1) ** looks["gamma"]
        return np.asarray(looks.get("opacity", 1.0) * shares)

    def coloured(self, role: Role, channel: str, values: Array) -> Array:
        """(..., 3) from 0 to 1: what values of a channel add to the picture on the canvas."""
        table = _table(ensure_colormap(self._looks(role, channel, values)["colormap"]).name)
        table = table * (not self._stage.is_switched_off(_layer_name(role, channel)))
        return np.asarray(table[(255 * self.scaled(role, channel, values)).astype(np.uint8)])

    def _looks(self, role: Role, channel: str, values: Array) -> dict[str, Any]:
        """A channel that has no layer yet is scaled by these values themselves."""
        known = self._usual.get(_layer_name(role, channel))
        content, usual = known or (None, contrast(values) | {"colormap": "gray"})
        return usual | self._stage.contrasts.of(content)


@cache
def _table(colormap: str) -> Array:
    return np.asarray(ensure_colormap(colormap).map(np.linspace(0, 1, 256))[:, :3], np.float32)


def _layer_name(role: Role, channel: str) -> str:
    return f"{SIDE_NAMES[role]}: {channel}" if channel else SIDE_NAMES[role]
