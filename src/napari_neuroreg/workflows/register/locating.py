"""Where the field is: the search's answer or a person's, at the sizes that fit."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from ...geometry.bands import SOMATA
from ...geometry.transforms import Affine, Chain, Transform
from ...methods.evidence.acceptance import evaluate
from ...methods.search.placement import Placement
from ...methods.search.sweep import shifted
from ...model import ROLES, InputError, Matches, RotationSet, Side
from .hypotheses import Family, Hypothesis, Outcome, Trial, search
from .no_match import distinct, no_match, unconfirmed
from .search_cells import by_position, of_cells
from .search_images import of_images
from .search_stacks import of_stacks
from .sizes import Factors
from .views import Inputs, View

#: The work that a search may do for one pair of channels, in first passes over a plane. Each
#: further pair adds this share.
_BUDGET, _PER_CHANNELS = 26.0, 0.4
#: When the images are tried first: the penalty of given cells, and of cells that must be detected.
_GIVEN_CELLS, _DETECTED_CELLS = 1.2, 3.2
#: A piece of a torn field is looked for if this share of the observations is this far from any
#: inlier. It has so many inliers there, and has moved and turned by no more than this.
_UNEXPLAINED, _EXPLAINED_UM, _MIN_PIECE = 0.1, 40.0, 6
_MAX_TEAR_UM, _MAX_TEAR_STRAIN = 400.0, 0.6
#: A place within these log odds of the best is shown too, even if it would not pass alone.
_RIVAL = 4.0


@dataclass(frozen=True, eq=False)
class Found:
    """`moving` and `fixed` are at the sizes that fit, and show their cells bright on dark."""

    moving: Side
    fixed: Side
    #: As they were found, and the factors on the stated sizes that fit.
    view: View
    factors: Factors
    #: Best first: in a volume the plausible places, and in a plane the pieces of the field.
    trials: list[Trial]
    #: Whether the first stands clear of chance. Only a person's word goes on without that.
    confirmed: bool
    placed_by: str
    #: The pairs that a person placed, in the µm of `view`.
    placed: Matches | None = None

    @property
    def rotation_set(self) -> RotationSet | None:
        return self.trials[0].proposal.rotation_set

    def placement(self, trial: Trial) -> Placement:
        """In the µm of `moving` and `fixed`."""
        moving, fixed = np.divide(self.factors, self.view.factors)
        pairs, guess = trial.evaluation.inliers, trial.evaluation.guess
        # The test takes a sample of a large stack, and reaches beyond the growth in a faint one.
        if trial.proposal.pairs is not None and len(trial.proposal.pairs) >= len(pairs):
            pairs, guess = trial.proposal.pairs, trial.proposal.guess
        pairs = replace(pairs, moving=pairs.moving * moving, fixed=pairs.fixed * fixed)
        guess = self.rescaled(guess)
        return Placement.over(self.moving.field, guess, trial.evaluation.significance, pairs)

    def rescaled(self, guess: Transform) -> Transform:
        """A map between the µm of the view, as one between those of `moving` and `fixed`."""
        if self.factors == self.view.factors:
            return guess
        moving, fixed = np.divide(self.factors, self.view.factors)
        before, after = (np.eye(ndim) for ndim in guess.dims)
        return Chain(
            (Affine(before / moving, 0 * before[0]), guess, Affine(after * fixed, 0 * after[0]))
        )


def find(inputs: Inputs, method: str, candidate: int | None) -> Found:
    """Raises `NoMatchError` unless a placement beats chance, or a `candidate` is chosen."""
    progress, settings = inputs.progress, inputs.settings
    if settings.place and method == "rotation-set":
        raise InputError("--place chooses among a plane's places, and a stack has only one.")
    pairs = len(inputs.views("images" if method in ("learned", "correlation") else "cells"))
    with progress.step("locate"):
        budget = _BUDGET * (1 + _PER_CHANNELS * (pairs - 1))
        # A pass through a volume keeps every core busy by itself, and is too dear to run in vain.
        planes = inputs.sizes.fixed.volume is None
        outcome = search(_hypotheses(inputs, method), budget, progress, look_ahead=planes)
        if outcome.accepted is None and candidate is None:
            raise no_match(inputs, outcome, method)
        if outcome.accepted is None:
            return settled(inputs, [_chosen(inputs, outcome, candidate or 0)], False, "candidate")
        if candidate is not None:
            progress.warn("The search confirmed a placement itself, so --candidate was not needed.")
        best = _in_best_channels(inputs, outcome.accepted, outcome.needed)
        more = [] if method == "rotation-set" else _further(best, outcome, inputs)
    return settled(inputs, [best, *more], True, "search")


def settled(inputs: Inputs, trials: list[Trial], confirmed: bool, placed_by: str) -> Found:
    """Choose the sizes to go on with, and say what was assumed."""
    view, warn = trials[0].proposal.view, inputs.progress.warn
    field = view.moving.field.scaled(view.factors[0])
    pose = Placement.over(field, trials[0].evaluation.guess, 0.0).pose
    factors = inputs.sizes.fitted(view.factors, pose.scale)
    stated = pose.linear * view.factors[0] / view.factors[1]
    for warning in inputs.sizes.warnings(factors):
        warn(warning)
    for warning in inputs.sizes.of_shape(stated * factors[1] / factors[0]) if confirmed else ():
        warn(warning)
    for role, sides, dark in zip(ROLES, inputs.channels, view.dark, strict=True):
        side: Side = getattr(view, role)
        if dark:
            warn(f"{side.name} shows its cells dark on bright, and was inverted for matching.")
        if side.channel is not None and getattr(inputs.settings, f"{role}_channel") is None:
            reason = "comes first" if side.cells and view.by == "cells" else "matched best"
            reason = reason if len(sides) > 1 else "alone is not blank"
            warn(
                f"Channel {side.channel} of {side.name} {reason}, and was used; choose with "
                f"--{role}-channel."
            )
    if view.fixed.volume is not None:
        trials = sorted(trials, key=lambda trial: -trial.evidence)
    moving, fixed = inputs.sides(replace(view, factors=factors))
    return Found(moving, fixed, view, factors, trials, confirmed, placed_by)


def _hypotheses(inputs: Inputs, method: str) -> Iterator[Hypothesis | Family]:
    if method in ("rotation-set", "cells"):
        for view in inputs.views("cells"):
            yield from (of_cells if method == "cells" else of_stacks)(inputs, view)
        return
    for view in inputs.views("images"):
        yield from of_images(inputs, view)
    for view in inputs.views("cells") if inputs.settings.method == "auto" else ():
        given = view.moving.cells is not None and view.fixed.cells is not None
        yield from by_position(inputs, view, _GIVEN_CELLS if given else _DETECTED_CELLS)


def _in_best_channels(inputs: Inputs, trial: Trial, needed: float) -> Trial:
    """Light from one channel leaks into the next, so the first that fits may not be the best.

    Images that bear out a placement by cells are preferred too, as they match more exactly.
    """
    view, settings = trial.proposal.view, inputs.settings
    drawn = view.moving.cells_only or view.fixed.cells_only
    if drawn or settings.method == "cells" or view.moving.grid.ndim == 3:
        return trial
    trials = [trial] if view.by == "images" else []
    for channels in inputs.views("images"):
        other = replace(channels, factors=view.factors, dark=view.dark)
        if other != view:
            proposal = replace(trial.proposal, view=other, observe=inputs.observe(other))
            evaluation = evaluate(proposal.observe, trial.evaluation.guess, inputs.progress)
            trials.append(Trial(proposal, evaluation))
    best = max(trials, key=lambda trial: trial.evidence)
    return best if best.evidence >= needed else trial


def _further(best: Trial, outcome: Outcome, inputs: Inputs) -> list[Trial]:
    """The other places in a volume, or the other pieces of a field in a plane."""
    view = best.proposal.view
    if view.fixed.volume is not None:
        earlier = [trial for trial in outcome.refused if trial.proposal.view == view]
        least = min(outcome.needed, best.evidence - _RIVAL)
        rivals = [
            trial for trial in (*earlier, *_rest(best, outcome, inputs)) if trial.evidence >= least
        ]
        return distinct([best, *rivals])[1:]
    found, rest = [best], _rest(best, outcome, inputs)
    while (
        view.by != "cells"
        and len(best.evaluation.inliers) >= _MIN_PIECE
        and _unexplained(found, _observation_points(best)).mean() >= _UNEXPLAINED
    ):
        # The votes of a piece that has only shifted go to the first guess, so it is sought apart.
        trials = itertools.chain([_shifted_piece(found, inputs)], rest)
        pieces = (t for t in trials if t.evidence >= outcome.needed and _is_piece(t, found))
        if (piece := next(pieces, None)) is None:
            break
        found.append(piece)
    return found[1:]


def _shifted_piece(pieces: list[Trial], inputs: Inputs) -> Trial:
    """The best shift of the first piece's map, for the part of the field that no piece explains."""
    proposal, first = pieces[0].proposal, pieces[0].evaluation.inliers
    moving, fixed = (inputs.once(SOMATA.of_plane, side) for side in inputs.pictures(proposal.view))
    moving = replace(moving, data=moving.data * _unexplained(pieces, moving.grid.points()))
    guess = shifted(moving, fixed, Affine.fit(first.moving, first.fixed), _MAX_TEAR_UM / 2)
    return Trial(replace(proposal, guess=guess), evaluate(proposal.observe, guess, inputs.progress))


def _rest(best: Trial, outcome: Outcome, inputs: Inputs) -> Iterator[Trial]:
    """What else the accepted pass proposed at these sizes, evaluated as the best was."""
    view, observe = best.proposal.view, best.proposal.observe
    for proposal in outcome.rest:
        if proposal.view.factors == view.factors:
            evaluation = evaluate(observe, proposal.guess, inputs.progress)
            yield Trial(replace(proposal, view=view, observe=observe), evaluation)


def _observation_points(trial: Trial) -> np.ndarray:
    assert trial.evaluation.posterior is not None
    return trial.evaluation.posterior.observations.points


def _unexplained(pieces: list[Trial], points: np.ndarray) -> np.ndarray:
    sure = np.vstack([piece.evaluation.inliers.moving for piece in pieces])
    return np.asarray(scipy.spatial.KDTree(sure).query(points)[0] > _EXPLAINED_UM)


def _is_piece(trial: Trial, pieces: list[Trial]) -> bool:
    inliers: Matches = trial.evaluation.inliers
    new = inliers[_unexplained(pieces, inliers.moving)]
    if len(new) < 0.25 * len(inliers) or len(new) < _MIN_PIECE:
        return False
    first = pieces[0].evaluation.inliers
    whole, part = (Affine.fit(pairs.moving, pairs.fixed) for pairs in (first, new))
    turned = np.linalg.norm(part.linear - whole.linear) / np.linalg.norm(whole.linear)
    moved_um = np.linalg.norm(whole(new.moving) - new.fixed, axis=1).min()
    return bool(turned < _MAX_TEAR_STRAIN and moved_um < _MAX_TEAR_UM)


def _chosen(inputs: Inputs, outcome: Outcome, number: int) -> Trial:
    trials = unconfirmed(outcome)
    if not 0 <= number < len(trials):
        raise InputError(
            f"--candidate is {number}, but the search has {len(trials)} candidates, numbered from "
            "0. Run it without --candidate to see them."
        )
    inputs.progress.warn(
        f"Candidate {number} was chosen by a person. The search could not tell it from chance."
    )
    proposal = trials[number].proposal
    return Trial(proposal, evaluate(proposal.observe, proposal.guess, inputs.progress, insist=True))
