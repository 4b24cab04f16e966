"""The decisions that a person can make, each of which can be undone."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...model import Array, Matches, Role, State
from ...result.registration import Registration

#: A step holds little more than a column of states, so this is some tens of megabytes at most.
MAX_UNDO_STEPS = 1000


@dataclass(frozen=True, eq=False)
class Step:
    """One change. `ids` are the matches that it was about."""

    label: str
    before: Registration
    after: Registration
    ids: tuple[int, ...] = ()
    #: The id of the moving cell that it was about.
    cell: str | None = None


class Review:
    """A registration and its history.

    A fit takes megabytes, and a `Registration` keeps the one it has computed. So fit a copy
    (`dataclasses.replace`) of `registration`, and the history stays small.
    """

    def __init__(self, registration: Registration, saved: bool = True) -> None:
        self.registration = replace(registration)
        self._saved = self.registration if saved else None
        self._done: deque[Step] = deque(maxlen=MAX_UNDO_STEPS)
        self._undone: list[Step] = []

    @property
    def matches(self) -> Matches:
        return self.registration.matches

    @property
    def changed(self) -> bool:
        """Whether the registration differs from the one that was last saved."""
        return self.registration is not self._saved

    @property
    def unsaved(self) -> bool:
        """Whether a person's work would be lost with this object."""
        return self.changed and decision_count(self.registration) > 0

    def mark_saved(self, registration: Registration) -> None:
        """Record that `registration`, a present or earlier value of ours, is on disk."""
        self._saved = registration

    @property
    def next_undo(self) -> Step | None:
        return self._done[-1] if self._done else None

    @property
    def next_redo(self) -> Step | None:
        return self._undone[-1] if self._undone else None

    def undo(self) -> Step | None:
        if step := self.next_undo:
            self._undone.append(self._done.pop())
            self.registration = step.before
        return step

    def redo(self) -> Step | None:
        if step := self.next_redo:
            self._done.append(self._undone.pop())
            self.registration = step.after
        return step

    def apply(
        self, label: str, registration: Registration, ids: ArrayLike = (), cell: str | None = None
    ) -> None:
        """Go on to `registration` in one step, whatever it changes."""
        about = tuple(np.ravel(ids).tolist())
        step = Step(label, self.registration, replace(registration), about, cell)
        self._done.append(step)
        self._undone.clear()
        self.registration = step.after

    def decide(self, ids: ArrayLike, state: State) -> None:
        """Accept or reject matches. One that changes nothing is no step."""
        matches = self.matches
        changed = matches.ids[np.isin(matches.ids, ids) & (matches.state != state.value)]
        if len(changed):
            verb = "accept" if state == State.ACCEPTED else "reject"
            what = f"match {changed[0]}" if len(changed) == 1 else f"{len(changed)} matches"
            self._edit(f"{verb} {what}", matches.with_state(changed, state), changed)

    def restore(self, ids: ArrayLike) -> None:
        """Accept those of the matches that are pruned or rejected, and leave the others."""
        self.decide(np.intersect1d(ids, self.matches.ids[~self.matches.kept]), State.ACCEPTED)

    def add_pair(self, moving: ArrayLike, fixed: ArrayLike, depth_um: float = 0.0) -> int:
        """Pair µm positions in the two planes, and return the new id.

        In a volume, the fixed end lies `depth_um` from the middle of the slab. Between two volumes,
        both positions are (z, y, x).
        """
        pair = Matches.placed(np.array([moving]), np.array([self._lifted(fixed, depth_um)]))
        matches = self.matches.extended(pair)
        self._edit(f"add match {matches.ids[-1]}", matches, matches.ids[-1])
        return int(matches.ids[-1])

    def move_end(self, match_id: int, role: Role, point: ArrayLike) -> None:
        """Put one end of a match at a µm position in its plane. It keeps its depth in a volume."""
        if role == "moving":
            matches = self.matches.moved(match_id, moving=point)
        else:
            slab, old = self.registration.slab, self.matches.fixed[self.matches.ids == match_id]
            depth_um = 0.0 if slab is None else slab.surface.inverse(old)[0, 0]
            matches = self.matches.moved(match_id, fixed=self._lifted(point, depth_um))
        self._edit(f"move match {match_id}", matches, match_id)

    def replace_matches(self, label: str, matches: Matches) -> None:
        """Put other matches in place of all there are, under ids that have not been used."""
        unused = int(self.matches.ids.max(initial=-1)) + 1
        self._edit(label, matches[:0].extended(matches, unused), ())

    def pair_cell(self, cell: str, partner: str | None) -> None:
        """Rule that a moving cell is this fixed cell, or with None that it is absent ex vivo."""
        decisions = self.registration.cell_decisions
        if cell not in decisions or decisions[cell] != partner:
            what = (
                f"mark cell {cell} absent"
                if partner is None
                else f"pair cell {cell} with {partner}"
            )
            self.apply(what, self.registration.with_cell_decisions({cell: partner}), cell=cell)

    def reset_cell(self, cell: str) -> None:
        """Withdraw the ruling on a moving cell, and leave it to the program again."""
        if cell in self.registration.cell_decisions:
            undecided = self.registration.with_cell_decisions({}, forget=[cell])
            self.apply(f"reset cell {cell}", undecided, cell=cell)

    def _edit(self, label: str, matches: Matches, ids: ArrayLike) -> None:
        self.apply(label, self.registration.with_matches(matches), ids)

    def _lifted(self, point: ArrayLike, depth_um: float) -> Array:
        return self.registration.kind.lift(point, depth_um)


def confidence(matches: Matches) -> Array:
    """0 to 1: the matcher's score times the agreement with other matches; 1 if placed by hand."""
    return np.where(matches.manual, 1.0, matches.score * matches.consistency)


def decision_count(registration: Registration) -> int:
    """How many matches and cells a person has ruled on."""
    return int(registration.matches.decided.sum()) + len(registration.cell_decisions)


def same_planes(one: Registration, other: Registration) -> bool:
    """Whether two registrations come from the same run, and so differ only in decisions."""
    return one.moving is other.moving and one.fixed is other.fixed


def same_fit(one: Registration, other: Registration) -> bool:
    """Whether two registrations must have the same warp, as after accepting a proposed match."""
    a, b = one.matches, other.matches
    columns = (a.ids, b.ids), (a.kept, b.kept), (a.manual, b.manual)
    return (
        same_planes(one, other)
        and (one.saved_fit is None) == (other.saved_fit is None)
        and all(np.array_equal(*p) for p in (*columns, (a.moving, b.moving), (a.fixed, b.fixed)))
    )
