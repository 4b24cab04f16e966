"""Pairs of corresponding points, and the decisions made about them."""

from dataclasses import dataclass, fields, replace
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from .image import Array


class State(StrEnum):
    """`proposed` and `pruned` are the program's word, `accepted` and `rejected` a person's."""

    PROPOSED = "proposed"
    ACCEPTED = "accepted"
    PRUNED = "pruned"
    REJECTED = "rejected"


_STATE_DTYPE = f"U{max(map(len, State))}"


@dataclass(frozen=True, eq=False)
class Matches:
    """A table with a row for each match. Every edit returns a new table; ids never change."""

    ids: Array  #: (n,) int
    moving: Array  #: (n, 2), or (n, 3) in a stack, in µm
    fixed: Array  #: (n, 2) or (n, 3) in µm
    score: Array  #: (n,) the matcher's confidence, 0 to 1
    consistency: Array  #: (n,) agreement with the other matches, 0 to 1
    state: Array  #: (n,) the values of `State`
    manual: Array  #: (n,) bool: placed or moved by a person

    @classmethod
    def proposed(cls, moving: ArrayLike, fixed: ArrayLike, score: ArrayLike = 1.0) -> "Matches":
        """New, unverified matches between (n, d) points, numbered from 0."""
        moving = np.array(moving, float)
        count = len(moving)
        return cls(
            ids=np.arange(count),
            moving=moving,
            fixed=np.array(fixed, float),
            score=np.broadcast_to(np.asarray(score, float), count).copy(),
            consistency=np.ones(count),
            state=np.full(count, State.PROPOSED.value, _STATE_DTYPE),
            manual=np.zeros(count, bool),
        )

    @classmethod
    def placed(cls, moving: ArrayLike, fixed: ArrayLike) -> "Matches":
        """Pairs that a person placed, and so has accepted."""
        matches = cls.proposed(moving, fixed)
        accepted = matches.with_state(matches.ids, State.ACCEPTED)
        return replace(accepted, manual=np.ones(len(matches), bool))

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Array | slice) -> "Matches":
        """The rows picked by a mask, an index array or a slice."""
        return Matches(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def kept(self) -> Array:
        """Mask of the matches that count in the fit."""
        return np.isin(self.state, (State.PROPOSED.value, State.ACCEPTED.value))

    @property
    def decided(self) -> Array:
        """Mask of the matches that a person has ruled on."""
        return np.isin(self.state, (State.ACCEPTED.value, State.REJECTED.value))

    def with_state(self, ids: ArrayLike, state: State | str) -> "Matches":
        states = self.state.astype(_STATE_DTYPE)
        states[np.isin(self.ids, ids)] = State(state).value
        return replace(self, state=states)

    def verified(self, consistency: Array, threshold: float) -> "Matches":
        """Prune the undecided matches below `threshold`, and propose the others."""
        verdict = np.where(consistency >= threshold, State.PROPOSED.value, State.PRUNED.value)
        state = np.where(self.decided, self.state, verdict).astype(_STATE_DTYPE)
        return replace(self, consistency=np.asarray(consistency, float), state=state)

    def moved(
        self, match_id: int, moving: ArrayLike | None = None, fixed: ArrayLike | None = None
    ) -> "Matches":
        """Put either end of a match elsewhere, which makes it hand-placed and accepted."""
        row = self.ids == match_id
        return replace(
            self.with_state([match_id], State.ACCEPTED),
            moving=self.moving if moving is None else np.where(row[:, None], moving, self.moving),
            fixed=self.fixed if fixed is None else np.where(row[:, None], fixed, self.fixed),
            manual=self.manual | row,
        )

    def extended(self, other: "Matches", first_id: int = 0) -> "Matches":
        """Append `other` under new ids, which are above ours and at least `first_id`."""
        start = max(first_id, int(self.ids.max(initial=-1)) + 1)
        other = replace(other, ids=start + np.arange(len(other)))
        return Matches(
            *(np.concatenate([getattr(self, c.name), getattr(other, c.name)]) for c in fields(self))
        )
