"""The two inputs as a hypothesis sees them: in which channels, at which sizes and which way up."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from ...inputs.cell_drawing import draw_blobs
from ...inputs.sources import Source
from ...io.arrays.lazy import LazyArray
from ...methods.cells.finding import with_found_cells
from ...methods.evidence.observations import ObservationFactory
from ...methods.evidence.somata import Somata
from ...methods.evidence.tiles import plane_tiles, volume_tiles
from ...methods.search.index import VolumeIndex
from ...methods.search.looks import skew
from ...methods.search.surface import in_detail
from ...methods.search.volume import require_searchable
from ...model import Array, Image, Progress, Settings, Side
from .sizes import AS_STATED, Factors, Sizes

T = TypeVar("T")
#: An image whose skew is below this probably shows its cells dark on bright.
_DARK_SKEW = -0.15


@dataclass(frozen=True)
class View:
    """`moving` and `fixed` are as stated, each in one channel."""

    moving: Side
    fixed: Side
    by: Literal["images", "cells"] = "images"
    factors: Factors = AS_STATED
    #: Whether each side shows its cells dark on bright.
    dark: tuple[bool, bool] = (False, False)


class Inputs:
    """All that hypotheses share. What one has prepared is kept for the next."""

    def __init__(
        self, moving: Source, fixed: Source, settings: Settings, progress: Progress
    ) -> None:
        self.settings, self.progress = settings, progress
        with progress.step("read"):
            self.channels = moving.sides(progress), fixed.sides(progress)
        self.sizes = Sizes(
            self.channels[0][0], self.channels[1][0], moving.spacing_source, fixed.spacing_source
        )
        self._indexes = fixed.indexes
        self._made: dict[tuple[Any, ...], Any] = {}

    def once(self, make: Callable[..., T], *arguments: Any) -> T:
        """`make(*arguments)`, which is called only the first time."""
        key = make, *arguments
        if key not in self._made:
            # Should two threads make it at once, both go on with the same one.
            self._made.setdefault(key, make(*arguments))
        made: T = self._made[key]
        return made

    def views(self, by: Literal["images", "cells"]) -> list[View]:
        """Every pair of channels. Given cells are the same in all."""
        options = (
            sides[:1] if by == "cells" and sides[0].cells is not None else sides
            for sides in self.channels
        )
        return [View(moving, fixed, by) for moving, fixed in itertools.product(*options)]

    def polarities(self, view: View) -> Iterator[tuple[View, bool]]:
        """The view with a side or both dark on bright, and whether the images suggest that."""
        if view.fixed.volume is not None and not view.fixed.cells_only:
            require_searchable(view.fixed.volume)
        skews = [
            np.inf
            if side.cells_only or (view.by == "cells" and side.cells is not None)
            else self.once(skew, side.searched)
            for side in (view.moving, view.fixed)
        ]
        if np.isfinite(min(skews)):
            dark = bool(skews[0] <= skews[1]), bool(skews[0] > skews[1])
            yield replace(view, dark=dark), min(skews) < _DARK_SKEW < max(skews)
        if max(skews) < _DARK_SKEW:
            yield replace(view, dark=(True, True)), view.by == "cells"

    def sides(self, view: View) -> tuple[Side, Side]:
        """At the view's sizes, and with cells bright on dark. Several planes have their cells."""
        moving, fixed = (
            self.once(Side.scaled, side, factor)
            for side, factor in zip((view.moving, view.fixed), view.factors, strict=True)
        )
        moving, fixed = (
            self.once(inverted, side) if dark else side
            for side, dark in zip((moving, fixed), view.dark, strict=True)
        )
        moving, fixed = (
            self.with_cells(side) if side.part_name == "plane" else side for side in (moving, fixed)
        )
        return moving, fixed

    def with_cells(self, side: Side) -> Side:
        """A plane with its given cells, or else with the detector's."""
        return self.once(with_found_cells, side, self.settings, self.progress)

    def pictures(self, view: View) -> tuple[Image, Image]:
        """What the search of images looks at: given cells as blobs, and a volume as contrast."""
        moving, fixed = self._drawn(view)
        if fixed.ndim == 2:
            return moving, fixed
        contrast = self.once(self.index(view).contrast, self.progress)
        return moving, self.once(_negative, contrast) if view.dark[1] else contrast

    def index(self, view: View) -> VolumeIndex:
        """A volume is read and filtered only once, whichever way up it is tried."""
        volume = self._drawn(replace(view, dark=(False, False)))[1]
        if volume not in self._indexes:
            self._indexes[volume] = VolumeIndex(volume)
        index: VolumeIndex = self._indexes[volume]
        return index

    def _drawn(self, view: View) -> tuple[Image, Image]:
        moving, fixed = (
            self.once(_as_blobs, side) if view.by == "cells" else side.searched
            for side in self.sides(view)
        )
        return moving, fixed

    def observe(self, view: View) -> ObservationFactory:
        """The observations of a moving plane."""
        moving_side, fixed_side = self.sides(view)
        if view.by == "cells" and (fixed_side.volume is None or fixed_side.cells is not None):
            moving, fixed = (self.with_cells(side).cells for side in (moving_side, fixed_side))
            assert moving is not None and fixed is not None
            return among_cells(moving.centres, fixed.centres)
        first, second = self.pictures(view)
        return self.once(plane_tiles if second.ndim == 2 else volume_tiles, first, second)

    def observe_in_detail(self, view: View) -> ObservationFactory:
        """The observations of a moving plane in the voxels of a fixed volume."""
        return self.once(in_detail, *self._drawn(view), None, self.progress)


def among_cells(moving: Array, fixed: Array) -> ObservationFactory:
    return lambda guess: Somata(moving, guess(moving), fixed)


def inverted(side: Side) -> Side:
    """The side with bright and dark swapped."""
    image, volume = (part and _negative(part) for part in (side.image, side.volume))
    return replace(side, image=image, volume=volume)


def _negative(image: Image) -> Image:
    def read(box: Any) -> Array:
        return -np.asarray(image.data[box], np.float32)

    held = isinstance(image.data, np.ndarray) and image.data.dtype == np.float32
    data = -image.data if held else LazyArray(read, image.grid.shape, np.float32)
    data = np.asarray(data) if image.ndim == 2 else data
    return replace(image, data=data, pyramid=tuple(map(_negative, image.pyramid)))


def _as_blobs(side: Side) -> Image:
    return side.searched if side.cells is None else draw_blobs(side.cells.centres, side.name)
