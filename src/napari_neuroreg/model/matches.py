"""Pairs of corresponding points, and the decisions made about them."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, fields, replace
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .image import Array


class State(StrEnum):
    """The program sets `proposed` and `pruned`, and a person `accepted` and `rejected`."""

    PROPOSED = "proposed"
    ACCEPTED = "accepted"
    PRUNED = "pruned"
    REJECTED = "rejected"


_STATE_DTYPE = f"U{max(map(len, State))}"


@dataclass(frozen=True, eq=False)
class Matches:
    """A table with a row for each match. Every edit returns a new table; ids never change.

    Parameters
    ----------
    ids : (n,) int array
        The name of each match.
    moving, fixed : (n, 2) or (n, 3) array
        The two ends in µm, as (z,) y, x.
    score, consistency : (n,) array
        The matcher's confidence, and the agreement with the other matches, from 0 to 1.
    state : (n,) str array
        "proposed" or "pruned" by the program; "accepted" or "rejected" by a person.
    manual : (n,) bool array
        Whether a person placed or moved it.
    """

    ids: Array  #: (n,) int
    moving: Array  #: (n, 2), or (n, 3) in a stack, in µm
    fixed: Array  #: (n, 2) or (n, 3) in µm
    score: Array  #: (n,) the matcher's confidence, 0 to 1
    consistency: Array  #: (n,) agreement with the other matches, 0 to 1
    state: Array  #: (n,) the values of `State`
    manual: Array  #: (n,) bool: placed or moved by a person

    @classmethod
    def proposed(cls, moving: ArrayLike, fixed: ArrayLike, score: ArrayLike = 1.0) -> "Matches":
        """New, unverified matches, numbered from 0.

        Parameters
        ----------
        moving, fixed : (n, 2) or (n, 3) array
            The two ends in µm.
        score : float or (n,) array
            The confidence in each, from 0 to 1.

        Raises
        ------
        InputError
            If the two sides differ in their number of points.
        """
        moving = np.array(moving, float)
        count = len(moving)
        if len(np.asarray(fixed)) != count:
            raise InputError(
                f"There are {count} moving points and {len(np.asarray(fixed))} fixed ones; each "
                "match needs one of each."
            )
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
        """Pairs that a person placed, and so has accepted.

        Parameters
        ----------
        moving, fixed : (n, 2) or (n, 3) array
            The two ends in µm.

        Raises
        ------
        InputError
            If the two sides differ in their number of points.
        """
        matches = cls.proposed(moving, fixed)
        accepted = matches.with_state(matches.ids, State.ACCEPTED)
        return replace(accepted, manual=np.ones(len(matches), bool))

    def __repr__(self) -> str:
        return f"<Matches: {self.kept.sum():,} kept of {len(self):,}>"

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Array | slice) -> "Matches":
        """The rows picked by a mask, an index array or a slice."""
        return Matches(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def kept(self) -> Array:
        """An (n,) mask of the matches that count in the fit."""
        return np.isin(self.state, (State.PROPOSED.value, State.ACCEPTED.value))

    @property
    def decided(self) -> Array:
        """An (n,) mask of the matches that a person has accepted or rejected."""
        return np.isin(self.state, (State.ACCEPTED.value, State.REJECTED.value))

    def with_state(self, ids: ArrayLike, state: State | str) -> "Matches":
        """The table with some matches accepted, rejected, or left to the program again.

        Parameters
        ----------
        ids : int, sequence of int, or (n,) bool array
            The ids of the matches, or a mask with a value for each row. Unknown ids are skipped.
        state : {"accepted", "rejected", "proposed", "pruned"}
            Accepted and proposed matches count in the fit.

        Raises
        ------
        InputError
            If `ids` is neither ids nor a whole mask, or there is no such state.
        """
        if state not in tuple(State):
            raise InputError(f"The state is {state!r}; it must be one of {', '.join(State)}.")
        states = self.state.astype(_STATE_DTYPE)
        states[self._picked(ids)] = State(state).value
        return replace(self, state=states)

    def _picked(self, ids: ArrayLike) -> Array:
        given = np.asarray(list(ids) if isinstance(ids, Set | Iterator) else ids)
        if given.dtype == bool and given.size:
            if given.shape != (len(self),):
                raise InputError(
                    f"The mask has the shape {given.shape}, and there are {len(self)} matches. "
                    "Give a value for each, or give their ids."
                )
            return given
        if given.size and (given.dtype.kind not in "iuf" or (given % 1 != 0).any()):
            raise InputError(f"{ids!r} are no ids of matches. Give whole numbers, or a mask.")
        return np.isin(self.ids, given)

    def verified(self, consistency: Array, threshold: float) -> "Matches":
        """The table with its undecided matches pruned or proposed.

        Parameters
        ----------
        consistency : (n,) array
            Each match's agreement with the others, from 0 to 1.
        threshold : float
            Matches below it are pruned.
        """
        verdict = np.where(consistency >= threshold, State.PROPOSED.value, State.PRUNED.value)
        state = np.where(self.decided, self.state, verdict).astype(_STATE_DTYPE)
        return replace(self, consistency=np.asarray(consistency, float), state=state)

    def moved(
        self, match_id: int, moving: ArrayLike | None = None, fixed: ArrayLike | None = None
    ) -> "Matches":
        """Put either end of a match elsewhere, which makes it hand-placed and accepted.

        Parameters
        ----------
        match_id : int
            One of `ids`.
        moving, fixed : (2,) or (3,) array, optional
            The new position in µm. An end that is left out stays.
        """
        row = self.ids == match_id
        return replace(
            self.with_state([match_id], State.ACCEPTED),
            moving=self.moving if moving is None else np.where(row[:, None], moving, self.moving),
            fixed=self.fixed if fixed is None else np.where(row[:, None], fixed, self.fixed),
            manual=self.manual | row,
        )

    def extended(self, other: "Matches", first_id: int = 0) -> "Matches":
        """The table with more matches, under new ids that are above its own.

        Parameters
        ----------
        other : Matches
            The matches to append.
        first_id : int
            The least id that they may get.
        """
        start = max(first_id, int(self.ids.max(initial=-1)) + 1)
        other = replace(other, ids=start + np.arange(len(other)))
        return Matches(
            *(np.concatenate([getattr(self, c.name), getattr(other, c.name)]) for c in fields(self))
        )
