"""What a new run takes over from an earlier one of the same inputs: a person's decisions."""

from dataclasses import replace

from ...model import Progress
from ...result.apply.depths import through_set_depths
from ...result.core import decisions
from ...result.registration import Registration


def is_seeded(previous: Registration) -> bool:
    """Whether a person has placed enough pairs to say where the field is."""
    matches = previous.matches
    needed = previous.kind.seed_pairs
    # Pairs on an upright slice lie on one line in a flat slab, and still say where the plane is.
    spread = previous.fitted or previous.slab is not None
    return int((matches.manual & matches.kept).sum()) >= needed and spread


def carried_over(previous: Registration, found: Registration, progress: Progress) -> Registration:
    """`found` with the decisions of `previous`, whose place it takes in a later save."""
    result, whole = decisions.carried_over(previous, found)
    if not whole:
        progress.warn(
            "Some of your earlier decisions about cells were not carried over, because those cells "
            "are not in this run. The earlier result still has them."
        )
    result = through_set_depths(result, result.fixed.volume, progress)
    return replace(result, history=previous.history)


def for_another_place(previous: Registration) -> Registration:
    """The part of `previous` that holds wherever the field lies, which is its edited cells."""
    return replace(decisions.only_cell_edits(previous), history={})
