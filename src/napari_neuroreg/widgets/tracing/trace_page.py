"""The Trace dock: from a matched cell, or a clicked point, to its arbor."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import Container

from ...model import Array
from ...model.identities import SURE
from ...tracing.arbor import CHECK_BRANCHES
from ...tracing.matched import Start, Traced
from ...tracing.proofreading import MENDED
from ..canvas.arbor_layers import files_of
from ..controls.colours import TRACE_COLOURS
from ..controls.factories import Folded, button, form, in_dock_words, label, primary, row
from ..controls.model_choice import ModelChoice, device_choice
from ..controls.table import Column, IdTable
from ..load.load_page import LoadPage
from ..page import Page
from ..scene.gestures import clicked
from ..scene.review_scene import ReviewScene
from ..scene.warped_layers import Results
from ..sources.brain_layers import is_brain_layer
from .arbor_picture import ArborPicture
from .arbor_scene import ArborScene, View
from .kept_arbors import KeptArbors
from .mending import Mending
from .tracing_files import TracingFiles
from .tracings import Entry, Tracings, key_of
from .volume_form import VolumeForm

_STATES = TRACE_COLOURS | {"mended": "#009e73"}
_COLUMNS = (
    Column("Cell", "The in-vivo cell's id, a clicked point, or a file."),
    Column("Arbor", "Whether it has been traced.", colours=_STATES),
    Column("µm", "The length of all its neurites, on the side where it was traced.", ".0f"),
    Column("Forks", "How many branch points it has.", ".0f"),
    Column("Check", "How many of its junctions are in doubt.", ".0f"),
)
_VIEWS: dict[View, tuple[str, str]] = {
    "planes": ("Planes", "Arbors over the two-photon image and the ex-vivo one."),
    "sections": ("Sections", "The volume's own sections, in which to click any start point."),
    "3D": ("3D", "The selected arbor in the tissue around it."),
    "mend": ("Mend", "Cut, give, extend, join and delete branches, over the tissue."),
    "own": ("My layers", "Arbors as layers over your own, which stay when the dock is closed."),
}
#: A click within this distance of a start is on it: in the planes, and in the sections.
_PICK_UM, _PICK_IN_DEPTH_UM = 12.0, 5.0


class TracePage(Page):
    def __init__(self, scene: ReviewScene, results: Results, load: LoadPage | None) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene, self.load = scene, load
        self.volume = VolumeForm(self.stage.viewer, self.state)
        self.tracings = Tracings(self.state, self.stage, self.volume)
        self.arbors = ArborScene(scene, self.tracings)
        self.kept = KeptArbors(results, self.tracings)
        self.files, self.mending = TracingFiles(self.tracings), Mending(self.tracings)
        self.keys |= self.mending.keys
        opened = [*filter(None, map(files_of, self.stage.viewer.layers))][-1:]
        self._key: Hashable = next(
            ((files, name) for files in opened for name in files.arbors), None
        )
        self._was_linked: bool | None = None
        self.summary, self.detail = label(), label()
        self.picture, self.table = ArborPicture(), IdTable(_COLUMNS, sort_by=0)
        self._build()
        self._connect()

    @property
    def current(self) -> Entry | None:
        return next((entry for entry in self.tracings.entries if entry.key == self._key), None)

    def enter(self) -> None:
        super().enter()
        self._offer_volume()
        self.tracings.refresh()
        self._on_reopened()

    def leave(self) -> None:
        super().leave()
        self.arbors.reader.cancel()
        self.mending.set_on_show(False)
        self.scene.put_away()

    def select(self, key: Hashable, reveal: bool = False) -> None:
        self.mending.forget_place()
        self._select(key)
        if reveal:
            self.arbors.reveal()
            self.mending.scene.zoom(close=False)

    def trace_cell(self, name: str) -> None:
        """Show the arbor of the in-vivo cell of that id, tracing it first if need be."""
        if not self.tracings.linked:
            self.volume.chooser.choose(None)
        self.select(("cell", name))
        if (entry := self.current) is not None:
            if entry.arbor is None:
                self._trace([entry])
            else:
                self.show_view("3D")

    def show_view(self, view: View) -> None:
        for name, pressed in self.views.items():
            pressed.setChecked(name == view)
        self.stage.on_press = self._on_press if view in ("planes", "sections") else None
        self.arbors.show(view)
        self.mending.set_on_show(view == "mend")
        self.picture.set_wanted(view != "mend")
        if view == "mend":
            self.more.set_open(False)
        self.kept.update(add=view == "own")

    def _build(self) -> None:
        self.trace = primary(
            self.keyed("Trace", "Shift-T", "Trace the selected cell or point.", self._trace_current)
        )
        self.trace_all = button(
            "Trace all matched", "Trace every matched cell that has no arbor yet.", self._trace_all
        )
        self.trace_all.setMinimumHeight(self.trace.sizeHint().height())
        self.views = {
            view: button(text, tip, partial(self.show_view, view), checkable=True)
            for view, (text, tip) in _VIEWS.items()
        }
        self.model = ModelChoice("The network that tells neurites from the rest.")
        self.expert = Container(widgets=[self.model.box, device_choice()])
        self.more = Folded("Volume and model", self.volume, form(self.expert), self.model.other)
        self.fill(
            self.summary,
            self.more,
            row(self.trace, self.trace_all),
            row(*self.views.values()),
            self.mending,
            self.picture,
            self.detail,
            self.table,
        )
        self.footer = self.files

    def _connect(self) -> None:
        state, tracings, layers = self.state, self.tracings, self.stage.viewer.layers
        for signal in (state.opened, state.edited, state.warped, state.assessed):
            signal.connect(self._refresh)
        self.volume.changed.connect(self._refresh)
        layers.events.inserted.connect(self._on_inserted)
        layers.events.removed.connect(self._on_removed)
        state.closed.connect(self._on_closed)
        state.task.busy_changed.connect(self._show_controls)
        tracings.changed.connect(self._on_entries)
        tracings.mapped.connect(self._on_mapped)
        tracings.reopened.connect(self._on_reopened)
        self.scene.arranged.connect(self._draw)
        for reader in (self.arbors.reader, *self.mending.scene.readers.values()):
            reader.failed.connect(self._on_unreadable)
        self.mending.wanted.connect(self._on_wanted)
        self.mending.untraced.connect(self._trace_receiver)
        self.table.picked.connect(
            lambda rows: self.select(tracings.entries[rows[-1]].key if rows else None, True)
        )

    def _select(self, key: Hashable) -> None:
        self._key = key
        entry, identities = self.current, self.tracings.identities
        if entry is not None and identities is not None and entry.is_cell:
            own = identities.moving.centres[identities.moving.rows[entry.start.id]]
            self.scene.pass_through(own)
        self._draw()

    def _on_wanted(self, key: Hashable, to_mend: bool) -> None:
        self._select(key)
        if to_mend and self.arbors.view != "mend":
            self.show_view("mend")

    def _on_closed(self) -> None:
        self.active = False
        self.volume.blockSignals(True)
        self.volume.chooser.blockSignals(True)
        events = self.stage.viewer.layers.events
        events.inserted.disconnect(self._on_inserted)
        events.removed.disconnect(self._on_removed)

    def _offer_volume(self) -> None:
        """Without a review, start with a volume that the user already has open."""
        if self.state.review is not None or self.volume.source is not None:
            return
        fixed = self.load.sides["fixed"] if self.load else None
        layers = self.volume.chooser.list.layers
        if fixed is not None and fixed.is_volume and fixed.chooser.layer is None:
            self.volume.adopt(fixed.chooser.source, None, replace(fixed.reading, region=None))
        elif volumes := [layer for layer in layers if layer.ndim > 2 and not is_brain_layer(layer)]:
            own = fixed and fixed.chooser.layer
            self.volume.chooser.choose(own if own in volumes else volumes[-1])

    def _on_inserted(self, event: Any) -> None:
        if (files := files_of(event.value)) is None:
            return
        self._key = files, next(iter(files.arbors))
        if not self.stage.shows_own:
            self.stage.hide_others()
        self._refresh()

    def _on_removed(self, event: Any) -> None:
        if files_of(event.value) is not None:
            self._refresh()

    def _refresh(self) -> None:
        if self.active or self.kept.layers:
            self.tracings.refresh()

    def _on_reopened(self) -> None:
        if not self.active:
            return
        tracings = self.tracings
        if tracings.linked != self._was_linked:
            self._was_linked = tracings.linked
            self.more.set_open(not tracings.linked)
        self.show_view("planes" if tracings.linked else "sections" if tracings.volume else "own")

    def _on_unreadable(self) -> None:
        self.more.set_open(True)
        self.show_view("planes" if self.tracings.linked else "own")

    def _on_entries(self) -> None:
        self.tracings.follow_fit()
        entries = self.tracings.entries
        columns = (
            np.array([entry.start.id for entry in entries], str),
            np.array([entry.state for entry in entries], str),
            np.array([e.arbor.length_um if e.arbor else np.nan for e in entries]),
            np.array([len(e.arbor.branch_points) if e.arbor else np.nan for e in entries]),
            np.array([len(e.arbor.doubtful) if e.arbor else np.nan for e in entries]),
        )
        self.table.set_rows(np.arange(len(entries)), columns)
        self._on_mapped()

    def _on_mapped(self) -> None:
        self.kept.update(add=self.active and self.arbors.view == "own")
        self._draw()

    def _draw(self) -> None:
        if not self.active:
            return
        self.arbors.current = entry = self.current
        self.mending.show_entry(entry)
        self.arbors.place, self.arbors.branch = self.mending.place, self.mending.branch
        self.arbors.draw()
        self.table.show_selection([self.tracings.entries.index(entry)] if entry else [])
        seen = entry and self.tracings.linked and self.tracings.in_frame(entry, "moving")
        if entry and seen and self.scene.picture:
            image, colour = self.scene.picture.images["moving"], self.arbors.colour(entry)
            self.picture.show_arbor(image, colour, *self.arbors.over_plane(seen))
        else:
            self.picture.clear()
        self.summary.setText(self._summary())
        self.detail.setText(_describe(entry) if entry else "")
        self.detail.setVisible(bool(self.detail.text()))
        self._show_controls()

    def _show_controls(self) -> None:
        tracings, entry, idle = self.tracings, self.current, not self.state.task.busy
        copies = entry is not None and entry.files is not None
        in_volume = entry is not None and entry.role == "fixed" and tracings.volume is not None
        self.trace.setEnabled(idle and in_volume)
        self.trace.setText("Mend a copy (⇧T)" if copies else "Trace (⇧T)")
        self.trace_all.setVisible(tracings.linked)
        self.trace_all.setEnabled(idle and bool(self._untraced()))
        self.views["planes"].setVisible(tracings.linked)
        for view in ("sections", "3D"):
            self.views[view].setEnabled(tracings.volume is not None)
        self.views["mend"].setEnabled(tracings.volume is not None and bool(tracings.work.arbors))
        self.more.setEnabled(idle)
        self.files.show_entry(entry)

    def _summary(self) -> str:
        tracings, state = self.tracings, self.state
        cells = [entry for entry in tracings.entries if entry.is_cell]
        if not tracings.linked:
            if tracings.volume is None:
                return "Register to a volume to trace its matched cells, or choose a volume here."
            unsized = not (self.volume.fields.pixel.value and self.volume.fields.step.value)
            warning = " ⚠ Give the Pixel size and Z step first, or lengths will be wrong."
            return f"Click a start point, then press Trace.{warning * unsized}"
        if tracings.volume is None:
            return "Ex vivo is one plane, so nothing can be traced. SWC files can be mapped."
        if cells:
            traced = sum(entry.arbor is not None for entry in cells)
            return f"{traced} of {len(cells)} matched cells are traced."
        if state.assessment is None and not state.unfitted:
            return "Pairing the cells…"
        return f"{state.unfitted or 'No cell is matched.'} Under Sections, click any start point."

    def _on_press(self, event: Any) -> Iterator[None]:
        point = np.array(event.position, float)
        if not (yield from clicked(event)):
            return
        starts = [entry for entry in self.tracings.entries if entry.files is None]
        if self.arbors.view == "planes" and self.scene.picture:
            self.select(_nearest(starts, self.arbors.marks(starts), point[-2:], _PICK_UM))
        elif self.arbors.sections and (grid := self.arbors.sections[1].grid).contains(point[-3:]):
            cells = [entry for entry in starts if entry.is_cell]
            centres = np.reshape([entry.start.point for entry in cells], (-1, 1, 3))
            cell = _nearest(cells, centres, point[-3:], _PICK_IN_DEPTH_UM)
            pixel = np.rint(grid.to_pixels(point[-3:]))
            self.select(cell or key_of(self.tracings.add_point(grid.to_um(pixel), pixel)))

    def _untraced(self) -> list[Entry]:
        return [e for e in self.tracings.entries if e.is_cell and not e.arbor]

    def _trace_current(self) -> None:
        if (entry := self.current) is not None and entry.files is not None:
            self._on_wanted(key_of(self.tracings.add_copy(entry)), to_mend=True)
        elif entry is not None:
            self.mending.forget_place()
            self._trace([entry])

    def _trace_receiver(self, start: Start, then: Callable[[Traced | None], None]) -> None:
        def done() -> None:
            entry = next(entry for entry in self.tracings.entries if entry.key == key_of(start))
            if entry.traced and entry.arbor is None:
                self.state.warn(" ".join(entry.traced.notes))
            then(entry.traced)

        self.tracings.trace([start], self._options, done)

    @property
    def _options(self) -> dict[str, Any]:
        return {name: self.expert[name].value for name in ("model", "device")}

    def _trace_all(self) -> None:
        self._trace(self._untraced())

    def _trace(self, entries: list[Entry]) -> None:
        keys = {entry.key for entry in entries}

        def done() -> None:
            self.tracings.refresh()
            now = [entry for entry in self.tracings.entries if entry.key in keys]
            failed = [entry.traced for entry in now if entry.traced and entry.arbor is None]
            if len(keys) > 1:
                news = f"Traced {len(now) - len(failed)} of {len(now)} cells."
                self.state.announced.emit(news, bool(failed))
            elif failed:
                self.state.announced.emit(" ".join(failed[0].notes), True)
            elif self.active:
                self.show_view("3D")

        if not self.state.task.busy:
            self.state.announced.emit("", False)
            self.tracings.trace([entry.start for entry in entries], self._options, done)


def _nearest(entries: list[Entry], places: Array, point: Array, within_um: float) -> Hashable:
    """The key of the entry that has one of its (n, k, d) `places` nearest to a click, or None."""
    apart = np.fmin.reduce(np.linalg.norm(places - point, axis=2), axis=1, initial=np.inf)
    return entries[apart.argmin()].key if apart.min(initial=np.inf) <= within_um else None


def _describe(entry: Entry) -> str:
    start, notes = entry.start, entry.traced.notes if entry.traced else ()
    # The controls for mending count the junctions, and lead to them.
    shown = [note for note in notes if CHECK_BRANCHES not in note and note != MENDED]
    lines = [f"⚠ {in_dock_words(note)}" for note in shown]
    if entry.is_cell:
        warning = " ⚠ That is unsure; check it under Cells, in the Register dock." * (
            start.probability < SURE
        )
        who = f"Cell {start.id} is ex-vivo cell {start.fixed_id} (p = {start.probability:.2f})."
        lines.insert(0, who + warning)
    return "\n".join(lines)
