"""The search's one queue: the likeliest hypothesis first, each judged by the one test."""

import heapq
import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from ...geometry.transforms import Transform
from ...methods.evidence.acceptance import (
    Evaluation,
    evaluate,
    evidence_needed,
    placements_in,
)
from ...methods.evidence.observations import ObservationFactory
from ...model import Matches, Progress, RotationSet
from ...model.cores import ahead
from .views import View

#: Two guesses that differ by less than this lead to the same answer.
_SAME_UM = 6.0
#: Passes differ in their work, so a few are kept ready.
_AHEAD = 3


@dataclass(frozen=True, eq=False)
class Proposal:
    """A candidate transform in the µm of a view, and the observations that can test it."""

    view: View
    guess: Transform
    observe: ObservationFactory
    #: For a stack: the pairs of cells that the guess was fitted to, and the set they grew from.
    pairs: Matches | None = None
    rotation_set: RotationSet | None = None
    #: Whether it is followed up even if a quick fit finds it hopeless.
    insist: bool = False


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One way in which the inputs may fit. No work is done until a pass is asked for."""

    #: How unlikely it is, from 0 for the inputs as they are stated.
    penalty: float
    #: The proposals of each pass. A later pass looks harder.
    passes: Iterator[Iterable[Proposal]]
    #: What each pass takes from the budget, and adds to the penalty. There are no more passes.
    costs: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Trial:
    """A proposal, and what the test against chance found of it."""

    proposal: Proposal
    evaluation: Evaluation

    @property
    def evidence(self) -> float:
        return self.evaluation.evidence


@dataclass(eq=False)
class Outcome:
    """`accepted` is None where nothing stood clear of chance."""

    accepted: Trial | None = None
    #: The evidence that was needed, after all that had been tried.
    needed: float = 0.0
    refused: list[Trial] = field(default_factory=list)
    #: The other proposals of the accepted one's pass.
    rest: Iterable[Proposal] = ()


def search(
    hypotheses: Iterable[Hypothesis], budget: float, progress: Progress, look_ahead: bool = False
) -> Outcome:
    """Run passes, the least penalised first, until one is accepted or the budget is spent.

    The budget counts work and not seconds, so that the answer is the same on any machine. With
    `look_ahead`, once the first pass has failed, another core runs the next while one is judged.
    """
    outcome, placements = Outcome(), 0.0
    with ExitStack() as helper:
        passes = _passes(hypotheses, budget)
        while (turn := next(passes, None)) is not None:
            progress.update(turn[0] / budget)
            proposals = iter(turn[1])
            for rank, proposal in enumerate(proposals):
                view = proposal.view
                if not rank:
                    moving, fixed = view.factors
                    placements += placements_in(
                        view.moving.field.scaled(moving), view.fixed.field.scaled(fixed)
                    )
                    outcome.needed = evidence_needed(placements)
                if any(_repeats(proposal, trial.proposal) for trial in outcome.refused):
                    continue
                evaluation = evaluate(
                    proposal.observe, proposal.guess, progress, insist=proposal.insist
                )
                trial = Trial(proposal, evaluation)
                if trial.evidence >= outcome.needed:
                    outcome.accepted, outcome.rest = trial, proposals
                    return outcome
                outcome.refused.append(trial)
            if look_ahead:
                whole = ((spent, list(found)) for spent, found in passes)
                passes, look_ahead = helper.enter_context(ahead(whole, _AHEAD)), False
    return outcome


def _passes(
    hypotheses: Iterable[Hypothesis], budget: float
) -> Iterator[tuple[float, Iterable[Proposal]]]:
    """The work spent before each pass, and its proposals. No verdict changes their order."""
    order, spent = itertools.count(), 0.0
    queue = [(hypothesis.penalty, next(order), 0, hypothesis) for hypothesis in hypotheses]
    heapq.heapify(queue)
    while queue and spent < budget:
        penalty, _, done, hypothesis = heapq.heappop(queue)
        if (found := next(hypothesis.passes, None)) is None:
            continue
        yield spent, found
        spent += hypothesis.costs[done]
        if done + 1 < len(hypothesis.costs):
            penalty += hypothesis.costs[done]
            heapq.heappush(queue, (penalty, next(order), done + 1, hypothesis))


def _repeats(proposal: Proposal, earlier: Proposal) -> bool:
    view = proposal.view
    if view != earlier.view or proposal.pairs is not None or proposal.insist > earlier.insist:
        return False
    points = view.moving.field.scaled(view.factors[0]).lattice(3)
    return bool(np.abs(proposal.guess(points) - earlier.guess(points)).max() < _SAME_UM)
