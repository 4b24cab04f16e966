"""The controls that mend arbors: stepping through doubtful junctions, the edits, and undo."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from ...model import Array, Image, InputError, Progress
from ...tracing import editing, proofreading
from ...tracing.arbor import Arbor
from ...tracing.matched import Start, Traced
from ...tracing.paths import brightest_under
from ...tracing.proofreading import Change, Step
from ...workflows.review.walk import Walk
from ..canvas.arbor_layers import palette
from ..canvas.layer_manager import position
from ..controls.factories import column, label, row, tooltip
from ..page import Keyed
from ..scene.gestures import clicked
from .mending_scene import MendingScene
from .tracings import Entry, Tracings

Tool: TypeAlias = Literal["select", "give", "extend", "join"]

_HINTS: dict[Tool, str] = {
    "select": "Click a branch, or Shift-click where it should begin.",
    "give": "Click the cell that the white branch belongs to. Esc cancels.",
    "extend": "Click where the neurite goes on. Esc ends it.",
    "join": "Click the arbor or the piece to join to this one. Esc cancels.",
}
#: A click within this many screen pixels of a node is on it.
_PICK_PX = 10
#: A click within this distance of a matched cell's centre is on that cell.
_CELL_UM = 10.0
#: Beside the arbor that is being mended, the others are this opaque.
_UNSELECTED = 0.6


class Mending(Keyed):
    #: The key of the entry that the page should select, and whether in the view for mending.
    wanted = Signal(object, bool)
    #: The start of a cell that must be traced before it can be given a branch, and what to do then.
    untraced = Signal(object, object)

    def __init__(self, tracings: Tracings) -> None:
        super().__init__()
        self.tracings, self.state, self.stage = tracings, tracings.state, tracings.stage
        self.scene = MendingScene(self.state, self.stage)
        self.on_show = False
        self.tool: Tool = "select"
        #: The page's selected entry.
        self.entry: Entry | None = None
        #: (3,) µm: the junction or the node that is shown close up.
        self.place: Array | None = None
        #: The arbor that has a selected branch, and the row at which that begins.
        self._branch: tuple[Arbor, int] | None = None
        self._close = False
        self._walk = Walk(lambda: np.array(list(self._junctions()), int))
        self._build()
        self.state.task.busy_changed.connect(self._enable)

    @property
    def arbor(self) -> Arbor | None:
        """The selected arbor, if it can be mended. One from a file must be copied first."""
        return self.entry.arbor if self.entry and not self.entry.files else None

    @property
    def row(self) -> int | None:
        """The row at which the selected branch begins."""
        return self._branch[1] if self._branch and self._branch[0] is self.arbor else None

    @property
    def branch(self) -> Array | None:
        """The mask of the selected branch's nodes."""
        return None if self.row is None or not self.arbor else editing.beyond(self.arbor, self.row)

    def set_on_show(self, on_show: bool) -> None:
        """Take the canvas, or leave it to another view."""
        self.on_show, self.tool = on_show, "select"
        self.scene.put_away()
        self.show_entry(self.entry)
        if on_show:
            self.stage.on_press = self._on_press
            self._zoom(self.place is not None)

    def show_entry(self, entry: Entry | None) -> None:
        self.entry = entry
        if self.arbor is None:
            self.tool = "select"
        if self.on_show and self.tracings.volume is not None:
            self._draw()
        self._enable()

    def forget_place(self) -> None:
        self.place = self._branch = None

    def _build(self) -> None:
        keyed, self.count = self.keyed, label()
        self.back = keyed("Back", "Shift-N", "The doubtful junction before.", self._back)
        self.next = keyed("Next junction", "N", "Go to the next doubtful junction.", self._next)
        self.accept = keyed("Looks right", "K", "This junction needs no change.", self._accept)
        self.zoom = keyed("Zoom", "G", "Close up, or the whole arbor.", self._zoom)
        self.cut = keyed("Cut", "U", "Make the white branch a piece of its own.", self._cut)
        self.delete = keyed("Delete", "D", "Delete the white branch.", self._delete)
        tools: dict[Tool, tuple[str, str, str]] = {
            "give": ("Give", "V", "Give the white branch to the cell that you click next."),
            "extend": ("Extend", "E", "Follow the brightest path to each place that you click."),
            "join": ("Join", "J", "Join this arbor and the one that you click next."),
        }
        self.tools = {
            tool: keyed(*words, partial(self._use, tool), checkable=True)
            for tool, words in tools.items()
        }
        self.cancel = keyed("Cancel", "Escape", "Put the tool away.", partial(self._use, "select"))
        self.undo = keyed("Undo", "Control-Z", "", partial(self._retrace, "Undid"))
        self.redo = keyed("Redo", "Control-Shift-Z", "", partial(self._retrace, "Redid"))
        self._steps, self._edits = QWidget(), QWidget()
        self._steps.setLayout(row(self.back, self.next, self.accept))
        self._edits.setLayout(
            column(
                row(self.tools["give"], self.cut, self.delete),
                row(self.tools["extend"], self.tools["join"], self.zoom, self.cancel),
            )
        )
        heading = row(self.count, self.undo, self.redo)
        heading.setStretch(0, 1)
        self.setLayout(column(heading, self._steps, self._edits))

    @property
    def _mendable(self) -> list[Entry]:
        """The entries that have an arbor to mend, with the selected one last."""
        entries = [entry for entry in self.tracings.entries if entry.arbor and not entry.files]
        return sorted(entries, key=lambda entry: entry.arbor is self.arbor)

    def _junctions(self) -> dict[int, tuple[Hashable, Array]]:
        """Each doubtful junction's entry and µm point, by a number that edits do not change."""
        entries = self._mendable
        return {
            hash((entry.key, *point)): (entry.key, point)
            for entry in entries[-1:] * bool(self.arbor) + entries
            if entry.arbor is not None
            for point in entry.arbor.points[list(entry.arbor.doubtful)]
        }

    @property
    def _junction(self) -> int | None:
        """The number of the selected arbor's doubtful junction that was stepped to."""
        found = self._junctions().get(here := self._walk.here or 0)
        if found is None or self.entry is None or self.place is None:
            return None
        return here if found[0] == self.entry.key and np.array_equal(found[1], self.place) else None

    def _next(self) -> None:
        self._visit(self._walk.forward())

    def _back(self) -> None:
        self._visit(self._walk.back(self._junction))

    def _visit(self, junction: int | None) -> None:
        if (found := self._junctions().get(junction or 0)) is not None:
            self._go(*found)
            self._zoom(True)

    def _go(self, key: Hashable, place: Array | None) -> None:
        self.place, self._branch, self.tool = place, None, "select"
        self.wanted.emit(key, True)

    def _zoom(self, close: bool | None = None) -> None:
        self._close = not self._close if close is None else close
        self.scene.zoom(self._close)

    def _use(self, tool: Tool) -> None:
        self.tool = "select" if tool == self.tool else tool
        self.show_entry(self.entry)

    def _draw(self) -> None:
        assert self.tracings.volume is not None
        entries, mendable = self.tracings.entries, self._mendable
        colours = palette(len(entries))[[entries.index(entry) for entry in mendable]]
        colours[: len(mendable) - bool(self.arbor), 3] = _UNSELECTED
        arbors = [entry.arbor for entry in mendable if entry.arbor is not None]
        self.scene.read(self.tracings.volume, self.arbor or next(iter(arbors), None), self.place)
        doubtful = self.arbor.points[list(self.arbor.doubtful)] if self.arbor else np.empty((0, 3))
        self.scene.ring(doubtful, None if self._junction is None else self.place)
        self.scene.draw(arbors, colours, self.branch, _HINTS[self.tool])

    def _on_press(self, event: Any) -> Iterator[None]:
        point, exact = position(event), "Shift" in event.modifiers
        if not (yield from clicked(event)) or self.state.task.busy or not self._mendable:
            return
        others = [entry for entry in self._mendable if entry.arbor is not self.arbor]
        found = self._node_at(point, self._mendable if self.tool == "select" else others)
        if self.tool == "select":
            self._select(found, exact)
        elif self.tool == "extend":
            self._extend(point)
        elif self.tool == "give" and found is None:
            self._give_to_untraced(point)
        elif found is None:
            self.state.warn("There is no other arbor at that place.")
        elif self.tool == "give":
            self._give(found[0].traced)
        else:
            assert self.entry is not None and self.entry.traced and found[0].traced
            self._run(partial(proofreading.join, self.entry.traced, found[0].traced))

    def _node_at(self, point: Array, entries: list[Entry]) -> tuple[Entry, int] | None:
        """The entry and the row of the node under a click. Those in the depths on show go first."""
        low, high = self.scene.depths_at(point)
        best, found = np.inf, None
        for entry in entries:
            arbor = entry.arbor
            assert arbor is not None
            away_um = np.linalg.norm(arbor.points[:, 1:] - point, axis=1)
            away_px = away_um / self.stage.camera.um_per_px
            hidden = (arbor.points[:, 0] < low) | (arbor.points[:, 0] > high)
            hit = (away_px <= _PICK_PX) | (away_um <= arbor.radii + 1)
            scores = np.where(hit, away_px + _PICK_PX * hidden, np.inf)
            if scores.min() < np.inf and scores.min() <= best:
                best, found = scores.min(), (entry, int(scores.argmin()))
        return found

    def _select(self, found: tuple[Entry, int] | None, exact: bool) -> None:
        self._branch = None
        if found is None:
            self.show_entry(self.entry)
            return
        entry, node = found
        arbor = entry.arbor
        assert arbor is not None
        self._branch = arbor, node if exact else editing.branch_start(arbor, node)
        if self.place is None or not self.scene.shows_close_up(arbor.points[node]):
            self.place = arbor.points[node]
        self.wanted.emit(entry.key, True)

    def _accept(self) -> None:
        assert self.arbor is not None and self.place is not None
        self._apply((proofreading.accept(self.arbor, self.place), []))
        self._next()

    def _cut(self) -> None:
        assert self.arbor is not None and self.row is not None
        self._apply((proofreading.cut(self.arbor, self.row, self.tracings.work.traced), []))

    def _delete(self) -> None:
        assert self.arbor is not None and self.row is not None
        self._apply((proofreading.delete(self.arbor, self.row), []))

    def _give(self, receiver: Traced | None) -> None:
        if self.arbor is not None and self.row is not None and receiver and receiver.arbor:
            self._run(partial(proofreading.give, self.arbor, self.row, receiver.arbor))

    def _give_to_untraced(self, point: Array) -> None:
        """Trace the matched cell that was clicked, or else from the click, and then give."""
        volume = self.tracings.volume
        assert volume is not None
        depths_um = self.scene.depths_at(point)

        def trace(start: Start) -> None:
            self.untraced.emit(start, self._give)

        cells = [e.start for e in self.tracings.entries if e.is_cell and e.arbor is None]
        away_um = [np.linalg.norm(start.point[1:] - point) for start in cells]
        if min(away_um, default=np.inf) <= _CELL_UM:
            trace(cells[int(np.argmin(away_um))])
            return

        def find(progress: Progress) -> tuple[Array, Array]:
            image = volume.image(progress)
            place = brightest_under(image, point, depths_um)
            return place, image.grid.to_pixels(place)

        self.state.task.run(find, lambda found: trace(self.tracings.add_point(*found)))

    def _extend(self, point: Array) -> None:
        arbor = self.arbor
        assert arbor is not None
        row, depths_um = self.row, self.scene.depths_at(point)

        def change(image: Image, progress: Progress) -> Change:
            place = brightest_under(image, point, depths_um)
            return proofreading.extend(arbor, row, place, image, progress)

        self._run(change)

    def _run(self, change: Callable[[Image, Progress], Change]) -> None:
        volume = self.tracings.volume
        assert volume is not None
        self.state.task.run(
            lambda progress: (change(volume.image(progress), progress), progress.warnings),
            self._apply,
        )

    def _apply(self, found: tuple[Change, list[str]]) -> None:
        change, warnings = found
        try:
            self.tracings.work.apply(change)
        except InputError as error:
            self.state.warn(str(error))
            return
        if self.tool == "extend":
            self.place = change.point
        else:
            self.tool = "select"
        self._show_step("Done", self.tracings.work.done[-1], warnings)

    def _retrace(self, verb: str) -> None:
        work = self.tracings.work
        step = work.undo() if verb == "Undid" else work.redo()
        self.place = step.point
        self._show_step(verb, step, [])
        if self.on_show and step.point is not None:
            self.stage.camera.reveal(step.point[None, 1:])

    def _show_step(self, verb: str, step: Step, warnings: list[str]) -> None:
        """Show the arbors after a step, and select one of those that it changed."""
        self.tracings.work.record()
        self.tracings.refresh()
        changed = {one.arbor for one in step.before} ^ {one.arbor for one in step.after}
        keys = [entry.key for entry in self._mendable if entry.arbor in changed]
        if keys and not (self.entry and self.entry.key in keys):
            self.wanted.emit(keys[0], False)
        self.state.announced.emit(" ".join([f"{verb}: {step.label}.", *warnings]), bool(warnings))

    def _enable(self) -> None:
        work, idle, arbor = self.tracings.work, not self.state.task.busy, self.arbor
        self.setVisible(bool(work.done or work.undone or self._mendable))
        junctions = self._junctions()
        own = len(arbor.doubtful) if arbor else 0
        text = f"To check: {own} here, {len(junctions)} in all."
        self.count.setText(text if junctions else "No junction is in doubt.")
        for pressed in (self.back, self.next):
            pressed.setEnabled(idle and bool(junctions) and self.tracings.volume is not None)
        self._steps.setVisible(bool(junctions) or self.on_show)
        self.accept.setEnabled(idle and self._junction is not None)
        self._edits.setVisible(self.on_show)
        selected = idle and self.row is not None
        self.delete.setEnabled(selected)
        self.cut.setEnabled(selected and bool(self.row))
        for tool, pressed in self.tools.items():
            pressed.setEnabled(selected if tool == "give" else idle and arbor is not None)
            pressed.setChecked(tool == self.tool)
        self.cancel.setEnabled(self.tool != "select")
        for pressed, steps, key in (
            (self.undo, work.done, "Ctrl+Z"),
            (self.redo, work.undone, "Ctrl+Shift+Z"),
        ):
            pressed.setEnabled(idle and bool(steps))
            what = steps[-1].label if steps else "a step"
            pressed.setToolTip(tooltip(f"{pressed.text()}: {what}. Key: {key}."))
