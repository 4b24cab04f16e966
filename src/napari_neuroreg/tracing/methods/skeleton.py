"""Centre lines as a graph: joined up, without spurs, and with small gaps bridged.

Lengths here are in pixels, since what can be told apart depends on them and not on µm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from ...model import Array

#: The widest gap between two ends that point at each other, and from an end to a neurite's side.
GAP_PX, _SIDE_GAP_PX = 14.0, 9.0
#: A gap counts this much wider for each end that points at a right angle to it.
_GAP_TURN = 1.5
#: A twig must stand out this far from the surface of its neurite, in voxels.
_SPUR_VOXELS = 1.5
#: A link that would close a loop of fewer nodes joins nothing new.
_MIN_LOOP, _MIN_BRIDGED_LOOP = 10, 40
#: An end's direction is taken over this many nodes.
_END_NODES = 8


@dataclass(eq=False)
class Skeleton:
    """Nodes without links are not part of it, unless they are `anchors`."""

    points: Array  #: (n, 3) px
    radii: Array  #: (n,) px
    light: Array  #: (n,)
    #: (n,) bool: such nodes may join others up, but are no neurite by themselves.
    shaded: Array
    #: How many px a step in z counts as.
    z_px: float
    links: list[set[int]]
    #: Somata, and the start: lines end at them, and they are never pruned.
    anchors: set[int] = field(default_factory=set)
    #: One end of each bridged gap.
    gaps: set[int] = field(default_factory=set)

    def link(self, first: int, second: int) -> None:
        if first != second:
            self.links[first].add(second)
            self.links[second].add(first)

    def unlink(self, first: int, second: int) -> None:
        self.links[first].discard(second)
        self.links[second].discard(first)

    def detach(self, node: int) -> None:
        for other in self.links[node]:
            self.links[other].discard(node)
        self.links[node] = set()

    def line(self, start: int, toward: int, most: int | None = None) -> list[int]:
        """The nodes from `start` through its neighbour `toward`, to the next fork or end."""
        nodes = [start, toward]
        while len(self.links[nodes[-1]]) == 2 and nodes[-1] not in self.anchors:
            if nodes[-1] == start or len(nodes) == most:
                break
            first, second = self.links[nodes[-1]]
            nodes.append(second if first == nodes[-2] else first)
        return nodes

    def lines(self) -> Iterator[list[int]]:
        """Each line between forks, ends and anchors, once."""
        walked = set()
        for start, links in enumerate(self.links):
            for toward in sorted(links) if len(links) != 2 or start in self.anchors else ():
                if (start, toward) not in walked:
                    line = self.line(start, toward)
                    walked.add((line[-1], line[-2]))
                    yield line

    def within(self, node: int, steps: int) -> set[int]:
        seen, front = {node}, {node}
        while front and steps:
            front = {other for one in front for other in self.links[one]} - seen
            seen |= front
            steps -= 1
        return seen

    def ends(self) -> list[int]:
        return [
            n for n, links in enumerate(self.links) if len(links) == 1 and n not in self.anchors
        ]


def join_voxels(skeleton: Skeleton, voxels: Array) -> None:
    """Link the first nodes, which lie at `voxels`, to their neighbours, the nearest first."""
    pairs = KDTree(voxels).query_pairs(1, np.inf, output_type="ndarray")
    lengths = np.abs(np.diff(voxels[pairs], axis=1)).sum((1, 2))
    pieces = DisjointSet(range(len(voxels)))
    for first, second in pairs[np.lexsort((*pairs.T, lengths))].tolist():
        if pieces.merge(first, second) or second not in skeleton.within(first, _MIN_LOOP):
            skeleton.link(first, second)


def absorb(skeleton: Skeleton, holders: Array) -> None:
    """Replace each node that has a holder (not -1) by that node."""
    for node in np.flatnonzero(holders >= 0).tolist():
        for other in skeleton.links[node].copy():
            if other < len(holders) and holders[other] < 0:
                skeleton.link(int(holders[node]), other)
        skeleton.detach(node)


def prune_spurs(skeleton: Skeleton) -> None:
    """Remove twigs that are only bumps, the shortest first, so that a forked end keeps one."""

    def excess(end: int) -> tuple[float, list[int]]:
        line = skeleton.line(end, next(iter(skeleton.links[end])))
        base = line[-1]
        if len(skeleton.links[base]) < 3 and base not in skeleton.anchors:
            return np.inf, line
        steps = np.diff(skeleton.points[line[::-1][::2] + line[:1]], axis=0) / (skeleton.z_px, 1, 1)
        return np.linalg.norm(steps, axis=1).sum() - skeleton.radii[base] - _SPUR_VOXELS, line

    for over, end in sorted((excess(end)[0], end) for end in skeleton.ends()):
        if over < 0 and len(skeleton.links[end]) == 1:
            over, line = excess(end)
            for node in line[:-1] if over < 0 else ():
                skeleton.detach(node)


def bridge_gaps(skeleton: Skeleton) -> None:
    """Link each end to the end, or else the neurite or soma, that it points at."""
    ends = skeleton.ends()
    headings = {end: _heading(skeleton, end) for end in ends}
    nodes = np.array([n for n, links in enumerate(skeleton.links) if links], int)
    tree = KDTree(skeleton.points[nodes])
    somata = np.array(sorted(skeleton.anchors), int)
    offers = []
    for end in ends:
        near = set(nodes[tree.query_ball_point(skeleton.points[end], GAP_PX)].tolist())
        others = np.r_[sorted(near - skeleton.within(end, _END_NODES) - skeleton.anchors), somata]
        others = others.astype(int)
        across = skeleton.points[others] - skeleton.points[end]
        widths = np.maximum(np.linalg.norm(across, axis=1), 1e-6)
        across /= widths[:, None]
        turns = 1 - across @ headings[end]
        to_side = np.maximum(widths - skeleton.radii[others], 0) * (1 + 2 * _GAP_TURN * turns)
        for row, other in enumerate(others.tolist()):
            if other in headings:
                bends = turns[row] + 1 + across[row] @ headings[other]
                if (cost := widths[row] * (1 + _GAP_TURN * bends)) < GAP_PX:
                    offers.append((False, cost, end, other))
            if to_side[row] < _SIDE_GAP_PX:
                offers.append((True, to_side[row] + 0.1 * widths[row], end, other))
    for to_side, _, end, other in sorted(offers):
        free = len(skeleton.links[end]) == 1 and (to_side or len(skeleton.links[other]) == 1)
        if free and other not in skeleton.within(end, _MIN_BRIDGED_LOOP):
            skeleton.link(end, other)
            skeleton.gaps.add(end)


def _heading(skeleton: Skeleton, end: int) -> Array:
    line = skeleton.line(end, next(iter(skeleton.links[end])), _END_NODES)
    outward = skeleton.points[end] - skeleton.points[line[-1]]
    return np.asarray(outward / max(float(np.linalg.norm(outward)), 1e-6))
