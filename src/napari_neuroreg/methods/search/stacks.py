"""Finding one cloud of cells in another: candidates, their Maximum Rotation Set, and growth."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...model import Array, Progress, RotationSet, Settings
from .candidates import Candidates, Likeness, PatchSearch
from .clouds import Cloud
from .growth import Growth, grow
from .placement import SIGNIFICANT
from .rotation_set import agreement, maximum_rotation_set

#: With fewer cells on a side, even a perfect match could not stand clear of chance.
MIN_CELLS = 16
#: Fixed size over moving size: the usual one, which gets every second draw, and the others.
_USUAL_SCALE, _OTHER_SCALES = 0.9, (1.08, 0.75, 1.3, 0.62)
_MAX_DRAWS = 20
#: Distances agree to within this many times the scatter of a centre.
_TOLERANCE = 3.0
#: Sets that are grown in one draw, and the fewest pairs of one that is worth it.
_SETS, _MIN_SET = 3, 6
#: Growth starts from this many pairs in the middle of a set. It has to find the others again, so
#: that they count as evidence.
_CORE = 10


@dataclass(frozen=True, eq=False)
class Attempt:
    """A rotation set, and what grew from it."""

    summary: RotationSet
    pairs: Array  #: (k, 2) rows of the moving and the fixed cells in the set
    growth: Growth


def find_cloud(
    moving: Cloud,
    fixed: Cloud,
    settings: Settings,
    progress: Progress,
    likeness: Likeness | None = None,
    sizes_known: bool = True,
) -> Attempt | None:
    """The first attempt that beats chance, or else the best; None if no set was worth growing."""
    if min(len(moving), len(fixed)) < MIN_CELLS:
        return None
    by_density = fixed.spacing_um / moving.spacing_um
    usual = _USUAL_SCALE if sizes_known else by_density
    others = [by_density if sizes_known else _USUAL_SCALE]
    others += [scale * usual / _USUAL_SCALE for scale in _OTHER_SCALES]
    search = PatchSearch(moving, fixed, usual, likeness)
    scales = [scale for other in others for scale in (usual, other)]
    if search.draws == 1:
        scales = [usual, *others]
    draws = min(_MAX_DRAWS, max(len(scales), 2 * search.draws))
    rng, best = np.random.default_rng(settings.seed), None
    budget = settings.rotation_set_seconds
    for scale in progress.each(list(itertools.islice(itertools.cycle(scales), draws))):
        for attempt in _attempts(
            moving, fixed, search.draw(scale, rng, progress), budget, progress
        ):
            if best is None or attempt.growth.evidence > best.growth.evidence:
                best = attempt
            if best.growth.significance >= SIGNIFICANT:
                return best
    return best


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
