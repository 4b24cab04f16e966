"""What a new run takes over from an earlier one of the same inputs: a person's decisions."""

from dataclasses import replace

from ...result.core.decisions import cell_decisions, on_same_pixels, with_decisions
from ...result.registration import Registration


def is_seeded(previous: Registration) -> bool:
    """Whether a person has placed enough pairs to say where the field is."""
    matches = previous.matches
    needed = previous.kind.seed_pairs
    return int((matches.manual & matches.kept).sum()) >= needed and previous.fitted


def carried_over(previous: Registration, found: Registration) -> Registration:
    """`found` with the decisions of `previous`, whose place it takes in a later save."""
    moving, fixed = found.moving, found.fixed
    matches = with_decisions(found.matches, on_same_pixels(previous, moving, fixed))
    found = replace(found.with_matches(matches), history=previous.history)
    return found.with_cell_decisions(cell_decisions(previous, moving, fixed))
