"""One series of sections in the frames of two runs.

Each run places the sections anew, so its frame differs from that of any other. What stays the same
is the pixel of a section, and positions are taken from one frame to the other by way of that. In
every frame, z rises with the sections' numbers.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ...geometry.transforms import Affine, Chain
from ...model import Array, Cells, Part, Side
from ...model.decisions import Anchor, DecisionSet
from .result import Result

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False)
class FrameChange:
    """Takes what lies in the frame of the series `old` into that of `new`."""

    old: Side
    #: It has a place for every section that has one in `old`.
    new: Side

    @classmethod
    def between(cls, old: Side, new: Side) -> "FrameChange | None":
        """Return None unless both are a series, and their frames differ.

        A section that only `old` has placed keeps its place beside the nearest that both have.
        """
        if not old.part_name == new.part_name == "section" or _frame(old) == _frame(new):
            return None
        before, after = ({p.number: p for p in side.parts if p.found} for side in (old, new))
        for number in (missing := before.keys() - after.keys()):
            near = min(after.keys() - missing, key=lambda n: (n not in before, abs(n - number)))
            after[number] = _beside(before[number], before.get(near), after[near])
        parts = {part.number: part for part in new.parts} | after
        return cls(old, replace(new, parts=tuple(parts[number] for number in sorted(parts))))

    def points(self, points: Array, numbers: Array | None = None) -> Array:
        """Move (n, 3) µm points. `numbers` are their sections, by default the nearest."""
        numbers = self.old.parts_at(points) if numbers is None else numbers
        moved = np.empty(points.shape)
        places = {part.number: part for part in self.new.parts}
        for part in self.old.parts:
            if (own := numbers == part.number).any():
                place, pixels = (
                    places[part.number],
                    part.grid.to_pixels(part.from_frame(points[own])),
                )
                moved[own] = place.to_frame(place.grid.to_um(pixels))
                moved[own, 0] += part.flat * (points[own, 0] - part.depth_um)
        return moved

    def side(self) -> Side:
        """Return `old` with its cells in the new frame, and without its pictures."""
        cells = self.old.cells and self._cells(self.old.cells)
        grid, parts = self.new.grid, self.new.parts
        return replace(self.old, grid=grid, image=None, volume=None, cells=cells, parts=parts)

    def decisions(self, decisions: DecisionSet) -> DecisionSet:
        """Move those ends of the decisions that lie on the fixed side."""

        def moved(anchor: Anchor) -> Anchor:
            if anchor.dataset != "fixed":
                return anchor
            point = self.points(self.old.grid.to_um([anchor.pixel]))[0]
            return Anchor.at("fixed", self.new.grid.to_pixels(point), anchor.cell)

        return frozenset(decision.mapped(moved) for decision in decisions)

    def _cells(self, cells: Cells) -> Cells:
        assert cells.parts is not None
        corners = np.insert(cells.outlines, 0, cells.depths[:, None], axis=-1)
        numbers = cells.parts[cells.owners].repeat(corners.shape[1])
        corners = self.points(corners.reshape(-1, 3), numbers).reshape(corners.shape)
        return replace(
            cells,
            centres=self.points(cells.centres, cells.parts),
            outlines=corners[..., 1:].astype(np.float32),
            depths=corners[:, 0, 0],
        )


def in_frame_of(result: R, fixed: Side) -> R:
    """Return `result` with its matches, cells and decisions in the frame of the series `fixed`.

    It serves only to compare decisions, since a slab stays where it was.
    """
    if (change := FrameChange.between(result.fixed, fixed)) is None:
        return result
    matches = replace(result.matches, fixed=change.points(result.matches.fixed))
    decisions = change.decisions(result.other_decisions)
    return replace(result.with_matches(matches), fixed=change.side(), other_decisions=decisions)


def _frame(side: Side) -> Any:
    places = [vars(part) | {"pose": part.pose and part.pose.to_dict()} for part in side.parts]
    return side.grid, places


def _beside(part: Part, was: Part | None, near: Part) -> Part:
    """Place a section by its neighbour, which is `near` in the new frame and `was` in its own."""
    if was is None:
        # Nothing ties the frames together but the order of the sections.
        steps_um = (part.number - near.number) * near.thickness_um
        return replace(part, depth_um=near.depth_um + steps_um)
    poses: list[Any] = [one.pose or Affine.identity(2) for one in (part, was, near)]
    resized = Affine(np.diag(np.divide(near.grid.spacing, was.grid.spacing)[-2:]), np.zeros(2))
    return replace(
        part,
        pose=Chain((poses[0], poses[1].inverse, resized, poses[2])),
        depth_um=near.depth_um + part.depth_um - was.depth_um,
    )
