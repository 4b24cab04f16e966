"""Hypotheses about a plane that its cells can try. They are detected on a side that has none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline
from ...methods.search.constellations import Constellation, find_constellation
from ...model import Array, Pose
from .hypotheses import Hypothesis, Proposal
from .search_images import of_images
from .views import Inputs, View, among_cells

#: The work of a quick look and of a thorough one.
_COSTS = (1.0, 3.0)
#: Of the layers that a quick look has not settled, so many get a thorough one.
_THOROUGH = 2
_STIFFNESS = 0.05
#: A stack is looked at in layers as thick as a soma that overlap by half, if it has no more of them
#: than this. A field that is tilted by a few degrees still has a good part in one.
_LAYER_UM, _MAX_LAYERS = 12.0, 24
#: Of a list that ranks its cells, so many times the other list's are tried by themselves.
_PROMINENT = (2, 6)


def of_cells(inputs: Inputs, view: View) -> Iterator[Hypothesis]:
    """By position, which is quick and needs no pixel size, and then drawn as blobs.

    Blobs find what positions cannot, such as a tilted field in a deep stack.
    """
    yield from by_position(inputs, view, 0.0)
    yield from of_images(inputs, view, 1.5)
    detected = view.moving.cells is None, view.fixed.cells is None
    if view.fixed.volume is None:
        for rank, factors in enumerate(inputs.sizes.for_detection(*detected)):
            yield from by_position(inputs, replace(view, factors=factors), 0.6 + 0.15 * rank)
    for dark, likely in inputs.polarities(view):
        yield from by_position(inputs, dark, -0.5 if likely else 3.0)


def by_position(inputs: Inputs, view: View, penalty: float) -> Iterator[Hypothesis]:
    settings, fixed = inputs.settings, view.fixed
    if fixed.volume and (fixed.cells is None or settings.normal or settings.search_axis in "yx"):
        return
    yield Hypothesis(penalty, _passes(inputs, view, None), _COSTS)
    for rank, count in enumerate(prominent_counts(view)):
        yield Hypothesis(penalty + 0.3 + 0.5 * rank, _passes(inputs, view, count), _COSTS)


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


def _passes(inputs: Inputs, view: View, count: int | None) -> Iterator[Iterator[Proposal]]:
    moving_cells, fixed_cells = (inputs.with_cells(side).cells for side in inputs.sides(view))
    assert moving_cells is not None and fixed_cells is not None
    moving, fixed = (
        moving_cells.centres,
        most_prominent(fixed_cells.centres, fixed_cells.prominence, count),
    )
    looked: list[tuple[Constellation, Array]] = []

    def look(layers: list[Array], thorough: bool) -> Iterator[Proposal]:
        looked.clear()
        for layer in layers:
            seed, progress = inputs.settings.seed, inputs.progress
            found = find_constellation(moving, layer[:, -2:], seed, thorough, progress)
            looked.append((found, layer))
            if found.decisive:
                yield _proposal(inputs, view, moving, fixed, found, layer)
        looked.sort(key=lambda tried: -tried[0].evidence)
        for found, layer in looked[:_THOROUGH]:
            if len(found.moving_rows) and not found.decisive:
                yield _proposal(inputs, view, moving, fixed, found, layer)

    yield look(_layers(fixed), False)
    yield look([layer for _, layer in looked[:_THOROUGH]], True)


def _proposal(
    inputs: Inputs, view: View, moving: Array, fixed: Array, found: Constellation, layer: Array
) -> Proposal:
    """At sizes that allow for the scale at which the cells were found."""
    source = moving[found.moving_rows] / view.factors[0]
    target = layer[found.fixed_rows] / view.factors[1]
    affine = Affine.fit(source, target)
    moving_factor, fixed_factor = inputs.sizes.explaining(
        Pose(affine.linear, affine.shift, 0.0).scale, view.factors
    )
    guess = ThinPlateSpline.fit(source * moving_factor, target * fixed_factor, stiffness=_STIFFNESS)
    observe = among_cells(
        moving * moving_factor / view.factors[0], fixed * fixed_factor / view.factors[1]
    )
    return Proposal(replace(view, factors=(moving_factor, fixed_factor)), guess, observe)


def _layers(centres: Array) -> list[Array]:
    """A flat list as it is, or a stack's layers from the middle outwards."""
    if centres.shape[1] == 2:
        return [centres]
    depths = centres[:, 0] - (centres[:, 0].min() + centres[:, 0].max()) / 2
    count = int(2 * depths.max() / _LAYER_UM)
    if 2 * count >= _MAX_LAYERS:
        return []
    middles = sorted(np.arange(-count, count + 1) * _LAYER_UM / 2, key=abs)
    return [centres[np.abs(depths - middle) <= _LAYER_UM / 2] for middle in middles]
