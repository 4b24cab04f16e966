"""A skeleton as branches, and how likely a neurite is to go on from one into another."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.signal import find_peaks

from ...model import Array
from .skeleton import Skeleton

#: The cost of leaving a neurite for one that crosses it.
_CROSSING_COST = 1.0
#: Forks whose surfaces are closer than this are one junction.
_JUNCTION_PX = 3.0
#: Two neurites that cross at a shallow angle share a line, up to this long.
_SHARED_PX = 24.0
#: A branch's direction is taken over this length.
_ARM_PX = 14.0
#: Two arms are one neurite that passes through if it turns less than this, in degrees; the
#: first for the straighter of two such neurites, the second for the other.
_STRAIGHT_DEG = (30.0, 48.0)
#: A dendrite turns freely up to the first angle at a fork, and by the second as seldom as it turns
#: into a crossing neurite. Beyond the third, the branch is more likely another cell's.
_FORK_DEG, _BACKWARD_DEG = (25.0, 90.0), 115.0
#: A change of brightness by a factor e counts as a turn of this many degrees.
_LIGHT_DEG = 15.0
#: A line is cut where it bends this much within a few nodes, since two ends may have met there.
_KINK_DEG, _KINK_NODES = 60.0, 6
_GAP_COST = 0.15
#: A dendrite leaves its soma freely up to the first angle from the radius, and seldom by the
#: second. Another cell's neurite passes over a soma if it turns less than the third on each side
#: and is straight as a whole.
_STEM_DEG, _OVER_DEG = (25.0, 70.0), 30.0
_PASSING_COST = 0.1
#: Two stems in line with each other may be such a neurite.
_IN_LINE_COST = 0.5


@dataclass(frozen=True, eq=False)
class Arm:
    """A branch, walked in one direction. Its reverse has the same `branch`."""

    branch: int
    nodes: list[int]
    skeleton: Skeleton

    @cached_property
    def along(self) -> Array:
        steps = np.linalg.norm(np.diff(self.skeleton.points[self.nodes], axis=0), axis=1)
        return np.r_[0, steps.cumsum()]

    @property
    def chord_px(self) -> float:
        first, last = self.skeleton.points[[self.nodes[0], self.nodes[-1]]]
        return float(np.linalg.norm(last - first))

    @cached_property
    def _first(self) -> list[int]:
        """Its first stretch, without the nodes that the junction pulls aside."""
        skip = min(self.skeleton.radii[self.nodes[0]] + 1, self.along[-1] / 3)
        low, high = np.searchsorted(self.along, [skip, skip + _ARM_PX])
        return self.nodes[min(low, len(self.nodes) - 2) : high + 1]

    @cached_property
    def heading(self) -> Array:
        points = self.skeleton.points[self._first]
        course = (np.arange(len(points)) - (len(points) - 1) / 2) @ points
        return np.asarray(course / max(float(np.linalg.norm(course)), 1e-9))

    @cached_property
    def log_light(self) -> float:
        light = self.skeleton.light[self._first] * self.skeleton.radii[self._first]
        return float(np.log(max(np.median(light), 1e-30)))


@dataclass(frozen=True)
class Step:
    """From the end of one arm, through the nodes `via` of a junction, into `arm`."""

    arm: Arm
    via: tuple[int, ...]
    #: Whether it leaves a neurite that passes straight through, for one that crosses it.
    crosses: bool
    #: How sharply it turns, in degrees; getting thicker counts as turning.
    turn_deg: float
    #: What it costs besides.
    toll: float = 0.0

    def cost(self, outward: bool) -> float:
        """Only a neurite that is known to grow `outward` from its soma pays for turning."""
        turning = _cost(self.turn_deg, *_FORK_DEG) + self.toll
        return _CROSSING_COST * self.crosses + outward * turning

    def is_doubtful(self, outward: bool) -> bool:
        return self.crosses or (outward and self.turn_deg > _BACKWARD_DEG)


class Junctions:
    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton
        self._reverse: dict[Arm, Arm] = {}
        self._from: dict[int, list[Arm]] = defaultdict(list)
        for number, nodes in enumerate(_branches(skeleton)):
            there, back = Arm(number, nodes, skeleton), Arm(number, nodes[::-1], skeleton)
            self._reverse |= {there: back, back: there}
            self._from[nodes[0]].append(there)
            self._from[nodes[-1]].append(back)
        self._groups = DisjointSet(self._from)
        self._inner: set[int] = set()
        self._gather()
        self._passing: dict[int, list[set[Arm]]] = {}

    def leaving(self, anchor: int) -> list[Arm]:
        return self._from[anchor]

    def stem_cost(self, arm: Arm) -> float:
        """Of an arm that leaves a soma, for being that cell's own."""
        centre, rim = self.skeleton.points[arm.nodes[:2]]
        in_line = any(_passes_over(other, arm) for other in self._from[arm.nodes[0]])
        return _cost(_angle_deg(rim - centre, arm.heading), *_STEM_DEG) + _IN_LINE_COST * in_line

    def steps(self, arm: Arm) -> list[Step]:
        """Where a neurite can go on at the end of `arm`."""
        back, end = self._reverse[arm], arm.nodes[-1]
        if end in self.skeleton.anchors:
            beyond = (onward for onward in self._from[end] if _passes_over(back, onward))
            return [Step(onward, (), False, 0.0, _PASSING_COST) for onward in beyond]
        arms, routes = self._arms(end), self._routes(end)
        group = self._groups[end]
        if group not in self._passing:
            self._passing[group] = _passing(arms)
        gap = _GAP_COST * (end in self.skeleton.gaps)
        return [
            Step(
                onward,
                routes[onward.nodes[0]],
                any((back in pair) != (onward in pair) for pair in self._passing[group]),
                _turn_deg(back, onward) + _LIGHT_DEG * max(onward.log_light - back.log_light, 0),
                gap,
            )
            for onward in arms
            if onward.branch != arm.branch
        ]

    def _gather(self) -> None:
        """Group forks that are close, and then those at the two ends of a shared line."""
        skeleton = self.skeleton
        between = [
            arm
            for arm in self._reverse
            if arm.nodes[0] < arm.nodes[-1]
            and all(
                len(self._from[end]) > 2 and end not in skeleton.anchors
                for end in (arm.nodes[0], arm.nodes[-1])
            )
        ]
        for arm in sorted(between, key=lambda arm: arm.along[-1]):
            ends = [arm.nodes[0], arm.nodes[-1]]
            length = arm.along[-1] - skeleton.radii[ends].sum()
            if length < _JUNCTION_PX or (length < _SHARED_PX and self._is_shared(arm)):
                self._groups.merge(*ends)
                self._inner.add(arm.branch)

    def _is_shared(self, line: Arm) -> bool:
        sides = [
            [arm for arm in self._arms(end) if arm.branch != line.branch]
            for end in (line.nodes[0], line.nodes[-1])
        ]
        if self._groups.connected(line.nodes[0], line.nodes[-1]) or max(map(len, sides)) != 2:
            return False
        passing = _passing(sides[0] + sides[1])
        # A line between two neurites that pass each other by is shared only if it is short.
        through = any(len(pair.intersection(sides[0])) == 1 for pair in passing)
        return bool(passing) and (through or line.along[-1] < _SHARED_PX / 2)

    def _arms(self, node: int) -> list[Arm]:
        nodes = sorted(self._groups.subset(node))
        return [arm for one in nodes for arm in self._from[one] if arm.branch not in self._inner]

    def _routes(self, start: int) -> dict[int, tuple[int, ...]]:
        """The nodes after `start` on the way to each fork of its junction."""
        routes: dict[int, tuple[int, ...]] = {start: ()}
        forks = [start]
        for fork in forks:
            for arm in self._from[fork]:
                if arm.branch in self._inner and arm.nodes[-1] not in routes:
                    routes[arm.nodes[-1]] = (*routes[fork], *arm.nodes[1:])
                    forks.append(arm.nodes[-1])
        return routes


def _branches(skeleton: Skeleton) -> list[list[int]]:
    """The lines between forks, ends, anchors, gaps and kinks."""
    branches = []
    for line in skeleton.lines():
        cuts = [0, *_weak_places(skeleton, line), len(line) - 1]
        branches += [line[first : last + 1] for first, last in pairwise(cuts)]
    return branches


def _weak_places(skeleton: Skeleton, line: list[int]) -> list[int]:
    span = _KINK_NODES
    if len(line) <= 2 * span:
        return []
    chords = skeleton.points[line[span:]] - skeleton.points[line[:-span]]
    chords /= np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-9)
    bends = np.degrees(np.arccos((chords[span:] * chords[:-span]).sum(1).clip(-1, 1)))
    bends += _KINK_DEG * np.array([node in skeleton.gaps for node in line[span:-span]])
    return list((find_peaks(np.r_[0, bends, 0], _KINK_DEG, distance=span)[0] + span - 1).tolist())


def _passes_over(back: Arm, onward: Arm) -> bool:
    chord = onward.skeleton.points[onward.nodes[1]] - back.skeleton.points[back.nodes[1]]
    sides = _angle_deg(-back.heading, chord), _angle_deg(chord, onward.heading)
    return max(sides) < _OVER_DEG and _turn_deg(back, onward) < _STRAIGHT_DEG[1]


def _angle_deg(first: Array, second: Array) -> float:
    sizes = max(float((first @ first) * (second @ second)), 1e-18)
    return math.degrees(math.acos(max(-1.0, min(float(first @ second) / sizes**0.5, 1.0))))


def _cost(angle: float, free: float, seldom: float) -> float:
    return _CROSSING_COST * (max(angle - free, 0) / (seldom - free)) ** 2


def _turn_deg(first: Arm, second: Arm) -> float:
    """Of a neurite that comes in along one arm of a junction, and leaves along the other."""
    return _angle_deg(-first.heading, second.heading)


def _passing(arms: list[Arm]) -> list[set[Arm]]:
    """The pairs of a junction's arms that are one neurite crossing another."""
    if len(arms) < 4:
        return []
    turns = {
        pair: _turn_deg(*pair) + _LIGHT_DEG * abs(pair[0].log_light - pair[1].log_light) / 2
        for pair in combinations(arms, 2)
    }
    straight = [pair for pair, turn in turns.items() if turn < _STRAIGHT_DEG[1]]
    options = [
        sorted(two, key=turns.__getitem__)
        for two in combinations(straight, 2)
        if len({*two[0], *two[1]}) == 4 and min(map(turns.__getitem__, two)) < _STRAIGHT_DEG[0]
    ]
    if not options:
        return []
    best = set(min(options, key=lambda two: turns[two[0]] + turns[two[1]])[0])
    return [best, *_passing([arm for arm in arms if arm not in best])]
