"""How well one tracing agrees with another. Both are in the same unit, here called pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg.tracing.arbor import Arbor

#: Lengths agree within the first distance, and the paper's structures within the second.
LENGTH_PX, STRUCTURE_PX = 4.0, 2.0
_STEP_PX = 0.5
#: A stolen branch has at least so many nodes, and a mark this near to it shows it.
STOLEN_NODES, SHOWN_PX = 20, 12.0


@dataclass(frozen=True)
class Agreement:
    precision: float
    recall: float
    f1: float
    #: Mean distance to the other tracing; the same over the length beyond `STRUCTURE_PX`; and
    #: that length's share. Each is the mean of both directions.
    esa: float
    dsa: float
    pds: float


def pieces(arbor: Arbor) -> tuple[np.ndarray, np.ndarray]:
    """The middles and lengths of short pieces of all edges; a lone node is one tiny piece."""
    segments = arbor.resampled(_STEP_PX).segments
    if not len(segments):
        return arbor.points, np.full(len(arbor), 1e-9)
    return segments.mean(1), np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


def agreement(traced: Arbor, gold: Arbor) -> Agreement:
    ours, theirs = pieces(traced), pieces(gold)
    sides = []
    for (points, lengths), (others, _) in ((ours, theirs), (theirs, ours)):
        misses = KDTree(others).query(points)[0]
        apart = misses > STRUCTURE_PX
        sides.append(
            [
                np.average(misses <= LENGTH_PX, weights=lengths),
                np.average(misses, weights=lengths),
                np.average(misses[apart], weights=lengths[apart]) if apart.any() else 0.0,
                np.average(apart, weights=lengths),
            ]
        )
    precision, recall = sides[0][0], sides[1][0]
    f1 = 2 * precision * recall / max(precision + recall, 1e-9)
    return Agreement(precision, recall, f1, *np.mean(sides, axis=0)[1:])


def own_share(traced: Arbor, own: Arbor, other: Arbor) -> float:
    """Of the traced length: what follows its own cell. Where both cells run, it is either's."""
    points, lengths = pieces(traced)
    to_own, to_other = (KDTree(pieces(cell)[0]).query(points)[0] for cell in (own, other))
    return float(np.average((to_own <= LENGTH_PX) & (to_own <= to_other + 1), weights=lengths))


def stolen_branches(traced: Arbor, own: Arbor, other: Arbor) -> list[np.ndarray]:
    """The (n, 3) nodes, from the first on, of each long stretch that follows the other cell."""
    to_own, to_other = (KDTree(pieces(cell)[0]).query(traced.points)[0] for cell in (own, other))
    stretches: dict[int, list[int]] = {}
    first = np.arange(len(traced))
    for row in np.flatnonzero((to_other <= LENGTH_PX) & (to_own > to_other + 1)):
        if first[traced.parents[row]] in stretches:
            first[row] = first[traced.parents[row]]
        stretches.setdefault(first[row], []).append(row)
    return [traced.points[rows] for rows in stretches.values() if len(rows) >= STOLEN_NODES]
