"""The search's one queue: the likeliest hypothesis first, each judged by the one test."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from ...geometry.transforms import Transform
from ...methods.evidence.acceptance import (
    Evaluation,
    evaluate,
    evidence_needed,
    placements_in,
    significance,
)
from ...methods.evidence.observations import ObservationFactory
from ...model import Matches, Progress, RotationSet
from ...model.cores import ahead
from .views import View

#: Two guesses that differ by less than this lead to the same answer.
_SAME_UM = 6.0
#: Passes differ in their work, so a few are kept ready.
_AHEAD = 3
#: Of the refused trials, only the best are kept. The tiles of one take up to some 15 MB.
_MAX_REFUSED = 40


@dataclass(frozen=True, eq=False)
class Proposal:
    """A candidate transform in the µm of a view, and the observations that can test it."""

    view: View
    guess: Transform
    observe: ObservationFactory
    #: The pairs of cells that the guess was fitted to, and for a stack the set they grew from.
    pairs: Matches | None = None
    rotation_set: RotationSet | None = None
    #: Whether it is followed up even if a quick fit finds it hopeless.
    insist: bool = False
    #: The number of tests that its pass gives each placement. Each is a try of its own.
    tests: int = 1
    #: How many of the next proposals are of the same block of a volume; None where all are.
    rivals: int | None = None


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One way in which the inputs may fit. No work is done until a pass is asked for."""

    #: Minus the log of its prior, from about 0 for the inputs as they are stated.
    penalty: float
    #: The proposals of each pass. A later pass looks harder.
    passes: Iterator[Iterable[Proposal]]
    #: What each pass takes from the budget. There are no more passes.
    costs: tuple[float, ...]
    #: What it assumes, in a few words for the user.
    label: str = ""
    #: If it is right, a pass misses the field about this often.
    missed: float = 0.5

    def rank(self, done: int) -> float:
        """Minus the log of the probability that the next pass finds the field, over its cost."""
        return float(self.penalty - done * np.log(self.missed) + np.log(self.costs[done]))


@dataclass(frozen=True, eq=False)
class Family:
    """Hypotheses that take work to state. They are made when their turn comes."""

    #: This is added to the penalty of each.
    penalty: float
    members: Callable[[], Iterable[Hypothesis]]
    label: str = ""

    def rank(self, done: int) -> float:
        return self.penalty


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
    #: The labels of the hypotheses that the budget did not reach, the likeliest first.
    untried: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        """Why nothing was accepted, and what was left untried, in sentences for the user."""
        tested = [trial.evidence for trial in self.refused if trial.evaluation.posterior]
        summary = "No placement was even worth testing."
        if tested:
            summary = (
                f"The best placement has a significance of {significance(max(tested)):.1f}, and "
                f"{significance(self.needed):.1f} is needed."
            )
        if self.untried:
            summary += f" The likeliest cases left untried are: {'; '.join(self.untried[:3])}."
        return summary


def search(
    hypotheses: Iterable[Hypothesis | Family],
    budget: float,
    progress: Progress,
    look_ahead: bool = False,
    tries: int = 1,
) -> Outcome:
    """Run passes, the likeliest for their cost first, until one is accepted or the budget is spent.

    The budget counts work and not seconds, so that the answer is the same on any machine. With
    `look_ahead`, once the first pass has failed, another core runs the next while one is judged.
    Each proposal is the best of so many `tries`, as where any of several sections would do.
    """
    outcome, placements = Outcome(), 0.0
    with ExitStack() as helper:
        passes = _passes(hypotheses, budget, outcome.untried)
        while (turn := next(passes, None)) is not None:
            progress.update(turn[0] / budget)
            proposals = iter(turn[1])
            for rank, proposal in enumerate(proposals):
                view = proposal.view
                if not rank:
                    moving, fixed = view.factors
                    placements += proposal.tests * placements_in(
                        view.moving.field.scaled(moving), view.fixed.field.scaled(fixed)
                    )
                    outcome.needed = evidence_needed(placements * tries)
                if any(_repeats(proposal, trial.proposal) for trial in outcome.refused):
                    continue
                evaluation = evaluate(
                    proposal.observe,
                    proposal.guess,
                    progress,
                    insist=proposal.insist,
                    seeds=proposal.pairs,
                )
                trial = Trial(proposal, evaluation)
                if trial.evidence >= outcome.needed:
                    outcome.accepted = trial
                    outcome.rest = itertools.islice(proposals, proposal.rivals)
                    return outcome
                outcome.refused.append(trial)
                if len(outcome.refused) > _MAX_REFUSED:
                    outcome.refused.remove(min(outcome.refused, key=lambda t: t.evidence))
            if look_ahead:
                whole = ((spent, list(found)) for spent, found in passes)
                passes, look_ahead = helper.enter_context(ahead(whole, _AHEAD)), False
    return outcome


def _passes(
    hypotheses: Iterable[Hypothesis | Family], budget: float, untried: list[str]
) -> Iterator[tuple[float, Iterable[Proposal]]]:
    """The work spent before each pass, and its proposals. No verdict changes their order.

    At the end, the labels of the hypotheses that had no pass are added to `untried`.
    """
    order, spent = itertools.count(), 0.0
    queue = [(hypothesis.rank(0), next(order), 0, hypothesis) for hypothesis in hypotheses]
    heapq.heapify(queue)
    while queue and spent < budget:
        _, _, done, hypothesis = heapq.heappop(queue)
        if isinstance(hypothesis, Family):
            for member in hypothesis.members():
                member = replace(member, penalty=member.penalty + hypothesis.penalty)
                heapq.heappush(queue, (member.rank(0), next(order), 0, member))
            continue
        if (found := next(hypothesis.passes, None)) is None:
            continue
        yield spent, found
        spent += hypothesis.costs[done]
        if done + 1 < len(hypothesis.costs):
            heapq.heappush(queue, (hypothesis.rank(done + 1), next(order), done + 1, hypothesis))
    left = (hypothesis.label for *_, done, hypothesis in sorted(queue) if not done)
    untried.extend(filter(None, dict.fromkeys(left)))


def _repeats(proposal: Proposal, earlier: Proposal) -> bool:
    view = proposal.view
    if proposal.tests > 1 and proposal.observe is not earlier.observe:
        return False
    if view != earlier.view or proposal.pairs is not None or proposal.insist > earlier.insist:
        return False
    points = view.moving.field.scaled(view.factors[0]).lattice(3)
    return bool(np.abs(proposal.guess(points) - earlier.guess(points)).max() < _SAME_UM)
