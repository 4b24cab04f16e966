"""Hypotheses about a plane that the search of images can try."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ...geometry.transforms import Transform
from ...methods.search.discs import FINE, SHARP, USUAL, WIDE, Discs
from ...methods.search.in_volume import PASSES, VolumeSearch
from ...methods.search.looks import ellipse, grain
from ...methods.search.search import GUESSES, DiscSearch
from ...model import Array
from .hypotheses import Hypothesis, Proposal
from .sizes import AS_STATED
from .views import Inputs, View

#: The work of the three passes, each over about three times as many blobs as the one before.
_COSTS = (1.0, 1.5, 3.0)
#: The same in a volume, where a glance with small discs comes first. At another size,
#: the volume has to be read again, or the field has other tiles and discs.
_VOLUME_COSTS, _RESIZING_COST = (0.3, 1.0, 4.0, 4.0), 0.7
#: A larger field has all the tiles that the test takes even at the size of somata.
_DETAIL_UM2 = 720.0**2
#: Round discs bear a stretch of about 1.3. These ellipses carry that on to about 2.6.
_STRETCHES = (1.5, 2.1)
_DIRECTIONS = 6
#: Structures that are this much longer than wide hint at a stretch.
_GRAIN = 1.06

#: Gives the axes of each side's discs, or None if the images give no reason to try.
Shape = Callable[[DiscSearch], tuple[Array, Array] | None]


def of_images(inputs: Inputs, view: View, penalty: float = 0.0) -> Iterator[Hypothesis]:
    """The view as it is, then at other sizes, dark on bright, stretched, and in other detail."""
    volume = view.fixed.volume is not None

    def tried(
        more: float, view: View, passes: int, discs: Discs = USUAL, shape: Shape | None = None
    ) -> Hypothesis:
        if volume:
            first, *later = _VOLUME_COSTS[: 1 + passes]
            first += _RESIZING_COST * (view.factors != AS_STATED)
            return Hypothesis(penalty + more, _in_volume(inputs, view), (first, *later))
        dear = tuple(cost * (1 if discs is USUAL else 1.5) for cost in _COSTS[:passes])
        return Hypothesis(penalty + more, _passes(inputs, view, discs, shape), dear)

    yield tried(0.0, view, 3)
    if (factors := inputs.sizes.for_somata(inputs.settings.soma_diameter_um)) is not None:
        yield tried(-0.1, replace(view, factors=factors), 3)
    if view.by == "images" or volume:
        for more, factors in inputs.sizes.others():
            yield tried(more, replace(view, factors=factors), 1 if volume else 3)
    for dark, likely in inputs.polarities(view):
        yield tried(0.5 if likely else 3.0, dark, 3 if likely else 2)
    if volume:
        return
    for rank, ratio in enumerate(_STRETCHES):
        yield tried(0.9 + 2 * rank, view, 2, shape=partial(_by_grain, ratio))
    if view.by == "images":
        yield tried(2.2, view, 3, FINE)
        yield tried(2.1, view, 2, SHARP)
        yield tried(2.6, view, 1, WIDE)
    for angle in np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS:
        yield tried(4.0, view, 1, shape=partial(_along, angle))


def _passes(
    inputs: Inputs, view: View, discs: Discs, shape: Shape | None
) -> Iterator[list[Proposal]]:
    thorough = view.factors == AS_STATED
    arguments = *inputs.pictures(view), discs, inputs.settings, inputs.progress, thorough
    search = inputs.once(DiscSearch, *arguments)
    axes = shape(search) if shape else ()
    if axes is None:
        return
    for done, guesses in enumerate(search.passes(*axes)):
        # Faint agreement does not show at a glance, and is worth looking for in the likely views.
        faint = thorough and not shape and not any(view.dark) and (done or discs is not USUAL)
        yield [
            Proposal(view, guess, inputs.observe(view), insist=bool(faint and not rank))
            for rank, guess in enumerate(guesses)
        ]


def _in_volume(inputs: Inputs, view: View) -> Iterator[Iterator[Proposal]]:
    """Each pass goes through all the blocks, and gives a block's proposals before it goes on."""
    index, progress, thorough = inputs.index(view), inputs.progress, view.factors == AS_STATED
    blocks = [index.blocks[number] for number in index.likeliest(progress)]
    search = VolumeSearch(*inputs.pictures(view), blocks, inputs.settings, thorough)
    likely = thorough and not any(view.dark)
    small = view.moving.field.scaled(view.factors[0]).size_um.prod() < _DETAIL_UM2
    # A closer look reads the file, so a pass takes a few in all, but one in each block at least.
    closely = -(-GUESSES // len(blocks)) if likely else 1
    own_voxels = view.by == "images" or view.fixed.cells is None

    def proposals(done: int, by_normal: list[list[Transform]]) -> Iterator[Proposal]:
        # Faint agreement does not show at a glance, and is worth looking for in the likely views.
        tests = [(inputs.observe(view), GUESSES, likely and done > 0)]
        # A small field has few somata, and most of its evidence lies in the finer detail.
        if done and small and own_voxels:
            tests.append((inputs.observe_in_detail(view), closely, likely))
        for observe, count, faint in tests:
            ranked = [pair for guesses in by_normal for pair in enumerate(guesses[:count])]
            for left, (rank, guess) in zip(reversed(range(len(ranked))), ranked, strict=True):
                insist = faint and not rank
                yield Proposal(view, guess, observe, insist=insist, tests=len(tests), rivals=left)

    for done, how in enumerate(PASSES):
        found = map(partial(proposals, done), search.guesses(how, progress))
        yield itertools.chain.from_iterable(found)


def _by_grain(ratio: float, search: DiscSearch) -> tuple[Array, Array] | None:
    """Stretched along the grain of the side that has more of one."""
    moving, fixed = grain(search.moving), grain(search.fixed)
    longer, angle = max(moving, fixed)
    if longer < _GRAIN:
        return None
    return (
        (ellipse(ratio, angle), np.eye(2)) if moving > fixed else (np.eye(2), ellipse(ratio, angle))
    )


def _along(angle: float, _: DiscSearch) -> tuple[Array, Array]:
    return np.eye(2), ellipse(_STRETCHES[0], angle)
