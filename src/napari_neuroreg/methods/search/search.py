"""The search itself: from two images to the places where one lies in the other."""

from collections.abc import Iterator
from functools import reduce
from itertools import chain, zip_longest

import numpy as np
import torch
from scipy.spatial import KDTree

from ...geometry.transforms import Transform
from ...model import Array, Image, InputError, Progress, Settings
from ..nets.devices import on_device
from .contrast import find_blobs, plane_contrast
from .discs import DiscMatcher, Hits
from .placement import SIGNIFICANT, Placement
from .significance import detail_significance, soma_significance
from .volume import axes_across, orientations, search_normals, search_volume, seen_along
from .voting import placements

#: Wider than a mouse brain, and narrower than three cells.
MAX_PLANE_UM, _MIN_FIELD_UM = 20_000.0, 30.0
#: Moving blobs that are looked for: so many in a field of 500 µm, and more in a larger one.
_ANCHORS, _MAX_ANCHORS = 110, 330
_ANCHORS_APART_UM = 22.0
#: The strongest fixed blobs are tried first, and more each time that nothing is found. By the
#: number of dimensions: how many in a mm² or mm³ by the end of each pass, and how many at least.
_PASSES = {
    2: ((500, 150), (1500, 500), (4000, 1500)),
    3: ((8000, 400), (16_000, 1000), (32_000, 3200)),
}
#: A search that is not thorough ends after so many, though not before its first pass.
_QUICK_BLOBS = 1500
#: Placements that are tested after each pass.
_CANDIDATES = 3
#: Below this significance a placement is not worth a closer look.
_PROMISING = 3.0
#: A closer look compares each anchor with so many blobs around where the placement puts it, weak
#: ones too, and is repeated while the significance grows by this factor.
_NEAR_BLOBS, _NEAR_HITS = 40, 4
_GROWTH, _MAX_LOOKS = 1.15, 3
#: A larger field has somata enough, and its detail would take seconds.
_DETAIL_BELOW_MM2 = 1.0
#: Placements that put the field's points closer together than this are one.
_SAME_PLACE_UM = 25.0


def locate(
    moving: Image, fixed: Image, settings: Settings, progress: Progress, thorough: bool = True
) -> list[Placement]:
    """Where the `moving` plane may lie in the `fixed` plane or volume, best first.

    Any rotation and mirroring is tried, and scales within `discs.SCALE_RANGE`. The list may be
    empty, and only a placement that reaches `SIGNIFICANT` is more than chance. Unless `thorough`,
    only the strongest blobs are tried. Raises `InputError` for an input too large to search.
    """
    _require_plausible(moving, "moving")
    _require_plausible(fixed, "fixed")
    other = plane_contrast(fixed) if fixed.ndim == 2 else search_volume(fixed, progress)
    own = plane_contrast(moving)
    most = _MAX_ANCHORS if thorough else _ANCHORS
    count = np.clip(_ANCHORS * np.prod(own.grid.size_um / 500), _ANCHORS, most)
    anchors = find_blobs(own, int(count), _ANCHORS_APART_UM)
    narrowest_um = min(moving.grid.size_um.min(), np.sort(fixed.grid.size_um)[-2])
    if narrowest_um < _MIN_FIELD_UM or not len(anchors):
        return []

    def views() -> Iterator[tuple[Image, list[Array]]]:
        if fixed.ndim == 2:
            yield other, [np.eye(2)]
            return
        for normal in search_normals(settings):
            yield seen_along(other, normal, progress), orientations(normal, settings.max_tilt_deg)

    def search(device: torch.device) -> list[Placement]:
        searches = [
            _Search(own, anchors, view, device, progress).passes(planes, thorough)
            for view, planes in views()
        ]
        found: list[Placement] = []
        for results in zip_longest(*searches, fillvalue=[]):
            found += _with_detail(_distinct(list(chain(*results)), moving), moving, fixed)
            if any(placement.significance >= SIGNIFICANT for placement in found):
                break
        return _distinct(found, moving)

    return on_device(search, settings.device, progress)


class _Search:
    """Looks for the `anchors` of the moving contrast `own` in one view of the fixed contrast."""

    def __init__(
        self, own: Image, anchors: Array, other: Image, device: torch.device, progress: Progress
    ) -> None:
        self._own, self._anchors, self._other, self._progress = own, anchors, other, progress
        size = np.prod(other.grid.size_um / 1000)
        self._counts = [int(max(per * size, least)) for per, least in _PASSES[other.ndim]]
        self._blobs = find_blobs(other, 3 * self._counts[-1])
        self._tree = KDTree(self._blobs)
        self._matcher = DiscMatcher(own, anchors, other, device)

    def passes(self, planes: list[Array], thorough: bool) -> Iterator[list[Placement]]:
        """The best placements after each pass, with the field in any of the (d, 2) `planes`."""
        most = len(self._blobs) if thorough else max(_QUICK_BLOBS // len(planes), self._counts[0])
        hits: list[Hits] = []
        for start, stop in zip([0, *self._counts], self._counts, strict=False):
            blobs = self._blobs[start : min(stop, most)]
            if not len(blobs):
                return
            for axes in self._progress.each(planes):
                hits.append(self._matcher.hits(blobs, axes, self._progress))
            hits = [reduce(Hits.merged, hits)]
            yield list(map(self._judged, placements(self._anchors, hits[0], _CANDIDATES)))

    def _judged(self, guess: Transform) -> Placement:
        best = self._scored(guess)
        ranks = list(range(1, min(_NEAR_BLOBS, len(self._blobs)) + 1))
        for _ in range(_MAX_LOOKS):
            if best.significance < _PROMISING:
                break
            self._progress.check()
            rows = self._tree.query(best.guess(self._anchors), ranks)[1]
            axes = np.eye(2) if self._other.ndim == 2 else axes_across(best.pose.normal)
            hits = self._matcher.hits_among(self._blobs, rows, axes)
            closer = map(self._scored, placements(self._anchors, hits, 1, _NEAR_HITS))
            before, best = best, max([best, *closer], key=lambda found: found.significance)
            if best.significance < _GROWTH * before.significance:
                break
        return best

    def _scored(self, guess: Transform) -> Placement:
        significance = soma_significance(self._own, self._other, guess)
        return Placement.over(self._own.grid, guess, significance)


def _with_detail(found: list[Placement], moving: Image, fixed: Image) -> list[Placement]:
    """Where somata alone leave the best placement in doubt, let finer structure speak too."""
    if not found or fixed.ndim == 3 or np.prod(moving.grid.size_um / 1000) > _DETAIL_BELOW_MM2:
        return found
    best = found[0]
    if not _PROMISING < best.significance < SIGNIFICANT:
        return found
    significance = max(best.significance, detail_significance(moving, fixed, best.guess))
    return [Placement.over(moving.grid, best.guess, significance), *found[1:]]


def _distinct(found: list[Placement], moving: Image) -> list[Placement]:
    """Best first, and without those that a better one repeats."""
    points = moving.grid.lattice()
    kept: list[tuple[Placement, Array]] = []
    for placement in sorted(found, key=lambda found: -found.significance):
        placed = placement.guess(points)
        apart = (np.linalg.norm(placed - other, axis=1) for _, other in kept)
        if all(np.percentile(distance, 20) > _SAME_PLACE_UM for distance in apart):
            kept.append((placement, placed))
    return [placement for placement, _ in kept]


def _require_plausible(image: Image, role: str) -> None:
    if image.ndim == 2 and image.grid.size_um.max() > MAX_PLANE_UM:
        raise InputError(
            f"{image.name} would be {image.grid.size_um.max() / 1000:.3g} mm across at "
            f"{image.spacing[-1]:g} µm per pixel, and the limit is {MAX_PLANE_UM / 1000:g} mm. "
            f"Give the size of one pixel, in µm, with --{role}-spacing, or crop the image."
        )
