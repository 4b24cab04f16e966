"""The review on the canvas: the two planes in one of three layouts, and their matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Signal

from ...model import ROLES, Array, Progress, Recording, Role
from ...result.views.diagnostics import hatching
from ...result.views.planes import Depth, ShownPart
from ...workflows.review.channels import Channels
from ...workflows.review.focus import Focus
from ...workflows.review.pictures import Layout, Look, Picture, paint
from ..canvas.layer_manager import LayerManager
from ..canvas.links import LINKS
from ..canvas.marks import MARK_LAYERS, between_rings, cross, ring
from ..canvas.plane_layers import OVERLAY_LEGEND, PlaneLayers
from ..controls.colours import UNTRUSTED
from ..page import Page
from ..state import ReviewState
from .match_layers import MATCH_LAYERS, MatchLayers

_LEGENDS = {
    "linked": "",
    "overlay": OVERLAY_LEGEND,
    "overview": "Left: in vivo.   Right: ex vivo.",
}
#: Zoomed to a match or a cell, a view shows this much around it.
_CLOSE_UP_UM = 60.0
#: The keys that pair a cell with its two likeliest partners, which the pictures label with them.
CANDIDATE_KEYS = "K", "Q"


def candidate_labels(focus: Focus) -> list[str]:
    keys = CANDIDATE_KEYS if focus.kind == "cell" else ()
    return [*keys, *[""] * len(focus.candidates)][: len(focus.candidates)]


@dataclass(frozen=True)
class Showing:
    """What a page wants on the canvas."""

    #: None leaves the choice to the user.
    layout: Layout | None = None
    matches: bool = False
    #: More layers, on top.
    extra: Sequence[str] = ()
    #: In place of the layout's legend.
    caption: str = ""
    frame: Role = "moving"
    #: Whether the selected match or cell is enlarged under the canvas.
    close_up: bool = False


class ReviewScene(QObject):
    """Keeps the layers in step with a `ReviewState`."""

    #: There is another `picture`, or it is on show again.
    arranged = Signal()
    #: `look` has changed. A little later the picture follows.
    looked = Signal()
    #: `focus` has changed, or the images around it have.
    focused = Signal()
    #: The fixed µm point that was clicked in the close-up.
    pointed = Signal(object)
    #: The user has asked to zoom in or out while another view has the canvas.
    zoom_asked = Signal()
    #: `part` is another. If the user has picked it, `picked` follows.
    part_changed = Signal()
    picked = Signal()

    def __init__(self, state: ReviewState, stage: LayerManager) -> None:
        super().__init__()
        self.state, self.stage = state, stage
        self.look, self.showing = Look(), Showing()
        #: None until the present review has been painted.
        self.picture: Picture | None = None
        #: The inputs of the next review, for their other channels. Else its files are opened.
        self.recordings: dict[Role, Recording] = {}
        self.channels: Channels | None = None
        #: The selected match or cell, and all that its pictures depend on.
        self.focus: Focus | None = None
        self._focused: tuple[Any, ...] = ()
        self.planes, self.matches = PlaneLayers(stage), MatchLayers(state, stage)
        self.on_show = False
        #: Whether cells are outlined, on the canvas and in the close-up.
        self.outlined = True
        #: What the picture that is on its way, or else the present one, was asked for as.
        self._asked: tuple[Any, Look] | None = None
        #: What the world's coordinates stood for when the view was last filled.
        self._framed: tuple[object, int | None] | None = None
        #: The moving µm point that was last passed through, which a close view stays on.
        self._passed: Array | None = None
        self._painter, self._colourist = state.new_worker(), state.new_worker()
        self._hatcher = state.new_worker()
        #: The strokes over the untrusted parts, and the picture that they are for.
        self._hatched: tuple[Picture, dict[Role, Array]] | None = None
        state.assessed.connect(self._hatch)
        self._painter.failed.connect(self._on_failed)
        state.replaced.connect(self._on_replaced)
        state.opened.connect(self._on_opened)
        state.warped.connect(self._paint)
        for signal in (state.edited, state.selected, state.assessed, stage.camera.zoomed):
            signal.connect(partial(stage.soon, self.draw_matches))

    def present(self, showing: Showing) -> None:
        """Take the canvas, and bring all of the field into view."""
        self.on_show, self._framed = True, None
        self.change(showing)

    def change(self, showing: Showing) -> None:
        """Show something else, and leave the view where it is."""
        self.showing = showing
        if not self._paint():
            self.draw()

    def put_away(self) -> None:
        """Leave the canvas to another. The picture is still kept up to date."""
        self.on_show = False

    def caption(self, text: str) -> None:
        self.showing = replace(self.showing, caption=text)
        if self.on_show and self.picture is not None:
            self.stage.caption(text or _LEGENDS[self.picture.layout])

    def set_look(self, **changes: Any) -> None:
        if (look := replace(self.look, **changes)) != self.look:
            before, self.look = self.part, look
            self.looked.emit()
            self._paint()
            if (before and before.part) is not ((now := self.part) and now.part):
                self.part_changed.emit()

    @property
    def part(self) -> ShownPart | None:
        """The plane or section that is looked at, if a side has such parts."""
        review = self.state.review
        return ShownPart.at(review.registration, self.look.depth) if review else None

    def pick(self, wanted: tuple[Role, int] | None) -> None:
        """Look at one side's part with a number. None returns from a section to the moving side."""
        self._passed, changes = None, dict[str, Any](section=None, offset_um=0.0)
        for part in getattr(self.state.registration, wanted[0]).parts if wanted else ():
            if wanted == ("moving", part.number):
                changes["moving_um"] = part.depth_um
            elif wanted == ("fixed", part.number):
                changes["section"] = part.number
        self.set_depth(**changes)
        self.picked.emit()

    def in_part(self, moving: Array, fixed: Array) -> Array:
        """Mask of the pairs of (n, d) µm points in `part`; all of them where there is none."""
        part = self.part
        return np.ones(len(moving), bool) if part is None else part.holds(moving, fixed)

    def set_depth(self, **changes: Any) -> None:
        self.set_look(depth=replace(self.look.depth, **changes))

    def set_outlined(self, outlined: bool) -> None:
        self.outlined = outlined
        self.stage.contrasts.changed.emit()

    def set_focus(self, focus: Focus | None) -> None:
        state: tuple[Any, ...] = ()
        if focus is not None and (picture := self.picture) is not None:
            points = np.round([focus.expected, *(spot.point for spot in focus.candidates)], 1)
            images = picture.registration.fixed, picture.planes.depth.thickness_um
            state = focus.name, *focus.own.point, points.tobytes(), focus.identities, *images
        self.focus, old, self._focused = focus, self._focused, state
        if state != old:
            self.focused.emit()

    def pass_through(self, point: Array, partner: Array | None = None) -> None:
        """Show the plane or section that holds a moving µm point, or its fixed `partner`."""
        self._passed = point
        if self.look.depth.section is not None and partner is not None:
            self.set_depth(section=int(self.state.registration.fixed.parts_at(partner)))
        elif len(point) == 3:
            fitted = self.state.fitted is not None
            self.set_depth(
                moving_um=float(point[0]), section=None, **({"offset_um": 0.0} if fitted else {})
            )

    def roles_at(self, event: Any) -> tuple[Role, ...]:
        """The sides whose image lies under a mouse event."""
        if (picture := self.picture) is None:
            return ()
        roles: tuple[Role, ...] = ROLES
        if picture.layout == "linked":
            roles = (ROLES[event.viewbox[1]],)
        return tuple(r for r in roles if picture.panels[r].grid.contains(event.position[-2:]))

    def mark_pair(self, ends: dict[Role, Array], missing: bool = False) -> None:
        """Ring a world point of each side; where the fixed one is `missing`, cross it instead."""
        lines = {role: [ring(ends[role])] if role in ends else [] for role in ROLES}
        if missing:
            lines["fixed"] = cross(ends["fixed"])
        elif len(ends) == 2 and self.picture is not None and self.picture.layout == "overview":
            lines["fixed"].append(between_rings(ends["moving"], ends["fixed"]))
        for role in ROLES:
            self.stage.marks.draw(role, lines[role])

    def zoom(self, point: Array | None, close: bool = False) -> None:
        """Close in on a world point; or if the view is close already, show everything."""
        if not self.on_show or self.picture is None:
            return
        is_close = self._is_close(self.picture)
        if point is None or (is_close and not close):
            self.stage.camera.frame(self.picture.bounds)
        elif is_close:
            self.stage.viewer.scene.camera.center = tuple(point)
        else:
            self.stage.camera.frame(point + np.array([[-_CLOSE_UP_UM], [_CLOSE_UP_UM]]))

    def _is_close(self, picture: Picture) -> bool:
        shown_um = self.stage.camera.um_per_px * self.stage.camera.view_px.min()
        return bool(shown_um < min(3 * _CLOSE_UP_UM, np.ptp(picture.bounds, axis=0).min()))

    def toggle_zoom(self) -> None:
        """Close in on the focus, or show everything again."""
        if not self.on_show:
            self.zoom_asked.emit()
        elif self.picture is not None:
            focus, to_world = self.focus, self.picture.to_world
            self.zoom(None if focus is None else to_world("moving", focus.own.point))

    def visit(self, ends: dict[Role, Array]) -> None:
        """Bring a pair of world points into view: close up, unless that would lose one of them."""
        if self.on_show and self.picture is not None and self.picture.layout == "overview":
            self.stage.camera.reveal(np.array(list(ends.values())))
        else:
            self.zoom(ends["moving"], close=True)

    def draw_matches(self) -> None:
        if self.on_show and self.showing.matches and self.picture and self.state.review:
            self.matches.draw(self.picture)

    def draw(self) -> None:
        if not self.on_show or (picture := self.picture) is None:
            return
        showing, stage = self.showing, self.stage
        self.planes.draw(picture)
        left, right = (
            [*self.planes.names(r, picture), *[MATCH_LAYERS[r]] * showing.matches, MARK_LAYERS[r]]
            for r in ROLES
        )
        right += [*[LINKS] * (showing.matches and picture.layout == "overview"), *showing.extra]
        if picture.layout != "linked":
            left, right = left + right, []
        stage.marks.flush()
        stage.show(
            left,
            showing.caption or _LEGENDS[picture.layout],
            right=right,
            sized=picture.registration.sized,
        )
        world = (self.look.turned,) if picture.layout == "overview" else showing.frame
        section, before = picture.planes.depth.section, self._framed
        self._framed = world, section
        if before != self._framed:
            # Each section has its own coordinates, so a close view has to be taken along.
            along = before is not None and before[0] == world
            if along and self._passed is not None and self._is_close(picture):
                self.zoom(picture.to_world("moving", self._passed), close=True)
            else:
                stage.camera.frame(picture.bounds)
        self.draw_matches()
        self._hatch()
        self.arranged.emit()

    def _hatch(self, found: tuple[Picture, dict[Role, Array]] | None = None) -> None:
        self._hatched = found or self._hatched
        picture, assessment = self.picture, self.state.assessment
        if not self.on_show or picture is None:
            return
        if assessment is None:
            self.stage.marks.clear("untrusted")
        elif self._hatched is not None and self._hatched[0] is picture:
            for role in ROLES[picture.layout == "overlay" :]:
                self.stage.marks.draw(role, self._hatched[1][role], UNTRUSTED, "untrusted")
            if picture.layout == "overlay":
                self.stage.marks.draw("moving", [], group="untrusted")
        elif picture.registration is assessment.registration:
            self._hatcher.run(partial(_hatched, picture), self._hatch)

    def _on_opened(self) -> None:
        self._painter.cancel()
        self._colourist.cancel()
        self._hatcher.cancel()
        self.stage.marks.clear("untrusted")
        self.picture = self._hatched = self._asked = None
        self.set_focus(None)

    def _on_replaced(self) -> None:
        self._on_opened()
        self.channels = Channels(self.state.registration, dict(self.recordings))
        self._framed = None
        self.planes.restart()
        # Without matches the two images are unrelated, and each is looked at whole.
        layout: Layout = "linked" if len(self.state.matches) else "overview"
        self.look = replace(self.look, depth=Depth(), layout=layout)
        self.looked.emit()

    def _paint(self) -> bool:
        """Have the picture brought up to date, and tell whether a new one is on its way."""
        state, showing = self.state, self.showing
        if state.review is None or self.channels is None or not (state.fitted or state.unfitted):
            return False
        look = replace(self.look, layout=showing.layout or self.look.layout, frame=showing.frame)
        registration = state.fitted or state.registration
        if self._asked != (registration, look):
            self._asked = registration, look
            self._colourist.cancel()
            work = partial(paint, state.fitted or replace(registration), look, self.channels)
            self._painter.run(lambda _: work(), self._on_painted)
        return self._painter.busy

    def _on_failed(self) -> None:
        """Without the volume's file, only the plane that was matched can be shown."""
        self.set_depth(offset_um=0.0, thickness_um=None)

    def _on_painted(self, picture: Picture) -> None:
        self.picture = picture
        self.planes.measure(picture)
        if self.on_show:
            self.draw()
        else:
            self.arranged.emit()
        assert self.channels is not None
        self._colourist.run(partial(_others, picture, self.channels), self._on_others)

    def _on_others(self, found: dict[Role, tuple[str, dict[str, Array]]]) -> None:
        if self.picture is not None and any(title for title, _ in found.values()):
            for role, (title, channels) in found.items():
                self.planes.draw_others(role, self.picture, title, channels)
            self.stage.contrasts.changed.emit()
            self.draw()


class ScenePage(Page):
    """A step that shows the review."""

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene = scene

    @property
    def available(self) -> bool:
        return self.state.review is not None

    @property
    def picture(self) -> Picture | None:
        """What is on the canvas, while that is this page's."""
        return self.scene.picture if self.active else None

    def leave(self) -> None:
        super().leave()
        self.scene.put_away()


def _hatched(picture: Picture, _: Progress) -> tuple[Picture, dict[Role, Array]]:
    planes, panels = picture.planes, picture.panels
    strokes = hatching(picture.registration, planes)
    assert planes.warp is not None
    own, other = panels["moving"].to_world(strokes), panels["fixed"].to_world(planes.warp(strokes))
    return picture, {"moving": own, "fixed": other}


def _others(
    picture: Picture, channels: Channels, progress: Progress
) -> dict[Role, tuple[str, dict[str, Array]]]:
    found = {}
    for role, panel in picture.panels.items():
        images = channels.others(role, picture.planes, progress)
        pixels = {name: panel.pixels(images[name]) for name in progress.each(list(images))}
        found[role] = channels.read(role, progress)[0], pixels
    return found
