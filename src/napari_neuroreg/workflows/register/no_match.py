"""What the user gets when nothing stands clear of chance: advice, and the best candidates."""

import numpy as np

from ...geometry.posed import smoothed_for
from ...geometry.transforms import resample
from ...inputs.cell_drawing import draw_blobs
from ...inputs.cell_sides import MANY_CELLS
from ...methods.search.placement import Placement
from ...methods.search.search import MIN_FIELD_UM
from ...methods.search.stacks import MIN_CELLS
from ...model import ROLES, Array, Grid, NoMatchError, Side
from ...model.errors import ADVICE_START
from ...model.pose import Candidate
from ...result.core.overlay import magenta_green
from .hypotheses import Outcome, Trial
from .search_stacks import clouds_of
from .views import Inputs

_CANDIDATES = 3
_PICTURE_PX = 384
#: Placements that put a good part of the field closer together than this are one.
_SAME_PLACE_UM = 25.0


def no_match(inputs: Inputs, outcome: Outcome, method: str) -> NoMatchError:
    trials = unconfirmed(outcome)
    best = trials[0].evaluation.significance if trials else 0.0
    moving, fixed = inputs.sizes.moving, inputs.sizes.fixed
    cause = outcome.summary
    if method == "rotation-set":
        counts = [len(cloud) for cloud in clouds_of(inputs, inputs.views("cells")[0])]
        cause = f"Each needs at least {MIN_CELLS}." if min(counts) < MIN_CELLS else cause
        cause = f"They show {counts[0]} and {counts[1]} cells. {cause}"
    advice = _wrong_unit(moving, fixed) or f"{ADVICE_START} {_steps(inputs, method, bool(trials))}."
    error = NoMatchError(
        f"No match: {moving.name} was not found in {fixed.name}. {cause} {advice}", best
    )
    error.candidates = tuple(_candidate(inputs, trial) for trial in trials)
    return error


def unconfirmed(outcome: Outcome) -> list[Trial]:
    """The best of the refused placements, each in another place."""
    tested = [trial for trial in outcome.refused if trial.evaluation.posterior is not None]
    return distinct(sorted(tested, key=lambda trial: -trial.evidence), _CANDIDATES)


def distinct(trials: list[Trial], count: int | None = None) -> list[Trial]:
    """Up to `count` of the trials, without those that an earlier one repeats."""
    kept: list[tuple[Trial, Array]] = []
    for trial in trials:
        placed = _stated(trial)[1]
        apart = (np.linalg.norm(placed - other, axis=1) for _, other in kept)
        if all(np.percentile(distance, 20) > _SAME_PLACE_UM for distance in apart):
            kept.append((trial, placed))
        if len(kept) == count:
            break
    return [trial for trial, _ in kept]


def _stated(trial: Trial) -> tuple[Array, Array]:
    """Points spread over the field and where a trial puts them, in µm at the stated sizes."""
    view = trial.proposal.view
    points = view.moving.field.lattice(5)
    return points, trial.evaluation.guess(points * view.factors[0]) / view.factors[1]


def _candidate(inputs: Inputs, trial: Trial) -> Candidate:
    view, guess = trial.proposal.view, trial.evaluation.guess
    field = view.moving.field.scaled(view.factors[0])
    low, high = field.bounds
    grid = Grid.spanning(low[-2:], high[-2:], float((high - low)[-2:].max()) / _PICTURE_PX)
    if field.ndim == 3:
        moving, fixed = (draw_blobs(points, "cells") for points in clouds_of(inputs, view))
    else:
        moving, fixed = (side.searched for side in inputs.sides(view))
        moving = smoothed_for(moving, grid.spacing[0])
        fixed = inputs.pictures(view)[1] if fixed.ndim == 3 and view.by == "images" else fixed

    def lifted(points: Array) -> Array:
        """A stack is shown by its middle section."""
        depth = np.broadcast_to((low + high)[:-2] / 2, (*points.shape[:-1], field.ndim - 2))
        return np.concatenate([depth, points], axis=-1)

    planes = resample(moving, lifted, grid), resample(fixed, lambda at: guess(lifted(at)), grid)
    points, placed = _stated(trial)
    return Candidate(
        Placement.over(field, guess, trial.evaluation.significance).pose,
        (view.moving.grid.to_pixels(points), view.fixed.grid.to_pixels(placed)),
        magenta_green(*planes, grid.spacing[0]),
    )


def _wrong_unit(*sides: Side) -> str:
    for role, side in zip(ROLES, sides, strict=True):
        size_um, pixel_um = side.field.size_um[-2:].max(), side.grid.spacing[-1]
        if size_um < MIN_FIELD_UM / 2:
            return (
                f"At {pixel_um:g} µm per pixel, {side.name} would be only {size_um:.2g} µm across. "
                f"That looks 1,000 times too small, as if it were in mm; --{role}-spacing is in µm."
            )
    return ""


def _steps(inputs: Inputs, method: str, candidates: bool) -> str:
    steps = ["check that both show the same tissue, in the right channels"]
    if method == "rotation-set":
        steps += ["check both pixel sizes, and above all the z steps"]
        steps += ["narrow the search with --region"]
    elif inputs.sizes.fixed.volume is not None:
        steps += ["if the brain was cut coronally or sagittally, set --search-axis any"]
        steps += ["check both pixel sizes"]
    else:
        steps += ["if the pixels are not square, give them as --moving-spacing y,x"]
        steps += ["in a whole slide, narrow the search with --region-um"] * (
            len(inputs.sizes.fixed.cells or ()) > MANY_CELLS
        )
    if inputs.sizes.fixed.volume is not None and not inputs.sizes.fixed.parts:
        steps += ["if FIXED is sections that were mounted separately, give --section-um"]
    if method in ("learned", "correlation"):
        steps += ["where the two stains look unlike, --method cells"]
    if candidates:
        steps += ["if a candidate's picture looks right, go on from it with --candidate N"]
    count = "four" if method == "rotation-set" else "three"
    return "; ".join([*steps, f"or place {count} pairs by hand in napari and match again"])
