"""Which branch belongs to which cell. All somata grow at once, the likeliest step first.

A step costs more if it leaves the soma at a slant, or in line with a stem on its other side. So
does one that turns sharply, gets thicker, heads sideways or back, ends in another soma, or leaves a
neurite for one that crosses it. A branch goes to the first soma that reaches it, and to neither if
two are about level.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from ...model import Array
from .junctions import Arm, Junctions

#: Dendrites grow away from their soma; coming back by this much is as bad as a crossing.
_INWARD_PX = 30.0
#: So is going this much further than the distance from the soma grows.
_SIDEWAYS_PX = 15.0
#: Other things being equal, the nearer soma wins.
_LENGTH_PX = 600.0
#: A cell must reach a branch this much more cheaply than any other to keep it.
_MARGIN = 0.25
#: A person should check a branch that is won by less than the first, or entered at a cost above
#: the second, if the third hangs on it.
_CLOSE_LEAD, _STRAINED, _WORTH_A_LOOK_PX = 1.0, 0.5, 20.0
#: A dendrite seldom ends just where another cell's soma is.
_ENDING_COST = 0.5
#: What stays within so many radii of a soma is its glow, and no dendrite.
_GLOW_RADII = 2.2
#: What lies beyond a junction's doubtful steps is ours if it leads nowhere else, up to this length
#: in all: for a dendrite, for an axon, and for an axon's tree that forks.
_ADOPTED_PX, _ADOPTED_AXON_PX, _ADOPTED_TUFT_PX = 25.0, 100.0, 2000.0


@dataclass(eq=False)
class Claim:
    """An arm that `owner` reaches from the arm of `parent`, through the nodes `via`."""

    owner: int
    arm: Arm
    parent: "Claim | None" = None
    via: tuple[int, ...] = ()
    doubtful: bool = False
    #: What the step into this arm cost.
    strain: float = 0.0
    #: How much more it costs the next cell to reach this branch.
    lead: float = np.inf
    children: list["Claim"] = field(default_factory=list)

    @property
    def contested(self) -> bool:
        """Another cell reaches this branch at about the same cost."""
        return self.lead < _MARGIN

    def subtree(self) -> list["Claim"]:
        claims = [self]
        for claim in claims:
            claims.extend(claim.children)
        return claims


def claim_branches(junctions: Junctions, somata: list[int], start: int | None) -> list[Claim]:
    """A claim for each branch that can be reached, parents first.

    `start` is a node on a neurite, which grows like a soma but may go either way at a fork.
    """
    points, order = junctions.skeleton.points, count()
    waiting: list[tuple[float, int, Claim]] = []

    def offer(cost: float, claim: Claim) -> None:
        if claim.owner != start:
            away = np.linalg.norm(points[claim.arm.nodes] - points[claim.owner], axis=1)
            sideways = claim.arm.chord_px - max(away[-1] - away[0], 0)
            cost += float((away.max() - away[-1]) / _INWARD_PX + sideways / _SIDEWAYS_PX)
        if claim.arm.nodes[-1] in somata and not junctions.steps(claim.arm):
            cost += _ENDING_COST
        heapq.heappush(waiting, (cost + claim.arm.along[-1] / _LENGTH_PX, next(order), claim))

    for owner in somata if start is None else [*somata, start]:
        for arm in junctions.leaving(owner):
            strain = 0.0 if owner == start else junctions.stem_cost(arm)
            offer(strain, Claim(owner, arm, strain=strain))
    claims: dict[int, Claim] = {}
    # Each branch is followed by its first two cells: the second only to contest what lies beyond.
    costs: dict[int, dict[int, float]] = defaultdict(dict)
    while waiting:
        cost, _, claim = heapq.heappop(waiting)
        branch, parent = claim.arm.branch, claim.parent
        if claim.owner in costs[branch] or len(costs[branch]) > 1:
            continue
        costs[branch][claim.owner] = cost
        if branch not in claims and (parent is None or claims.get(parent.arm.branch) is parent):
            claims[branch] = claim
            if parent is not None:
                parent.children.append(claim)
        outward = claim.owner != start
        for step in junctions.steps(claim.arm):
            doubtful, strain = step.is_doubtful(outward), step.cost(outward)
            offer(cost + strain, Claim(claim.owner, step.arm, claim, step.via, doubtful, strain))
    for branch, claim in claims.items():
        cost = costs[branch].pop(claim.owner)
        claim.lead = min(costs[branch].values(), default=np.inf) - cost
    return list(claims.values())


def settle(claims: list[Claim], owner: int, is_soma: bool, at_face: Array) -> list[Claim]:
    """The claims of `owner` that stand, parents first.

    `at_face` marks the nodes where a neurite may come into the volume from a cell outside it.
    """
    kept = _stems(claims, owner)
    if is_soma:
        kept = [claim for claim in kept if not claim.contested and _leaves_glow(claim)]
    for claim in kept:
        children = [child for child in claim.children if not child.contested]
        kept.extend(child for child in children if not child.doubtful)
        ambiguous = [child for child in children if child.doubtful]
        if _is_ours([one for child in ambiguous for one in child.subtree()], is_soma, at_face):
            kept.extend(ambiguous)
    return kept


def _stems(claims: list[Claim], owner: int) -> list[Claim]:
    return [claim for claim in claims if claim.owner == owner and claim.parent is None]


def _leaves_glow(stem: Claim) -> bool:
    skeleton, nodes = stem.arm.skeleton, [n for claim in stem.subtree() for n in claim.arm.nodes]
    away = np.linalg.norm(skeleton.points[nodes] - skeleton.points[stem.owner], axis=1)
    return bool(away.max() > _GLOW_RADII * skeleton.radii[stem.owner])


def _is_ours(beyond: list[Claim], is_soma: bool, at_face: Array) -> bool:
    """Whether a tree beyond a doubtful step has no other cell to belong to."""
    if any(at_face[claim.arm.nodes[-1]] for claim in beyond):
        return False
    length = sum(claim.arm.along[-1] for claim in beyond)
    if is_soma:
        return bool(length < _ADOPTED_PX)
    # Unlike dendrites, axons do send branches to both sides at once; those fork in their turn.
    tuft = any(len(claim.children) > 1 for claim in beyond)
    return bool(length < (_ADOPTED_TUFT_PX if tuft else _ADOPTED_AXON_PX))


def contacts(claims: list[Claim], kept: list[Claim], owner: int) -> Array:
    """The nodes at which `owner` and its `kept` claims meet a branch that may be another cell's."""
    nodes = {owner} | {node for claim in kept for node in (*claim.via, *claim.arm.nodes[1:])}
    glow = {stem for stem in _stems(claims, owner) if not stem.contested}
    ends = {claim.arm.nodes[end] for claim in set(claims) - set(kept) - glow for end in (0, -1)}
    return np.array(sorted(nodes & ends), int)


def adoptions(kept: list[Claim]) -> Array:
    """The nodes at which the `kept` claims take a doubtful step."""
    return np.array(sorted({c.parent.arm.nodes[-1] for c in kept if c.parent and c.doubtful}), int)


def close_calls(kept: list[Claim]) -> Array:
    """The first nodes of the `kept` branches that another cell nearly won, or that fit badly."""
    nodes = set()
    for claim in kept:
        close = claim.lead < _CLOSE_LEAD and not (claim.parent and claim.parent.lead < _CLOSE_LEAD)
        if (close or claim.strain > _STRAINED) and (
            sum(one.arm.along[-1] for one in claim.subtree()) > _WORTH_A_LOOK_PX
        ):
            nodes.add(claim.parent.arm.nodes[-1] if claim.parent else claim.arm.nodes[1])
    return np.array(sorted(nodes), int)


def is_sure(claim: Claim | None) -> bool:
    """Whether no doubtful step leads to it."""
    while claim is not None and not claim.doubtful:
        claim = claim.parent
    return claim is None


def as_tree(owner: int, claims: list[Claim]) -> tuple[Array, Array]:
    """The skeleton's node for each row of a tree, and each row's parent.

    Where two of the cell's own neurites cross, the nodes they share are there twice.
    """
    nodes, parents = [owner], [-1]
    rows: dict[tuple[int, int], int] = {}
    last_rows: dict[Claim | None, int] = {None: 0}
    for claim in claims:
        row = last_rows[claim.parent]
        for node in (*claim.via, *claim.arm.nodes[1:]):
            if node in claim.arm.skeleton.anchors:
                break
            if (row, node) not in rows:
                rows[row, node] = len(nodes)
                nodes.append(node)
                parents.append(row)
            row = rows[row, node]
        last_rows[claim] = row
    return np.array(nodes), np.array(parents)
