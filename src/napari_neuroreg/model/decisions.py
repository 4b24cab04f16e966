"""The one record of what a person has decided, in a result or in a study.

A decision has a kind, the points or cells that it is about, and perhaps a value. Saving, counting,
carrying over and merging need nothing else, so a new kind of decision needs only a new name. If it
can contradict a decision about other points or of another kind, `contradict` must say so too.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

#: The anchors are the moving and the fixed end. The value is "accepted", "rejected" or "placed".
MATCH = "match"
#: The anchors are a moving cell and its fixed partner. A cell that is absent has no second anchor.
#: Of several planes, the value is the moving cell's plane, as each may have the same partner once.
PAIRING = "pairing"
#: The first anchor is the cell. A move has the new position as its second anchor.
CELL_EDITS = ADD_CELL, MOVE_CELL, DELETE_CELL = "add cell", "move cell", "delete cell"
#: A person has seen that the warp is right in a region. See `checked_parts` for the anchors.
CHECKED_REGION = "checked region"
#: A person has set the depth of the pair at this moving point, so a plane's surface follows it.
DEPTH = "depth"
#: The anchors are cells of a study that are one neuron. A lone cell is in no other dataset.
SAME_NEURON = "same neuron"
#: The anchors are two cells of a study that are different neurons.
DIFFERENT_NEURONS = "different neurons"

#: Positions are rounded, so that a change of the pixel size leaves a decision equal to itself.
_DECIMALS = 6


class Anchor(NamedTuple):
    """A point or a cell of one dataset."""

    #: The key under which the same file describes the dataset's content. In a result that is
    #: "moving" or "fixed".
    dataset: str
    #: (z,) y, x in pixels. For a cell, it is where the cell was read, detected or added, and so
    #: does not change when the cell is moved.
    pixel: tuple[float, ...]
    #: The cell's id, or empty for a point.
    cell: str = ""

    @classmethod
    def at(cls, dataset: str, pixel: ArrayLike, cell: str = "") -> "Anchor":
        """Raises `ValueError` if `pixel` is not two or three finite numbers."""
        position = np.asarray_chkfinite(pixel, float)
        if position.shape not in ((2,), (3,)):
            raise ValueError("a decision has a position that is not (z,) y, x")
        return cls(str(dataset), tuple(position.round(_DECIMALS).tolist()), str(cell))


@dataclass(frozen=True, order=True)
class Decision:
    """One thing that a person has decided."""

    kind: str
    anchors: tuple[Anchor, ...]
    value: str = ""

    def mapped(self, change: Callable[[Anchor], Anchor]) -> "Decision":
        """The same decision about the anchors that `change` gives for its own."""
        return replace(self, anchors=tuple(map(change, self.anchors)))


DecisionSet: TypeAlias = frozenset[Decision]


def anchors_of(decisions: Iterable[Decision]) -> set[Anchor]:
    return {anchor for decision in decisions for anchor in decision.anchors}


def checked_parts(check: Decision) -> tuple[tuple[Anchor, ...], ...]:
    """The moving corners of a checked region, moving points over it, and where those landed.

    Raises `ValueError` if the anchors are not those three, in that order.
    """
    anchors, sides = check.anchors, [anchor.dataset for anchor in check.anchors]
    count = sides.count("fixed")
    corners = len(anchors) - 2 * count
    if not count or corners < 3 or sides[: corners + count] != ["moving"] * (corners + count):
        raise ValueError("a checked region lacks its corners or its points")
    return anchors[:corners], anchors[corners:-count], anchors[-count:]


def contradict(first: Decision, second: Decision) -> bool:
    """Whether two different decisions rule on the same thing, so that only one can hold."""
    shared, kinds = set(first.anchors) & set(second.anchors), {first.kind, second.kind}
    if not shared:
        return False
    if DELETE_CELL in kinds:
        return ADD_CELL not in kinds
    if len(kinds) == 2:
        return kinds == {SAME_NEURON, DIFFERENT_NEURONS} and len(shared) == 2
    if kinds == {PAIRING} and first.value != second.value:
        return first.anchors[0] in shared
    # An accepted match settles both of its points, and a rejected one only that pair of them.
    accepted = first.kind == MATCH and "rejected" not in (first.value, second.value)
    exclusive = accepted or first.kind in (PAIRING, MOVE_CELL, SAME_NEURON)
    return exclusive or first.anchors == second.anchors


def merge(
    ours: DecisionSet,
    theirs: DecisionSet,
    base: DecisionSet = frozenset(),
    aliases: Mapping[Anchor, Anchor] | None = None,
) -> tuple[DecisionSet, DecisionSet]:
    """Add to `ours` what `theirs` has decided since both were `base`.

    Returns the merged decisions, and the disputed ones. Those are the decisions of `theirs` that
    contradict a new one of `ours`, and the decisions of `ours` that `theirs` has withdrawn. In
    both cases `ours` stands. `aliases` gives, for points of `theirs`, the point of `ours` that is
    too close to tell apart.
    """
    rivals_of, near = _rivals_among(ours - theirs), aliases or {}
    merged, disputed = set(ours), set()
    for decision in theirs - base - ours:
        rivals = rivals_of(decision.mapped(lambda anchor: near.get(anchor, anchor)))
        # The outline of a deleted cell is gone, so a merge cannot bring the cell back.
        if all(rival in base and rival.kind != DELETE_CELL for rival in rivals):
            merged -= rivals
            merged.add(decision)
        else:
            disputed.add(decision)
    return frozenset(merged), frozenset(disputed) | ((base & merged) - theirs)


def withdrawn(before: DecisionSet, after: DecisionSet) -> DecisionSet:
    """The decisions of `before` that `after` has neither kept nor replaced by another."""
    rivals_of = _rivals_among(after - before)
    return frozenset(decision for decision in before - after if not rivals_of(decision))


def _rivals_among(decisions: DecisionSet) -> Callable[[Decision], set[Decision]]:
    """A function that gives those of `decisions` which contradict its argument."""
    about = defaultdict(list)
    for decision in decisions:
        for anchor in decision.anchors:
            about[anchor].append(decision)
    return lambda one: {
        other for anchor in one.anchors for other in about[anchor] if contradict(one, other)
    }


def decisions_to_json(decisions: DecisionSet) -> list[dict[str, Any]]:
    return [
        {"kind": one.kind, "anchors": [at._asdict() for at in one.anchors], "value": one.value}
        for one in sorted(decisions)
    ]


def decisions_from_json(saved: Iterable[Mapping[str, Any]]) -> DecisionSet:
    """Raises `KeyError`, `TypeError` or `ValueError` for a damaged record."""
    decisions = frozenset(
        Decision(
            str(one["kind"]), tuple(Anchor.at(**at) for at in one["anchors"]), str(one["value"])
        )
        for one in saved
    )
    for one in decisions:
        needed = 2 if one.kind in (MATCH, MOVE_CELL, DIFFERENT_NEURONS) else len(one.anchors)
        if not one.anchors or len(one.anchors) != needed:
            raise ValueError(f"a decision of the kind {one.kind!r} has {len(one.anchors)} anchors")
        if one.kind == CHECKED_REGION:
            checked_parts(one)
    return decisions
