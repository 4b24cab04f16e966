"""Hypotheses about cells in a volume: which cells to take, and how the tissue lies and has changed.

The moving side is a stack, several planes, or one plane whose cells are sought in a list.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline
from ...geometry.transforms.smoothing import spread_subset
from ...inputs.planes import PLANE_THICKNESS_UM
from ...inputs.sources import SpacingSource
from ...methods.cells.finding import with_cells_in_volume
from ...methods.search.blobs import volume_blobs
from ...methods.search.clouds import Cloud
from ...methods.search.growth import HOPELESS, Growth, grow
from ...methods.search.poses import PoseClass, directions, pose_classes
from ...methods.search.stacks import MIN_CELLS, CloudSearch, completed
from ...methods.search.volume import search_normals
from ...model import Array, FitError, Matches, Pose, Progress, RotationSet, Settings, Side
from .hypotheses import Family, Hypothesis, Proposal
from .views import Inputs, View, among_cells

#: A blob is often two somata, or one with its dendrite, and so lies about this far off its centre.
_BLOB_ERROR_UM = 1.5
#: The detector takes about a minute for this, and is not sent through more on the off chance.
_MAX_DETECTED_UM3 = 1e9
#: More pairs than this add nothing to a spline, and only slow every refit.
_MAX_PAIRS = 6000
#: Of a list that ranks its cells, so many times the other list's are tried by themselves.
_PROMINENT = (2, 6)
#: A stack lies at any orientation with this probability, and else along the search's axis.
_ANY_WAY = 0.3
#: A unit of the budget is so many usual draws, but no less than judging the second
#: number of placements. What a draw does besides takes as long as the third.
_DRAWS_PER_UNIT, _LEAST_WORK, _OTHER_WORK = 3.0, 1e7, 1.5e6
_DRAWS = 24
#: A shorter list is indexed in a moment.
_MANY_CELLS = 10_000


def of_stacks(inputs: Inputs, view: View) -> Iterator[Family]:
    """By the given cells or by blobs, and then by the detector's cells.

    The detector is many times slower, but also finds ring-shaped cells in a bright neuropil.
    """
    yield from in_volume(inputs, view, 0.0)
    for dark, likely in inputs.polarities(view):
        yield from in_volume(inputs, dark, 0.2 if likely else 4.0)
    sides = view.moving, view.fixed
    unknown = [side.field.size_um.prod() for side in sides if side.cells is None]
    if unknown and max(unknown) <= _MAX_DETECTED_UM3:
        clouds = partial(_both, inputs, view, True, None)
        yield Family(2.5, partial(_by_pose, inputs, view, clouds), "the detector's cells")


def in_volume(inputs: Inputs, view: View, penalty: float) -> Iterator[Family]:
    """Among all the fixed cells, and among only the brightest or largest."""
    label = "cells that are dark on bright" * any(view.dark)
    for rank, count in enumerate([None, *prominent_counts(view)]):
        members = partial(_by_pose, inputs, view, partial(_both, inputs, view, False, count))
        yield Family(penalty + 0.3 * rank, members, label)


def prominent_counts(view: View) -> list[int]:
    """How many of the fixed side's brightest or largest cells are worth a try by themselves."""
    moving, fixed = view.moving.cells, view.fixed.cells
    if moving is None or fixed is None or fixed.prominence is None:
        return []
    return [times * len(moving) for times in _PROMINENT if 2 * times * len(moving) < len(fixed)]


def most_prominent(centres: Array, prominence: Array | None, count: int | None) -> Array:
    if count is None or prominence is None:
        return centres
    return np.asarray(centres[np.argsort(-prominence, kind="stable")[:count]])


def grown_from(inputs: Inputs, view: View, pairs: Matches) -> list[Proposal]:
    """What grows from a few rough pairs between the view's cells, if anything does."""
    moving, fixed = _both(inputs, view, False, None)
    if min(len(moving), len(fixed)) >= MIN_CELLS:
        with suppress(FitError):
            guess = Affine.fit(pairs.moving, pairs.fixed)
            return [
                _proposal(
                    inputs, view, moving, fixed, grow(moving, fixed, guess, pairs, inputs.progress)
                )
            ]
    return []


def clouds_of(inputs: Inputs, view: View) -> tuple[Array, Array]:
    """The (n, 3) cells or blobs of the two sides."""
    moving, fixed = _both(inputs, view, False, None)
    return moving.points, fixed.points


def cloud_of(side: Side) -> Cloud:
    """The cells of a side, with how well their depths are known."""
    assert side.cells is not None
    thicknesses = [part.thickness_um for part in side.parts if part.flat]
    centres = side.cells.centres
    thickness_um = max(thicknesses, default=PLANE_THICKNESS_UM * (side.cells.ndim == 2))
    if len(centres) < _MANY_CELLS:
        return Cloud.of(centres, thickness_um)
    return _kept_cloud(centres.astype(float).tobytes(), side.cells.ndim, thickness_um)


@lru_cache(maxsize=2)
def _kept_cloud(centres: bytes, ndim: int, thickness_um: float) -> Cloud:
    """A long list is indexed only once for all the fields that one process seeks in it."""
    return Cloud.of(np.frombuffer(centres).reshape(-1, ndim), thickness_um)


def ranked(
    search: CloudSearch, classes: list[PoseClass], usual: float
) -> Iterator[tuple[PoseClass, float, tuple[float, ...]]]:
    """Each class of poses with its penalty, and the costs of its draws beside a `usual` one."""
    unit = max(_DRAWS_PER_UNIT * (usual + _OTHER_WORK), _LEAST_WORK)
    for poses in classes:
        cost = (search.work(poses) + _OTHER_WORK) / unit
        yield poses, float(np.log(classes[0].probability / poses.probability)), (cost,) * _DRAWS


def _by_pose(
    inputs: Inputs, view: View, clouds: Callable[[], tuple[Cloud, Cloud]]
) -> Iterator[Hypothesis]:
    (moving, fixed), settings, sizes = clouds(), inputs.settings, inputs.sizes
    if min(len(moving), len(fixed)) < MIN_CELLS or fixed.flat:
        return
    stack = not moving.thickness_um
    ways = directions(search_normals(settings), settings.max_tilt_deg, _ANY_WAY * stack)
    stated = SpacingSource.MISSING not in (sizes.moving_source, sizes.fixed_source)
    classes = pose_classes(ways, fixed.spacing_um / moving.spacing_um, stated, not moving.flat)
    search = CloudSearch(moving, fixed, settings, inputs.progress)
    # Where few moving cells can have a partner at the likeliest scale, its draws are the dearest.
    usual = np.sqrt(search.work(classes[0]) * min(map(search.work, classes)))
    for poses, penalty, costs in ranked(search, classes, usual):
        yield Hypothesis(
            penalty, _passes(inputs, view, search, poses, not penalty), costs, poses.label
        )


def _passes(
    inputs: Inputs, view: View, search: CloudSearch, poses: PoseClass, likeliest: bool
) -> Iterator[list[Proposal]]:
    """A growth that failed is tested only at the likeliest pose, to show as a candidate."""
    for done, attempts in enumerate(search.draws(poses)):
        proposals = []
        for attempt in attempts[:1]:
            if attempt.hopeful or (likeliest and done < 3):
                with suppress(FitError):
                    summary = None if search.source.flat else attempt.summary
                    found = _proposal(
                        inputs, view, search.source, search.target, attempt.growth, summary
                    )
                    proposals.append(_at_its_scale(inputs, found, search))
        yield proposals


def _proposal(
    inputs: Inputs,
    view: View,
    moving: Cloud,
    fixed: Cloud,
    growth: Growth,
    summary: RotationSet | None = None,
) -> Proposal:
    growth = completed(moving, fixed, growth, inputs.settings, inputs.progress)
    guess, pairs = ThinPlateSpline.through(growth.points, growth.placed), growth.supported
    if len(pairs) > _MAX_PAIRS:
        pairs = pairs[np.sort(spread_subset(pairs.moving, _MAX_PAIRS))]
    observe = among_cells(moving.centres, fixed.points)
    return Proposal(view, guess, observe, pairs or growth.pairs, summary, growth.peak > HOPELESS)


def _at_its_scale(inputs: Inputs, found: Proposal, search: CloudSearch) -> Proposal:
    """A plane's proposal at sizes that allow for the scale at which its cells were found."""
    view, pairs, points = found.view, found.pairs, search.source.centres
    assert pairs is not None
    if not search.source.flat:
        return found
    # The few pairs of a failed growth can lie on a line, and would give a scale of 0.
    affine = Affine.fit(points / view.factors[0], found.guess(points) / view.factors[1])
    factors = inputs.sizes.explaining(Pose(affine.linear, affine.shift, 0.0).scale, view.factors)
    if factors == view.factors:
        return found
    moving, fixed = np.divide(factors, view.factors)
    return Proposal(
        replace(view, factors=factors),
        ThinPlateSpline.through(points * moving, found.guess(points) * fixed),
        among_cells(points * moving, search.target.points * fixed),
        replace(pairs, moving=pairs.moving * moving, fixed=pairs.fixed * fixed),
        insist=found.insist,
    )


def _both(inputs: Inputs, view: View, detected: bool, count: int | None) -> tuple[Cloud, Cloud]:
    settings, progress = inputs.settings, inputs.progress
    sides = [
        inputs.with_cells(side) if side.grid.ndim == 2 else side for side in inputs.sides(view)
    ]
    if detected:
        sides = [inputs.once(_detected, side, settings, progress) for side in sides]
    moving, fixed = (inputs.once(seen, side, progress) for side in sides)
    return moving, fixed if count is None else inputs.once(_ranked, sides[1], count)


def seen(side: Side, progress: Progress) -> Cloud:
    """A side's cells, or the blobs of a volume that has none."""
    if side.cells is not None:
        return cloud_of(side)
    with progress.step("read volume"):
        return Cloud(volume_blobs(side.searched, progress), rough_um=_BLOB_ERROR_UM)


def _detected(side: Side, settings: Settings, progress: Progress) -> Side:
    return with_cells_in_volume(side, side.field.bounds, settings, progress)


def _ranked(side: Side, count: int) -> Cloud:
    assert side.cells is not None
    return Cloud(most_prominent(side.cells.centres, side.cells.prominence, count))
