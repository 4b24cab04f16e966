"""Finding the field by its cells, which are detected on a side that has none."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from ...geometry.transforms import Affine, ThinPlateSpline, Transform
from ...inputs.cell_drawing import draw_blobs
from ...inputs.sources import Source
from ...methods.cells.finding import with_found_cells
from ...methods.cells.matching import followed
from ...methods.search.constellations import (
    SIGNIFICANT_CONSTELLATION,
    Constellation,
    find_constellation,
)
from ...methods.search.placement import Placement
from ...model import Array, Image, Pose, Progress, Settings, Side
from .search_inputs import Found, at_fitted_sizes, find, warn_of_channels
from .sizes import AS_STATED, Factors, Sizes

#: Of the channels, sizes and layers that a quick look has not settled, so many get a thorough one.
_THOROUGH = 2
_STIFFNESS = 0.05
#: A stack is looked at in layers as thick as a soma that overlap by half, if it has no more of them
#: than this. A field that is tilted by a few degrees still has a good part in one.
_LAYER_UM, _MAX_LAYERS = 12.0, 24


@dataclass(frozen=True, eq=False)
class _Trial:
    """The stated sides, their cells' centres at `factors` times those sizes, and the result."""

    sides: tuple[Side, Side]
    factors: Factors
    moving: Array
    fixed: Array
    found: Constellation = field(default_factory=Constellation)


def find_by_cells(moving: Source, fixed: Source, settings: Settings, progress: Progress) -> Found:
    """Raises `NoMatchError` unless some placement stands clear of chance.

    The lists are first compared by position, which is quick and needs no pixel size. Where that
    fails, as for a tilted field in a deep stack, they are drawn as blobs and searched as images.
    """
    with progress.step("read"):
        options = moving.sides(progress), fixed.sides(progress)
    sizes = Sizes(options[0][0], options[1][0], moving.trust, fixed.trust)
    with progress.step("locate"):
        best = _best(_trials(options, sizes, settings, progress), settings.seed, progress)
    if best is None or best.found.significance < SIGNIFICANT_CONSTELLATION:
        # Positions have already been compared at every scale, unless in a volume.
        trials = [AS_STATED] if sizes.fixed.volume is None else None
        return find(moving, fixed, settings, progress, _as_blobs, trials)
    source = best.moving[best.found.moving_rows] / best.factors[0]
    target = best.fixed[best.found.fixed_rows] / best.factors[1]
    affine = Affine.fit(source, target)
    factors = sizes.explaining(Pose(affine.linear, affine.shift, 0.0).scale, best.factors)
    own, other = (side.scaled(factor) for side, factor in zip(best.sides, factors, strict=True))
    guess: Transform
    guess = ThinPlateSpline.fit(source * factors[0], target * factors[1], stiffness=_STIFFNESS)
    if other.volume is not None:
        # One layer says nothing of the tilt.
        with progress.step("locate"):
            guess = followed(with_found_cells(own, settings, progress), other, guess, progress)
    found = Found(*best.sides, [Placement.over(own.field, guess, best.found.significance)])
    warn_of_channels(found, options, settings, progress)
    return at_fitted_sizes(found, sizes, factors, progress)


def _trials(
    options: tuple[list[Side], list[Side]], sizes: Sizes, settings: Settings, progress: Progress
) -> Iterator[_Trial]:
    """What to compare, the likeliest first. Channels and sizes matter only for detecting."""

    @cache
    def centres(side: Side, factor: float) -> Array:
        cells = side.cells
        if cells is not None:
            return cells.centres * factor
        return centres(with_found_cells(side.scaled(factor), settings, progress), 1.0)

    detected = [sides[0].cells is None for sides in options]
    volume = sizes.fixed.volume is not None
    if volume and (detected[1] or settings.normal or settings.search_axis not in ("z", "any")):
        return
    channels = [sides if own else sides[:1] for sides, own in zip(options, detected, strict=True)]
    for factors in sizes.for_detection(*detected)[: 1 if volume else None]:
        for own, other in itertools.product(*channels):
            for layer in _layers(centres(other, factors[1])):
                yield _Trial((own, other), factors, centres(own, factors[0]), layer)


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


def _best(trials: Iterator[_Trial], seed: int, progress: Progress) -> _Trial | None:
    def tried(trial: _Trial, thorough: bool) -> _Trial:
        found = find_constellation(trial.moving, trial.fixed[:, -2:], seed, thorough, progress)
        return replace(trial, found=found)

    done = []
    for trial in trials:
        done.append(tried(trial, False))
        if done[-1].found.decisive:
            return done[-1]
    hopeful = sorted(done, key=lambda trial: -trial.found.significance)[:_THOROUGH]
    stated = [trial for trial in done if trial.factors == AS_STATED and trial not in hopeful]
    for trial in hopeful + stated[:_THOROUGH]:
        done.append(tried(trial, True))
        if done[-1].found.significance >= SIGNIFICANT_CONSTELLATION:
            break
    return max(done, key=lambda trial: trial.found.significance, default=None)


def _as_blobs(side: Side) -> Image:
    return side.searched if side.cells is None else draw_blobs(side.cells.centres, side.name)
