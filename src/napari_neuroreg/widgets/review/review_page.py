"""The Review step: look at matches, and decide."""

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QSlider

from ...model import ROLES, Array, State
from ...workflows.review.review import confidence
from ...workflows.review.walk import Walk
from ..controls.colours import STATE_COLOURS
from ..controls.crops import Crops
from ..controls.factories import Folded, button, form, label, primary, row, tooltip
from ..controls.table import Column, IdTable
from ..session.depth_controls import DepthSliders
from ..session.gestures import Gestures, Tool
from ..session.page import Page
from ..session.scene import REVIEW_LAYERS, ReviewScene
from ..session.volume_views import VolumeViews

_COLUMNS = (
    Column("Queue", "The order in which Next doubtful visits the undecided matches.", ".0f"),
    Column("Id", "The match's number in every export."),
    Column(
        "State",
        "Proposed and accepted matches shape the warp; pruned and rejected do not.",
        colours=STATE_COLOURS,
    ),
    Column("Conf.", "Confidence: the matcher's score times its agreement with others.", ".2f"),
    Column("Off, µm", "How far it is from where the other matches put it.", ".1f"),
)


class ReviewPage(Page):
    #: The user has placed pairs, and wants the matcher to go on from them.
    rerun = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene.state, scene.stage)
        self.scene, self.gestures = scene, Gestures(scene)
        self._walk = Walk(self._queue)
        self.volume = VolumeViews(scene)
        self.keys |= self.volume.keys
        self.depths = DepthSliders(scene.sections)
        self._fresh, self._in_table = True, False
        self.summary, self.detail = label(), label(wrap=False)
        self.crops = Crops("The ring marks where the other matches put the partner.")
        self.table = IdTable(_COLUMNS, sort_by=0)
        self.threshold = QSlider(Qt.Orientation.Horizontal)
        self.threshold.setMaximum(100)
        self.threshold.setToolTip(tooltip("Selects the undecided matches below this confidence."))
        self.threshold_text = label("Confidence 0.00", wrap=False)
        self.options = Container(
            widgets=[
                CheckBox(name="snap", text="Snap clicks to the nearest bright spot"),
                CheckBox(name="turned", value=True, text="Turn the ex-vivo image to match"),
                ComboBox(name="colour", label="Colour by", choices=("state", "confidence")),
                ComboBox(name="lines", label="Lines", choices=("some", "all", "none")),
            ]
        )
        self._build()
        self.table.picked.connect(self._on_table)
        self.table.doubleClicked.connect(lambda: self._zoom(close=True))
        self.threshold.valueChanged.connect(self._on_threshold)
        self.options.changed.connect(self._on_options)
        self.state.replaced.connect(self._on_replaced)
        self.state.edited.connect(self._refresh)
        self.state.assessed.connect(self._on_assessed)
        self.state.selected.connect(self._show_current)
        self.volume.left.connect(self._return_to_planes)
        scene.arranged.connect(self._show_current)

    @property
    def available(self) -> bool:
        return self.state.review is not None

    def enter(self) -> None:
        super().enter()
        self._return_to_planes()
        self.scene.draw_marks()

    def leave(self) -> None:
        super().leave()
        self.volume.put_away()

    def use(self, tool: Tool) -> None:
        self.add.setChecked(tool == "add")
        self.lasso.setChecked(tool == "lasso")
        self.gestures.set_tool(tool)
        if self.volume.put_away():
            self._return_to_planes()
        self.stage.show(REVIEW_LAYERS, self.gestures.hint)

    def _return_to_planes(self) -> None:
        self.use(self.gestures.tool)
        self.scene.present(REVIEW_LAYERS, self.gestures.hint)
        self.stage.on_press = self.gestures.on_press

    def _build(self) -> None:
        keyed = self.keyed
        self.accept = keyed("Accept", "K", "Keep the selection in the warp for good.", self._accept)
        self.reject = keyed(
            "Reject",
            "J",
            "Take the selection out of the warp. A right-click on a match does it too.",
            lambda: self._decide(State.REJECTED),
        )
        self.restore = keyed(
            "Restore", "H", "Accept the pruned and rejected of the selection.", self._restore
        )
        self.next = keyed(
            "Next doubtful",
            "N",
            "Go to the match that is most likely wrong and that bends the warp most.",
            self._next,
        )
        self.back = keyed("Back", "Shift-N", "Return to the match before.", self._back)
        self.add = keyed(
            "Add pair",
            "W",
            "Click a cell in one image, then in the other. To mend a match, select it and drag "
            "either end.",
            lambda: self.use("add" if self.add.isChecked() else "select"),
            checkable=True,
        )
        self.lasso = keyed(
            "Lasso",
            "Q",
            "Drag around matches to select them. Shift adds to the selection.",
            lambda: self.use("lasso" if self.lasso.isChecked() else "select"),
            checkable=True,
        )
        self.zoom = keyed("Zoom", "G", "Zoom to the current match, and out again.", self._zoom)
        self.reject_below = button(
            "Reject below",
            "Reject the undecided matches below this confidence.",
            lambda: self._decide_in_bulk(State.REJECTED),
        )
        self.accept_above = button(
            "Accept above",
            "Accept the proposed matches at or above this confidence.",
            lambda: self._decide_in_bulk(State.ACCEPTED),
        )
        self.more = Folded(
            "Many at once, and display",
            row(self.threshold_text, self.threshold),
            row(self.reject_below, self.accept_above),
            form(self.options),
        )
        self.seed = primary(
            button(
                "Find the rest from these pairs",
                "Register, starting from your pairs.",
                self.rerun.emit,
            )
        )
        self.footer = self.next_button("judge the warp")
        self.fill(
            self.summary,
            self.seed,
            self.crops,
            self.detail,
            row(self.accept, self.reject, self.restore),
            row(self.back, self.next),
            row(self.add, self.lasso, self.zoom),
            self.volume,
            self.depths.widget,
            self.table,
            self.more,
        )

    def _accept(self) -> None:
        if not self.gestures.accept_prediction():
            self._decide(State.ACCEPTED)

    def _decide(self, verdict: State) -> None:
        ids = self.state.selection
        if not ids:
            self.state.announced.emit("Select a match first, or press Next doubtful.", False)
            return
        following = None
        if (
            ids == (self._walk.here,)
            and self._walk.upcoming is not None
            and not self.state.task.busy
        ):
            following = self._walk.forward()
        # Moving on within the same edit redraws once instead of twice.
        self.state.edit(lambda review: review.decide(ids, verdict), then_select=following)
        self._visit(following)

    def _restore(self) -> None:
        self.state.edit(lambda review: review.restore(self.state.selection))

    def _below_threshold(self) -> Array:
        return confidence(self.state.matches) < self.threshold.value() / 100

    def _on_threshold(self, percent: int) -> None:
        matches = self.state.matches
        self.threshold_text.setText(f"Confidence {percent / 100:.2f}")
        self.state.select(matches.ids[self._below_threshold() & ~matches.decided])

    def _decide_in_bulk(self, verdict: State) -> None:
        matches, below = self.state.matches, self._below_threshold()
        chosen = below if verdict == State.REJECTED else ~below & matches.kept
        ids = matches.ids[chosen & ~matches.decided]
        self.state.edit(lambda review: review.decide(ids, verdict))
        self.state.select(())
        self.state.announced.emit(f"{len(ids)} matches {verdict.value}.", False)

    def _queue(self) -> Array:
        assessment, matches = self.state.assessment, self.state.matches
        return (
            matches.ids[~matches.decided]
            if assessment is None
            else assessment.doubts.queue(matches)
        )

    def _next(self) -> None:
        if (match_id := self._walk.forward()) is None:
            self.state.announced.emit("No undecided match is left.", False)
        self._visit(match_id)

    def _back(self) -> None:
        self._visit(self._walk.back(next(reversed(self.state.selection), None)))

    def _visit(self, match_id: int | None) -> None:
        if match_id is not None:
            self._in_table = False
            self._on_picked([match_id])

    def _on_table(self, ids: list[int]) -> None:
        self._in_table = True
        self._on_picked(ids)

    def _on_picked(self, ids: list[int]) -> None:
        self.state.select(ids)
        if self.active and not self.volume.on_show and (ends := self._current_ends()) is not None:
            self.stage.reveal(ends)

    def _current_ends(self) -> Array | None:
        current = self.state.current_row
        return None if current is None else np.array([self.scene.ends(r)[current] for r in ROLES])

    def _zoom(self, close: bool = False) -> None:
        self.use(self.gestures.tool)
        ends = self._current_ends()
        self.scene.zoom(None if ends is None else ends[0], close)

    def _on_options(self) -> None:
        scene, options = self.scene, self.options
        self.gestures.snap = options.snap.value
        scene.by_confidence, scene.lines = options.colour.value == "confidence", options.lines.value
        if scene.turned != options.turned.value:
            scene.turned = options.turned.value
            scene.arrange()
            self.stage.frame(scene.bounds)
            self.stage.caption(self.gestures.hint)
        scene.draw_matches()

    def _on_replaced(self) -> None:
        self._walk.restart()
        self._fresh, self._in_table = True, False
        self.gestures.tool = "select" if len(self.state.matches) else "add"

    def _on_assessed(self) -> None:
        self._refresh()
        if self._fresh and self.state.assessment is not None:
            self._fresh = False
            if not self.state.selection:
                self._visit(self._walk.forward())
        # Rows stay put under someone who works in the table, and else follow the new figures.
        if not self._in_table:
            self.table.resort()

    def _of_doubts(self, ids: Array, values: Array) -> Array:
        """`values` that go with `ids`, for each match; NaN for one that has none yet."""
        found = np.full((len(self.state.matches), *values.shape[1:]), np.nan)
        _, rows, others = np.intersect1d(self.state.matches.ids, ids, return_indices=True)
        found[rows] = values[others]
        return found

    def _refresh(self) -> None:
        matches, assessment, queue = self.state.matches, self.state.assessment, self._queue()
        places = self._of_doubts(queue, np.arange(1.0, len(queue) + 1))
        misses = np.full(len(matches), np.nan)
        counts = [(int((matches.state == state.value).sum()), state.value) for state in State]
        text = ", ".join(f"{count} {state}" for count, state in counts if count) or "No matches"
        outlook = self.state.unfitted or "Checking them…"
        if assessment is not None:
            misses = self._of_doubts(assessment.doubts.ids, assessment.doubts.miss_um)
            suspects = assessment.doubts.suspects(matches)
            outlook = f"{suspects or 'None'} left that look{'s' * (suspects < 2)} wrong."
        self.summary.setText(f"{text}.\n{outlook}")
        self.seed.setVisible(bool(matches.manual.all()) and not self.state.unfitted)
        self.table.set_rows(
            matches.ids, (places, matches.ids, matches.state, confidence(matches), misses)
        )
        self._show_current()

    def _show_current(self) -> None:
        state, current = self.state, self.state.current_row
        self.table.show_selection(state.selection)
        if current is None:
            self.crops.clear()
            self.detail.setText("Click a match, or press Next doubtful.")
            return
        match = state.matches[current : current + 1]
        text, expected = f"Match {match.ids[0]}, {match.state[0]}", None
        if state.assessment is not None:
            doubts = state.assessment.doubts
            expected = next(iter(doubts.expected[doubts.ids == match.ids[0]]), None)
        centres = match.moving[0], state.registration.flatten(match.fixed)[0]
        if expected is not None:
            text += f", {np.linalg.norm(centres[1] - expected):.1f} µm from the ring"
        several = len(state.selection) > 1
        self.detail.setText(
            f"{len(state.selection)} matches are selected." if several else f"{text}."
        )
        turn = self.scene.turn_at(centres[0])
        self.scene.close_up(
            centres, lambda both: self.crops.show_pair(both, centres, turn, expected)
        )
