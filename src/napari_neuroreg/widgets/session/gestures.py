"""What the mouse does in the review: select, drag an end, lasso, and add a pair."""

from collections.abc import Generator, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from skimage.measure import points_in_poly

from ...model import ROLES, Array, Role, State
from ...workflows.review.placing import predict_partner, snap_to_peak
from ..controls.factories import SIDE_NAMES
from .layer_manager import has_moved, position
from .marks import closed, cross, draw_marks, joined, ring
from .scene import ReviewScene

Tool: TypeAlias = Literal["select", "lasso", "add"]

#: A press within this many screen pixels of a match, or this many µm, is on it.
_PICK_PX = 7
_PICK_UM = 4.0
_RIGHT_BUTTON = 2


def clicked(event: Any) -> Generator[None, None, bool]:
    """Follow a press to its release, and return whether it was a click rather than a drag."""
    press_px, moved = np.array(event.pos), False
    yield
    while event.type == "mouse_move":
        moved = moved or has_moved(event, press_px)
        yield
    return not (moved or has_moved(event, press_px))


class Gestures:
    def __init__(self, scene: ReviewScene) -> None:
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self.tool: Tool = "select"
        self.snap = False
        #: The first end of a pair being added, and where its partner should be, in plane µm.
        self._first: tuple[Role, Array] | None = None
        self._predicted: Array | None = None
        self.state.replaced.connect(self._forget_pair)

    @property
    def hint(self) -> str:
        """What to do next with the tool in hand."""
        if self.tool == "lasso":
            return "Drag around matches in either image, then accept, reject or restore them."
        if self.tool == "select":
            return self.scene.caption
        if self._first is None:
            return "Click a cell in either image, or its green copy in the overlay."
        other = SIDE_NAMES[_other(self._first[0])]
        guess = "" if self._predicted is None else ", or accept (K) the cross"
        return f"Now click the same cell {other}{guess}."

    def set_tool(self, tool: Tool) -> None:
        self.tool = tool
        self._forget_pair()
        self.scene.draw_marks()

    def accept_prediction(self) -> bool:
        """Finish the pair being added at the predicted partner, if there is one."""
        if self._first is None or self._predicted is None:
            return False
        self._place(_other(self._first[0]), self._predicted)
        return True

    def on_press(self, event: Any) -> Iterator[None]:
        if self.state.task.busy:
            return
        start, extend = position(event), "Shift" in event.modifiers
        right = event.button == _RIGHT_BUTTON
        hit = self._match_at(start)
        if self.tool == "lasso" and not right:
            yield from self._lasso(event, extend)
        elif self.tool == "add" and not right:
            if (yield from clicked(event)):
                self._add_end(start)
        elif hit is None:
            if (yield from clicked(event)) and not (extend or right):
                self.state.select(())
        elif right:
            if (yield from clicked(event)):
                self._toggle(hit[1])
        elif extend:
            others = [match_id for match_id in self.state.selection if match_id != hit[1]]
            self.state.select(others if hit[1] in self.state.selection else [*others, hit[1]])
        elif self.state.selection == (hit[1],):
            yield from self._drag(event, *hit)
        # Only the current match can be dragged: among a thousand, any pan would start on one.
        elif (yield from clicked(event)):
            self.state.select([hit[1]])

    def _match_at(self, point: Array) -> tuple[Role, int] | None:
        ids, current = self.state.matches.ids, self.state.current_row
        if not len(ids):
            return None
        distance = np.linalg.norm([self.scene.ends(role) - point for role in ROLES], axis=-1)
        distance[~np.array([self.scene.shown(role) for role in ROLES])] = np.inf
        if current is not None:
            distance[:, current] /= 1.5
        side, row = np.unravel_index(distance.argmin(), distance.shape)
        near = distance[side, row] <= max(_PICK_PX * self.stage.um_per_px, _PICK_UM)
        return (ROLES[side], int(ids[row])) if near else None

    def _toggle(self, match_id: int) -> None:
        self.state.select([match_id])
        kept = self.state.matches.kept[self.state.current_row]
        verdict = State.REJECTED if kept else State.ACCEPTED
        self.state.edit(lambda review: review.decide([match_id], verdict))

    def _drag(self, event: Any, role: Role, match_id: int) -> Iterator[None]:
        press_px, panel = np.array(event.pos), self.scene.panels[role]
        ends = {side: self.scene.ends(side)[self.state.current_row] for side in ROLES}
        grip, moved = ends[role] - position(event), False
        with self.stage.holding_camera(event):
            yield
            while event.type == "mouse_move":
                moved = moved or has_moved(event, press_px)
                if moved:
                    ends[role] = position(event) + grip
                    draw_marks(self.stage, joined(*ends.values()))
                yield
        target = position(event) + grip
        if (moved or has_moved(event, press_px)) and panel.grid.contains(target):
            point = self.scene.sections.lifted(role, self._snapped(role, panel.to_plane(target)))
            self.state.edit(lambda review: review.move_end(match_id, role, point))
        self.scene.draw_marks()

    def _lasso(self, event: Any, extend: bool) -> Iterator[None]:
        corners = [position(event)]
        with self.stage.holding_camera(event):
            yield
            while event.type == "mouse_move":
                corners.append(position(event))
                draw_marks(self.stage, [closed(np.array(corners))])
                yield
        corners.append(position(event))
        self.scene.draw_marks()
        scene = self.scene
        inside = np.any([points_in_poly(scene.ends(r), corners) & scene.shown(r) for r in ROLES], 0)
        ids = self.state.matches.ids[inside]
        self.state.select(np.union1d(ids, self.state.selection) if extend else ids)

    def _add_end(self, world: Array) -> None:
        for role, panel in self.scene.panels.items():
            if panel.grid.contains(world):
                self._place(role, self._snapped(role, panel.to_plane(world)))
                return
        overlay, comparison = self.scene.comparison_panel, self.state.comparison
        # The overlay of two volumes shows a curved surface, not the section that a pair is put in.
        if (
            overlay
            and comparison
            and overlay.grid.contains(world)
            and not self.scene.sections.slabs
        ):
            role = "moving" if self._first is None else _other(self._first[0])
            point = comparison.to_plane(role)(overlay.to_plane(world))
            self._place(role, self._snapped(role, point), follow=False)

    def _place(self, role: Role, point: Array, follow: bool = True) -> None:
        """Take a point in one plane as a pair's first end, or as its second."""
        if self._first is not None and self._first[0] != role:
            ends = dict([self._first, (role, self.scene.sections.lifted(role, point))])
            self._forget_pair()
            new_id = self.state.edit(
                lambda review: review.add_pair(ends["moving"], ends["fixed"], self.scene.depth_um)
            )
            self.state.select([] if new_id is None else [new_id])
        else:
            self._first, self._predicted = (role, self.scene.sections.lifted(role, point)), None
            lines, other = [ring(self.scene.panels[role].to_world(point))], _other(role)
            if (predicted := self._predict(*self._first)) is not None:
                self._predicted = self._snapped(other, predicted)
                partner = self.scene.panels[other].to_world(self._predicted)
                lines += cross(partner)
                if follow:
                    self.stage.reveal(partner[None])
            draw_marks(self.stage, lines)
        self.stage.caption(self.hint)

    def _predict(self, role: Role, point: Array) -> Array | None:
        """Where the partner should be in the other plane; in a stack, its section is brought up."""
        sections, fitted, other = self.scene.sections, self.state.fitted, _other(role)
        warp = self.scene.warp
        if sections.slabs:
            warp = None if fitted is None else fitted.transform
        if warp is None:
            return None
        partner = predict_partner(warp, role, point)
        sections.pass_through({other: partner})
        return sections.slabs[other].surface.flatten(partner) if sections.slabs else partner

    def _snapped(self, role: Role, point: Array) -> Array:
        return snap_to_peak(self.scene.images[role], point) if self.snap else point

    def _forget_pair(self) -> None:
        self._first = self._predicted = None


def _other(role: Role) -> Role:
    return "fixed" if role == "moving" else "moving"
