"""The search for a plane in a volume: block by block, at every tilt, and harder each time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import torch

from ...geometry.bands import SOMATA
from ...geometry.transforms import Transform
from ...model import Array, Image, Progress, Settings
from ..nets.devices import on_device
from .blocks import in_turn, widened
from .discs import SAMPLED_AT_ONCE, SMALL, USUAL, DiscMatcher, Discs, Hits
from .peaks import find_blobs
from .search import GUESSES, anchors_of, require_plausible
from .volume import orientations, search_normals, seen_along
from .voting import placements


@dataclass(frozen=True)
class Pass:
    """Which discs are compared, and around how many of a block's strongest blobs."""

    discs: Discs
    per_mm3: int
    least: int
    #: Whether each moving blob is compared only with those at which small discs score best.
    screened: bool = False


#: Small discs need so few scales and tilts that they take a twentieth of the time, and they find
#: most fields. Screening by them takes a quarter. The last pass adds weaker blobs.
PASSES = (
    Pass(SMALL, 16_000, 1000),
    Pass(USUAL, 16_000, 1000, screened=True),
    Pass(USUAL, 16_000, 1000),
    Pass(USUAL, 32_000, 3200),
)
#: Screening leaves each moving blob this share of a block's blobs, but at least so many.
_SCREENED_SHARE, _LEAST_SCREENED = 1 / 16, 250
#: Blobs are also ranked within cubes of this side, each of which then gives some 50 to a pass.
_CUBE_UM = 150.0
#: The blur along the normal reaches this far beyond a disc.
_BLUR_REACH_UM = 12.0


class VolumeSearch:
    """Looks for the `moving` plane in a volume's lazy `contrast`, at any pose.

    `blocks` are the (2, 3) voxel bounds of the blocks, in the order in which they are searched.
    Raises `InputError` for a plane that is too large.
    """

    def __init__(
        self,
        moving: Image,
        contrast: Image,
        blocks: list[Array],
        settings: Settings,
        thorough: bool,
    ) -> None:
        require_plausible(moving, "moving")
        self._moving, self._contrast, self._blocks = SOMATA.of_plane(moving), contrast, blocks
        self._anchors = anchors_of(self._moving, contrast.grid, USUAL.blob_um, thorough)
        self._settings = settings
        #: The best hits so far by the kind of pass, block and normal, and the blobs they cover.
        self._hits: dict[tuple[Discs, bool, int, int], Hits] = {}
        self._covered: dict[tuple[Discs, bool, int], int] = {}

    def guesses(self, how: Pass, progress: Progress) -> Iterator[list[list[Transform]]]:
        """For each block in turn, the best guesses along each normal that has new blobs."""
        numbers = range(len(self._blocks) if len(self._anchors) else 0)
        for number, found in enumerate(in_turn(partial(self._work, how), numbers, progress)):
            guesses = []
            for normal, hits in found.items():
                key = how.discs, how.screened, number, normal
                self._hits[key] = self._hits[key].merged(hits) if key in self._hits else hits
                guesses.append(placements(self._anchors, self._hits[key], GUESSES))
            yield guesses

    def _work(self, how: Pass, number: int) -> "_Comparison":
        block, grid = self._blocks[number], self._contrast.grid
        outer = widened(block, grid, how.discs.radius_um + _BLUR_REACH_UM)
        around = self._contrast.within(grid.to_um([outer[0], outer[1] - 1]))
        size_mm3 = np.prod(np.ptp(block, axis=0) * grid.spacing / 1000)
        key = how.discs, how.screened, number
        start = self._covered.get(key, 0)
        stop = self._covered[key] = int(max(how.per_mm3 * size_mm3, how.least))
        return _Comparison(
            self._moving,
            self._anchors,
            replace(around, data=np.asarray(around.data)),
            # A blob is found only inside the outermost voxels.
            grid.to_um([block[0] - 1, block[1]]),
            slice(start, stop),
            how,
            self._settings,
        )


@dataclass(frozen=True, eq=False)
class _Comparison:
    """The work of one pass in one block, with all that another process needs to do it."""

    moving: Image
    anchors: Array
    contrast: Image
    #: The (2, 3) µm bounds within which blobs are taken, and which of those by their strength.
    bounds: Array
    ranks: slice
    how: Pass
    settings: Settings

    def __call__(self, progress: Progress) -> dict[int, Hits]:
        """The hits by the number of each normal along which there are such blobs."""
        found = {}
        for number, normal in enumerate(search_normals(self.settings)):
            view = seen_along(self.contrast, normal, progress)
            blobs = _evenly(
                find_blobs(view.within(self.bounds), view.data.size, 0.0, USUAL.blob_um)
            )
            if len(blobs := blobs[self.ranks]):
                compare = partial(self._hits, view, normal, blobs, progress)
                found[number] = on_device(compare, self.settings.device, progress)
        return found

    def _hits(
        self, view: Image, normal: Array, blobs: Array, progress: Progress, device: torch.device
    ) -> Hits:
        def prepared(discs: Discs) -> tuple[DiscMatcher, list[Array]]:
            axis, tilt_deg = int(np.abs(normal).argmax()), self.settings.max_tilt_deg
            matcher = DiscMatcher(self.moving, self.anchors, np.eye(2), view, discs, device, axis)
            return matcher, orientations(normal, tilt_deg, discs.radius_um)

        (matcher, planes), hits = prepared(self.how.discs), []
        screen = prepared(SMALL) if self.how.screened else None
        share = max(_SCREENED_SHARE, _LEAST_SCREENED / len(blobs))
        parts = math.ceil(len(blobs) / SAMPLED_AT_ONCE)
        for first in progress.each(range(parts)):
            some, among = blobs[first::parts], None
            if screen:
                among = screen[0].shortlist(some, screen[1], round(share * len(some)), progress)
            hits += [matcher.hits(some, plane, progress, among) for plane in planes]
        return reduce(Hits.merged, hits)


def _evenly(blobs: Array) -> Array:
    """Reorder (n, 3) blobs, given strongest first, by the better of two ranks: overall and nearby.

    By strength alone, a brightly labelled layer would leave a faint one without any.
    """
    if not len(blobs):
        return blobs
    indices = ((blobs - blobs.min(axis=0)) // _CUBE_UM).astype(int)
    cubes = np.ravel_multi_index(tuple(indices.T), indices.max(axis=0) + 1)
    sizes, overall = np.bincount(cubes), np.arange(len(blobs))
    nearby = np.argsort(cubes, kind="stable").argsort() - (sizes.cumsum() - sizes)[cubes]
    # A cube counts by its size, so that a sliver at the block's face gets no more than its share.
    ranks = np.minimum(overall, (nearby + 0.5) * len(blobs) / sizes[cubes])
    return np.asarray(blobs[np.argsort(ranks, kind="stable")])
