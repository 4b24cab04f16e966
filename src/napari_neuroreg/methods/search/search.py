"""The search of images: from discs around blobs to guesses at where one lies in the other."""

from collections.abc import Iterator
from functools import cache, partial, reduce

import numpy as np
import torch

from ...geometry.transforms import Transform
from ...model import Array, Image, InputError, Progress, Settings
from ...model.cores import spread
from ..nets.devices import on_device
from .discs import DiscMatcher, Discs, Hits
from .peaks import find_blobs
from .volume import orientations, search_normals, seen_along
from .voting import placements

#: Wider than a mouse brain, and narrower than three cells.
MAX_PLANE_UM, MIN_FIELD_UM = 20_000.0, 30.0
#: Moving blobs that are looked for: so many in a field of 500 µm, and more in a larger one.
_ANCHORS, _MAX_ANCHORS = 110, 330
_ANCHORS_APART_UM = 22.0
#: The strongest fixed blobs are tried first, and more each time that nothing is found. By the
#: number of dimensions: how many in a mm² or mm³ by the end of each pass, and how many at least.
_PASSES = {
    2: ((500, 150), (1500, 500), (4000, 1500)),
    3: ((8000, 400), (16_000, 1000), (32_000, 3200)),
}
#: The guesses that a pass gives for each direction from which a volume is seen.
_GUESSES = 3
_UNSTRETCHED = np.eye(2)


class DiscSearch:
    """Looks for the `moving` plane in a `fixed` plane or a volume's contrast, at any pose.

    The scales are those of `discs.SCALE_RANGE`. Unless `thorough`, a wide field is looked for by
    no more blobs than a usual one. Raises `InputError` for an input too large to search.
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
        if fixed.ndim == 2:
            self.fixed, self.moving = spread(discs.band.of_plane, (fixed, moving))
        else:
            self.fixed, self.moving = fixed, discs.band.of_plane(moving)
        most = _MAX_ANCHORS if thorough else _ANCHORS
        count = np.clip(_ANCHORS * np.prod(self.moving.grid.size_um / 500), _ANCHORS, most)
        narrowest_um = min(moving.grid.size_um.min(), np.sort(fixed.grid.size_um)[-2])
        count *= narrowest_um >= MIN_FIELD_UM
        self._anchors = find_blobs(self.moving, int(count), _ANCHORS_APART_UM, discs.blob_um)
        size = np.prod(self.fixed.grid.size_um / 1000)
        self._counts = [int(max(per * size, least)) for per, least in _PASSES[fixed.ndim]]

    def passes(
        self, moving_axes: Array = _UNSTRETCHED, fixed_axes: Array = _UNSTRETCHED
    ) -> Iterator[list[Transform]]:
        """The best guesses after each pass. The (2, 2) axes turn a side's discs into ellipses."""
        if not len(self._anchors):
            return
        views = [(self.fixed, [fixed_axes])]
        if self.fixed.ndim == 3:
            views = [
                (
                    seen_along(self.fixed, normal, self._progress),
                    [
                        axes @ fixed_axes
                        for axes in orientations(normal, self._settings.max_tilt_deg)
                    ],
                )
                for normal in search_normals(self._settings)
            ]
        searches = [self._in_view(view, planes, moving_axes) for view, planes in views]
        while found := [
            guesses for search in searches if (guesses := next(search, None)) is not None
        ]:
            yield [guess for guesses in found for guess in guesses]

    def _in_view(self, view: Image, planes: list[Array], axes: Array) -> Iterator[list[Transform]]:
        blobs = find_blobs(view, self._counts[-1], blur_um=self._discs.blob_um)
        hits: list[Hits] = []
        matcher_on = cache(
            partial(DiscMatcher, self.moving, self._anchors, axes, view, self._discs)
        )
        for start, stop in zip([0, *self._counts], self._counts, strict=False):
            if not len(some := blobs[start:stop]):
                return

            def compared(device: torch.device, some: Array = some) -> list[Hits]:
                matcher, progress = matcher_on(device), self._progress
                return [matcher.hits(some, plane, progress) for plane in progress.each(planes)]

            hits += on_device(compared, self._settings.device, self._progress)
            hits = [reduce(Hits.merged, hits)]
            yield placements(self._anchors, hits[0], _GUESSES)


def require_plausible(image: Image, role: str) -> None:
    if image.ndim == 2 and image.grid.size_um.max() > MAX_PLANE_UM:
        raise InputError(
            f"{image.name} would be {image.grid.size_um.max() / 1000:.3g} mm across at "
            f"{image.spacing[-1]:g} µm per pixel, and the limit is {MAX_PLANE_UM / 1000:g} mm. "
            f"Give the size of one pixel, in µm, with --{role}-spacing, or crop the image."
        )
