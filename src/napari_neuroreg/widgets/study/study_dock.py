"""The Study dock: from days, stacks and rounds to a reviewed table of neurons."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QStackedWidget, QTabBar, QWidget

from ...model.markers import STUDY_FILE
from ..controls.factories import column, dropped_paths
from ..dock import Dock, RegistrationDock
from ..page import Page
from ..session import Session
from .datasets_page import DatasetsPage
from .neurons_page import NeuronsPage

if TYPE_CHECKING:
    from ...workflows.batch.state import SiteResult
    from ...workflows.study.review import StudyReview

DATASETS, NEURONS, CONFLICTS = range(3)


class StudySteps(QWidget):
    """The three tabs of the dock, and the way from a pair to the Register dock and back."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session, self.state = session, session.state
        self.datasets = DatasetsPage(session.state, session.stage)
        self.neurons = NeuronsPage(session.state, session.stage)
        self.tabs, self._pages = QTabBar(), QStackedWidget()
        for title in ("Datasets", "Neurons", "Conflicts"):
            self.tabs.setTabEnabled(self.tabs.addTab(title), title == "Datasets")
        self._pages.addWidget(self.datasets)
        self._pages.addWidget(self.neurons)
        self.setLayout(column(self.tabs, self._pages))
        #: Whether one of the study's pairs has been saved since the study was read.
        self._outdated = False
        #: The folder of the pair that is being opened, and the id of the moving cell to show.
        self._sought: tuple[Path, str] | None = None
        self.tabs.currentChanged.connect(self._on_tab)
        self.datasets.linked.connect(self._on_linked)
        self.datasets.pair_wanted.connect(self._open_site)
        self.neurons.pair_wanted.connect(self._open_pair)
        self.neurons.counted.connect(lambda n: self.tabs.setTabText(CONFLICTS, f"Conflicts ({n})"))
        self.state.saved.connect(self._on_saved)
        self.state.assessed.connect(self._show_sought)

    @property
    def page(self) -> Page:
        return self.datasets if self.tabs.currentIndex() == DATASETS else self.neurons

    def open(self, path: Path) -> None:
        """Review the study in this folder."""
        self.datasets.open_study(path)

    def take_canvas(self) -> None:
        """Show the page, with whatever has been saved meanwhile in one of the study's pairs."""
        self.session.turn_to(self.page)
        if self._outdated and not self.state.task.busy:
            self._outdated = False
            self.datasets.list_pairs()
            if (review := self.neurons.review) is not None:
                self.state.task.run(partial(type(review), review.folder), self._show_review)
        elif self._has_unsaved_pair:
            self.state.warn("The study takes in your changes to the pair once you save them.")

    def _on_tab(self, index: int) -> None:
        self._pages.setCurrentWidget(self.page)
        if not self.page.active:
            self.session.turn_to(self.page)
        if index != DATASETS:
            self.neurons.list_conflicts(index == CONFLICTS)

    def _on_linked(self, review: "StudyReview") -> None:
        self._outdated = False
        for index in (NEURONS, CONFLICTS):
            self.tabs.setTabEnabled(index, True)
        self._show_review(review)
        self.tabs.setCurrentIndex(self.tabs.currentIndex() or NEURONS)

    def _show_review(self, review: "StudyReview") -> None:
        self.neurons.open(review)
        if self.neurons.active:
            self.session.turn_to(self.neurons)
        self.state.announced.emit(" ".join(review.study.warnings), True)

    def _is_own(self, folder: Path | None) -> bool:
        """Whether this is the folder of one of the study's pairs."""
        review = self.neurons.review
        pairs = review.study.gathered.pairs.values() if review else ()
        known = [*(Path(p.label) for p in pairs), *(site.folder for site in self.datasets.sites)]
        return folder is not None and folder.resolve() in map(Path.resolve, known)

    @property
    def _has_unsaved_pair(self) -> bool:
        review = self.state.review
        return review is not None and review.changed and self._is_own(self.state.folder)

    def _on_saved(self) -> None:
        self._outdated |= self._is_own(self.state.folder)

    def _after_saving(self, then: Callable[[], None]) -> None:
        """Like stepping through a batch, opening a pair first saves the review of another."""
        if self._has_unsaved_pair and self.state.folder is not None:
            self.state.save(self.state.folder, then)
        else:
            then()

    def _open_site(self, site: "SiteResult") -> None:
        steps = RegistrationDock.open_in(self.session.viewer).content
        self._after_saving(partial(steps.open_site, site))

    def _open_pair(self, folder: Path, cell: str | None) -> None:
        steps = RegistrationDock.open_in(self.session.viewer).content
        self._sought = None if cell is None else (folder, cell)
        if self.state.folder != folder:
            self._after_saving(partial(steps.open, folder))
        else:
            self._show_sought()

    def _show_sought(self) -> None:
        assessment, register = self.state.assessment, self.session.docks.get(RegistrationDock)
        if not (self._sought and assessment and assessment.identities and register):
            return
        (folder, cell), self._sought = self._sought, None
        if folder == self.state.folder:
            register.content.go_to(register.content.cells)
            register.content.cells.select(assessment.identities.moving.rows.get(cell), True)


class StudyDock(Dock):
    """Days, stacks and rounds, linked into neurons."""

    title, jobs = "Study", ()

    @property
    def settled(self) -> bool:
        return super().settled and not self.content.neurons.writing

    def take_canvas(self) -> None:
        if not self.content.page.active:
            self.content.take_canvas()

    def dropEvent(self, event: Any) -> None:
        paths, steps = dropped_paths(event), self.content
        event.acceptProposedAction()
        if self.state.task.busy:
            self.message.say("Wait for the running step to end, or cancel it.")
        elif len(paths) == 1 and (paths[0].name == STUDY_FILE or (paths[0] / STUDY_FILE).exists()):
            steps.open(paths[0])
        else:
            steps.tabs.setCurrentIndex(DATASETS)
            steps.datasets.add(paths)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """While the datasets are being listed, files that are dropped on the canvas are more."""
        listing = self.parent() is not None and self.content.datasets.active
        if event.type() != QEvent.Type.Drop or not listing or not dropped_paths(event):
            return False
        self.dropEvent(event)
        return True

    def _make(self) -> tuple[Any, QWidget]:
        steps = StudySteps(self.session)
        return steps, steps

    def _on_docked(self) -> None:
        super()._on_docked()
        self._watch_canvas()
