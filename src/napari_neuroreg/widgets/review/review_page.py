"""The Review step: look at matches, and decide."""

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QSlider

from ...model import ROLES, Array, Role, State
from ...workflows.review.focus import Focus
from ...workflows.review.review import confidence, same_fit
from ...workflows.review.walk import Walk
from ..controls.colours import STATE_COLOURS, STATE_NAMES, TO_CHECK
from ..controls.factories import (
    Folded,
    button,
    caption,
    form,
    headline,
    label,
    primary,
    row,
    tooltip,
)
from ..controls.table import Column, IdTable
from ..scene.gestures import Gestures, Tool
from ..scene.review_scene import ReviewScene, ScenePage, Showing

_TO_CHECK = "to check"
_COLUMNS = (
    Column("Order", "The order in which Next visits the undecided matches.", ".0f"),
    Column("Id", "The match's number in every export."),
    Column(
        "State",
        "A match shapes the warp unless you rejected it, or the program left it out.",
        colours={STATE_NAMES[s]: c for s, c in STATE_COLOURS.items()} | {_TO_CHECK: TO_CHECK},
    ),
    Column("Score", "The matcher's confidence, times the agreement with other matches.", ".2f"),
    Column("Miss, µm", "How far it lies from where the other matches predict it.", ".1f"),
)


class ReviewPage(ScenePage):
    #: The user has placed pairs, and wants the matcher to go on from them.
    rerun = Signal()

    def __init__(self, scene: ReviewScene) -> None:
        super().__init__(scene)
        self.gestures = Gestures(scene)
        self._walk = Walk(self._to_visit)
        #: Whether a match that joins the queue is selected, since the user waits for one.
        self._following = True
        self._gaps_seen = 0
        self.progress, self.summary, self.detail = headline(), label(), caption(2)
        self.table = IdTable(_COLUMNS, sort_by=0)
        self.threshold = QSlider(Qt.Orientation.Horizontal)
        self.threshold.setMaximum(100)
        self.threshold.setToolTip(tooltip("Selects the undecided matches below this score."))
        self.threshold_text = label("Score 0.00", wrap=False)
        self.options = Container(
            widgets=[
                CheckBox(name="pruned", text="Show the matches that were left out"),
                CheckBox(name="snap", text="Snap clicks to the nearest bright spot"),
                CheckBox(name="turned", value=True, text="In the overview, turn ex vivo to match"),
                ComboBox(name="colour", label="Colour by", choices=("state", "score")),
                ComboBox(name="lines", label="Overview lines", choices=("some", "all", "none")),
            ]
        )
        self._build()
        self.table.picked.connect(self._pick)
        self.threshold.valueChanged.connect(self._on_threshold)
        self.options.changed.connect(self._on_options)
        self.state.replaced.connect(self._on_replaced)
        self.state.edited.connect(self._refresh)
        self.state.assessed.connect(self._on_assessed)
        self.state.selected.connect(self._on_selected)
        self.state.retraced.connect(self._reveal)
        scene.arranged.connect(self._show_current)
        scene.part_changed.connect(self._refresh)
        scene.picked.connect(self._on_part)

    def enter(self) -> None:
        super().enter()
        self.scene.present(Showing(matches=True, close_up=True))
        self.stage.on_press = self.gestures.on_press
        self.use(self.gestures.tool)
        if (row := self.state.current_row) is not None:
            self.scene.pass_through(self.state.matches.moving[row], self.state.matches.fixed[row])
        self._refresh()

    def use(self, tool: Tool) -> None:
        self.add.setChecked(tool == "add")
        self.lasso.setChecked(tool == "lasso")
        self.gestures.set_tool(tool)
        self.scene.caption(self.gestures.hint)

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
            "Restore",
            "H",
            "Accept those of the selection that are rejected or left out.",
            self._restore,
        )
        self.next = keyed(
            "Next",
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
        self.gap = keyed(
            "Fill a gap",
            "Shift-W",
            "Go to a part of the field that is not trusted, to add a pair there.",
            self._go_to_gap,
        )
        self.zoom = keyed(
            "Zoom", "G", "Zoom to the current match, and out again.", self.scene.toggle_zoom
        )
        self.reject_below = button(
            "Reject below",
            "Reject the undecided matches below this score.",
            lambda: self._decide_in_bulk(State.REJECTED),
        )
        self.accept_above = button(
            "Accept above",
            "Accept the proposed matches at or above this score.",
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
        self.leave_out = button(
            "Leave them out",
            "Take the doubtful matches that lie in noise or at the border out of the warp.",
            self._leave_out,
        )
        self.footer = self.next_button("judge the warp")
        self.fill(
            self.progress,
            self.summary,
            self.seed,
            self.leave_out,
            self.detail,
            row(self.accept, self.reject, self.restore),
            row(self.back, self.next, self.zoom),
            row(self.add, self.gap, self.lasso),
            self.table,
            self.more,
        )

    def _accept(self) -> None:
        if not self.gestures.accept_prediction():
            self._decide(State.ACCEPTED)

    def _decide(self, verdict: State) -> None:
        ids = self.state.selection
        if not ids:
            self.state.announced.emit("Select a match first, or press Next.", False)
            return
        queue = self.state.queue
        walking = ids == (self._walk.here,) and not self.state.task.busy
        following = self._walk.forward() if walking and self._walk.upcoming in queue else None
        # Moving on within the same edit redraws once instead of twice.
        self.state.edit(lambda review: review.decide(ids, verdict), then_select=following)
        if following is not None:
            self._on_selected()
            self._reveal()
        elif walking and ids[0] in queue:
            self._following = True
            self.state.select(())
            self.scene.zoom(None)

    def _go_to_gap(self) -> None:
        picture, assessment = self.picture, self.state.assessment
        if picture is None or assessment is None or not len(assessment.gaps):
            return
        gap, self._gaps_seen = (
            assessment.gaps[self._gaps_seen % len(assessment.gaps)],
            self._gaps_seen + 1,
        )
        self.state.select(())
        self.use("add")
        self.scene.pass_through(gap)
        self.scene.visit({"moving": picture.to_world("moving", gap)})

    def _unanswerable(self) -> Array:
        assessment, matches = self.state.assessment, self.state.matches
        return (
            matches.ids[:0] if assessment is None else assessment.priorities.unanswerable(matches)
        )

    def _leave_out(self) -> None:
        self.state.edit(lambda review: review.leave_out(self._unanswerable()))

    def _restore(self) -> None:
        self.state.edit(lambda review: review.restore(self.state.selection))

    def _below_threshold(self) -> Array:
        return confidence(self.state.matches) < self.threshold.value() / 100

    def _on_threshold(self, percent: int) -> None:
        matches = self.state.matches
        self.threshold_text.setText(f"Score {percent / 100:.2f}")
        self.state.select(
            matches.ids[self._below_threshold() & ~matches.decided & self.scene.matches.listed]
        )

    def _decide_in_bulk(self, verdict: State) -> None:
        matches, below = self.state.matches, self._below_threshold()
        chosen = (
            below & self.scene.matches.listed
            if verdict == State.REJECTED
            else ~below & matches.kept
        )
        ids = matches.ids[chosen & ~matches.decided]
        self.state.edit(lambda review: review.decide(ids, verdict))
        self.state.select(())
        self.state.announced.emit(f"{len(ids)} matches {verdict.value}.", False)

    def _to_visit(self) -> Array:
        """The queue; after its end, for whoever wants to go on, the other undecided matches."""
        assessment, matches, queue = self.state.assessment, self.state.matches, self.state.queue
        if assessment is not None and not len(queue):
            ranked = assessment.priorities.ranked(matches)
            queue = ranked[np.isin(ranked, matches.ids[self.scene.matches.listed])]
        return queue[np.argsort(~np.isin(queue, matches.ids[self._in_part]), kind="stable")]

    @property
    def _in_part(self) -> Array:
        return self.scene.in_part(self.state.matches.moving, self.state.matches.fixed)

    def _on_part(self) -> None:
        """Begin with the most urgent match of the plane or section that was picked."""
        self._following = False
        self._walk.restart()
        waiting = self.active and np.isin(self.state.queue, self.state.matches.ids[self._in_part])
        self.state.select([self._walk.forward() or 0] if np.any(waiting) else ())

    def _next(self) -> None:
        if (match_id := self._walk.forward()) is None:
            self.state.announced.emit("No undecided match is left.", False)
        else:
            self._pick([match_id])

    def _back(self) -> None:
        if (match_id := self._walk.back(next(reversed(self.state.selection), None))) is not None:
            self._pick([match_id])

    def _pick(self, ids: list[int]) -> None:
        self.state.select(ids)
        self._reveal()

    def _reveal(self) -> None:
        if len(self.state.selection) == 1 and (ends := self._current_ends()):
            self.scene.visit(ends)

    def _current_ends(self) -> dict[Role, Array]:
        picture, row, matches = self.picture, self.state.current_row, self.state.matches
        if picture is None or row is None:
            return {}
        return {role: picture.to_world(role, getattr(matches, role)[row]) for role in ROLES}

    def _on_options(self) -> None:
        drawn, options = self.scene.matches, self.options
        self.gestures.snap = options.snap.value
        drawn.by_confidence, drawn.lines = options.colour.value == "score", options.lines.value
        drawn.with_pruned = options.pruned.value
        self.scene.set_look(turned=options.turned.value)
        self.scene.draw_matches()
        self._refresh()

    def _on_replaced(self) -> None:
        self._walk.restart()
        self.table.show_selection(())
        self.table.scrollToTop()
        self._following = True
        self.gestures.tool = "select" if len(self.state.matches) else "add"

    def _on_selected(self) -> None:
        if (row := self.state.current_row) is not None:
            self._following = False
            if self.active:
                matches = self.state.matches
                self.scene.pass_through(matches.moving[row], matches.fixed[row])
        self._show_current()

    def _on_assessed(self) -> None:
        self._refresh()
        if self._following and len(self.state.queue) and not self.state.selection:
            self.state.select([self._walk.forward() or 0])
            if self.state.review is not None and self.state.review.next_undo is not None:
                self._reveal()

    def _by_match(self, ids: Array, values: Array) -> Array:
        """`values` that go with `ids`, for each match; NaN for one that has none yet."""
        found = np.full((len(self.state.matches), *values.shape[1:]), np.nan)
        _, rows, others = np.intersect1d(self.state.matches.ids, ids, return_indices=True)
        found[rows] = values[others]
        return found

    def _refresh(self) -> None:
        if not self.active or self.state.review is None:
            return
        matches, assessment, queue = self.state.matches, self.state.assessment, self.state.queue
        turns = misses = np.full(len(matches), np.nan)
        listed = self.scene.matches.listed
        if assessment is not None:
            ranked = assessment.priorities.ranked(matches)
            ranked = ranked[np.isin(ranked, matches.ids[listed])]
            turns = self._by_match(ranked, np.arange(1.0, len(ranked) + 1))
            misses = self._by_match(assessment.priorities.ids, assessment.priorities.miss_um)
        states = np.where(matches.state == State.PRUNED, STATE_NAMES[State.PRUNED], matches.state)
        states = np.where(np.isin(matches.ids, queue), _TO_CHECK, states)
        columns = turns, matches.ids, states, confidence(matches), misses
        listed = listed & self._in_part
        self.table.set_rows(matches.ids[listed], [column[listed] for column in columns])
        self.seed.setVisible(bool(matches.manual.all()) and not self.state.unfitted)
        self._describe(len(queue))
        self._show_current()

    def _describe(self, waiting: int) -> None:
        state, matches = self.state, self.state.matches
        kept, decided = int(matches.kept.sum()), int(matches.decided.sum())
        checked = state.assessment and same_fit(state.assessment.registration, state.registration)
        summary = f"{kept} matches shape the warp.{f' You decided on {decided}.' * bool(decided)}"
        unseen = len(self._unanswerable()) if checked and not waiting else 0
        self.leave_out.setVisible(unseen > 0)
        if matches.manual.all():
            needed = state.registration.kind.seed_pairs
            progress = f"{kept or 'No'} pair{'s' * (kept != 1)} placed by hand."
            summary = (kept >= needed and state.unfitted) or (
                f"Place {needed} or more, far apart; then let the program find the rest."
            )
        elif state.unfitted:
            progress, summary = "There is no warp.", state.unfitted
        elif waiting:
            progress = f"{waiting} match{'es' * (waiting > 1)} to check."
        elif unseen:
            progress = f"{unseen} doubtful match{'es lie' if unseen > 1 else ' lies'} "
            progress += "in noise or at the border."
        elif checked and state.assessment is not None:
            # A tick is for work that was done, and that has led to a good result.
            done = decided and state.assessment.registration.quality.grade == "good"
            progress = "✓ The review is complete." if done else "No match needs a decision."
        else:
            progress = "Checking the matches…"
        assessment = state.assessment
        self.gap.setEnabled(assessment is not None and bool(len(assessment.gaps)))
        if assessment is not None and not matches.manual.all():
            quality = assessment.registration.quality
            if not waiting and checked:
                summary += f" {assessment.grade}"
                summary += " To widen that, add pairs in the hatched parts." * self.gap.isEnabled()
            summary = "\n⚠ ".join((summary, *quality.warnings))
        self.progress.setText(progress)
        self.summary.setText(summary)

    def _show_current(self) -> None:
        if not self.active:
            return
        state, current = self.state, self.state.current_row
        self.table.show_selection(state.selection)
        self.gestures.draw_marks()
        if current is None:
            self.scene.set_focus(None)
            self.detail.setText("Click a match to look at it.")
            return
        match = state.matches[current : current + 1]
        text, expected = f"Match {match.ids[0]} ({STATE_NAMES[State(match.state[0])]})", None
        if state.assessment is not None:
            priorities = state.assessment.priorities
            expected = next(iter(priorities.expected[priorities.ids == match.ids[0]]), None)
        if expected is None and state.fitted is not None:
            expected = state.fitted.planar(match.moving[0])
        elif expected is not None:
            miss_um = np.linalg.norm(state.registration.flatten(match.fixed[0]) - expected)
            text += f" lies {miss_um:.1f} µm from where the other matches predict it"
        several = len(state.selection) > 1
        self.detail.setText(
            f"{len(state.selection)} matches are selected." if several else f"{text}."
        )
        self.scene.set_focus(Focus.of_match(state.registration, current, expected))
