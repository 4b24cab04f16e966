"""A placement that comes from a person: from pairs, or from laying the field on by hand."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...geometry.transforms import Affine, Chain, ThinPlateSpline, Transform
from ...inputs.landmarks import read_pairs
from ...methods.cells.matching import followed
from ...methods.evidence.acceptance import BY_HAND, evidence_needed, weigh
from ...model import FitError, InputError, Matches, Pose
from ...result.core.decisions import on_same_pixels
from ...result.registration import Registration
from .hypotheses import Lead, Proposal
from .locating import Found, settled
from .search_stacks import grown_from
from .sizes import AS_STATED
from .views import Inputs, View

#: Clicks are a few µm off, and a spline through a handful of them swings far out beyond.
_STIFFNESS = 0.1
#: A field that was laid on by hand is also tried shifted, turned and scaled by this much, in
#: steps that go on while they help.
_NUDGE_UM, _NUDGE_STRAIN, _MAX_NUDGES = 22.0, 0.08, 3
#: With this much evidence, no other channel, polarity or start could be the right one.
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
        grids = inputs.sizes.moving.grid, inputs.sizes.fixed.grid
        try:
            ends = [grid.to_um(end) for grid, end in zip(grids, pixels, strict=True)]
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`start` must be two arrays of pixels, of shapes (n, {grids[0].ndim}) and "
                f"(n, {grids[1].ndim})."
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
    needed, leads = evidence_needed(BY_HAND), list[Lead]()
    with inputs.progress.step("locate"):
        for view in views + dark:
            if view in dark and max(lead.evidence for lead in leads) >= needed:
                break
            leads.append(_lead(inputs, replace(view, factors=factors), pairs))
        best = max(leads, key=lambda lead: lead.evidence)
        best = (
            best if best.evidence >= needed else max(leads[: len(views)], key=lambda x: x.evidence)
        )
        if start.placed_by == "alignment" and method != "rotation-set":
            best = _nudged(inputs, best)
    return settled(inputs, [best], best.evidence >= needed, start.placed_by)


def _spread(pairs: Matches, name: str) -> Matches:
    try:
        Affine.fit(pairs.moving, pairs.fixed)
    except FitError as error:
        raise InputError(f"{name} cannot say where the field is. {error}") from error
    return pairs


def _lead(inputs: Inputs, view: View, pairs: Matches) -> Lead:
    placed, progress = pairs[pairs.manual], inputs.progress
    if view.moving.grid.ndim == 3:
        proposals = [grown_from(inputs, view, pairs.moving, pairs.fixed)]
    else:
        guesses: list[Transform] = [
            ThinPlateSpline.fit(pairs.moving, pairs.fixed, stiffness=_STIFFNESS)
        ]
        own, other = inputs.sides(view)
        if view.by == "cells" and (other.volume is None or other.cells is not None):
            # Among packed cells, a guess that is one cell off has to be led out by their looks.
            sides = inputs.with_cells(own), inputs.with_cells(other)
            guesses.append(followed(*sides, guesses[0], progress))
        proposals = [Proposal(view, guess, inputs.summons(view)) for guess in guesses]
    leads = (Lead(p, weigh(p.summons, p.guess, progress, placed, insist=True)) for p in proposals)
    return max(leads, key=lambda lead: lead.evidence)


def _nudged(inputs: Inputs, lead: Lead) -> Lead:
    """The best that can be reached from starts around a rough one."""
    view, summons, progress = lead.proposal.view, lead.proposal.summons, inputs.progress
    middle = view.moving.field.scaled(view.factors[0]).bounds.mean(axis=0)
    start = lead.proposal.guess
    for _ in range(_MAX_NUDGES):
        if lead.evidence >= _AMPLE:
            break
        tried = [(weigh(summons, guess, progress), guess) for guess in _around(start, middle)]
        start = max(tried, key=lambda pair: pair[0].evidence)[1]
        found = Lead(lead.proposal, weigh(summons, start, progress, insist=True))
        if found.evidence <= lead.evidence + 1:
            break
        lead, start = found, found.weighed.guess
    return lead


def _around(guess: Transform, middle: np.ndarray) -> Iterator[Transform]:
    ndim = guess.dims[1]
    for sign, axis in itertools.product((1, -1), np.eye(ndim)):
        yield Chain((guess, Affine(np.eye(ndim), sign * _NUDGE_UM * axis)))
    for sign, strain in itertools.product((1, -1), (np.eye(2), np.array([[0, -1], [1, 0]]))):
        linear = np.eye(2) + sign * _NUDGE_STRAIN * strain
        yield Chain((Affine(linear, middle - linear @ middle), guess))
