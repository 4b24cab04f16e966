"""The table of which cell is which, from the odds of each possible pair."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from . import Array
from .cells import Cells

#: A person's decisions: by moving id, the id of the fixed cell, or None for "absent".
Decisions: TypeAlias = Mapping[str, str | None]

#: Below this probability an answer is unsure, be it a partner or none.
SURE = 0.95
VERDICTS = "paired", "unsure", "absent", "unknown"
#: Where the warp cannot be trusted, a partner is named only if it would be this probable under it.
_UNTRUSTED_CHANCE = 0.75
_ROUNDS = 100
_SETTLED = 1e-4
#: A runner-up that is less probable than this is none.
_NEGLIGIBLE = 5e-4


@dataclass(frozen=True, eq=False)
class Identities:
    """A table of the n moving cells. A partner is a fixed cell that is more likely than not.

    No two cells of one plane or stack have the same partner. A soma that shows in two neighbouring
    planes is a cell of each, and both may have it.
    """

    moving: Cells
    fixed: Cells
    #: (n, d): where the warp puts each moving cell, in fixed µm.
    placed: Array
    #: (n, k) rows of `fixed` that each could be, and the odds of each against having no partner.
    candidates: Array
    odds: Array
    decisions: Decisions = field(default_factory=dict)
    #: (n,) from 0 to 1: how surely the warp holds at each, and the fixed side was imaged there.
    trust: Array | float = 1.0
    #: (n,) the probability that the fixed image shows a partner, if none of `fixed` is one.
    unlisted: Array | float = 0.0

    def __repr__(self) -> str:
        counts = ", ".join(f"{(self.verdict == word).sum()} {word}" for word in VERDICTS)
        return f"<Identities of {len(self):,} cells: {counts}>"

    def __len__(self) -> int:
        return len(self.moving)

    def with_decisions(self, decisions: Decisions) -> "Identities":
        """Return the table under other decisions. They take a partner from the rest of its plane.

        Parameters
        ----------
        decisions : dict
            By moving id, the fixed id, or None for "absent".
        """
        return replace(self, decisions=decisions)

    @property
    def moving_ids(self) -> tuple[str, ...]:
        """The id of the moving cell in each row."""
        return self.moving.ids

    @property
    def fixed_ids(self) -> tuple[str | None, ...]:
        """The id of each cell's partner, or None where it has none."""
        return self._names(self.partner)

    @cached_property
    def partner(self) -> Array:
        """An (n,) array of each partner's row in `fixed`, with -1 where there is none."""
        best = np.arange(len(self)), self.chances.argmax(axis=1)
        needed = 0.5 * self.trust + _UNTRUSTED_CHANCE * (1 - self.trust)
        partner = np.where(self.chances[best] > needed, self.candidates[best], -1)
        partner[self.decided] = self._given
        return partner

    @property
    def paired(self) -> Array:
        """An (n,) mask of the cells that have a partner."""
        return np.asarray(self.partner >= 0)

    @cached_property
    def decided(self) -> Array:
        """An (n,) mask of the cells that a person has decided on."""
        return np.array([name in self.decisions for name in self.moving.ids], bool)

    @cached_property
    def probability(self) -> Array:
        """The probability that the pairing is correct, or that the cell has no partner.

        It is 1 where a person decided. It falls towards a half as the warp can be trusted less.
        """
        alone = 1 - self.chances.sum(axis=1) - self.unlisted_probability
        given_warp = np.where(self.paired, self.chances.max(axis=1), alone).clip(0, 1)
        return np.where(self.decided, 1.0, self.weighed(given_warp))

    def weighed(self, given_warp: Array) -> Array:
        """Return probabilities that allow for the warp being wrong, as `probability` does.

        Parameters
        ----------
        given_warp : (..., n) array
            The probability of an answer for each moving cell, if the warp holds.
        """
        return np.asarray(self.trust * given_warp + (1 - self.trust) * np.minimum(given_warp, 0.5))

    @property
    def unlisted_probability(self) -> Array:
        """That the fixed image shows a partner which is not among its cells, as if undrawn."""
        return np.asarray((1 - self.chances.sum(axis=1)).clip(0) * self.unlisted * ~self.decided)

    @cached_property
    def verdict(self) -> Array:
        """For each moving cell: "paired", "unsure", "absent" or "unknown".

        The last is for a cell outside the trusted or the imaged part, unless a person decided.
        """
        unknown = ~self.decided & (self.trust < 0.5)
        return np.select(
            [unknown, self.probability < SURE, self.paired],
            ["unknown", "unsure", "paired"],
            "absent",
        )

    @property
    def distance_um(self) -> Array:
        """The (n,) distances in µm from each warped cell to its partner, or NaN without one."""
        return np.asarray(np.linalg.norm(self.fixed_centres - self.placed, axis=1))

    @property
    def fixed_centres(self) -> Array:
        """The (n, d) centres of the partners in µm, with NaN where there is none."""
        centres = np.full(self.placed.shape, np.nan)
        centres[self.paired] = self.fixed.centres[self.partner[self.paired]]
        return centres

    @cached_property
    def duplicate(self) -> Array:
        """The (n,) row of the nearest cell of another plane with the same partner; -1 for none."""
        rows = np.full(len(self), -1)
        partners, counts = np.unique(self.partner[self.paired], return_counts=True)
        for partner in partners[counts > 1]:
            own = np.flatnonzero(self.partner == partner)
            apart = np.abs(np.subtract.outer(*[self.moving.centres[own, 0]] * 2))
            np.fill_diagonal(apart, np.inf)
            rows[own] = own[apart.argmin(axis=1)]
        return rows

    @property
    def runner_up(self) -> Array:
        """The row of the most probable fixed cell that is not the partner; -1 for none."""
        rows = self.candidates[np.arange(len(self)), self._others.argmax(axis=1)]
        return np.where(self.runner_up_probability > 0, rows, -1)

    @property
    def runner_up_ids(self) -> tuple[str | None, ...]:
        """The id of each cell's runner-up, or None where it has none."""
        return self._names(self.runner_up)

    @property
    def runner_up_probability(self) -> Array:
        """The (n,) probabilities that the runner-up is the true partner, or 0 without one."""
        best = self._others.max(axis=1)
        return np.where(best >= _NEGLIGIBLE, best, 0.0)

    @property
    def expected_false_pairs(self) -> float:
        """How many of the pairs are wrong, going by their probabilities."""
        return float((1 - self.probability[self.paired]).sum())

    @cached_property
    def _given(self) -> Array:
        """The fixed rows, or -1, that the `decided` cells were given."""
        names = (self.decisions[name] for name in self.moving.ids if name in self.decisions)
        return np.array([-1 if name is None else self.fixed.rows[name] for name in names], int)

    @cached_property
    def chances(self) -> Array:
        """The (n, k) probability of each of `candidates`, if the warp holds; 0 once decided."""
        claims = self._claims(self.candidates, np.arange(len(self))[:, None])
        given = self._claims(self._given, np.flatnonzero(self.decided))[self._given >= 0]
        settled = self.decided[:, None] | np.isin(claims, given)
        return pair_probabilities(claims, np.where(settled, 0.0, self.odds))

    def _claims(self, fixed_rows: Array, moving_rows: Array) -> Array:
        """Number what a pair takes from the other cells: its fixed cell, within its own plane."""
        if self.moving.parts is None:
            return fixed_rows
        numbers, planes = np.unique(self.moving.parts, return_inverse=True)
        return np.asarray(fixed_rows * len(numbers) + planes[moving_rows])

    @property
    def _others(self) -> Array:
        return np.where(self.candidates == self.partner[:, None], 0.0, self.chances)

    def _names(self, rows: Array) -> tuple[str | None, ...]:
        return tuple(None if row < 0 else self.fixed.ids[row] for row in rows.tolist())


def pair_probabilities(candidates: Array, odds: Array, rounds: int = _ROUNDS) -> Array:
    """Return the (n, k) marginal probabilities of the pairs, over all one-to-one assignments.

    It is found by belief propagation (Williams and Lau), at a cost in proportion to the pairs.
    """
    free = np.ones(odds.shape)
    for _ in range(rounds):
        wanted = odds * free
        claims = odds / (1 + (wanted.sum(axis=1, keepdims=True) - wanted).clip(0))
        total = np.bincount(candidates.ravel(), claims.ravel())[candidates]
        last, free = free, 1 / (1 + (total - claims).clip(0))
        if np.abs(free / last - 1).max(initial=0) < _SETTLED:
            break
    wanted = odds * free
    # Seen from each side the two agree once settled; the lesser keeps it one-to-one before that.
    return np.asarray(
        np.minimum(wanted / (1 + wanted.sum(axis=1, keepdims=True)), claims / (1 + total))
    )
