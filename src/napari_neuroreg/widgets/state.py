"""What all pages of the dock share: the review, its live fit and the selection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from qtpy.QtCore import QObject, Signal

from ..model import (
    ROLES,
    Array,
    FitError,
    InputError,
    Matches,
    NeuroregError,
    NoMatchError,
    Progress,
    Role,
)
from ..model.markers import BATCH_FILE
from ..result.core.part_grades import PartGrade
from ..result.registration import Registration
from ..result.views import diagnostics
from ..result.views import diagnostics as untrusted
from ..result.views.priorities import Priorities, find_priorities
from ..tracing.autosave import copy_arbors
from ..workflows.review.autosave import Autosave
from ..workflows.review.quick_fit import quick_fit
from ..workflows.review.review import Review, Step, same_fit, same_planes
from .controls.worker import Worker

if TYPE_CHECKING:
    from ..model.identities import Identities

T = TypeVar("T")

NO_MATCHES = Matches.proposed(np.empty((0, 2)), np.empty((0, 2)))


@dataclass(frozen=True, eq=False)
class Assessment:
    """All that is shown of a fit's quality, computed ahead so that drawing it is quick."""

    #: With its fit and figures cached.
    registration: Registration
    priorities: Priorities
    histogram: diagnostics.Histogram
    identities: "Identities | None"
    #: (k, d) moving µm: where pairs are wanted.
    gaps: Array
    #: The grade of each plane or section of each side.
    parts: dict[Role, tuple[PartGrade, ...]]

    @property
    def grade(self) -> str:
        """In the command line's words."""
        quality = self.registration.quality
        return f"Grade: {quality.grade}; {quality.trusted_fraction:.0%} of the field is trusted."


class ReviewState(QObject):
    """Every change goes through `edit`, which redraws, refits and autosaves."""

    #: The review has ended, or another has begun, in which case `replaced` follows.
    opened = Signal()
    #: There are other images to show: a new run, a file was opened, or either was undone.
    replaced = Signal()
    edited = Signal()
    #: `fitted` has changed. A little later `assessment` follows.
    warped = Signal()
    assessed = Signal()
    selected = Signal()
    #: A sentence for the user, and whether it is about something that went wrong.
    announced = Signal(str, bool)
    #: The `Step` that was undone or redone.
    retraced = Signal(object)
    saved = Signal()
    #: Unsaved work other than the review may have been put aside, or taken up again.
    set_aside = Signal()
    #: The path of a saved result or a batch that the user wants to open.
    result_chosen = Signal(object)
    closed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.review: Review | None = None
        #: The result folder that the review came from, or was last saved in.
        self.folder: Path | None = None
        self.assessment: Assessment | None = None
        #: Why there is no warp, when there is none.
        self.unfitted = ""
        #: A copy of the registration that keeps the latest fit, which for a moment after a
        #: decision may be a quick one. What is saved or exported never comes from it.
        self.fitted: Registration | None = None
        #: The ids of the selected matches. The last one is the current match.
        self.selection: tuple[int, ...] = ()
        #: For what the user waits for. While it is busy, nothing can be edited.
        self.task = Worker()
        #: Two, so that the warp for a decision never waits for the figures of the one before.
        self.refit, self.assessor = Worker(), Worker()
        self.autosave: Autosave | None = None
        #: Those of the review, of a brain and of arbors.
        self.autosaves: list[Autosave] = []
        self._workers = [self.task, self.refit, self.assessor]
        for worker in self._workers:
            worker.failed.connect(self._announce_error)

    @property
    def registration(self) -> Registration:
        assert self.review is not None, "the pages that need a review are disabled without one"
        return self.review.registration

    @property
    def matches(self) -> Matches:
        return NO_MATCHES if self.review is None else self.review.matches

    @property
    def current_row(self) -> int | None:
        """The row in `matches` of the current match."""
        rows = np.flatnonzero(np.isin(self.matches.ids, self.selection[-1:]))
        return int(rows[0]) if len(rows) else None

    @property
    def queue(self) -> Array:
        """The ids of the matches that need a decision, the most urgent first."""
        assessment = self.assessment
        return np.empty(0, int) if assessment is None else assessment.priorities.queue(self.matches)

    @property
    def working(self) -> bool:
        return any(worker.busy for worker in self._workers)

    def new_worker(self, announce: bool = True) -> Worker:
        """A worker that stops when the dock closes. With `announce`, its errors are shown."""
        worker = Worker()
        if announce:
            worker.failed.connect(self._announce_error)
        self._workers.append(worker)
        return worker

    def warn(self, text: str) -> None:
        """Tell the user that something went wrong. Any thread may call it."""
        self.announced.emit(text, True)

    def keep(self, autosave: Autosave) -> Autosave:
        """See to it that an autosave is finished when the dock closes."""
        self.autosaves.append(autosave)
        return autosave

    def release(self, autosave: Autosave | None) -> None:
        """Finish an autosave now. What it holds unsaved is offered for recovery from then on."""
        if autosave in self.autosaves:
            self.autosaves.remove(autosave)
            autosave.close()

    def run_on_result(
        self, work: Callable[[Registration, Progress], T], done: Callable[[T], Any]
    ) -> None:
        """Start a task on the registration as it is now, whatever the preview still shows."""
        self.task.run(partial(work, replace(self.registration)), done)

    def open(
        self,
        registration: Registration,
        folder: Path | None = None,
        saved: bool = True,
        recovered_from: Path | None = None,
    ) -> None:
        """Begin a new review. What was unsaved of the old one stays recoverable."""
        self.release(self.autosave)
        self.assessment = None
        self.autosave = self.keep(Autosave(self.warn, recovered_from))
        self.review, self.selection = Review(registration, saved, recovered_from is not None), ()
        self.folder = folder
        self.opened.emit()
        self._changed(None)

    def end(self) -> None:
        """Put the review away. What was unsaved of it stays recoverable."""
        self.refit.cancel()
        self.assessor.cancel()
        self.release(self.autosave)
        self.autosave = self.review = self.fitted = self.assessment = self.folder = None
        self.selection = ()
        self.opened.emit()

    def save(self, folder: Path, then: Callable[[], Any] | None = None) -> None:
        """Write the result folder; for a site of a batch, also the batch's own tables."""
        registration, source = self.registration, self.folder

        def write(
            result: Registration, progress: Progress
        ) -> tuple[Registration | None, list[str]]:
            saved = result.save(folder, progress)
            if source is not None:
                copy_arbors(source, folder, progress.warn)
            for batch in folder.absolute().parents[:2]:
                if (batch / BATCH_FILE).is_file():
                    from ..workflows.batch.summary import write_summary

                    write_summary(batch, progress)
            return None if saved is result else saved, progress.warnings

        def done(outcome: tuple[Registration | None, list[str]]) -> None:
            assert self.review is not None
            self.folder, (merged, warnings) = folder, outcome
            if merged is not None:
                self.edit(lambda review: review.apply("take in the saved decisions", merged))
            self.review.mark_saved(registration if merged is None else self.registration)
            self._record()
            self.announced.emit(" ".join((f"Saved in {folder}.", *warnings)), bool(warnings))
            self.saved.emit()
            if then is not None:
                then()

        self.run_on_result(write, done)

    def edit(self, change: Callable[[Review], T], then_select: int | None = None) -> T | None:
        """Apply one of `Review`'s methods. Declines while a task runs."""
        if self.task.busy:
            self.announced.emit("Wait for the running step to end, or cancel it.", False)
        if self.review is None or self.task.busy:
            return None
        before = self.review.registration
        try:
            result = change(self.review)
        except InputError as error:
            self.warn(str(error))
            return None
        if self.review.registration is not before:
            self.selection = self.selection if then_select is None else (then_select,)
            self._changed(before)
        return result

    def undo(self) -> None:
        self._show_step("Undid", self.edit(Review.undo))

    def redo(self) -> None:
        self._show_step("Redid", self.edit(Review.redo))

    def select(self, ids: Sequence[int] | Array) -> None:
        ids = np.asarray(ids, int)
        selection = tuple(ids[np.isin(ids, self.matches.ids)].tolist())
        if selection != self.selection:
            self.selection = selection
            self.selected.emit()

    def close(self) -> None:
        """Stop all work, and see the last decision onto the disk."""
        self.closed.emit()
        for worker in self._workers:
            worker.blockSignals(True)
            worker.cancel()
        for autosave in list(self.autosaves):
            self.release(autosave)
        self.autosave = None

    def _record(self) -> None:
        if (review := self.review) is not None and self.autosave is not None:
            self.autosave.record(review.registration, review.unsaved)

    def _changed(self, before: Registration | None) -> None:
        known = set(self.matches.ids.tolist())
        self.selection = tuple(match_id for match_id in self.selection if match_id in known)
        if before is None or not same_planes(before, self.registration):
            self.fitted, self.assessment, self.unfitted = None, None, ""
            self.replaced.emit()
        self.edited.emit()
        if before is None or not same_fit(before, self.registration):
            self._start_refit()
        self._record()

    def _show_step(self, verb: str, step: Step | None) -> None:
        if step is not None:
            self.select(step.ids or self.selection)
            self.retraced.emit(step)
            self.announced.emit(f"{verb}: {step.label}.", False)

    def _start_refit(self) -> None:
        registration, earlier = replace(self.registration), self.assessment
        self.assessor.cancel()
        self.refit.run(
            lambda _: earlier and quick_fit(registration, earlier.registration),
            partial(self._on_first_look, registration),
        )

    def _on_first_look(self, registration: Registration, first: Registration | None) -> None:
        if first is not None:
            self.fitted, self.unfitted = first, ""
            self.warped.emit()
        self.refit.run(partial(_fit, registration), partial(self._on_warped, registration))

    def _on_warped(self, registration: Registration, why_not: str) -> None:
        self.fitted, self.unfitted = None if why_not else registration, why_not
        self.warped.emit()
        if why_not:
            self._on_assessed(None)
        else:
            self.assessor.run(partial(_assess, registration), self._on_assessed)

    def _on_assessed(self, assessment: Assessment | None) -> None:
        self.assessment = assessment
        self.assessed.emit()

    def _announce_error(self, error: NeuroregError) -> None:
        # "No match" is an answer, which the Match step explains.
        if not isinstance(error, NoMatchError):
            self.announced.emit(str(error), True)


def _fit(registration: Registration, progress: Progress) -> str:
    """Have the warp cached, or say why there is none."""
    try:
        _ = registration.planar
    except FitError as error:
        return str(error)
    return ""


def _assess(registration: Registration, progress: Progress) -> Assessment:
    quality = registration.quality
    parts: list[Callable[[], Any]] = [
        lambda: (quality.grade, quality.verdict, registration.warnings),
        lambda: registration.cells,
        lambda: find_priorities(registration),
        lambda: diagnostics.residual_histogram(quality),
        lambda: untrusted.gaps(registration),
        lambda: {role: registration.part_grades(role) for role in ROLES},
    ]
    # One by one, so that the next decision stops it soon.
    _, identities, priorities, histogram, *rest = (part() for part in progress.each(parts))
    return Assessment(registration, priorities, histogram, identities, *rest)
