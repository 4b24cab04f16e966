"""Hypotheses about a plane that its cells can try. They are detected on a side that has none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline
from ...methods.matching.planes import in_holes
from ...methods.search.constellations import Constellation, find_constellation
from ...methods.search.growth import grow
from ...methods.search.stacks import MIN_CELLS, completed
from ...model import Array, FitError, Matches, Pose, Side
from .hypotheses import Family, Hypothesis, Proposal
from .search_images import of_images
from .search_stacks import cloud_of, in_volume, most_prominent, prominent_counts
from .views import Inputs, View, among_cells

#: The work of a quick look and of a thorough one.
_COSTS = (1.0, 3.0)
_STIFFNESS = 0.05


def of_cells(inputs: Inputs, view: View) -> Iterator[Hypothesis | Family]:
    """By position, which is quick and needs no pixel size, and then drawn as blobs.

    Blobs find a field in a volume that has no cells, and one that is much stretched in a plane.
    """
    yield from by_position(inputs, view, 0.0)
    if view.fixed.volume is None or view.fixed.cells is None:
        yield from of_images(inputs, view, 1.5)
    detected = view.moving.cells is None, view.fixed.cells is None
    if view.fixed.volume is None:
        for rank, factors in enumerate(inputs.sizes.for_detection(*detected)):
            yield from by_position(inputs, replace(view, factors=factors), 0.6 + 0.15 * rank)
    for dark, likely in inputs.polarities(view):
        yield from by_position(inputs, dark, -0.5 if likely else 3.0)


def by_position(inputs: Inputs, view: View, penalty: float) -> Iterator[Hypothesis | Family]:
    if view.fixed.volume is not None:
        yield from in_volume(inputs, view, penalty) if view.fixed.cells is not None else ()
        return
    yield Hypothesis(penalty, _passes(inputs, view, None), _COSTS)
    for rank, count in enumerate(prominent_counts(view)):
        yield Hypothesis(penalty + 0.3 + 0.5 * rank, _passes(inputs, view, count), _COSTS)


def with_other_pieces(inputs: Inputs, moving: Side, fixed: Side, matches: Matches) -> Matches:
    """The matches of two flat lists, with pairs in any piece that a tear has moved from theirs."""
    assert moving.cells is not None
    kept, clouds = matches[matches.kept], (cloud_of(moving), cloud_of(fixed))
    if len(kept) < MIN_CELLS or in_holes(matches, moving.cells.centres).sum() < 2 * MIN_CELLS:
        return matches
    seeds = replace(kept, fixed=np.pad(kept.fixed, ((0, 0), (1, 0))))
    try:
        growth = grow(*clouds, Affine.fit(seeds.moving, seeds.fixed), seeds, inputs.progress)
        whole = completed(*clouds, growth, inputs.settings, inputs.progress)
    except FitError:
        return matches
    if whole is growth:
        return matches
    pairs = whole.supported
    pairs = replace(pairs, fixed=pairs.fixed[:, 1:])
    return matches.extended(pairs[in_holes(matches, pairs.moving)])


def _passes(inputs: Inputs, view: View, count: int | None) -> Iterator[list[Proposal]]:
    moving_cells, fixed_cells = (inputs.with_cells(side).cells for side in inputs.sides(view))
    assert moving_cells is not None and fixed_cells is not None
    moving, fixed = (
        moving_cells.centres,
        most_prominent(fixed_cells.centres, fixed_cells.prominence, count),
    )
    for thorough in (False, True):
        found = find_constellation(moving, fixed, inputs.settings.seed, thorough, inputs.progress)
        yield [_proposal(inputs, view, moving, fixed, found)] if len(found.moving_rows) else []


def _proposal(
    inputs: Inputs, view: View, moving: Array, fixed: Array, found: Constellation
) -> Proposal:
    """At sizes that allow for the scale at which the cells were found."""
    source = moving[found.moving_rows] / view.factors[0]
    target = fixed[found.fixed_rows] / view.factors[1]
    affine = Affine.fit(source, target)
    moving_factor, fixed_factor = inputs.sizes.explaining(
        Pose(affine.linear, affine.shift, 0.0).scale, view.factors
    )
    guess = ThinPlateSpline.fit(source * moving_factor, target * fixed_factor, stiffness=_STIFFNESS)
    observe = among_cells(
        moving * moving_factor / view.factors[0], fixed * fixed_factor / view.factors[1]
    )
    return Proposal(replace(view, factors=(moving_factor, fixed_factor)), guess, observe)
