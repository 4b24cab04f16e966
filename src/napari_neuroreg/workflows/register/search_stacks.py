"""Trying channels, and ways of finding cells, until a stack is found in a volume."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...geometry.transforms import ThinPlateSpline, Transform
from ...geometry.transforms.smoothing import spread_subset
from ...inputs.sources import Source, Trust
from ...methods.cells.finding import with_cells_in_volume
from ...methods.deform.patches import PatchCorrelation, banded
from ...methods.search.blobs import soma_blobs
from ...methods.search.clouds import Cloud
from ...methods.search.growth import Growth, grow
from ...methods.search.overlap import reduced
from ...methods.search.placement import SIGNIFICANT
from ...methods.search.stacks import MIN_CELLS, find_cloud
from ...methods.search.volume import require_contrast
from ...model import Image, InputError, Matches, NoMatchError, Progress, RotationSet, Settings, Side
from ...result.registration import Registration
from .carryover import on_same_pixels
from .search_inputs import Found, warn_of_channels
from .sizes import AS_STATED, Sizes

#: Blobs are looked for in about this many voxels, but in none too coarse to show a soma.
_SEARCH_VOXELS, _COARSEST_UM = 2**24, 4.0
_BAND_PIXEL_UM = 2.0
#: The detector takes about a minute for this, and is not sent through more on the off chance.
_MAX_DETECTED_UM3 = 1e9
#: More pairs than this add nothing to a spline, and only slow every refit.
_MAX_PAIRS = 3000
#: A spline through a handful of clicks would swing far out beyond them.
_SEED_STIFFNESS = 1.0
#: Beyond these, the fixed size over the moving one is not shrinkage but a wrong pixel size.
_PLAUSIBLE_SCALES = (0.6, 1.4)


@dataclass(frozen=True, eq=False)
class FoundStack:
    """The sides in the channels and at the sizes that fit, and the pairs of their cells."""

    moving: Side
    fixed: Side
    pairs: Matches
    guess: Transform
    significance: float
    rotation_set: RotationSet | None


@dataclass(frozen=True, eq=False)
class _View:
    """One side as the search sees it. `band` is None where it has no image."""

    side: Side
    cloud: Cloud
    band: Image | None


def find_stack(
    moving: Source, fixed: Source, settings: Settings, seed: Registration | None, progress: Progress
) -> FoundStack:
    """Raises `NoMatchError` unless a placement beats chance. A `seed` replaces the search."""
    if settings.place:
        raise InputError("--place chooses among a plane's places, and a stack has only one.")
    with progress.step("read"):
        options = moving.sides(progress), fixed.sides(progress)
    if seed is not None:
        return _from_seed(options, seed, progress)
    trusted = Trust.MISSING not in (moving.trust, fixed.trust)
    highest, counts = 0.0, (0, 0)
    for own, other in _views(options, settings, progress):
        likeness = PatchCorrelation(own.band, other.band) if own.band and other.band else None
        with progress.step("locate"):
            attempt = find_cloud(own.cloud, other.cloud, settings, progress, likeness, trusted)
        counts = max(counts, (len(own.cloud), len(other.cloud)), key=min)
        highest = max(highest, attempt.growth.significance if attempt else 0.0)
        if attempt is not None and highest >= SIGNIFICANT and len(attempt.growth.pairs) > 4:
            break
    else:
        raise NoMatchError(_advice(moving.name, fixed.name, counts, highest), highest)
    warn_of_channels(Found(own.side, other.side, []), options, settings, progress)
    pairs = _pairs(own, other, attempt.growth)
    sizes = Sizes(own.side, other.side, moving.trust, fixed.trust)
    factors = sizes.fitted(AS_STATED, _scale(pairs))
    for warning in sizes.warnings(factors):
        progress.warn(warning)
    if trusted and not _PLAUSIBLE_SCALES[0] < _scale(pairs) < _PLAUSIBLE_SCALES[1]:
        progress.warn(
            f"The tissue is {_scale(pairs):.2f} times as large in {fixed.name} as in "
            f"{moving.name}. Unless it was expanded or cleared, check both pixel sizes."
        )
    pairs = replace(pairs, moving=pairs.moving * factors[0], fixed=pairs.fixed * factors[1])
    sides = own.side.scaled(factors[0]), other.side.scaled(factors[1])
    guess = ThinPlateSpline.fit(pairs.moving, pairs.fixed)
    return FoundStack(*sides, pairs, guess, highest, attempt.summary)


def _from_seed(
    options: tuple[list[Side], list[Side]], seed: Registration, progress: Progress
) -> FoundStack:
    """Grow from a person's pairs. Where that is no better than chance, there are no new pairs."""
    own, other = (
        _view(next((side for side in sides if side.channel == old.channel), sides[0]), progress)
        for sides, old in zip(options, (seed.moving, seed.fixed), strict=True)
    )
    matches = on_same_pixels(seed, own.side, other.side)
    placed = matches[matches.kept & matches.manual]
    significance = 0.0
    if min(len(own.cloud), len(other.cloud)) >= MIN_CELLS:
        with progress.step("locate"):
            growth = grow(own.cloud, other.cloud, placed.moving, placed.fixed, progress)
        significance = growth.significance
        if significance >= SIGNIFICANT and len(growth.pairs) > 4:
            pairs = _pairs(own, other, growth)
            guess = ThinPlateSpline.fit(pairs.moving, pairs.fixed)
            return FoundStack(own.side, other.side, pairs, guess, significance, None)
    kept = matches[matches.kept]
    guess = ThinPlateSpline.fit(kept.moving, kept.fixed, stiffness=_SEED_STIFFNESS)
    return FoundStack(own.side, other.side, matches[:0], guess, significance, None)


def _views(
    options: tuple[list[Side], list[Side]], settings: Settings, progress: Progress
) -> Iterator[tuple[_View, _View]]:
    """Every pair of channels by their given cells or their blobs, then by the detector's cells.

    The detector is many times slower, but also finds ring-shaped cells in a bright neuropil.
    """

    @cache
    def quick(side: Side) -> _View:
        return _view(side, progress)

    @cache
    def detected(side: Side) -> _View:
        found = with_cells_in_volume(side, side.field.bounds, settings, progress)
        assert found.cells is not None
        return _View(found, Cloud(found.cells.centres), quick(side).band)

    channels = list(itertools.product(*options))
    given = all(side.cells is not None for side in channels[0])
    for own, other in channels:
        yield quick(own), quick(other)
    vast = any(s.cells is None and s.field.size_um.prod() > _MAX_DETECTED_UM3 for s in channels[0])
    for own, other in [] if given or vast else channels:
        yield detected(own), detected(other)


def _view(side: Side, progress: Progress) -> _View:
    band = None
    if not side.cells_only:
        with progress.step("read volume"):
            small = reduced(side.searched, _SEARCH_VOXELS, progress, _COARSEST_UM)
        require_contrast(small)
        with progress.step("filter volume"):
            band = banded(small, _BAND_PIXEL_UM)
    if side.cells is not None:
        return _View(side, Cloud(side.cells.centres), band)
    assert band is not None
    with progress.step("find cells"):
        return _View(side, Cloud(soma_blobs(band)), band)


def _pairs(moving: _View, fixed: _View, growth: Growth) -> Matches:
    source, target = moving.cloud.points[growth.pairs[:, 0]], fixed.cloud.points[growth.pairs[:, 1]]
    pairs = Matches.proposed(source, target, growth.probability)
    pairs = replace(pairs, consistency=growth.support)
    return pairs[np.sort(spread_subset(source, _MAX_PAIRS))] if len(pairs) > _MAX_PAIRS else pairs


def _scale(pairs: Matches) -> float:
    return float(np.sqrt(pairs.fixed.var(axis=0).sum() / pairs.moving.var(axis=0).sum()))


def _advice(moving: str, fixed: str, counts: tuple[int, int], significance: float) -> str:
    cause = (
        f"The best placement of their {counts[0]} and {counts[1]} cells has a significance of "
        f"{significance:.1f}, and {SIGNIFICANT:g} is needed."
    )
    if min(counts) < MIN_CELLS:
        cause = f"They show {counts[0]} and {counts[1]} cells, and each needs at least {MIN_CELLS}."
    return (
        f"No match: {moving} was not found in {fixed}. {cause} What to try: check that both show "
        "the same tissue, in the right channels; check both pixel sizes, and above all the z "
        "steps; narrow the search with --region; or place four pairs by hand in napari and match "
        "again."
    )
