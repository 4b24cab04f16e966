"""Finding one cloud of cells in another: candidates, their Maximum Rotation Set, and growth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model import Array, Progress, RotationSet, Settings
from .candidates import Candidates, Likeness, PatchSearch
from .clouds import Cloud
from .growth import Growth, grow
from .rotation_set import agreement, maximum_rotation_set

#: With fewer cells on a side, even a perfect match could not stand clear of chance.
MIN_CELLS = 16
#: Distances agree to within this many times the scatter of a centre.
_TOLERANCE = 3.0
#: Sets that are grown in one draw, and the fewest pairs of one that is worth it.
_SETS, _MIN_SET = 3, 6
#: Growth starts from this many pairs in the middle of a set, which are the likeliest to be right.
_CORE = 10


@dataclass(frozen=True, eq=False)
class Attempt:
    """A rotation set, and what grew from it."""

    summary: RotationSet
    pairs: Array  #: (k, 2) rows of the moving and the fixed cells in the set
    growth: Growth


def draws(
    moving: Cloud,
    fixed: Cloud,
    scale: float,
    settings: Settings,
    progress: Progress,
    likeness: Likeness | None = None,
) -> Iterator[Iterator[Attempt]]:
    """The attempts of each draw, where the fixed cloud is about `scale` times as large."""
    if min(len(moving), len(fixed)) < MIN_CELLS:
        return
    search = PatchSearch(moving, fixed, scale, likeness)
    rng = np.random.default_rng(settings.seed)
    for _ in range(2 * search.draws - 1):
        candidates = search.draw(scale, rng, progress)
        yield _attempts(moving, fixed, candidates, settings.rotation_set_seconds, progress)


def _attempts(
    moving: Cloud, fixed: Cloud, candidates: Candidates, seconds: float, progress: Progress
) -> Iterator[Attempt]:
    """The largest rotation set, then the largest among the other candidates, and so on."""
    pairs, scales = candidates.pairs, candidates.scales
    for _ in range(_SETS):
        if len(pairs) < _MIN_SET:
            return
        scale = np.median(scales[:_CORE])
        agree = agreement(scale * moving.points, fixed.points, pairs, _TOLERANCE * fixed.scatter_um)
        rows, proved = maximum_rotation_set(agree, seconds, progress)
        if len(rows) >= _MIN_SET:
            source, target = moving.points[pairs[rows, 0]], fixed.points[pairs[rows, 1]]
            reach, around = Cloud(source).tree.query(source, min(_CORE, len(rows)))
            core = around[reach[:, -1].argmin()]
            growth = grow(moving, fixed, source[core], target[core], progress)
            yield Attempt(RotationSet(len(pairs), len(rows), proved), pairs[rows], growth)
        done = np.union1d(rows, np.arange(min(_CORE, len(pairs) // 2)))
        pairs, scales = np.delete(pairs, done, axis=0), np.delete(scales, done)
