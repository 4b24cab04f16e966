"""The search itself: from two images to the places where one lies in the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, zip_longest

import numpy as np
import torch

from ..devices import on_device
from ..model import Array, Grid, Image, InputError, Pose, Progress, Settings
from ..transforms import Affine, Transform
from .contrast import find_blobs, plane_contrast
from .discs import DiscMatcher, Hits
from .significance import detail_significance, soma_significance
from .volume import axes_across, orientations, search_normals, search_volume, seen_along, size_mm3
from .voting import placements

#: A placement counts from this significance; docs/benchmarks/unrelated.md shows what chance reaches.
SIGNIFICANT = 7.5
#: Wider than a mouse brain, and narrower than three cells.
MAX_PLANE_UM, _MIN_FIELD_UM = 20_000.0, 30.0
#: Moving blobs that are looked for: so many in a field of 500 µm, and more in a larger one.
_ANCHORS = 110
_MAX_ANCHORS = 330
_ANCHORS_APART_UM = 22.0
#: The strongest fixed blobs are tried first, and twice as many each time that nothing is found:
#: from the first of these densities to the second, but no fewer than the counts.
_PLANE_BLOBS_PER_MM2, _PLANE_BLOBS = (1000, 4000), (1500, 1500)
_VOLUME_BLOBS_PER_MM3, _VOLUME_BLOBS = (8000, 32_000), (400, 3200)
_QUICK_BLOBS = 2000
#: Placements that are tested after each pass.
_CANDIDATES = 3
#: Below this in the band of somata, a placement is not worth a look at the detail.
_PROMISING = 3.0
#: A larger field has somata enough, and its detail would take seconds.
_DETAIL_BELOW_MM2 = 1.0
#: A candidate in a volume is matched again, against all the blobs this near to its surface.
_NEAR_UM = 14.0
_NEAR_BLOBS = 700
#: Placements that put the field's points closer together than this are one.
_SAME_PLACE_UM = 25.0


@dataclass(frozen=True, eq=False)
class Placement:
    """A smooth `guess` from moving to fixed µm, and its affine summary."""

    guess: Transform
    pose: Pose

    @classmethod
    def over(cls, field: Grid, guess: Transform, significance: float) -> "Placement":
        points = field_points(field)
        affine = Affine.fit(points, guess(points))
        return cls(guess, Pose(affine.linear, affine.shift, significance))


def locate(
    moving: Image, fixed: Image, settings: Settings, progress: Progress, thorough: bool = True
) -> list[Placement]:
    """Where the `moving` plane may lie in the `fixed` plane or volume, best first.

    Any rotation and mirroring is tried, and scales within `discs.SCALE_RANGE`. The list may be
    empty, and only a placement that reaches `SIGNIFICANT` is more than chance. Unless `thorough`,
    only the strongest blobs are tried. Raises `InputError` for an input too large to search.
    """
    for image, role in ((moving, "moving"), (fixed, "fixed")):
        if image.ndim == 2 and image.grid.size_um.max() > MAX_PLANE_UM:
            raise InputError(
                f"{image.name} would be {image.grid.size_um.max() / 1000:.3g} mm across at "
                f"{image.spacing[-1]:g} µm per pixel, and the limit is {MAX_PLANE_UM / 1000:g} mm. "
                f"Give the size of one pixel, in µm, with --{role}-spacing, or crop the image."
            )
    if min(moving.grid.size_um.min(), np.sort(fixed.grid.size_um)[-2]) < _MIN_FIELD_UM:
        return []
    search = _in_plane if fixed.ndim == 2 else _in_volume
    work = partial(search, moving, fixed, settings, thorough, progress)
    found = on_device(work, settings.device, progress)
    points = field_points(moving.grid)
    distinct: list[Placement] = []
    for placement in sorted(found, key=_significance, reverse=True):
        apart = [
            np.linalg.norm(placement.guess(points) - other.guess(points), axis=1)
            for other in distinct
        ]
        if all(np.percentile(distance, 20) > _SAME_PLACE_UM for distance in apart):
            distinct.append(placement)
    return distinct


def field_points(field: Grid, side: int = 9) -> Array:
    """(side², 2): an even lattice over a plane."""
    axes = np.linspace(*field.bounds, side).T
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def _in_plane(
    moving: Image,
    fixed: Image,
    settings: Settings,
    thorough: bool,
    progress: Progress,
    device: torch.device,
) -> list[Placement]:
    own, other = plane_contrast(moving), plane_contrast(fixed)
    area_mm2 = float(np.prod(fixed.grid.size_um / 1000))
    first, last = np.maximum(np.multiply(_PLANE_BLOBS_PER_MM2, area_mm2), _PLANE_BLOBS).astype(int)
    last = last if thorough else min(last, _QUICK_BLOBS)
    anchors, blobs = _anchors(own, thorough), find_blobs(other, last)
    if not (len(anchors) and len(blobs)):
        return []

    def judged(guess: Transform) -> Placement:
        significance = soma_significance(own, other, guess)
        if significance > _PROMISING and np.prod(moving.grid.size_um / 1000) < _DETAIL_BELOW_MM2:
            significance = max(significance, detail_significance(moving, fixed, guess))
        return Placement.over(moving.grid, guess, significance)

    matcher = DiscMatcher(own, anchors, other, device)
    return _until_significant([_passes(matcher, blobs, first, [np.eye(2)], judged, progress)])


def _in_volume(
    moving: Image,
    fixed: Image,
    settings: Settings,
    thorough: bool,
    progress: Progress,
    device: torch.device,
) -> list[Placement]:
    contrast, own = search_volume(fixed, progress), plane_contrast(moving)
    counts = np.multiply(_VOLUME_BLOBS_PER_MM3, size_mm3(fixed))
    first, last = np.maximum(counts, _VOLUME_BLOBS).astype(int)
    anchors = _anchors(own, thorough)

    def along(normal: Array) -> Iterator[list[Placement]]:
        other = seen_along(contrast, normal, progress)
        blobs = find_blobs(other, 3 * last)
        if not (len(anchors) and len(blobs)):
            return
        matcher = DiscMatcher(own, anchors, other, device)

        def scored(guess: Transform) -> Placement:
            return Placement.over(moving.grid, guess, soma_significance(own, other, guess))

        def judged(guess: Transform) -> Placement:
            rough = scored(guess)
            near = _near(blobs, rough.pose, moving.grid)
            if rough.pose.significance < _PROMISING or not len(near):
                return rough
            hits = matcher.hits(near, axes_across(rough.pose.normal), progress)
            return max([rough, *map(scored, placements(anchors, hits, 1))], key=_significance)

        planes = orientations(normal, settings.max_tilt_deg)
        yield from _passes(
            matcher, blobs[: last if thorough else first], first, planes, judged, progress
        )

    return _until_significant(list(map(along, search_normals(settings))))


def _significance(placement: Placement) -> float:
    return placement.pose.significance


def _anchors(contrast: Image, thorough: bool) -> Array:
    most = _MAX_ANCHORS if thorough else _ANCHORS
    count = np.clip(_ANCHORS * np.prod(contrast.grid.size_um / 500), _ANCHORS, most)
    return find_blobs(contrast, int(count), _ANCHORS_APART_UM)


def _passes(
    matcher: DiscMatcher,
    blobs: Array,
    count: int,
    planes: list[Array],
    judged: Callable[[Transform], Placement],
    progress: Progress,
) -> Iterator[list[Placement]]:
    """The best placements from the first `count` blobs, then from twice as many, and so on."""
    done = 0
    hits: list[Hits] = []
    while done < len(blobs):
        count = len(blobs) if count > 0.8 * len(blobs) else count
        hits += [matcher.hits(blobs[done:count], axes, progress) for axes in progress.each(planes)]
        hits = [reduce(Hits.merged, hits)]
        yield list(map(judged, placements(matcher.anchors, hits[0], _CANDIDATES)))
        done, count = count, 2 * count


def _until_significant(searches: list[Iterator[list[Placement]]]) -> list[Placement]:
    """Take a pass of each search in turn."""
    found: list[Placement] = []
    for results in zip_longest(*searches, fillvalue=[]):
        found += chain(*results)
        if max(map(_significance, found), default=0) >= SIGNIFICANT:
            break
    return found


def _near(blobs: Array, pose: Pose, field: Grid) -> Array:
    """The strongest of the volume's blobs that the field could touch, given a rough pose."""
    plane = Affine(pose.linear, pose.shift)
    at = plane.inverse(blobs)
    spread = np.abs(at - field.bounds.mean(axis=0)) / field.size_um
    over_field = spread.max(axis=1) < 0.6
    height = np.linalg.norm(blobs - plane(at), axis=1)
    return np.asarray(blobs[over_field & (height < _NEAR_UM * (1 + 2 * spread.max(axis=1)))])[
        :_NEAR_BLOBS
    ]
