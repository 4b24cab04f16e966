"""The search of two planes: from discs around blobs to guesses at where one lies in the other."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch

from ...geometry.transforms import Transform
from ...model import Array, Grid, Image, InputError, Progress, Settings
from ...model.cores import spread
from ..nets.devices import on_device
from .discs import DiscMatcher, Discs, Hits
from .peaks import find_blobs
from .voting import placements

#: Wider than a mouse brain, and narrower than three cells.
MAX_PLANE_UM, MIN_FIELD_UM = 20_000.0, 30.0
#: Moving blobs that are looked for: so many in a field of 500 µm, and more in a larger one.
_ANCHORS, _MAX_ANCHORS = 110, 330
_ANCHORS_APART_UM = 22.0
#: The strongest fixed blobs are tried first, and more each time that nothing is found: how many
#: in a mm² by the end of each pass, and how many at least.
_PASSES = ((500, 150), (1500, 500), (4000, 1500))
#: The guesses that a pass gives.
GUESSES = 3
_UNSTRETCHED = np.eye(2)


class DiscSearch:
    """Looks for the `moving` plane in a `fixed` one, at any pose.

    The scales are those of `discs.SCALE_RANGE`. Raises `InputError` for a plane that is too large.
    """

    def __init__(
        self,
        moving: Image,
        fixed: Image,
        discs: Discs,
        settings: Settings,
        progress: Progress,
        thorough: bool = True,
    ) -> None:
        require_plausible(moving, "moving")
        require_plausible(fixed, "fixed")
        self._discs, self._settings, self._progress = discs, settings, progress
        self.fixed, self.moving = spread(discs.band.of_plane, (fixed, moving))
        self._anchors = anchors_of(self.moving, fixed.grid, discs.blob_um, thorough)
        # The padding of a turned or stitched image holds no blobs.
        area_mm2 = np.prod(self.fixed.grid.size_um / 1000) * np.mean(self.fixed.data != 0)
        self._counts = [int(max(per * area_mm2, least)) for per, least in _PASSES]

    def passes(
        self, moving_axes: Array = _UNSTRETCHED, fixed_axes: Array = _UNSTRETCHED
    ) -> Iterator[list[Transform]]:
        """The best guesses after each pass. The (2, 2) axes turn a side's discs into ellipses."""
        if not len(self._anchors):
            return
        blobs = find_blobs(self.fixed, self._counts[-1], blur_um=self._discs.blob_um)
        hits: Hits | None = None
        matcher_on = cache(
            partial(DiscMatcher, self.moving, self._anchors, moving_axes, self.fixed, self._discs)
        )
        for start, stop in zip([0, *self._counts], self._counts, strict=False):
            if not len(some := blobs[start:stop]):
                return

            def compared(device: torch.device, some: Array = some) -> Hits:
                return matcher_on(device).hits(some, fixed_axes, self._progress)

            new = on_device(compared, self._settings.device, self._progress)
            hits = hits.merged(new) if hits else new
            yield placements(self._anchors, hits, GUESSES)


def anchors_of(moving: Image, fixed: Grid, blob_um: float, thorough: bool) -> Array:
    """The (m, 2) blobs of a moving contrast that are looked for, strongest first.

    Unless `thorough`, a wide field has no more than a usual one.
    """
    most = _MAX_ANCHORS if thorough else _ANCHORS
    count = np.clip(_ANCHORS * np.prod(moving.grid.size_um / 500), _ANCHORS, most)
    count *= min(moving.grid.size_um.min(), np.sort(fixed.size_um)[-2]) >= MIN_FIELD_UM
    return find_blobs(moving, int(count), _ANCHORS_APART_UM, blob_um)


def require_plausible(image: Image, role: str) -> None:
    if image.ndim == 2 and image.grid.size_um.max() > MAX_PLANE_UM:
        raise InputError(
            f"{image.name} would be {image.grid.size_um.max() / 1000:.3g} mm across at "
            f"{image.spacing[-1]:g} µm per pixel, and the limit is {MAX_PLANE_UM / 1000:g} mm. "
            f"Give the size of one pixel, in µm, with --{role}-spacing, or crop the image."
        )
