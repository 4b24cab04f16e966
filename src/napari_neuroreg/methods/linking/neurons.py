"""From votes on pairs of cells to neurons, each with at most one cell in every dataset.

The support for joining two groups of cells is the weighted mean of all votes between them, so
every path counts, and paths that disagree lower it. Groups that are each other's best partner join
while the support is over one half.

A rival neuron lowers the probability too. Many cells that agree raise its log odds by up to a half.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...model import Array, Progress
from ...model.identities import SURE
from .constraints import Constraints
from .evidence import Evidence

#: Of a cell that could be looked for nowhere, nothing says whether another dataset has it.
_UNSEEN = 0.5
#: Votes on one cell share its position, so many of them raise its log odds by only this share.
_CORROBORATION = 0.5
#: Values in the largest temporary array.
_CHUNK = 2**20


@dataclass(frozen=True, eq=False)
class Neurons:
    """Neurons are numbered in the order of their first cells."""

    #: (cells,) the neuron of each cell, and the probability that it belongs with the others there.
    #: For a cell by itself, that is the probability that it belongs with no other.
    neuron_of: Array
    cell_probability: Array
    #: (neurons, datasets) each one's cell, or -1.
    cells: Array
    #: (neurons, datasets) the probability that a cell of the dataset belongs here, but is not.
    missed: Array
    #: (neurons, datasets) bool: if the dataset had the neuron, it would have been found.
    seen: Array
    #: (neurons,) bool: a person has confirmed it with just these cells.
    confirmed: Array

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def sizes(self) -> Array:
        return np.asarray((self.cells >= 0).sum(axis=1))

    @cached_property
    def first_cells(self) -> Array:
        return np.asarray(np.unique(self.neuron_of, return_index=True)[1])

    @cached_property
    def probability(self) -> Array:
        """The probability that a neuron's other cells all belong with its surest one."""
        product, surest = np.ones(len(self)), np.zeros(len(self))
        np.multiply.at(product, self.neuron_of, self.cell_probability)
        np.maximum.at(surest, self.neuron_of, self.cell_probability)
        return np.where(self.sizes > 1, product / np.maximum(surest, 1e-9), product)

    @cached_property
    def verdicts(self) -> Array:
        """The (neurons, datasets) verdicts. A neuron's only cell is "alone"."""
        there = self.cells >= 0
        p_wrong = np.where(there, 1 - self.cell_probability[self.cells], self.missed)
        alone = there & (self.sizes == 1)[:, None]
        choice = np.select([alone, ~there & ~self.seen, p_wrong > 1 - SURE, there], [0, 1, 2, 3], 4)
        return np.array(["alone", "unknown", "unsure", "paired", "absent"], object)[choice]

    @cached_property
    def queue(self) -> Array:
        """The unconfirmed neurons that have several cells, the least probable first."""
        order = np.argsort(self.probability, kind="stable")
        return np.asarray(order[(~self.confirmed & (self.sizes > 1))[order]])


@dataclass(frozen=True, eq=False)
class _Groups:
    """Cells gathered into groups, with the sums that the support between two groups needs."""

    label: Array  #: (cells,)
    has: Array  #: (groups, datasets) bool
    weights: Array  #: (groups, datasets)
    barred: Array  #: (groups, datasets) bool

    def merged(self, new: Array) -> "_Groups":
        """Join the groups. `new` gives the group that each of them becomes part of."""
        summing = _indicator(new).T.tocsr()
        has, barred = (summing.astype(bool) @ part for part in (self.has, self.barred))
        return _Groups(new[self.label], has, summing @ self.weights, barred)

    def support(self, left: Array, others: "_Groups", right: Array, votes: Array) -> Array:
        """The mean vote between each of these groups and one of `others`, from their sum."""
        weights = np.empty(len(left), np.float32)
        for part in self._chunks(len(left)):
            rows, columns = left[part], right[part]
            weights[part] = np.einsum("ij,ij->i", self.weights[rows], others.has[columns])
            weights[part] += np.einsum("ij,ij->i", others.weights[columns], self.has[rows])
        return np.asarray(np.minimum(2 * votes / np.maximum(weights, 1e-12), 1))

    def meet(self, left: Array, mask: Array, others: "_Groups", right: Array) -> Array:
        """Whether each of `others` has a cell in a dataset that `mask` marks for one of these."""
        marked, has = np.packbits(mask, axis=1), np.packbits(others.has, axis=1)
        return np.asarray((marked[left] & has[right]).any(axis=1))

    def forbidden(self, left: Array, others: "_Groups", right: Array, apart: Array) -> Array:
        """Whether a person has ruled out joining each of these groups to one of `others`."""
        count = len(others.has)
        both_ways = np.concatenate([apart, apart[:, ::-1]])
        parted = (
            self.label[both_ways[:, 0]].astype(np.int64) * count + others.label[both_ways[:, 1]]
        )
        return np.asarray(
            np.isin(left.astype(np.int64) * count + right, parted)
            | self.meet(left, self.barred, others, right)
            | others.meet(right, others.barred, self, left)
        )

    def _chunks(self, count: int) -> list[slice]:
        step = max(_CHUNK // self.has.shape[1], 1)
        return [slice(start, start + step) for start in range(0, count, step)]


def find_neurons(
    dataset_of: Array, evidence: Evidence, constraints: Constraints, progress: Progress
) -> Neurons:
    """Join cells into neurons. `dataset_of` gives the dataset of each cell."""
    count, datasets = evidence.weights.shape
    has = dataset_of[:, None] == np.arange(datasets)
    singles = _Groups(np.arange(count), has, evidence.weights, constraints.barred)
    units = singles.merged(np.unique(constraints.unit, return_inverse=True)[1])
    left, right = units.label[evidence.pairs].T
    votes = _summed(left, right, evidence.votes, (len(units.has),) * 2)
    # A group that a person made is the core of its neuron, whatever joins it.
    sizes = np.bincount(units.label)
    decided = (sizes > 1) | (np.bincount(units.label, constraints.confirmed) > 0)
    with progress.step("link"):
        groups, neuron_of_unit, weakest = _joined(
            units, votes, sizes * decided, constraints, progress
        )

    toward = ((votes + votes.T) @ _indicator(neuron_of_unit)).tocoo()
    unit, neuron = toward.row, toward.col
    inside = neuron_of_unit[unit] == neuron
    support = units.support(unit, groups, neuron, toward.data)
    support[units.forbidden(unit, groups, neuron, constraints.apart) & ~inside] = 0
    belonging = _belonging(units, groups, neuron_of_unit, unit[inside], toward.data[inside])
    rival = np.zeros(len(sizes))
    np.maximum.at(rival, unit[~inside], support[~inside])
    probability = np.minimum(belonging / np.maximum(belonging + rival, 1), weakest)
    others = np.bincount(neuron_of_unit)[neuron_of_unit] - 1
    probability, whole = _corroborated(probability, others), others == 0
    looked_for = np.bincount(units.label, (evidence.seen | constraints.barred).any(axis=1)) > 0
    probability[whole] = np.minimum(1 - rival, np.where(looked_for, 1, _UNSEEN))[whole]
    probability[decided & (weakest == np.inf)] = 1

    cells = np.full(groups.has.shape, -1, np.int32)
    cells[groups.label, dataset_of] = np.arange(count)
    missed = np.zeros(cells.shape, np.float32)
    first_cell = np.unique(units.label, return_index=True)[1]
    np.maximum.at(
        missed, (neuron[~inside], dataset_of[first_cell[unit[~inside]]]), support[~inside]
    )
    seen = _indicator(groups.label).T.astype(bool) @ (evidence.seen | constraints.barred)
    confirmed = np.zeros(len(cells), bool)
    confirmed[groups.label[constraints.confirmed & whole[units.label]]] = True
    return Neurons(groups.label, probability[units.label], cells, missed, seen, confirmed)


def _joined(
    units: _Groups,
    votes: sparse.csr_array,
    core: Array,
    constraints: Constraints,
    progress: Progress,
) -> tuple[_Groups, Array, Array]:
    """The neurons, that of each unit, and the least support by which it joined a larger group.

    That is infinite for a unit that was always on the larger side. A side with a larger `core`
    counts as the larger, however few its cells.
    """
    groups, group_of = units, np.arange(len(units.has))
    weakest, rank = np.full(len(group_of), np.inf), core.astype(float)
    while True:
        progress.check()
        listed = votes.tocoo()
        left, right, sums = listed.row, listed.col, listed.data
        # Groups that cannot join now never can, so their votes are dropped for good.
        free = ~groups.meet(left, groups.has, groups, right)
        free &= ~groups.forbidden(left, groups, right, constraints.apart)
        left, right, sums = left[free], right[free], sums[free]
        support = groups.support(left, groups, right, sums)
        chosen = _mutually_best(left, right, support, len(groups.has))
        if not len(chosen):
            return groups, group_of, weakest
        first, second = left[chosen], right[chosen]
        size = rank + groups.has.sum(axis=1) / (groups.has.shape[1] + 1)
        joining = np.full(len(size), np.inf)
        for lesser, greater in ((first, second), (second, first)):
            yields = size[lesser] <= size[greater]
            joining[lesser[yields]] = support[chosen][yields]
        weakest = np.minimum(weakest, joining[group_of])
        new = np.arange(len(size))
        new[second] = first
        rank[first] = np.maximum(rank[first], rank[second])
        kept, new = np.unique(new, return_inverse=True)
        groups, group_of, rank = groups.merged(new), new[group_of], rank[kept]
        votes = _summed(new[left], new[right], sums, (len(kept),) * 2)


def _mutually_best(left: Array, right: Array, support: Array, count: int) -> Array:
    """The rows of pairs to join, in none of which a group appears twice."""
    rows = np.flatnonzero(support > 0.5)
    # Rounded, so that the many sure pairs of a neuron join side by side and not one at a time.
    level = np.rint(50 * support[rows]).astype(np.int64)
    key = level * len(rows) + np.random.default_rng(0).permutation(len(rows))
    chosen = []
    while len(rows):
        best = np.full(count, -1)
        np.maximum.at(best, left[rows], key)
        np.maximum.at(best, right[rows], key)
        won = (best[left[rows]] == key) & (best[right[rows]] == key)
        chosen.append(rows[won])
        # A group whose best partner has just been taken may go on to one that is as good.
        top = best // len(level)
        top[left[rows[won]]] = top[right[rows[won]]] = -1
        tied = (top[left[rows]] == key // len(level)) & (top[right[rows]] == key // len(level))
        rows, key = rows[tied], key[tied]
    return np.concatenate([*chosen, rows])


def _corroborated(support: Array, others: Array) -> Array:
    """Turn a mean vote into a probability, given how many `others` of the neuron cast it."""
    power = 1 + _CORROBORATION * (1 - 1 / np.maximum(others, 1))
    return np.asarray(support**power / (support**power + (1 - support) ** power))


def _belonging(
    units: _Groups, groups: _Groups, neuron_of_unit: Array, unit: Array, votes: Array
) -> Array:
    """The mean vote between each unit and the rest of its neuron."""
    belonging = np.zeros(len(units.has))
    step = max(_CHUNK // units.has.shape[1], 1)
    for start in range(0, len(unit), step):
        left, sums = unit[start : start + step], votes[start : start + step]
        neuron = neuron_of_unit[left]
        has, search_weights = (
            groups.has[neuron] & ~units.has[left],
            groups.weights[neuron] - units.weights[left],
        )
        rest = _Groups(neuron, has, search_weights, has)
        belonging[left] = units.support(left, rest, np.arange(len(left)), sums)
    return belonging


def _summed(left: Array, right: Array, votes: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """The votes between different groups, each pair of them once with the lower first."""
    between = left != right
    ends = np.minimum(left, right)[between], np.maximum(left, right)[between]
    return sparse.csr_array((votes[between], tuple(e.astype(np.int32) for e in ends)), shape)


def _indicator(labels: Array) -> sparse.csr_array:
    """An (n, groups) matrix that is 1 where an item is in a group."""
    rows = np.arange(len(labels) + 1, dtype=np.int32)
    return sparse.csr_array((np.ones(len(labels), np.float32), labels.astype(np.int32), rows))
