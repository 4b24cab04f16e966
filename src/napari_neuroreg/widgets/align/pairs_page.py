"""Aligning by pairs of points, in two views that each move by themselves."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.utils.color import ColorArray
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QGridLayout, QLabel

from ...model import ROLES, Array, FitError, Image, Matches, Progress, Role, State
from ...model.cells import USUAL_RADIUS_UM
from ...result.registration import Registration
from ...workflows.review.alignment import affine_through, misses_um
from ...workflows.review.viewpoints import Viewpoint
from ..canvas.layer_manager import position
from ..canvas.marks import MARK_LAYERS, cross, ring
from ..controls.colours import ARBOR_COLOURS
from ..controls.factories import SIDE_NAMES, button, headline, label, primary, row
from ..load.match_page import MatchPage
from ..page import Page
from ..scene.gestures import RIGHT_BUTTON, dragged
from .overlay_page import OverlayPage
from .side_view import OF_VOLUMES, SideView

_HOW = "In each view: drag to pan, drag with Shift to turn, and scroll to zoom."
_HOW_IN_DEPTH = " Scroll with Shift to go deeper, and drag with Ctrl to tilt the slice."
#: The side of the square of the world that each view shows. Its unit has no meaning.
_WORLD = 500.0
#: The radius on screen of a ring in the slice, and of one above or below it.
_RING_PX, _FAR_RING_PX = 10.0, 3.0
#: For one notch of the wheel: the zoom, and the step in depth as a share of the slice's thickness.
_ZOOM_STEP, _DEPTH_STEP = 1.2, 0.2
_TILT_DEG_PER_PX = 0.2


class PairsPage(Page):
    """The pairs are matches of the review, so they are undone, autosaved and saved with it."""

    def __init__(self, match: MatchPage, overlay: OverlayPage) -> None:
        super().__init__(match.state, match.stage)
        self.match, self.overlay = match, overlay
        #: What holds the pairs, their selection and their history.
        self.held: Any = self.state
        self.views = {role: SideView(role, self.state, self.stage) for role in ROLES}
        #: The first end of the pair that is being placed, as a µm point of its side.
        self._first: tuple[Role, Array] | None = None
        #: Whether the views hold the images of the present review.
        self._opened = False
        self._opener = self.state.new_worker()
        self._build()
        for view in self.views.values():
            view.changed.connect(self._draw)
        self.state.replaced.connect(self._on_replaced)
        self.state.edited.connect(self._refresh)
        self.state.selected.connect(self._refresh)
        self.state.task.busy_changed.connect(self._refresh)
        self.stage.camera.zoomed.connect(self._on_zoomed)
        self.stage.viewer.mouse_wheel_callbacks.append(self._on_wheel)
        self.state.closed.connect(self._on_closed)

    @property
    def available(self) -> bool:
        return self.match.same_inputs()

    @property
    def pairs(self) -> Matches:
        """The matches that a person has placed, and not removed."""
        matches: Matches = self.held.matches
        return matches[matches.manual & matches.kept]

    def enter(self) -> None:
        super().enter()
        self.stage.on_press = self._on_press
        self._refresh()
        if self._opened:
            self._start()
        else:
            self.stage.caption("Reading the images…")
            self._open()

    def _open(self) -> None:
        registration, channels = self.state.registration, self.match.scene.channels
        assert channels is not None

        def work(_: Progress) -> list[Image]:
            sides = {role: getattr(registration, role) for role in ROLES}
            return [channels.volume(r) if s.grid.ndim == 3 else s.matched for r, s in sides.items()]

        self._opener.run(work, self._on_opened)

    def leave(self) -> None:
        super().leave()
        self._opener.cancel()
        self._first = None
        for view in self.views.values():
            view.stop()

    def _build(self) -> None:
        self.count, self.advice, self.how = headline(), label(), label()
        self.snap = CheckBox(value=True, text="Snap clicks to the centre of a bright cell")
        self.alike = self.keyed(
            "Same view",
            "Q",
            "Turn, mirror, zoom and tilt ex vivo through your pairs, to show what in vivo shows.",
            self._look_alike,
        )
        self.whole = self.keyed("Show all", "G", "Show all of both images.", self._look_at_all)
        self.worst = self.keyed(
            "Worst pair", "N", "Show the pair that the others predict worst.", self._look_at_worst
        )
        self.remove = self.keyed(
            "Remove pair",
            "J",
            "Remove the white ring's pair. A right-click does it too.",
            self._remove,
        )
        self.footer = self.find_rest = primary(
            button(
                "Find the rest",
                "Register, starting from your pairs. They stay in the fit.",
                self._find_rest,
            )
        )
        self._titles: dict[str, QLabel] = {}
        table = QGridLayout()
        table.setSpacing(3)
        for column, view in enumerate(self.views.values(), 1):
            table.addWidget(
                label(view.name.capitalize(), wrap=False), 0, column, Qt.AlignmentFlag.AlignCenter
            )
            table.setColumnStretch(column, 1)
            for line, (name, box) in enumerate(view.fields.items(), 1):
                table.addWidget(box.native, line, column)
                if name not in self._titles:
                    title = "Mirror" if name == "mirrored" else box.label
                    self._titles[name] = label(title, wrap=False)
                    table.addWidget(self._titles[name], line, 0)
        of_pairs = self.count, self.advice, row(self.worst, self.remove), self.snap.native
        self.fill(*of_pairs, table, row(self.alike, self.whole), self.how, None)

    def _find_rest(self) -> None:
        self.match.run_from_pairs()

    def _on_closed(self) -> None:
        self.stage.viewer.mouse_wheel_callbacks.remove(self._on_wheel)

    def _on_replaced(self) -> None:
        self._opened = False

    def _on_opened(self, images: list[Image]) -> None:
        registration, starts = self.state.registration, {}
        for (role, form), image in zip(self.match.load.sides.items(), images, strict=True):
            start = Viewpoint(tuple(image.grid.bounds.mean(0)))
            if image.ndim == 3 and form.has_depth:
                depth_um = np.clip(form.slab_um[0], *image.grid.bounds[:, 0])
                start = Viewpoint((depth_um, *start.centre[1:]), thickness_um=form.slab_um[1])
            starts[role] = start
        self._take(registration, images, starts)
        # What is known of the place so far: the review's matches, or else the overlay.
        known = self.state.matches[self.state.matches.kept]
        if not len(known) and (pixels := self.overlay.pairs_px) is not None:
            grids = registration.moving.grid, registration.fixed.grid
            known = Matches.proposed(*(g.to_um(at) for g, at in zip(grids, pixels, strict=True)))
        self._look_alike(known)
        self._start()

    def _take(
        self, sides: Registration, images: list[Image], starts: dict[Role, Viewpoint]
    ) -> None:
        """Give each view its image, and show all of that from where it starts."""
        self._opened = True
        for (role, view), image in zip(self.views.items(), images, strict=True):
            view.take(image, getattr(sides, role))
            view.viewpoint = view.whole(starts[role], _WORLD)
            for name in OF_VOLUMES:
                view.fields[name].visible = view.is_volume
        deep = any(view.is_volume for view in self.views.values())
        for name in OF_VOLUMES:
            self._titles[name].setVisible(deep)
        self.how.setText(_HOW + _HOW_IN_DEPTH * deep)

    def _start(self) -> None:
        self.stage.camera.frame(np.outer((-0.5, 0.5), (_WORLD, _WORLD)))
        for view in self.views.values():
            view.start()

    def _on_zoomed(self) -> None:
        for view in self.views.values() if self.active and self._opened else ():
            view.look(view.viewpoint)

    def _look_at_all(self) -> None:
        self._start()
        for view in self.views.values() if self._opened else ():
            view.look(view.whole(view.viewpoint, _WORLD))

    def _look_at_worst(self) -> None:
        worst = self.pairs[misses_um(self.pairs).argmax(0, keepdims=True)]
        self.held.select(worst.ids)
        for role, view in self.views.items():
            view.reveal(getattr(worst, role)[0])

    def _look_alike(self, pairs: Matches | None = None) -> None:
        pairs, (own, other) = self.pairs if pairs is None else pairs, self.views.values()
        world, points = own.viewpoint.to_world(pairs.moving), pairs.fixed
        if (fit := affine_through(pairs)) is not None:
            points = fit(own.viewpoint.to_side(world))
        try:
            other.look(other.viewpoint.showing(world, points))
        except FitError:
            self.state.announced.emit("The pairs lie on one line." * (len(pairs) > 2), False)

    @property
    def _needed(self) -> tuple[int, str]:
        """How many pairs are needed, and how they must lie."""
        kind = self.state.registration.kind
        return kind.seed_pairs, kind.seed_condition

    def _refresh(self) -> None:
        if not self.active or self.held.review is None:
            return
        pairs, (needed, condition) = self.pairs, self._needed
        enough = len(pairs) >= needed and affine_through(pairs) is not None
        self.count.setText(f"{len(pairs) or 'No'} pair{'s' * (len(pairs) != 1)} placed by hand.")
        spread = " and ".join(filter(None, ("far apart", condition)))
        advice = f"Place {needed} or more, {spread}. Six are better."
        misses = misses_um(pairs)
        self.worst.setEnabled(bool(len(pairs) and np.isfinite(misses).all()))
        if self.worst.isEnabled():
            advice = (
                f"Each lies about {np.median(misses):.0f} µm from where the others put it, and the "
                f"worst {misses.max():.0f} µm."
            )
        self.advice.setText(advice)
        self.alike.setEnabled(len(pairs) > 2)
        self.remove.setEnabled(self._first is not None or self._selected in pairs.ids)
        self.find_rest.setEnabled(enough and not self.state.task.busy)
        self._draw()

    @property
    def _selected(self) -> int:
        return int(next(reversed(self.held.selection), -1))

    def _predicted(self) -> tuple[Role, Array] | None:
        """The other side, and the µm point of it where the first end's partner should be."""
        if self._first is None or (fit := affine_through(self.pairs)) is None:
            return None
        role, point = self._first
        return ("fixed", fit(point)) if role == "moving" else ("moving", fit.inverse(point))

    def _rings(self, role: Role, points: Array) -> tuple[Array, Array]:
        """Where (n, d) µm points of a side show, and the radius of each one's ring in the world."""
        view = self.views[role].viewpoint
        near = np.abs(view.below_um(points)) <= view.thickness_um / 2 + USUAL_RADIUS_UM
        radii_px = np.where(near, _RING_PX, _FAR_RING_PX)
        return view.to_world(points), radii_px * self.stage.camera.um_per_px

    def _draw(self) -> None:
        if not (self.active and all(view.ready for view in self.views.values())):
            return
        pairs, marks, unit = self.pairs, self.stage.marks, ring(np.zeros(2), 1.0)
        colours = np.asarray(ColorArray(ARBOR_COLOURS))[pairs.ids % len(ARBOR_COLOURS)]
        pointed: dict[Role, list[Array]] = {role: [] for role in ROLES}
        for role in ROLES:
            centres, radii = self._rings(role, getattr(pairs, role))
            marks.draw(role, centres[:, None] + radii[:, None, None] * unit, colours, "pairs")
            for row_ in np.flatnonzero((pairs.ids == self._selected) & (self._first is None)):
                pointed[role].append(ring(centres[row_], 1.4 * radii[row_]))
        caption = "Click a cell that you recognise, in either view."
        if self._first is not None:
            role, point = self._first
            centres, radii = self._rings(role, point[None])
            pointed[role].append(ring(centres[0], radii[0]))
            caption = f"Now click the same cell {SIDE_NAMES[ROLES[role == 'moving']]}."
        if (predicted := self._predicted()) is not None:
            role, point = predicted
            arms = np.array(cross(np.zeros(2))) * 1.4 * self.stage.camera.um_per_px
            pointed[role] += [*(self.views[role].viewpoint.to_world(point) + arms)]
            caption += " Your pairs put it near the cross."
        for role, lines in pointed.items():
            marks.draw(role, lines)
        marks.flush()
        left, right = ((SIDE_NAMES[role], MARK_LAYERS[role]) for role in ROLES)
        self.stage.show(left, caption, right=right, sized=False)

    def _view_at(self, event: Any) -> SideView | None:
        view = self.views[ROLES[min(event.viewbox[1], 1)]]
        return view if self.active and view.ready else None

    def _on_wheel(self, _: Any, event: Any) -> None:
        if (view := self._view_at(event)) is None:
            return
        # Some systems turn a scroll with Shift into a sideways one.
        event.handled, notches, before = True, float(np.sum(event.delta)), view.viewpoint
        if not event.modifiers:
            view.look(before.zoomed(_ZOOM_STEP**notches, position(event)))
        elif view.is_volume:
            view.look(before.deeper(notches * _DEPTH_STEP * before.thickness_um))

    def _on_press(self, event: Any) -> Iterator[None]:
        if (view := self._view_at(event)) is None or self.state.task.busy:
            return
        start, before, pairs = position(event), view.viewpoint, self.pairs
        centres, radii = self._rings(view.role, getattr(pairs, view.role))
        hits = pairs.ids[np.linalg.norm(centres - start, axis=1) <= radii].tolist()
        right, per_px = event.button == RIGHT_BUTTON, self.stage.camera.um_per_px
        change: Callable[[Array], Viewpoint] = before.panned
        if "Control" in event.modifiers and view.is_volume:
            change = lambda step: before.tilted(_TILT_DEG_PER_PX * step / per_px)  # noqa: E731
        elif "Shift" in event.modifiers or right:
            change = lambda step: before.turned(start, start + step)  # noqa: E731
        elif hits and self._first is None:
            yield from self._drag_end(event, view, hits[-1])
            return
        if (yield from dragged(self.stage, event, lambda s: view.look(change(s)))) is not None:
            return
        if right and hits:
            self.held.edit(lambda review: review.decide(hits[-1:], State.REJECTED))
        elif not right and (point := view.point_at(start, self.snap.value)) is not None:
            self._place(view.role, point)

    def _drag_end(self, event: Any, view: SideView, pair: int) -> Iterator[None]:
        self.held.select([pair])
        start = view.viewpoint.to_world(getattr(self.pairs[self.pairs.ids == pair], view.role)[0])
        radius, mark = (
            _RING_PX * self.stage.camera.um_per_px,
            partial(self.stage.marks.draw, view.role),
        )
        step = yield from dragged(self.stage, event, lambda s: mark([ring(start + s, radius)]))
        if step is not None and (end := view.point_at(start + step, self.snap.value)) is not None:
            self.held.edit(lambda review: review.move_end(pair, view.role, end))
        self._draw()

    def _place(self, role: Role, point: Array) -> None:
        """Take a µm point of one side as a pair's first end, or as its second."""
        if self._first is not None and self._first[0] != role:
            ends, self._first = dict([self._first, (role, point)]), None
            new_id = self.held.edit(lambda review: review.add_pair(ends["moving"], ends["fixed"]))
            self.held.select([] if new_id is None else [new_id])
        else:
            self._first = role, point
            if (predicted := self._predicted()) is not None:
                self.views[predicted[0]].reveal(predicted[1])
        self._refresh()

    def _remove(self) -> None:
        if self._first is None:
            self.held.edit(lambda review: review.decide([self._selected], State.REJECTED))
        self._first = None
        self._refresh()
