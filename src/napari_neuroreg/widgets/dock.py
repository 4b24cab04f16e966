"""The dock: its steps in order, and what they share."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari import Viewer
from qtpy.QtCore import QEvent, QObject, QSize
from qtpy.QtWidgets import QApplication, QScrollArea, QSizePolicy, QTabWidget, QWidget

from ..io.exchange.brain_volumes import is_brain_volume
from ..model import Progress, Role
from ..model.markers import BATCH_FILE
from ..result.registration import Registration
from ..result.views.comparison import planes
from ..workflows.review.autosave import Recoverable, recover
from .brain.brain_page import NO_REVIEW, BrainPage
from .controls.factories import column, dropped_paths, row, tooltip
from .controls.preload import import_libraries, resume_collections
from .controls.status import Message, ProgressRow
from .file_readers import holds_tracings
from .load.load_page import LoadPage
from .load.match_page import MatchPage
from .load.sites import Sites
from .review.cells_page import CellsPage
from .review.export_page import ExportPage
from .review.judge_page import JudgePage
from .review.review_page import ReviewPage
from .session.brain_layers import is_brain_layer
from .session.inputs import Input
from .session.layer_manager import LayerManager
from .session.page import Keyed, Page
from .session.results import Results
from .session.scene import ReviewScene
from .session.state import ReviewState
from .tracing.arbor_recovery import recover_arbors
from .tracing.trace_page import TracePage

if TYPE_CHECKING:
    from ..workflows.batch.state import SiteResult

_WIDTH_PX = 360


class RegistrationDock(Keyed):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        # napari's guard against private access makes each of its objects a new, slow proxy.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.state, self.stage = ReviewState(), LayerManager(viewer)
        self.scene = ReviewScene(self.state, self.stage)
        self.results = Results(self.state, self.stage)
        self.load = LoadPage(self.state, self.stage)
        self.match = MatchPage(self.scene, self.load)
        self.review = ReviewPage(self.scene)
        self.judge = JudgePage(self.scene)
        self.cells = CellsPage(self.scene)
        self.export = ExportPage(self.results)
        self.trace = TracePage(self.scene, self.results, self.load)
        self.brain = BrainPage(self.state, self.stage)
        self.pages: dict[str, Page] = {
            "Load": self.load,
            "Match": self.match,
            "Review": self.review,
            "Judge": self.judge,
            "Cells": self.cells,
            "Export": self.export,
            "Trace": self.trace,
            "Brain": self.brain,
        }
        self.page: Page = self.load
        self.recovery, self.sites = self.load.recovery, Sites(self.state)
        self.keys |= self.sites.keys
        self.progress, self.message = ProgressRow(self.state.task), Message()
        self.undo = self.keyed("Undo", "Control-Z", "", self.state.undo)
        self.redo = self.keyed("Redo", "Control-Shift-Z", "", self.state.redo)
        self.tabs = QTabWidget()
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 4px 4px; }")
        for title, page in self.pages.items():
            self.tabs.addTab(_framed(page), title)
        layout = column(
            self.sites, self.tabs, self.message, self.progress, row(self.undo, self.redo)
        )
        layout.setContentsMargins(2, 2, 2, 2)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setAcceptDrops(True)
        self._connect()
        self._ending = _Ending(self.state, self.stage, self._bind_keys())
        self.destroyed.connect(self._ending.abandon)
        QApplication.instance().aboutToQuit.connect(self._ending.abandon)
        self._on_edited()
        self.load.enter()
        if any(map(is_brain_layer, viewer.layers)):
            self._on_brain_layer()

    @property
    def settled(self) -> bool:
        """Whether all that was started has ended and is on the canvas."""
        waiting = not all(side.settled for side in self.load.sides.values())
        return not (self.state.working or waiting) and self.stage.settled and self.results.settled

    def go_to(self, page: Page) -> None:
        self.tabs.setCurrentIndex(list(self.pages.values()).index(page))

    def open(self, path: Path) -> None:
        """Review a saved result or a batch, given its folder or the JSON file in it."""
        folder = path if path.is_dir() else path.parent
        self.sites.put_away()
        if (folder / BATCH_FILE).is_file() and (path.is_dir() or path.name == BATCH_FILE):
            self.sites.open(folder)
        else:
            self._open_saved(path, folder)

    def sizeHint(self) -> QSize:
        return QSize(_WIDTH_PX, super().sizeHint().height())

    def dragEnterEvent(self, event: Any) -> None:
        if dropped_paths(event):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        paths = dropped_paths(event)
        event.acceptProposedAction()
        if all(map(holds_tracings, paths)):
            self.go_to(self.trace)
            self.trace.files.open_files(paths)
        elif all(map(is_brain_volume, paths)):
            self.go_to(self.brain)
            for path in paths:
                self.brain.form.offer("volume", path, path.name)
        elif len(paths) == 1:
            self.open(paths[0])
        else:
            self.message.say("Drop one result at a time, or each image on its box.", True)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            # This is how napari closes a dock.
            self._ending.end(tidy=True)
        elif event.type() == QEvent.Type.Show:
            window: Any = self.window()
            if window.inherits("QMainWindow"):
                window.installEventFilter(self._ending)
        return bool(super().event(event))

    def _connect(self) -> None:
        state = self.state
        self.viewer.layers.events.removed.connect(resume_collections)
        self.tabs.currentChanged.connect(self._on_tab)
        for page in self.pages.values():
            page.finished.connect(self._advance)
        self.load.finished.connect(self.match.run)
        self.match.registered.connect(self._on_registered)
        self.match.placing.connect(self._on_placing)
        self.review.rerun.connect(self._rerun)
        self.export.learned.connect(self.match.model.offer)
        self.cells.tracing.connect(self._trace_cell)
        self.trace.wanted.connect(partial(self.go_to, self.trace))
        self.brain.offered.connect(self._on_brain_layer)
        state.replaced.connect(self.brain.put_away)
        for role, side in self.load.sides.items():
            side.chooser.changed.connect(partial(self._on_input, role))
        self.sites.wanted.connect(self._open_site)
        self.recovery.wanted.connect(self._recover)
        state.announced.connect(self.message.say)
        state.edited.connect(self._on_edited)
        state.edited.connect(partial(self.message.say, ""))
        state.replaced.connect(self._on_replaced)
        state.opened.connect(self._on_edited)
        state.task.busy_changed.connect(self._on_edited)

    def _bind_keys(self) -> dict[Any, Any]:
        """Give the keys to napari, and return what they did before."""
        keys = {key for keyed in (self, *self.pages.values()) for key in keyed.keys}
        before = dict(self.viewer.keymap)
        for key in keys:
            self.viewer.bind_key(key, lambda _, key=key: self._press(key), overwrite=True)
        return {
            key: before.get(key) for key, f in self.viewer.keymap.items() if before.get(key) != f
        }

    def _press(self, key: str) -> None:
        pressed: Any = self.page.keys.get(key) or self.keys.get(key)
        if pressed is not None and pressed.isVisibleTo(pressed.window()):
            pressed.click()

    def _on_tab(self, index: int) -> None:
        self.message.say("")
        self.page.leave()
        self.page = list(self.pages.values())[index]
        self.scene.set_on_show(self.page is not self.load and self.state.review is not None)
        self.page.enter()

    def _advance(self) -> None:
        later = list(self.pages.values())[self.tabs.currentIndex() + 1 :]
        self.go_to(next(page for page in later if page.available))

    def _trace_cell(self, name: str) -> None:
        self.go_to(self.trace)
        self.trace.trace_cell(name)

    def _on_input(self, role: Role) -> None:
        """A whole brain that is given under Load belongs under Brain."""
        chooser = self.load.sides[role].chooser
        path = chooser.source and chooser.source.content
        if isinstance(path, Path) and is_brain_volume(path):
            chooser.choose(None)
            self.go_to(self.brain)
            self.brain.form.choose(role, "volume", path)

    def _on_brain_layer(self) -> None:
        if self.page is self.load:
            self.go_to(self.brain)

    def _rerun(self) -> None:
        self.go_to(self.match)
        self.match.run()

    def _on_registered(self, sources: dict[Role, Input | None]) -> None:
        self.results.sources = sources

    def _on_placing(self) -> None:
        self.go_to(self.review)
        self.review.use("add")

    def _on_replaced(self) -> None:
        if self.page.available:
            self._on_tab(self.tabs.currentIndex())
        else:
            self.go_to(self.review)

    def _on_edited(self) -> None:
        review, idle = self.state.review, not self.state.task.busy
        for index, page in enumerate(self.pages.values()):
            self.tabs.setTabEnabled(index, page.available)
            why_not = self.brain.result is not None and not page.available
            self.tabs.setTabToolTip(index, tooltip(NO_REVIEW) if why_not else "")
        self.load.register.setEnabled(idle)
        for pressed, step, key in (
            (self.undo, review and review.next_undo, "Ctrl+Z"),
            (self.redo, review and review.next_redo, "Ctrl+Shift+Z"),
        ):
            pressed.setEnabled(idle and step is not None)
            pressed.setToolTip(
                tooltip(f"{pressed.text()} {step.label if step else 'a step'}. Key: {key}.")
            )

    def _recover(self, work: Recoverable) -> None:
        if work.job == "brain":
            self.go_to(self.brain)
            self.brain.recover(work.folder)
        elif work.job == "arbors":
            self.go_to(self.trace)
            recover_arbors(self.trace.tracings, work.folder, self.open)
        else:
            self.sites.put_away()
            begin = partial(self.state.open, saved=False, recovered_from=work.folder)
            self._open(partial(recover, work.folder), begin)

    def _open_site(self, site: "SiteResult") -> None:
        if site.status == "registered":
            self._open_saved(site.folder, site.folder)
        else:
            self.go_to(self.load)
            self.state.end()
            self.match.adopt_site(site)
            self.go_to(self.match)

    def _open_saved(self, path: Path, folder: Path) -> None:
        def begin(registration: Any) -> None:
            if registration.is_brain:
                self.go_to(self.brain)
                self.state.end()
                self.brain.open(registration, folder)
            else:
                self.state.open(registration, folder)

        self._open(partial(Registration.load, path), begin)

    def _open(
        self, read: Callable[[], Registration], begin: Callable[[Registration], None]
    ) -> None:
        def done(registration: Registration) -> None:
            if registration.is_brain:
                begin(registration)
                return
            # Stepping through sites keeps the step that the user is at.
            stay = self.sites.site is not None and self.page not in (
                self.load,
                self.match,
                self.brain,
            )
            self.match.adopt(registration)
            begin(registration)
            if not (stay and self.page.available):
                self.go_to(self.review)

        def work(_: Progress) -> Registration:
            import_libraries()
            registration = read()
            # Raises for a registration.json that has been parted from its images.
            if not registration.is_brain:
                planes(registration)
            return registration

        self.message.say("")
        self.state.task.run(work, done)


class _Ending(QObject):
    """Ends the dock's work, once. It holds nothing of the dock, which Qt may have deleted."""

    def __init__(self, state: ReviewState, stage: LayerManager, keys: dict[Any, Any]) -> None:
        super().__init__()
        self._state, self._stage, self._keys = state, stage, keys

    def end(self, tidy: bool) -> None:
        if not self._stage.closed:
            resume_collections()
            self._state.close()
            self._stage.close(tidy)
            for key, before in self._keys.items():
                self._stage.viewer.bind_key(key, before, overwrite=True)

    def abandon(self) -> None:
        self.end(tidy=False)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        # A close that comes from the user can still be refused in napari's own dialog.
        if event.type() == QEvent.Type.Close and not event.spontaneous():
            self.abandon()
        return False


def _framed(page: Page) -> QWidget:
    """The page in a scroll area, so that it fits any screen, above its footer."""
    area, frame = QScrollArea(), QWidget()
    area.setWidgetResizable(True)
    area.setWidget(page)
    area.setFrameShape(QScrollArea.Shape.NoFrame)
    frame.setLayout(column(area, *filter(None, [page.footer])))
    return frame
