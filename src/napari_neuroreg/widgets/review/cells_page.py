"""The Cells step: see which cell is which, and correct it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Vectors
from qtpy.QtCore import Signal

from ...geometry.slab import Slab
from ...model import ROLES, Array, Progress, Role
from ...model.identities import Identities
from ...result.registration import Registration
from ...result.views.stack_slices import on_show
from ...workflows.review.cell_states import SURE, cell_queue, cell_states, fixed_owners
from ...workflows.review.review import Step
from ...workflows.review.walk import Walk
from ..controls.colours import CELL_COLOURS, SELECTED, WARNING, state_colours
from ..controls.crops import Crops
from ..controls.factories import label, row
from ..controls.plots import TracePlot
from ..controls.table import Column, IdTable
from ..session.depth_controls import DepthSliders
from ..session.gestures import clicked
from ..session.layer_manager import position
from ..session.marks import MARKS, cross, draw_marks, joined, ring
from ..session.page import Page
from ..session.scene import PLANE_LAYERS, WARPED, ReviewScene

OUTLINES = "cells"

_COLUMNS = (
    Column("Cell", "The in-vivo cell's id."),
    Column("Partner", "The ex-vivo cell's id."),
    Column("State", f"Unsure is a probability below {SURE}.", colours=CELL_COLOURS),
    Column("Prob.", "The probability that this answer is right, be it a partner or none.", ".2f"),
    Column("Off, µm", "From where the warp puts the cell to its partner's centre.", ".1f"),
)
_CAPTION = "Blue: paired.   Pink: unsure.   Grey: alone.   Yellow: confirmed.   Red: absent."
#: A click within this distance of a cell's centre is on it.
_PICK_UM = 12.0


class CellsPage(Page):
    """Cells are known by their rows here, which are fixed for as long as a run's planes are."""

    #: The id of the cell whose arbor the user wants.
    tracing = Signal(str)

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene = scene
        #: The table under the present decisions and the latest warp.
        self.identities: Identities | None = None
        self.current: int | None = None
        #: For each side, the rows of the cells on show and their (k, corners, 2) outlines.
        self._shown: dict[Role, tuple[Array, Array]] = {}
        self._traces: Any = None
        self._reader = self.state.new_worker()
        self._walk = Walk(
            lambda: np.empty(0) if not self.identities else cell_queue(self.identities)
        )
        self.summary, self.detail = label(), label()
        self.crops = Crops("White outlines the cell and its partner; orange, the runner-up.")
        self.trace, self.table = TracePlot(), IdTable(_COLUMNS, sort_by=3)
        self.depths = DepthSliders(scene.sections)
        self._build()
        self.table.picked.connect(lambda rows: self.select(rows[-1] if rows else None, True))
        self.table.doubleClicked.connect(lambda: self._zoom(close=True))
        self.state.replaced.connect(self._on_replaced)
        self.state.edited.connect(self._refresh)
        self.state.assessed.connect(self._refresh)
        self.state.retraced.connect(self._on_retraced)
        scene.arranged.connect(self._refresh)
        scene.sections.moved.connect(self._on_sections)

    @property
    def available(self) -> bool:
        registration = self.state.review and self.state.registration
        return bool(registration and registration.moving.cells and registration.fixed.cells)

    def enter(self) -> None:
        super().enter()
        self.scene.marks_current = False
        self.scene.present((*PLANE_LAYERS, WARPED, OUTLINES, MARKS), _CAPTION)
        self.stage.on_press = self._on_press
        if not self._shown:
            self._on_sections()
        self._refresh()

    def leave(self) -> None:
        super().leave()
        self.scene.marks_current = True
        self.reassign.setChecked(False)
        if self.state.review is not None:
            self.scene.draw_marks()

    def select(self, cell: int | None, reveal: bool = False) -> None:
        self.current = cell
        self._follow()
        self.reassign.setChecked(False)
        self._on_reassign()
        self._show_current()
        if reveal and cell is not None and self.identities is not None:
            self.stage.reveal(self._marks(self.identities, cell))

    def _build(self) -> None:
        keyed = self.keyed
        self.confirm = keyed(
            "Confirm", "K", "The answer shown is right.", lambda: self._take("partner")
        )
        self.absent = keyed(
            "Absent", "J", "The cell has no partner ex vivo.", lambda: self._decide(-1)
        )
        self.reset = keyed("Reset", "H", "Withdraw your decision on this cell.", self._reset)
        self.next = keyed("Next doubtful", "N", "Go to the least certain cell.", self._next)
        self.back = keyed("Back", "Shift-N", "Return to the cell before.", self._back)
        self.reassign = keyed(
            "Reassign", "W", "Then click its true partner ex vivo.", self._on_reassign, True
        )
        self.runner_up = keyed(
            "Runner-up", "Q", "Pair it with its runner-up.", lambda: self._take("runner_up")
        )
        self.zoom = keyed("Zoom", "G", "Zoom to the current cell, and out again.", self._zoom)
        self.arbor = keyed("Trace", "Shift+T", "Trace its arbor in the volume.", self._trace_arbor)
        self.trace.hide()
        self.footer = self.next_button("export")
        self.fill(
            self.summary,
            self.crops,
            self.detail,
            self.trace,
            row(self.confirm, self.absent, self.reset),
            row(self.back, self.next, self.arbor),
            row(self.reassign, self.runner_up, self.zoom),
            self.depths.widget,
            self.table,
        )

    def _follow(self) -> None:
        if self.identities is not None and self.current is not None:
            ends = self._ends(self.identities, self.current)
            self.scene.sections.pass_through(dict(zip(ROLES, ends, strict=True)))

    def _on_sections(self) -> None:
        if self.active:
            slabs = self.scene.sections.slabs
            self._reader.run(partial(_read, self.state.registration, slabs), self._on_read)
        else:
            self._shown = {}

    def _on_replaced(self) -> None:
        self._reader.cancel()
        self._walk.restart()
        self.identities, self.current, self._shown, self._traces = None, None, {}, None

    def _on_read(self, found: tuple[dict[Role, tuple[Array, Array]], Any]) -> None:
        self._shown, self._traces = found
        self._refresh()

    def _on_retraced(self, step: Step) -> None:
        if step.cell is not None and self.active and self.identities is not None:
            self.select(self.identities.moving.rows[step.cell], reveal=True)

    def _take(self, column: str) -> None:
        if self.identities is not None and self.current is not None:
            self._decide(int(getattr(self.identities, column)[self.current]))

    def _decide(self, partner: int) -> None:
        identities, cell = self.identities, self.current
        if identities is None or cell is None:
            return
        name = None if partner < 0 else identities.fixed.ids[partner]
        walking = cell == self._walk.here and not self.state.task.busy
        self.state.edit(lambda review: review.pair_cell(identities.moving.ids[cell], name))
        more = walking and self._walk.upcoming is not None
        self.select(self._walk.forward() if more else cell, reveal=more)

    def _reset(self) -> None:
        if self.identities is not None and self.current is not None:
            name = self.identities.moving.ids[self.current]
            self.state.edit(lambda review: review.reset_cell(name))

    def _trace_arbor(self) -> None:
        if self.identities is not None and self.current is not None:
            self.tracing.emit(self.identities.moving.ids[self.current])

    def _next(self) -> None:
        if (cell := self._walk.forward()) is None:
            self.state.announced.emit("No undecided cell is left.", False)
        else:
            self.select(cell, reveal=True)

    def _back(self) -> None:
        if (cell := self._walk.back(self.current)) is not None:
            self.select(cell, reveal=True)

    def _zoom(self, close: bool = False) -> None:
        identities, cell = self.identities, self.current
        point = None if identities is None or cell is None else self._marks(identities, cell)[0]
        self.scene.zoom(point, close)

    def _on_reassign(self) -> None:
        asking = self.reassign.isChecked()
        self.stage.caption("Click the true partner ex vivo, at the right." if asking else _CAPTION)

    def _on_press(self, event: Any) -> Iterator[None]:
        point = position(event)
        if not (yield from clicked(event)) or self.identities is None:
            return
        role, cell = self._cell_at(point)
        if role == "moving" or cell is None:
            self.select(cell)
        elif self.reassign.isChecked():
            self._decide(cell)
        elif (owner := int(fixed_owners(self.identities)[cell])) >= 0:
            self.select(owner)
        else:
            name = self.identities.fixed.ids[cell]
            self.state.announced.emit(f"Ex-vivo cell {name} has no partner.", False)

    def _cell_at(self, point: Array) -> tuple[Role, int | None]:
        for role, (rows, outlines) in self._shown.items():
            panel = self.scene.panels[role]
            if len(rows) and panel.grid.contains(point):
                distance = np.linalg.norm(outlines.mean(axis=1) - panel.to_plane(point), axis=1)
                return role, int(rows[distance.argmin()]) if distance.min() <= _PICK_UM else None
        return "moving", None

    def _refresh(self) -> None:
        if not (self.active and self.available):
            return
        identities = self.state.assessment.identities if self.state.assessment else None
        if identities is not None:
            identities = identities.with_decisions(self.state.registration.cell_decisions)
        first, self.identities = self.identities is None, identities
        if identities is None:
            self.summary.setText(self.state.unfitted or "Pairing the cells…")
            self.table.set_rows(np.empty(0, int), [np.empty(0)] * len(_COLUMNS))
            states = np.empty(0, str)
        else:
            states = cell_states(identities)
            self.summary.setText(
                f"{identities.paired.sum()} of {len(identities)} cells are paired, about "
                f"{identities.expected_false_pairs:.1f} of them wrongly. "
                f"{(states == 'unsure').sum()} unsure."
            )
            names = (
                np.array(identities.moving_ids),
                np.array([n or "" for n in identities.fixed_ids]),
            )
            values = (*names, states, identities.probability, identities.distance_um)
            self.table.set_rows(np.arange(len(identities)), values)
            if first and self.current is None:
                self.current = self._walk.forward()
                self._follow()
        self._draw_outlines(states)
        self._show_current()

    def _draw_outlines(self, states: Array) -> None:
        sides, colours = [np.empty((0, 2, 2))], [np.empty((0, 4))]
        for role, (rows, outlines) in self._shown.items() if self.identities else ():
            assert self.identities is not None
            panel = self.scene.panels[role]
            own = (
                states
                if role == "moving"
                else np.append(states, "alone")[fixed_owners(self.identities)]
            )
            corners = panel.to_world(outlines[:, ::2])
            inside = panel.grid.contains(corners.mean(axis=1))
            corners = corners[inside]
            steps = np.roll(corners, -1, axis=1) - corners
            sides.append(np.stack([corners, steps], axis=2).reshape(-1, 2, 2))
            colours.append(
                state_colours(own[rows[inside]], CELL_COLOURS).repeat(corners.shape[1], 0)
            )
        self.stage.draw(
            OUTLINES,
            Vectors,
            data=np.concatenate(sides),
            edge_color=np.concatenate(colours),
            vector_style="line",
            opacity=1.0,
        )
        self.stage.keep_width(OUTLINES, 1.5)

    def _ends(self, identities: Identities, cell: int) -> tuple[Array, Array]:
        """Where a cell is on each side: ex vivo at its partner, or else where it should be."""
        fixed = identities.fixed_centres if identities.paired[cell] else identities.placed
        return identities.moving.centres[cell], fixed[cell]

    def _marks(self, identities: Identities, cell: int) -> Array:
        registration, panels = self.state.registration, self.scene.panels
        ends = zip(ROLES, self._ends(identities, cell), strict=True)
        return np.array([panels[r].to_world(on_show(registration, r, end)) for r, end in ends])

    def _show_current(self) -> None:
        identities, cell = self.identities, self.current
        chosen = identities is not None and cell is not None
        for pressed in (self.confirm, self.absent, self.reset, self.reassign, self.runner_up):
            pressed.setEnabled(chosen)
        self.arbor.setVisible(identities is not None and identities.fixed.ndim == 3)
        self.arbor.setEnabled(bool(identities and cell is not None and identities.paired[cell]))
        self.table.show_selection([cell] if cell is not None and chosen else [])
        if identities is None or cell is None:
            self.crops.clear()
            self.trace.show_trace(None)
            self.detail.setText("Click a cell, or press Next doubtful.")
            draw_marks(self.stage)
            return
        partner, runner_up = identities.partner[cell], identities.runner_up[cell]
        self.runner_up.setEnabled(bool(runner_up >= 0))
        self.detail.setText(_describe(identities, cell))
        outlines = [
            (side, outline, colour)
            for side, wanted, colour in (
                (0, cell, SELECTED),
                (1, partner, SELECTED),
                (1, runner_up, WARNING),
            )
            if self._shown and not self.scene.sections.slabs
            for outline in self._shown[ROLES[side]][1][self._shown[ROLES[side]][0] == wanted]
        ]
        own, other = self._ends(identities, cell)
        centres, turn = (own, self.state.registration.flatten(other)), self.scene.turn_at(own)
        self.scene.close_up(
            centres, lambda both: self.crops.show_pair(both, centres, turn, outlines=outlines)
        )
        self.trace.show_trace(self._traces and self._traces.of(identities.moving.ids[cell]))
        start, end = self._marks(identities, cell)
        draw_marks(self.stage, joined(start, end) if partner >= 0 else [ring(start), *cross(end)])


def _describe(identities: Identities, cell: int) -> str:
    partner, runner_up = identities.fixed_ids[cell], identities.runner_up_ids[cell]
    answer = "has no partner" if partner is None else f"is ex-vivo cell {partner}"
    sure = "you decided" if identities.decided[cell] else f"p = {identities.probability[cell]:.2f}"
    second = "No runner-up."
    if runner_up is not None:
        second = f"Runner-up: {runner_up} (p = {identities.runner_up_probability[cell]:.2f})."
    return f"Cell {identities.moving_ids[cell]} {answer} ({sure}).\n{second}"


def _read(
    registration: Registration, slabs: dict[Role, Slab], _: Progress
) -> tuple[dict[Role, tuple[Array, Array]], Any]:
    from ...inputs.cell_drawing import shown_outlines
    from ...io.cells.suite2p import read_traces

    moving, fixed = registration.moving.cells, registration.fixed.cells
    assert moving is not None and fixed is not None
    shown = (
        shown_outlines(moving, slabs.get("moving")),
        shown_outlines(fixed, slabs.get("fixed", registration.slab)),
    )
    return dict(zip(ROLES, shown, strict=True)), read_traces(moving)
