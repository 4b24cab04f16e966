"""A placement that comes from a person: from pairs, or from laying the field on by hand."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.bands import SOMATA
from ...geometry.transforms import Affine, Chain, ThinPlateSpline, Transform
from ...inputs.landmarks import read_pairs
from ...methods.cells.matching import followed
from ...methods.evidence.acceptance import BY_HAND, evaluate, evidence_needed
from ...methods.search.placement import Placement
from ...methods.search.sweep import swept
from ...model import FitError, InputError, Matches, Pose
from ...result.core.decisions import on_same_pixels
from ...result.registration import Registration
from .hypotheses import Proposal, Trial
from .locating import Found, settled
from .search_stacks import clouds_of, grown_from
from .sizes import AS_STATED
from .views import Inputs, View, among_cells

#: Clicks are a few µm off, and a spline through a handful of them swings far out beyond.
_STIFFNESS = 0.1
#: Around a field that was laid on by hand, so many closer guesses are tried, and in a volume one at
#: each of these other depths.
_SWEPT, _DEPTHS_UM = 3, (-12.0, 12.0, -24.0, 24.0, -36.0, 36.0)
#: With this much evidence, no other start could be the right one.
_AMPLE = 60.0


@dataclass(frozen=True, eq=False)
class Start:
    """Rough `pairs` in µm at the stated sizes. Those of an "alignment" only say where to begin."""

    pairs: Matches
    placed_by: str

    @classmethod
    def of_result(cls, inputs: Inputs, previous: Registration) -> "Start":
        matches = on_same_pixels(previous, inputs.sizes.moving, inputs.sizes.fixed)
        return cls(matches[matches.kept], "pairs")

    @classmethod
    def of_landmarks(cls, inputs: Inputs, path: Path) -> "Start":
        sides = inputs.sizes.moving, inputs.sizes.fixed
        pairs = read_pairs(path, *sides, inputs.settings, inputs.progress)
        return cls(_spread(pairs, f"The active pairs of {path}"), "pairs")

    @classmethod
    def of_alignment(cls, inputs: Inputs, pixels: Any) -> "Start":
        sides = inputs.sizes.moving, inputs.sizes.fixed
        try:
            ends = [side.to_um(end) for side, end in zip(sides, pixels, strict=True)]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`start` must be two arrays of pixels, of shapes (n, {len(sides[0].axes)}) and "
                f"(n, {len(sides[1].axes)})."
            ) from error
        return cls(_spread(Matches.proposed(*ends), "The pairs of `start`"), "alignment")


def from_start(inputs: Inputs, method: str, start: Start) -> Found:
    """Grow from a person's placement. It is graded by the same test as any, and never refused."""
    affine = Affine.fit(start.pairs.moving, start.pairs.fixed)
    factors = inputs.sizes.explaining(Pose(affine.linear, affine.shift, 0.0).scale, AS_STATED)
    factors = AS_STATED if method == "rotation-set" else factors
    pairs = start.pairs
    pairs = replace(pairs, moving=pairs.moving * factors[0], fixed=pairs.fixed * factors[1])
    views = inputs.views("images" if method in ("learned", "correlation") else "cells")
    dark = [other for view in views for other, _ in inputs.polarities(view)]
    needed, trials = evidence_needed(BY_HAND), list[Trial]()
    rough = start.placed_by == "alignment" and method != "rotation-set"
    with inputs.progress.step("locate"):
        for view in views + dark:
            if view in dark and _best(trials).evidence >= needed:
                break
            trial = _trial(inputs, replace(view, factors=factors), pairs)
            if rough and trial.evidence < _AMPLE:
                trial = _best([trial, *_swept(inputs, trial.proposal.view, trial.proposal.guess)])
            if view not in dark or trial.evidence >= needed:
                trials.append(trial)
    found = settled(inputs, [_best(trials)], _best(trials).evidence >= needed, start.placed_by)
    return replace(found, placed=pairs[pairs.manual])


def _best(trials: Iterable[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.evidence)


def _spread(pairs: Matches, name: str) -> Matches:
    try:
        Affine.fit(pairs.moving, pairs.fixed)
    except FitError as error:
        raise InputError(f"{name} cannot say where the field is. {error}") from error
    return pairs


def _trial(inputs: Inputs, view: View, pairs: Matches) -> Trial:
    """The best that grows from a person's pairs, or their own map where nothing beats chance."""
    placed, progress = pairs[pairs.manual], inputs.progress
    if view.moving.grid.ndim == 3:
        # A spline through a handful of clicks would swing far out beyond them.
        own = ThinPlateSpline.fit(pairs.moving, pairs.fixed, stiffness=1.0)
        observe = among_cells(*clouds_of(inputs, view))
        proposals = [*grown_from(inputs, view, pairs), Proposal(view, own, observe)]
    else:
        guesses: list[Transform] = [
            ThinPlateSpline.fit(pairs.moving, pairs.fixed, stiffness=_STIFFNESS)
        ]
        moving, fixed = inputs.sides(view)
        if view.by == "cells" and fixed.volume is None:
            # Among packed cells, a guess that is one cell off has to be led out by their looks.
            sides = inputs.with_cells(moving), inputs.with_cells(fixed)
            guesses.append(followed(*sides, guesses[0], progress))
        proposals = [Proposal(view, guess, inputs.observe(view)) for guess in guesses]
        if view.by == "cells" and fixed.volume is not None and fixed.cells is not None:
            proposals = [*grown_from(inputs, view, pairs), *proposals]
    trials: list[Trial] = []
    for proposal in proposals:
        evaluation = evaluate(
            proposal.observe,
            proposal.guess,
            progress,
            placed,
            insist=True,
            seeds=proposal.pairs or pairs,
        )
        trials.append(Trial(proposal, evaluation.unless_chance(proposal.guess)))
        if proposal.pairs is not None and evaluation.evidence >= _AMPLE:
            break
    # Of those with no evidence, the one that has no pairs of its own is the person's.
    return _best(sorted(trials, key=lambda trial: trial.proposal.pairs is not None))


def _swept(inputs: Inputs, view: View, guess: Transform) -> Iterator[Trial]:
    """What can be reached from the affine maps around a field that was laid on by hand."""
    moving, fixed = inputs.pictures(view)
    moving_contrast, starts, progress = SOMATA.of_plane(moving), [guess], inputs.progress
    if fixed.ndim == 2:
        fixed_contrast = SOMATA.of_plane(fixed)
    else:
        fixed_contrast, normal = fixed, Placement.over(moving_contrast.grid, guess, 0).pose.normal
        starts += [Chain((guess, Affine(np.eye(3), depth * normal))) for depth in _DEPTHS_UM]
    observe = inputs.observe(view)
    count = _SWEPT if fixed.ndim == 2 else 1
    for start in starts:
        for closer in swept(moving_contrast, fixed_contrast, start, count):
            evaluation = evaluate(observe, closer, progress, insist=True)
            evaluation = evaluation.unless_chance(guess, tries=count * len(starts))
            yield Trial(Proposal(view, closer, observe), evaluation)
