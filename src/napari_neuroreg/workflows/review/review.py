"""The decisions that a person can make, each of which can be undone."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...geometry.points import rows_at
from ...model import ROLES, Array, Image, InputError, Matches, Progress, Role, Side, State
from ...model.decisions import ADD_CELL, DELETE_CELL, DEPTH, MOVE_CELL, Anchor, Decision
from ...model.identities import Identities
from ...result.apply.depths import through_set_depths
from ...result.core.cell_edits import cell_anchors, edited_cells, edits_among, unused_id
from ...result.core.decisions import decision_count, with_decision
from ...result.core.vouching import checks_among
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
    #: The side whose cells it added to, moved or deleted.
    edited: Role | None = None


class Review:
    """A registration and its history.

    A fit takes megabytes, and a `Registration` keeps the one it has computed. So fit a copy
    (`dataclasses.replace`) of `registration`, and the history stays small.
    """

    def __init__(
        self, registration: Registration, saved: bool = True, recovered: bool = False
    ) -> None:
        #: It began with an autosave, whose format 1 holds edited cells without counting them.
        self._recovered = recovered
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
        return self.changed and bool(self._recovered or decision_count(self.registration))

    @property
    def edited_sides(self) -> list[Role]:
        """The sides on which a cell has been added, moved or deleted."""
        return [role for role in ROLES if edits_among(self.registration.other_decisions, role)]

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
        self._take(Step(label, self.registration, replace(registration), about, cell))

    def decide(self, ids: ArrayLike, state: State) -> None:
        """Accept or reject matches. One that changes nothing is no step."""
        matches = self.matches
        changed = matches.ids[np.isin(matches.ids, ids) & (matches.state != state.value)]
        if len(changed):
            verb = "accept" if state == State.ACCEPTED else "reject"
            what = f"match {changed[0]}" if len(changed) == 1 else f"{len(changed)} matches"
            self._edit(f"{verb} {what}", matches.with_state(changed, state), changed)

    def leave_out(self, ids: ArrayLike) -> None:
        """Prune matches, which unlike rejecting them says nothing of whether they are wrong."""
        self._edit("leave out the doubtful matches", self.matches.with_state(ids, State.PRUNED), ())

    def restore(self, ids: ArrayLike) -> None:
        """Accept those of the matches that are pruned or rejected, and leave the others."""
        self.decide(np.intersect1d(ids, self.matches.ids[~self.matches.kept]), State.ACCEPTED)

    def add_pair(self, moving: ArrayLike, fixed: ArrayLike) -> int:
        """Pair a µm point of each side, and return the new id."""
        matches = self.matches.extended(Matches.placed(np.array([moving]), np.array([fixed])))
        self._edit(f"add match {matches.ids[-1]}", matches, matches.ids[-1])
        return int(matches.ids[-1])

    def move_end(self, match_id: int, role: Role, point: ArrayLike) -> None:
        """Put one end of a match at a µm point of its side."""
        self._edit(
            f"move match {match_id}", self.matches.moved(match_id, **{role: point}), match_id
        )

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

    def add_cell(self, role: Role, centre: ArrayLike) -> str:
        """Add a cell at a µm point of one side, and return its id."""
        side: Side = getattr(self.registration, role)
        assert side.cells is not None
        edits = edits_among(self.registration.other_decisions, role)
        name = unused_id(side.cells.rows, edited_cells(edits))
        self._edit_cells(ADD_CELL, role, Anchor.at(role, side.grid.to_pixels(centre), name))
        return name

    def add_partner(self, cell: str, centre: ArrayLike) -> None:
        """Add a fixed cell at a µm point as the partner of a moving cell, in one step to undo."""
        before = self.registration
        name = unused_id(
            before.require_cells().fixed.rows,
            edited_cells(edits_among(before.other_decisions, "fixed")),
        )
        anchor = Anchor.at("fixed", before.fixed.grid.to_pixels(centre), name)
        after = with_decision(before, Decision(ADD_CELL, (anchor,))).with_cell_decisions(
            {cell: name}
        )
        self._take(Step(f"add a partner for cell {cell}", before, after, cell=cell, edited="fixed"))

    def move_cell(self, role: Role, cell: str, centre: ArrayLike) -> None:
        """Put a cell's centre at a µm point of its side. Its outline goes with it."""
        target = Anchor.at(role, getattr(self.registration, role).grid.to_pixels(centre))
        self._edit_cells(MOVE_CELL, role, self._anchor(role, cell), target)

    def delete_cell(self, role: Role, cell: str) -> None:
        """Remove a cell, and any ruling that names it. Raises `InputError` for the last one."""
        if len(getattr(self.registration, role).cells) == 1:
            raise InputError(f"Cell {cell} is the last one of its side; add another first.")
        self._edit_cells(DELETE_CELL, role, self._anchor(role, cell))

    def _anchor(self, role: Role, cell: str) -> Anchor:
        edits = edits_among(self.registration.other_decisions, role)
        return cell_anchors(getattr(self.registration, role), role, edits, [cell])[0]

    def _edit_cells(self, kind: str, role: Role, *anchors: Anchor) -> None:
        before, cell = self.registration, anchors[0].cell
        after = replace(with_decision(before, Decision(kind, anchors)))
        about = cell if role == "moving" else None
        self._take(Step(f"{kind} {cell}", before, after, cell=about, edited=role))

    def _take(self, step: Step) -> None:
        self._done.append(step)
        self._undone.clear()
        self.registration = step.after

    def _edit(self, label: str, matches: Matches, ids: ArrayLike) -> None:
        self.apply(label, self.registration.with_matches(matches), ids)


def placed_in_depth(
    registration: Registration,
    moving: Array,
    fixed: Array,
    match_id: int | None,
    volume: Image | None,
    progress: Progress,
) -> Registration:
    """The registration after a person has dragged a moving µm point's partner to another depth.

    That match is moved, or without one, a pair is placed there. A plane's surface is bent to pass
    through it, and projected again from the fixed `volume`.
    """
    matches = registration.matches
    if match_id is None:
        match_id = next(iter(matches.ids[rows_at(matches.moving, moving[None]) == 0]), None)
    if match_id is None:
        matches = matches.extended(Matches.placed([moving], [fixed]))
    else:
        matches = matches.moved(match_id, fixed=fixed)
    after = registration.with_matches(matches)
    if after.slab is None:
        return after
    anchor = Anchor.at("moving", after.moving.grid.to_pixels(moving))
    return through_set_depths(with_decision(after, Decision(DEPTH, (anchor,))), volume, progress)


def confidence(matches: Matches) -> Array:
    """0 to 1: the matcher's score times the agreement with other matches; 1 if placed by hand."""
    return np.where(matches.manual, 1.0, matches.score * matches.consistency)


def same_planes(one: Registration, other: Registration) -> bool:
    """Whether two registrations come from the same run, and so differ only in a person's edits."""
    # A surface that has been bent has a new picture on the same pixels.
    bent = one.slab is not None and other.slab is not None and one.slab.grid is other.slab.grid
    return one.moving.image is other.moving.image and (bent or one.fixed.image is other.fixed.image)


def same_fit(one: Registration, other: Registration) -> bool:
    """Whether two registrations must have the same warp and cells, as after accepting a match."""
    a, b = one.matches, other.matches
    columns = (a.ids, b.ids), (a.kept, b.kept), (a.manual, b.manual)
    return (
        (one.moving, one.fixed) == (other.moving, other.fixed)
        and checks_among(one.other_decisions) == checks_among(other.other_decisions)
        and (one.saved_fit is None) == (other.saved_fit is None)
        and all(np.array_equal(*p) for p in (*columns, (a.moving, b.moving), (a.fixed, b.fixed)))
    )


def cell_states(identities: Identities) -> Array:
    """Each moving cell's verdict, with a tick after those that a person decided."""
    return np.asarray(np.strings.add(identities.verdict, np.where(identities.decided, " ✓", "")))


def fixed_owners(identities: Identities) -> Array:
    """For each fixed cell, the row of the moving cell that it is paired with, or -1."""
    owners = np.full(len(identities.fixed), -1)
    owners[identities.partner[identities.paired]] = np.flatnonzero(identities.paired)
    return owners


def cell_queue(identities: Identities) -> Array:
    """The rows of the unsure moving cells, the least certain first."""
    order = np.argsort(identities.probability, kind="stable")
    return np.asarray(order[identities.verdict[order] == "unsure"])
