"""The Cells step: see which cell is which, and correct it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QPushButton, QSizePolicy

from ...model import ROLES, Array, Progress, Role
from ...model.identities import SURE, VERDICTS, Identities
from ...result.core.provenance import has_changed
from ...workflows.review.focus import Focus, candidates, describe_cell, short_id
from ...workflows.review.pictures import Picture
from ...workflows.review.review import Step, cell_queue, cell_states, fixed_owners
from ...workflows.review.walk import Walk
from ..canvas.layer_manager import position
from ..canvas.marks import closed
from ..controls.colours import CELL_COLOURS, state_colours
from ..controls.factories import caption, headline, label, row, tame, tooltip
from ..controls.plots import TracePlot
from ..controls.table import Column, IdTable, SearchField
from ..scene.gestures import clicked
from ..scene.review_scene import CANDIDATE_KEYS, ReviewScene, ScenePage, Showing
from .cell_tool import PICK_UM, ShownCells, edit_cells

_COLUMNS = (
    Column("Cell", "The in-vivo cell's id."),
    Column("Partner", "The ex-vivo cell's id."),
    Column(
        "Verdict",
        f"Unsure is a probability below {SURE}. Unknown is outside the trusted or the imaged "
        "part. A tick marks your own decision.",
        colours=CELL_COLOURS,
    ),
    Column("Prob.", "The probability that this answer is right, be it a partner or none.", ".2f"),
    Column("Gap, µm", "From where the warp puts the cell to its partner's centre.", ".1f"),
)
_LEGEND = (
    "Blue: paired.   Pink: unsure.   Orange: absent.   Grey: unknown.   Yellow: your decision."
)
_ALL, _YOURS = "all", "decided"
_EDITING = "Click to add a cell, drag one to move it, and right-click one to delete it."


class CellsPage(ScenePage):
    """Cells are known by their rows in `identities`."""

    #: The id of the cell whose arbor the user wants.
    tracing = Signal(str)

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene)
        #: The table under the present decisions and the latest warp.
        self.identities: Identities | None = None
        self.current: int | None = None
        #: The id of a cell to select as soon as the table has it.
        self._awaited: str | None = None
        self._shown: dict[Role, ShownCells] = {}
        self._traces: Any = None
        self._deciding = False
        self._reader = self.state.new_worker()
        self._walk = Walk(self._queue)
        self.progress, self.summary, self.detail = headline(), label(), caption(3)
        self.search = SearchField(
            "Find an id",
            "List the cells with this in their id or their partner's. Enter selects one.",
        )
        self.verdicts = QComboBox()
        self.verdicts.addItems([_ALL, *VERDICTS, _YOURS])
        self.verdicts.setToolTip(tooltip("List only these cells. Next then goes through them."))
        tame(self.verdicts)
        self.trace, self.table = TracePlot(), IdTable(_COLUMNS, sort_by=3)
        self._build()
        self.table.picked.connect(lambda rows: self.select(rows[-1] if rows else None, True))
        self.state.replaced.connect(self._on_replaced)
        self.state.edited.connect(self._on_edited)
        self.state.assessed.connect(self._refresh)
        self.state.retraced.connect(self._on_retraced)
        scene.arranged.connect(self._outline)
        scene.arranged.connect(self._show_current)
        scene.part_changed.connect(self._fill_table)
        scene.picked.connect(self._on_part)
        scene.pointed.connect(self._on_pointed)
        self.search.textChanged.connect(self._fill_table)
        self.search.returnPressed.connect(self._on_found)
        self.verdicts.currentTextChanged.connect(self._on_verdict)

    @property
    def available(self) -> bool:
        registration = self.state.review and self.state.registration
        return bool(registration and registration.moving.cells and registration.fixed.cells)

    def enter(self) -> None:
        super().enter()
        self._shown = {}
        self.scene.present(Showing(caption=_LEGEND, close_up=True))
        self.stage.on_press = self._on_press
        self._refresh()

    def leave(self) -> None:
        super().leave()
        self._reader.cancel()
        self.reassign.setChecked(False)
        self.edit.setChecked(False)
        self.hiding.setChecked(False)
        self.scene.set_outlined(True)

    def select(self, cell: int | None, reveal: bool = False) -> None:
        self.current = cell
        self.reassign.setChecked(False)
        self._on_tool(self.reassign)
        self._follow()
        self._show_current()
        if reveal and (ends := self._marks()):
            self.scene.visit(ends)

    def _build(self) -> None:
        keyed = self.keyed
        tip, (first, second) = "Record that the cell is this ex-vivo cell, the ", CANDIDATE_KEYS
        self.confirm = keyed("Pair", first, f"{tip}likeliest.", partial(self._take, 0))
        self.runner_up = keyed("Pair", second, f"{tip}next likeliest.", partial(self._take, 1))
        for pressed in (self.confirm, self.runner_up):
            pressed.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.absent = keyed(
            "No partner", "J", "Record that the cell is absent ex vivo.", lambda: self._decide(-1)
        )
        self.reset = keyed("Reset", "H", "Withdraw your decision on this cell.", self._reset)
        self.next = keyed("Next", "N", "Go to the least certain cell.", self._next)
        self.back = keyed("Back", "Shift-N", "Return to the cell before.", self._back)
        self.reassign = keyed(
            "Another",
            "W",
            "Then click its true partner ex vivo, on the canvas or in the close-up.",
            lambda: self._on_tool(self.reassign),
            checkable=True,
        )
        self.add = keyed(
            "Add its partner", "Shift-Q", "Add the cell that shows ex vivo, and pair it.", self._add
        )
        self.edit = keyed("Edit cells", "Shift-C", _EDITING, lambda: self._on_tool(self.edit), True)
        self.zoom = keyed(
            "Zoom", "G", "Zoom to the current cell, and out again.", self.scene.toggle_zoom
        )
        self.hiding = keyed(
            "Hide cells",
            "Shift-H",
            "Hide the outlines, to see the images bare.",
            self._on_hiding,
            True,
        )
        self.arbor = keyed("Trace", "Shift-T", "Trace its arbor in the volume.", self._trace_arbor)
        self.trace.hide()
        self.footer = self.next_button("export")
        finding = row()
        finding.addWidget(self.search, 2)
        finding.addWidget(self.verdicts, 1)
        self.fill(
            self.progress,
            self.summary,
            self.detail,
            row(self.confirm, self.runner_up),
            row(self.absent, self.reassign, self.reset),
            row(self.back, self.next, self.zoom),
            row(self.edit, self.hiding, self.arbor),
            self.add,
            self.trace,
            finding,
            self.table,
        )

    def _queue(self) -> Array:
        """The unsure cells, or else those that are listed by their verdict."""
        if (identities := self.identities) is None:
            return np.empty(0, int)
        rows = cell_queue(identities)
        if self.verdicts.currentText() != _ALL:
            rows = np.flatnonzero(self._filtered(identities))
            rows = rows[np.argsort(identities.probability[rows], kind="stable")]
        return rows[np.argsort(~self._in_part(identities)[rows], kind="stable")]

    def _in_part(self, identities: Identities) -> Array:
        fixed = np.where(identities.paired[:, None], identities.fixed_centres, identities.placed)
        return self.scene.in_part(identities.moving.centres, fixed)

    def _on_part(self) -> None:
        """Begin with the least certain cell of the plane or section that was picked."""
        self._walk.restart()
        self.current = None
        if self.active and self.identities is not None:
            waiting = self._in_part(self.identities)[self._queue()].any()
            self.select(self._walk.forward() if waiting else None)

    def _filtered(self, identities: Identities) -> Array:
        wanted = self.verdicts.currentText()
        if wanted == _YOURS:
            return identities.decided
        return np.asarray((identities.verdict == wanted) | (wanted == _ALL))

    def _on_verdict(self) -> None:
        self._walk.restart()
        self._fill_table()

    def _on_found(self) -> None:
        """Select the cell with the id that was typed, or else the first of those listed."""
        if self.identities is None or not len(listed := self.table.shown_ids):
            return
        text, identities = self.search.text().strip(), self.identities
        exact = [
            r
            for ids in (identities.moving_ids, identities.fixed_ids)
            for r in listed
            if ids[r] == text
        ]
        self.select(int(next(iter(exact), listed[0])), reveal=True)
        self.table.setFocus()

    def _on_hiding(self) -> None:
        self.scene.set_outlined(not self.hiding.isChecked())
        self._draw_outlines()
        self._show_current()

    def _follow(self) -> None:
        if self.identities is not None and self.current is not None:
            self.scene.pass_through(*self._ends().values())

    def _on_replaced(self) -> None:
        self._reader.cancel()
        self._walk.restart()
        self.table.show_selection(())
        self.table.scrollToTop()
        self.identities, self.current, self._shown, self._traces = None, None, {}, None

    def _on_edited(self) -> None:
        step = self.state.review and self.state.review.next_undo
        if self.active and step and step.edited:
            self._awaited = step.cell
        self._refresh()

    def _on_retraced(self, step: Step) -> None:
        if step.cell is None or not self.active or self.identities is None:
            return
        if step.edited:
            self._awaited = step.cell
        elif step.cell in self.identities.moving.rows:
            self.select(self.identities.moving.rows[step.cell], reveal=True)

    def _take(self, rank: int) -> None:
        if self.identities is not None and self.current is not None:
            self._decide(candidates(self.identities, self.current)[rank][0])

    def _on_pointed(self, point: Array) -> None:
        if self.active and self.reassign.isChecked() and self.identities is not None:
            distance = np.linalg.norm(self.identities.fixed.centres - point, axis=1)
            if distance.min() <= PICK_UM:
                self._decide(int(distance.argmin()))

    def _decide(self, partner: int) -> None:
        identities, cell = self.identities, self.current
        if identities is None or cell is None:
            return
        name = None if partner < 0 else identities.fixed.ids[partner]
        walking = cell == self._walk.here and not self.state.task.busy
        # Only the cell that is selected afterwards is shown.
        self._deciding = True
        self.state.edit(lambda review: review.pair_cell(identities.moving.ids[cell], name))
        self._deciding = False
        more = walking and self._walk.upcoming is not None
        self.select(self._walk.forward() if more else cell, reveal=more)

    def _add(self) -> None:
        identities, cell = self.identities, self.current
        if identities is not None and cell is not None and _shows_partner(identities, cell):
            name, centre = identities.moving.ids[cell], identities.placed[cell]
            self.state.edit(lambda review: review.add_partner(name, centre))

    def _reset(self) -> None:
        if self.identities is not None and self.current is not None:
            name = self.identities.moving.ids[self.current]
            self.state.edit(lambda review: review.reset_cell(name))

    def _trace_arbor(self) -> None:
        if self.identities is not None and self.current is not None:
            self.tracing.emit(self.identities.moving.ids[self.current])

    def _next(self) -> None:
        if (cell := self._walk.forward()) is None:
            listed = self.verdicts.currentText().replace(_ALL, "unsure")
            self.state.announced.emit(f"There is no {listed} cell.", False)
        else:
            self.select(cell, reveal=True)

    def _back(self) -> None:
        if (cell := self._walk.back(self.current)) is not None:
            self.select(cell, reveal=True)

    def _on_tool(self, pressed: Any) -> None:
        for other in (self.reassign, self.edit):
            other.setChecked(other.isChecked() and (other is pressed or not pressed.isChecked()))
        asking = "Click the true partner ex vivo." if self.reassign.isChecked() else _LEGEND
        self.scene.caption(_EDITING if self.edit.isChecked() else asking)

    def _on_press(self, event: Any) -> Iterator[None]:
        if self.edit.isChecked():
            yield from edit_cells(self.scene, self._shown, event)
            return
        point, roles = position(event), self.scene.roles_at(event)
        if not (yield from clicked(event)) or self.identities is None or not self._shown:
            return
        role: Role = roles[-1 if self.reassign.isChecked() else 0] if roles else "moving"
        index = self._shown[role].at(point) if roles else None
        cell = None if index is None else int(self._shown[role].rows[index])
        if role == "moving" or cell is None:
            self.select(cell)
        elif self.reassign.isChecked():
            self._decide(cell)
        elif (owner := int(fixed_owners(self.identities)[cell])) >= 0:
            self.select(owner)
        else:
            name = self.identities.fixed.ids[cell]
            self.state.announced.emit(f"Ex-vivo cell {name} has no partner.", False)

    def _refresh(self) -> None:
        if not (self.active and self.available):
            return
        old, registration = self.identities, self.state.registration
        identities = self.state.assessment.identities if self.state.assessment else None
        if identities is not None:
            # After an edit of the cells, the table stays until the new one has been worked out.
            if (identities.moving, identities.fixed) != (
                registration.moving.cells,
                registration.fixed.cells,
            ):
                return
            identities = identities.with_decisions(registration.cell_decisions)
        self.identities = identities
        if identities is None:
            self.current, self._shown = None, {}
            self.progress.setText(self.state.unfitted or "Pairing the cells…")
            self.summary.setText("")
            self._fill_table()
        else:
            self._list(identities, old)
        if identities and [own.cells for own in self._shown.values()] != [
            identities.moving,
            identities.fixed,
        ]:
            self._shown = {}
            self._outline()
        else:
            self._draw_outlines()
        self._show_current()

    def _list(self, identities: Identities, old: Identities | None) -> None:
        self.progress.setText(_progress(identities))
        counts = ((int((identities.verdict == word).sum()), word) for word in VERDICTS)
        self.summary.setText(f"{', '.join(f'{n} {word}' for n, word in counts if n)}.")
        self.summary.setToolTip(
            tooltip(
                f"{identities.paired.sum()} of {len(identities)} have a partner, of which "
                f"{identities.expected_false_pairs:.1f} are expected to be false."
            )
        )
        self._fill_table()
        if old is None:
            self.current = self._walk.forward()
            self._follow()
        elif old.moving is not identities.moving:
            name = self._awaited or (None if self.current is None else old.moving.ids[self.current])
            self.current = identities.moving.rows.get(name or "")
            self._walk.restart()
        self._awaited = None

    def _fill_table(self) -> None:
        if (identities := self.identities) is None:
            self.table.set_rows(np.empty(0, int), [np.empty(0)] * len(_COLUMNS))
            return
        names = np.array([identities.moving_ids, [name or "" for name in identities.fixed_ids]])
        found = np.strings.find(np.strings.lower(names), self.search.text().strip().lower()) >= 0
        # An id is sought in every plane and section.
        listed = found.any(axis=0) if self.search.text().strip() else self._in_part(identities)
        rows = np.flatnonzero(listed & self._filtered(identities))
        probability = np.where(identities.verdict == "unknown", np.nan, identities.probability)
        values = *names, cell_states(identities), probability, identities.distance_um
        self.table.set_rows(rows, [column[rows] for column in values])

    def _outline(self) -> None:
        if self.picture is not None and self.identities is not None:
            self._reader.run(partial(_read, self.picture, self.identities), self._on_read)

    def _on_read(self, found: tuple[dict[Role, ShownCells], Any]) -> None:
        self._shown, self._traces = found
        self._draw_outlines()
        self._show_current()

    def _draw_outlines(self) -> None:
        if self.identities is None or not self._shown or self.hiding.isChecked():
            self.stage.marks.clear("cells")
            return
        states = cell_states(self.identities)
        # Nothing is claimed of an ex-vivo cell that is nobody's partner.
        of_fixed = np.append(states, "unknown")[fixed_owners(self.identities)]
        for role, own in zip(ROLES, (states, of_fixed), strict=True):
            shown = self._shown[role]
            colours = state_colours(own[shown.rows], CELL_COLOURS)
            self.stage.marks.draw(role, closed(shown.world), colours, "cells")

    def _ends(self) -> dict[Role, Array]:
        """Where the current cell is on each side: at its partner, or else where it should be."""
        identities, cell = self.identities, self.current
        if identities is None or cell is None:
            return {}
        fixed = identities.fixed_centres if identities.paired[cell] else identities.placed
        return {"moving": identities.moving.centres[cell], "fixed": fixed[cell]}

    def _marks(self) -> dict[Role, Array]:
        picture = self.picture
        return {r: picture.to_world(r, end) for r, end in self._ends().items()} if picture else {}

    def _show_current(self) -> None:
        if self._deciding or not self.active:
            return
        identities, cell = self.identities, self.current
        chosen = identities is not None and cell is not None
        for pressed in (self.absent, self.reassign):
            pressed.setEnabled(chosen)
        self.reset.setEnabled(bool(identities and cell is not None and identities.decided[cell]))
        focus = Focus.of_cell(identities, cell) if identities and cell is not None else None
        names = iter([spot.name for spot in focus.candidates] if focus else ())
        _offer(self.confirm, CANDIDATE_KEYS[0], next(names, None))
        _offer(self.runner_up, CANDIDATE_KEYS[1], next(names, None))
        self.scene.set_focus(focus)
        self.edit.setEnabled(identities is not None)
        self.add.setVisible(
            identities is not None and cell is not None and _shows_partner(identities, cell)
        )
        self.arbor.setVisible(identities is not None and identities.fixed.ndim == 3)
        self.arbor.setEnabled(bool(identities and cell is not None and identities.paired[cell]))
        self.table.show_selection([cell] if cell is not None and chosen else [])
        if identities is None or cell is None:
            self.trace.show_trace(None)
            self.detail.setText("Click a cell to see it beside its partner.")
            self.scene.mark_pair({})
            return
        name = identities.moving.ids[cell]
        self.detail.setText(describe_cell(identities, cell))
        # A cell that was added by hand has no recorded activity.
        recorded = self._traces and name.rpartition(":")[2].isdigit()
        self.trace.show_trace(self._traces.of(name) if recorded else None)
        if marks := self._marks():
            self.scene.mark_pair(marks, missing=not identities.paired[cell])


def _shows_partner(identities: Identities, cell: int) -> bool:
    """Whether the fixed image may show a partner for an unsure cell that has none in the list."""
    unsure = identities.verdict[cell] == "unsure" and not identities.paired[cell]
    return bool(unsure and identities.unlisted_probability[cell] > 1 - SURE)


def _progress(identities: Identities) -> str:
    """The headline. It has a tick only when a person has decided, and every cell has an answer."""
    unsure, unknown = (int((identities.verdict == word).sum()) for word in ("unsure", "unknown"))
    if unsure:
        return f"{unsure} unsure cell{'s' * (unsure > 1)} to check."
    if unknown:
        return f"Nothing is known of {unknown} of the {len(identities)} cells."
    return "✓ No unsure cell is left." if identities.decided.any() else "No cell is unsure."


def _offer(pressed: QPushButton, key: str, partner: str | None) -> None:
    """Make a button say which partner it records."""
    name = short_id(partner or "…").replace("&", "&&")
    pressed.setText(f"Pair with {name} ({key})")
    pressed.setEnabled(partner is not None)


def _read(
    picture: Picture, identities: Identities, _: Progress
) -> tuple[dict[Role, ShownCells], Any]:
    from ...io.cells.suite2p import read_planes_traces, read_traces

    shown = {role: ShownCells.of(picture, role, getattr(identities, role)) for role in ROLES}
    stale = has_changed(picture.registration.moving, "cells")
    read = read_traces if identities.moving.parts is None else read_planes_traces
    return shown, None if stale else read(identities.moving)
