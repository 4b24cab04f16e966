"""The steps of a registration, in order, and the way from each to the next."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QTabWidget

from .. import api
from ..brains.formats.volumes import is_brain_volume
from ..model import ROLES, Progress, Role
from ..model.markers import BATCH_FILE
from ..result.core.provenance import has_changed
from ..result.registration import Registration
from ..result.views.comparison import planes
from ..workflows.review.autosave import recover
from ..workflows.review.recent import remember
from .align.align_page import AlignPage
from .align.section_page import SectionPairs
from .controls.factories import column, row, tooltip
from .controls.preload import import_libraries
from .load.load_page import LoadPage
from .load.match_page import MatchPage
from .load.sites import Sites
from .page import Keyed, Page
from .review.cells_page import CellsPage
from .review.export_page import ExportPage
from .review.judge_page import JudgePage
from .review.review_page import ReviewPage
from .review.view_bar import ViewBar
from .session import Session
from .sources.inputs import Input, SavedInputs, saved_inputs
from .state import ReviewState

if TYPE_CHECKING:
    from ..workflows.batch.state import SiteResult


class Steps(Keyed):
    #: Whole brains belong in another dock: a saved result and its folder; a side and its file.
    brains_opened = Signal(object, object)
    brain_chosen = Signal(str, object)

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session, self.state, scene = session, session.state, session.scene
        self.load = LoadPage(self.state, session.stage)
        self.match = MatchPage(scene, self.load)
        self.align = AlignPage(self.load, self.match)
        self.review = ReviewPage(scene)
        self.judge = JudgePage(scene)
        self.cells = CellsPage(scene)
        self.export = ExportPage(session.results)
        self.pages: dict[str, Page] = {
            "Load": self.load,
            "Match": self.match,
            "Align": self.align,
            "Review": self.review,
            "Judge": self.judge,
            "Cells": self.cells,
            "Export": self.export,
        }
        self.page: Page = self.load
        self.sites, self.view = Sites(self.state), ViewBar(scene)
        self.keys |= self.sites.keys | self.view.keys
        self.undo = self.keyed("Undo", "Control-Z", "", partial(self._retrace, False))
        self.redo = self.keyed("Redo", "Control-Shift-Z", "", partial(self._retrace, True))
        self.tabs = QTabWidget()
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 4px 5px; }")
        for title, page in self.pages.items():
            self.tabs.addTab(page.scrolling(), title)
        last = row(self.undo, self.redo)
        for pressed in (self.undo, self.redo):
            pressed.setStyleSheet("QPushButton { padding: 7px; }")
        for footer in filter(None, (page.footer for page in self.pages.values())):
            last.addWidget(footer, 1)
        self.setLayout(column(self.sites, self.tabs, self.view, last))
        self._show_footer()
        self._connect()
        self._on_edited()

    def take_canvas(self) -> None:
        self.session.turn_to(self.page, self)

    def go_to(self, page: Page) -> None:
        self.tabs.setCurrentIndex(list(self.pages.values()).index(page))

    def open(self, path: Path) -> None:
        """Review a saved result or a batch, given its folder or the JSON file in it."""
        folder = path if path.is_dir() else path.parent
        self.sites.put_away()
        if (folder / BATCH_FILE).is_file() and (path.is_dir() or path.name == BATCH_FILE):
            remember(folder)
            self.sites.open(folder)
        else:
            self._open_saved(path, folder)

    def open_site(self, site: "SiteResult") -> None:
        """Open one site by itself, without the list of its batch."""
        self.sites.put_away()
        self._open_site(site)

    def start_anew(self) -> None:
        """Put the review and its inputs away. What was unsaved of it stays recoverable."""
        self.sites.put_away()
        self.go_to(self.load)
        self.state.end()
        self.match.clear()
        self.state.announced.emit("", False)

    def recover(self, folder: Path) -> None:
        """Go on with the review in an autosave folder."""
        self.sites.put_away()
        begin = partial(self.state.open, saved=False, recovered_from=folder)
        self._open(partial(recover, folder), begin, folder)

    def _connect(self) -> None:
        state = self.state
        self.tabs.currentChanged.connect(self._on_tab)
        self.session.turned.connect(self._on_turned)
        self.view.volume.left.connect(self.take_canvas)
        for page in self.pages.values():
            # Load is left only once a run starts, so that a wrong input can be mended there.
            if page is not self.load:
                page.finished.connect(partial(self._advance, page))
        self.load.finished.connect(self.match.run)
        self.load.changed.connect(self._on_edited)
        self.load.results.cleared.connect(self.start_anew)
        state.opened.connect(self._remember)
        state.saved.connect(self._remember)
        self.match.launched.connect(partial(self.go_to, self.match))
        self.match.registered.connect(self._on_registered)
        self.match.placing.connect(partial(self._align_by, self.align.pairs))
        self.match.aligning.connect(partial(self._align_by, self.align.overlay))
        self.align.layers.clicked.connect(lambda: self.view.layers.click())
        self.view.layers.toggled.connect(self.align.layers.setChecked)
        self.match.sections_wanted.connect(self._ask_for_sections)
        self.view.strip.placing.connect(self._place_section)
        self.align.section.placed.connect(self._on_section_placed)
        self.align.section.edited.connect(self._on_edited)
        self.review.rerun.connect(self.match.run)
        self.export.learned.connect(self.match.model.offer)
        for role, side in self.load.sides.items():
            side.chooser.changed.connect(partial(self._on_input, role))
        self.sites.wanted.connect(self._open_site)
        state.edited.connect(self._on_edited)
        state.replaced.connect(self._on_replaced)
        state.opened.connect(self._on_edited)
        state.task.busy_changed.connect(self._on_edited)

    def _on_tab(self, index: int) -> None:
        self.state.announced.emit("", False)
        had_canvas, self.page = self.page.active, list(self.pages.values())[index]
        self._show_footer()
        if had_canvas:
            self.take_canvas()

    def _show_footer(self) -> None:
        for page in self.pages.values():
            if page.footer is not None:
                page.footer.setVisible(page is self.page)

    def _on_turned(self) -> None:
        page = self.session.page
        self.view.set_in_use(page in (self.review, self.judge, self.cells), page is self.align)
        self._on_edited()

    def _advance(self, page: Page) -> None:
        pages = [other for other in self.pages.values() if other is not self.align]
        self.go_to(next(later for later in pages[pages.index(page) + 1 :] if later.available))

    def _on_input(self, role: Role) -> None:
        chooser = self.load.sides[role].chooser
        path = chooser.source and chooser.source.content
        if isinstance(path, Path) and is_brain_volume(path):
            chooser.choose(None)
            self.brain_chosen.emit(role, path)

    def _remember(self) -> None:
        # A batch is listed once, and not site by site.
        if self.state.folder is not None and self.sites.site is None:
            remember(self.state.folder)

    def _on_registered(self, sources: dict[Role, Input | None]) -> None:
        self.session.results.sources = sources

    def _align_by(self, way: Page) -> None:
        self.align.use(way)
        self.go_to(self.align)

    def _ask_for_sections(self) -> None:
        self.go_to(self.load)
        self.load.ask_for_sections()

    def _place_section(self, number: int) -> None:
        if self.match.same_inputs() and self.align.section.available:
            self.align.section.choose(number)
            self._align_by(self.align.section)
        else:
            self.state.warn(
                "A section is placed from the files that were registered. Choose both under "
                "Load, and press Register first."
            )

    def _on_section_placed(self, number: int) -> None:
        self.go_to(self.review)
        self.session.scene.pick(("fixed", number))
        self.state.announced.emit(f"Section {number} is placed.", False)

    @property
    def _history(self) -> ReviewState | SectionPairs:
        """What Undo and Redo act on: the review, or the pairs of a section that is being placed."""
        section = self.align.section
        return section.held if section.active else self.state

    def _retrace(self, forward: bool) -> None:
        (self._history.redo if forward else self._history.undo)()

    def _on_replaced(self) -> None:
        if self.page.available:
            self._on_tab(self.tabs.currentIndex())
        else:
            self.go_to(self.review)

    def _on_edited(self) -> None:
        review, idle = self.state.review, not self.state.task.busy
        if not self.page.available and review is None:
            self.go_to(self.load)
        for index, page in enumerate(self.pages.values()):
            self.tabs.setTabEnabled(index, page.available or page is self.page)
        self.load.register.setEnabled(idle)
        self.load.bigwarp.replacing.setEnabled(self.match.same_inputs())
        review = self._history.review
        for pressed, step, key in (
            (self.undo, review and review.next_undo, "Ctrl+Z"),
            (self.redo, review and review.next_redo, "Ctrl+Shift+Z"),
        ):
            pressed.setEnabled(idle and step is not None)
            pressed.setToolTip(
                tooltip(f"{pressed.text()} {step.label if step else 'a step'}. Key: {key}.")
            )

    def _open_site(self, site: "SiteResult") -> None:
        if site.status == "registered":
            self._open_saved(site.folder, site.folder)
        else:
            self.go_to(self.load)
            self.state.end()
            self.match.adopt_site(site)
            self.go_to(self.match)

    def _open_saved(self, path: Path, folder: Path) -> None:
        self._open(
            partial(api.Registration.load, path), partial(self.state.open, folder=folder), folder
        )

    def _open(
        self, read: Callable[[], Registration], begin: Callable[[Registration], None], folder: Path
    ) -> None:
        def done(found: tuple[Registration, SavedInputs, list[str]]) -> None:
            registration, inputs, changed = found
            if isinstance(registration, api.BrainRegistration):
                remember(folder)
                self.brains_opened.emit(registration, folder)
                return
            # Stepping through sites keeps the step that the user is at.
            first_steps = self.load, self.match, self.align
            stay = self.sites.site is not None and self.page not in first_steps
            self.match.adopt(registration, inputs)
            begin(registration)
            if not (stay and self.page.available):
                self.go_to(self.review)
            if changed:
                self.state.warn(
                    f"{' and '.join(changed)} changed after this registration. The result's own "
                    "copy of what was matched is shown."
                )

        def work(_: Progress) -> tuple[Registration, SavedInputs, list[str]]:
            import_libraries()
            registration = read()
            if isinstance(registration, api.BrainRegistration):
                return registration, {}, []
            # Raises for a registration.json that has been parted from its images.
            planes(registration)
            sides, reading = (
                {r: getattr(registration, r) for r in ROLES},
                registration.settings.reading,
            )
            inputs = {role: saved_inputs(side, reading(role).scene) for role, side in sides.items()}
            return registration, inputs, [side.name for side in sides.values() if has_changed(side)]

        self.state.announced.emit("", False)
        self.state.task.run(work, done)
