"""What the mouse does in the review: select, drag an end, lasso, and add a pair."""

from collections.abc import Callable, Generator, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from skimage.measure import points_in_poly

from ...model import ROLES, Array, Role, State
from ...workflows.review.alignment import snap_to_peak
from ..canvas.layer_manager import LayerManager, has_moved, position
from ..canvas.marks import closed, cross
from ..controls.factories import SIDE_NAMES
from .review_scene import ReviewScene

Tool: TypeAlias = Literal["select", "lasso", "add"]

#: A press within this many screen pixels of a match, or this many µm, is on it.
_PICK_PX = 8
_PICK_UM = 4.0
RIGHT_BUTTON = 2


def clicked(event: Any) -> Generator[None, None, bool]:
    """Follow a press to its release, and return whether it was a click rather than a drag."""
    press_px, moved = np.array(event.pos), False
    yield
    while event.type == "mouse_move":
        moved = moved or has_moved(event, press_px)
        yield
    return not (moved or has_moved(event, press_px))


def dragged(
    stage: LayerManager, event: Any, follow: Callable[[Array], Any]
) -> Generator[None, None, Array | None]:
    """Keep the view still, and pass on each world step from the press. Return the last, if any."""
    press_px, start, step = np.array(event.pos), position(event), None
    with stage.camera.held_still(event):
        while event.type != "mouse_release":
            yield
            if step is not None or has_moved(event, press_px):
                follow(step := position(event) - start)
    return step


class Gestures:
    def __init__(self, scene: ReviewScene) -> None:
        self.scene, self.state, self.stage = scene, scene.state, scene.stage
        self.tool: Tool = "select"
        self.snap = False
        #: The first end of a pair being added, as a µm point of its side.
        self._first: tuple[Role, Array] | None = None
        self.state.replaced.connect(self._forget_pair)

    @property
    def hint(self) -> str:
        """What to do next with the tool in hand."""
        if self.tool == "lasso":
            return "Drag around matches in either image, then accept, reject or restore them."
        if self.tool == "select":
            return ""
        if self._first is None:
            return "Click a cell that you recognise, in either image."
        guess = "" if self._predicted() is None else ", or press K to take the cross"
        return f"Now click the same cell {SIDE_NAMES[_other(self._first[0])]}{guess}."

    def set_tool(self, tool: Tool) -> None:
        self.tool = tool
        self._forget_pair()
        self.draw_marks()

    def draw_marks(self) -> None:
        """Ring the current match, or the pair that is being added."""
        picture, row, matches = self.scene.picture, self.state.current_row, self.state.matches
        if picture is None or not self.scene.on_show:
            return
        if self._first is not None:
            role, point = self._first
            self.scene.mark_pair({role: picture.to_world(role, point)})
            if (predicted := self._predicted()) is not None:
                partner = picture.to_world(_other(role), predicted)
                self.stage.marks.draw(_other(role), cross(partner))
        elif row is None:
            self.scene.mark_pair({})
        else:
            self.scene.mark_pair({r: picture.to_world(r, getattr(matches, r)[row]) for r in ROLES})

    def accept_prediction(self) -> bool:
        """Finish the pair being added at the predicted partner, if there is one."""
        if self._first is None or (predicted := self._predicted()) is None:
            return False
        self._place(_other(self._first[0]), predicted)
        return True

    def on_press(self, event: Any) -> Iterator[None]:
        if self.state.task.busy or self.scene.picture is None:
            return
        start, extend = position(event), "Shift" in event.modifiers
        right, roles = event.button == RIGHT_BUTTON, self.scene.roles_at(event)
        hit = self._match_at(start, roles)
        if self.tool == "lasso" and not right:
            yield from self._lasso(event, extend)
        elif self.tool == "add" and not right:
            if (yield from clicked(event)) and roles:
                # In the overlay, the first click is on the green cell and the second on the other.
                role = roles[0] if self._first is None else roles[-1]
                self._place(role, self._point_at(role, start))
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

    def _match_at(self, point: Array, roles: tuple[Role, ...]) -> tuple[Role, int] | None:
        ids, current, drawn = self.state.matches.ids, self.state.current_row, self.scene.matches
        if not (len(ids) and roles):
            return None
        distance = np.linalg.norm([drawn.ends[role] - point for role in roles], axis=-1)
        distance[~np.array([drawn.shown[role] for role in roles])] = np.inf
        if current is not None:
            distance[:, current] /= 1.5
        side, row = np.unravel_index(distance.argmin(), distance.shape)
        near = distance[side, row] <= max(_PICK_PX * self.stage.camera.um_per_px, _PICK_UM)
        return (roles[side], int(ids[row])) if near else None

    def _toggle(self, match_id: int) -> None:
        self.state.select([match_id])
        kept = self.state.matches.kept[self.state.current_row]
        verdict = State.REJECTED if kept else State.ACCEPTED
        self.state.edit(lambda review: review.decide([match_id], verdict))

    def _drag(self, event: Any, role: Role, match_id: int) -> Iterator[None]:
        row = self.state.current_row
        ends, old = {r: self.scene.matches.ends[r][row] for r in ROLES}, self.state.matches
        step = yield from dragged(
            self.stage, event, lambda step: self.scene.mark_pair(ends | {role: ends[role] + step})
        )
        picture = self.scene.picture
        if picture and step is not None and picture.panels[role].grid.contains(ends[role] + step):
            target = picture.to_world(role, self._point_at(role, ends[role] + step))
            point = picture.dragged(role, getattr(old, role)[row], target)
            self.state.edit(lambda review: review.move_end(match_id, role, point))
        self.draw_marks()

    def _lasso(self, event: Any, extend: bool) -> Iterator[None]:
        corners, picture, drawn = [position(event)], self.scene.picture, self.scene.matches
        assert picture is not None
        roles = (ROLES[event.viewbox[1]],) if picture.layout == "linked" else ROLES

        def follow(step: Array) -> None:
            corners.append(corners[0] + step)
            self.stage.marks.draw(roles[-1], closed(np.array(corners)))

        yield from dragged(self.stage, event, follow)
        self.draw_marks()
        matches = self.state.matches
        # Also those whose rings are left out at this zoom.
        inside = [
            points_in_poly(drawn.ends[r], corners) & picture.planes.shows(r, matches) for r in roles
        ]
        ids = matches.ids[np.any(inside, axis=0) & drawn.listed]
        self.state.select(np.union1d(ids, self.state.selection) if extend else ids)

    def _place(self, role: Role, point: Array) -> None:
        """Take a µm point of one side as a pair's first end, or as its second."""
        if self._first is not None and self._first[0] != role:
            ends = dict([self._first, (role, point)])
            self._forget_pair()
            new_id = self.state.edit(lambda review: review.add_pair(ends["moving"], ends["fixed"]))
            self.state.select([] if new_id is None else [new_id])
        else:
            self._first = role, point
            if (picture := self.scene.picture) and (predicted := self._predicted()) is not None:
                self.stage.camera.reveal(picture.to_world(_other(role), predicted)[None])
        self.draw_marks()
        self.scene.caption(self.hint)

    def _predicted(self) -> Array | None:
        """The µm point of the other side where the first end's partner should be."""
        picture = self.scene.picture
        if self._first is None or picture is None or (warp := picture.planes.warp) is None:
            return None
        role, point = self._first
        flat = (warp if role == "moving" else warp.inverse)(picture.planes.flatten(role, point))
        return self._snapped(_other(role), flat)

    def _point_at(self, role: Role, world: Array) -> Array:
        assert self.scene.picture is not None
        return self._snapped(role, self.scene.picture.panels[role].to_plane(world))

    def _snapped(self, role: Role, flat: Array) -> Array:
        picture = self.scene.picture
        assert picture is not None
        flat = snap_to_peak(picture.images[role], flat) if self.snap else flat
        return picture.planes.lift(role, flat)

    def _forget_pair(self) -> None:
        self._first = None


def _other(role: Role) -> Role:
    return "fixed" if role == "moving" else "moving"
