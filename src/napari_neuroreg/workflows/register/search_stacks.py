"""Hypotheses about a stack: its channels, its cells, and how the tissue has shrunk or expanded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...geometry.transforms import ThinPlateSpline
from ...inputs.sources import SpacingSource
from ...methods.cells.finding import with_cells_in_volume
from ...methods.deform.patches import PatchCorrelation, banded
from ...methods.search.blobs import soma_blobs
from ...methods.search.candidates import Likeness
from ...methods.search.clouds import Cloud
from ...methods.search.growth import Growth, grow
from ...methods.search.overlap import reduced
from ...methods.search.stacks import MIN_CELLS, draws
from ...methods.search.volume import require_contrast
from ...model import Array, FitError, Image, Matches, Progress, RotationSet, Settings, Side
from .hypotheses import Hypothesis, Proposal
from .search_cells import most_prominent, prominent_counts
from .views import Inputs, View, among_cells

#: Blobs are looked for in about this many voxels, but in none too coarse to show a soma.
_SEARCH_VOXELS, _COARSEST_UM = 2**24, 4.0
_BAND_PIXEL_UM = 2.0
#: The detector takes about a minute for this, and is not sent through more on the off chance.
_MAX_DETECTED_UM3 = 1e9
#: More pairs than this add nothing to a spline, and only slow every refit.
_MAX_PAIRS = 5000
#: (penalty, scale across, further stretch in depth), as fixed over moving size. Fixation shrinks
#: tissue a little. Clearing and expansion swell it, and mostly more in depth. A scale of None is
#: the one at which the two sides' cells lie equally dense.
_SWELLINGS = (
    *((0.0, 0.9, 1.0), (0.3, None, 1.0), (0.6, None, 1.5), (0.8, 1.75, 1.6), (1.0, 1.08, 1.0)),
    *((1.1, None, 2.0), (1.2, 0.75, 1.0), (1.3, 1.75, 2.1), (1.4, 1.75, 1.25), (1.6, 1.3, 1.0)),
    *((1.8, 0.62, 1.0), (2.0, 0.9, 0.65), (2.1, 1.45, 1.5), (2.2, 2.1, 1.5), (2.3, 2.1, 1.0)),
    *((2.4, 1.6, 1.0), (2.5, 0.9, 1.5), (2.6, None, 0.65), (3.0, 2.6, 1.0), (3.2, 1.2, 1.5)),
    *((3.4, 3.3, 1.0), (3.6, 4.1, 1.0)),
)
_USUAL_SCALE = _SWELLINGS[0][1]
#: The work of a draw, and the most that one hypothesis gets.
_COSTS = (1.0,) * 8


@dataclass(frozen=True, eq=False)
class _Seen:
    """One side as the search sees it. `band` is None where it has no image."""

    cloud: Cloud
    band: Image | None


def of_stacks(inputs: Inputs, view: View) -> Iterator[Hypothesis]:
    """By the given cells or by blobs, and then by the detector's cells.

    The detector is many times slower, but also finds ring-shaped cells in a bright neuropil.
    """
    sides = view.moving, view.fixed
    ways: list[tuple[float, View, bool, int | None]] = [(0.0, view, False, None)]
    ways += [(0.5 * rank - 0.1, view, False, n) for rank, n in enumerate(prominent_counts(view))]
    ways += [
        (0.2 if likely else 3.0, dark, False, None) for dark, likely in inputs.polarities(view)
    ]
    unknown = [side.field.size_um.prod() for side in sides if side.cells is None]
    if unknown and max(unknown) <= _MAX_DETECTED_UM3:
        ways.append((2.0, view, True, None))
    for penalty, seen_as, detected, count in ways:
        for more, scale, stretch in _SWELLINGS:
            passes = _passes(inputs, seen_as, detected, count, scale, stretch)
            yield Hypothesis(penalty + more, passes, _COSTS)


def grown_from(inputs: Inputs, view: View, source: Array, target: Array) -> list[Proposal]:
    """What grows from four or more rough (k, 3) pairs, if anything does; and their own map."""
    moving, fixed = (seen.cloud for seen in _both(inputs, view, False, None))
    # A spline through a handful of clicks would swing far out beyond them.
    guess = ThinPlateSpline.fit(source, target, stiffness=1.0)
    own = Proposal(view, guess, among_cells(moving.points, fixed.points))
    if min(len(moving), len(fixed)) < MIN_CELLS:
        return [own]
    growth = grow(moving, fixed, source, target, inputs.progress)
    grown = _proposal(view, moving, fixed, growth, None)
    return [grown, own] if grown else [own]


def clouds_of(inputs: Inputs, view: View) -> tuple[Array, Array]:
    """The (n, 3) cells or blobs of the two sides."""
    moving, fixed = _both(inputs, view, False, None)
    return moving.cloud.points, fixed.cloud.points


def _passes(
    inputs: Inputs,
    view: View,
    detected: bool,
    count: int | None,
    scale: float | None,
    stretch: float,
) -> Iterator[Iterator[Proposal]]:
    moving, fixed = _both(inputs, view, detected, count)
    if min(len(moving.cloud), len(fixed.cloud)) < MIN_CELLS:
        return
    deeper = np.array([stretch, 1, 1])
    stretched = inputs.once(_stretched, moving.cloud, stretch)
    by_density = fixed.cloud.spacing_um / stretched.spacing_um
    if SpacingSource.MISSING in (inputs.sizes.moving_source, inputs.sizes.fixed_source):
        scale = _USUAL_SCALE if scale is None else scale * by_density / _USUAL_SCALE
    likeness: Likeness | None = None
    if moving.band and fixed.band:
        alike = inputs.once(PatchCorrelation, moving.band, fixed.band)
        likeness = lambda at, linear, to: alike(at / deeper, linear * deeper, to)  # noqa: E731
    settings, progress = inputs.settings, inputs.progress
    for attempts in draws(
        stretched, fixed.cloud, scale or by_density, settings, progress, likeness
    ):
        found = (_proposal(view, moving.cloud, fixed.cloud, a.growth, a.summary) for a in attempts)
        yield (proposal for proposal in found if proposal is not None)


def _stretched(cloud: Cloud, stretch: float) -> Cloud:
    return Cloud(cloud.points * (stretch, 1, 1))


def _proposal(
    view: View, moving: Cloud, fixed: Cloud, growth: Growth, rotation_set: RotationSet | None
) -> Proposal | None:
    source, target = moving.points[growth.pairs[:, 0]], fixed.points[growth.pairs[:, 1]]
    pairs = replace(
        Matches.proposed(source, target, growth.probability), consistency=growth.support
    )
    pairs = pairs[np.sort(np.random.default_rng(0).permutation(len(pairs))[:_MAX_PAIRS])]
    try:
        guess = ThinPlateSpline.fit(pairs.moving, pairs.fixed)
    except FitError:
        return None
    return Proposal(view, guess, among_cells(moving.points, fixed.points), pairs, rotation_set)


def _both(inputs: Inputs, view: View, detected: bool, count: int | None) -> tuple[_Seen, _Seen]:
    settings, progress = inputs.settings, inputs.progress
    sides = inputs.sides(view)
    moving, fixed = (inputs.once(_seen, side, progress) for side in sides)
    if detected:
        moving = inputs.once(_detected, sides[0], moving, settings, progress)
        fixed = inputs.once(_detected, sides[1], fixed, settings, progress)
    return moving, fixed if count is None else inputs.once(_ranked, sides[1], fixed, count)


def _seen(side: Side, progress: Progress) -> _Seen:
    band = None
    if not side.cells_only:
        with progress.step("read volume"):
            small = reduced(side.searched, _SEARCH_VOXELS, progress, _COARSEST_UM)
        require_contrast(small)
        with progress.step("filter volume"):
            band = banded(small, _BAND_PIXEL_UM)
    if side.cells is not None:
        return _Seen(Cloud(side.cells.centres), band)
    assert band is not None
    with progress.step("find cells"):
        return _Seen(Cloud(soma_blobs(band)), band)


def _detected(side: Side, seen: _Seen, settings: Settings, progress: Progress) -> _Seen:
    cells = with_cells_in_volume(side, side.field.bounds, settings, progress).cells
    assert cells is not None
    return _Seen(Cloud(cells.centres), seen.band)


def _ranked(side: Side, seen: _Seen, count: int) -> _Seen:
    assert side.cells is not None
    return _Seen(Cloud(most_prominent(side.cells.centres, side.cells.prominence, count)), seen.band)
