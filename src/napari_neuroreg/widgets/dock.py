"""The plugin's docks Register, Trace and Brain, and their base. A viewer has one of each."""

from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

from napari import Viewer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QDockWidget, QSizePolicy, QWidget

from ..brains.autosave import UNSAVED_BRAINS
from ..brains.formats.volumes import is_brain_volume
from ..model import Role
from ..model.markers import holds_result
from ..tracing.autosave import UNSAVED_ARBORS
from ..workflows.review.autosave import REVIEW, Recoverable, Work
from .canvas.arbor_layers import files_of
from .controls.factories import column, dropped_paths, main_window, timer
from .controls.status import Message, ProgressRow
from .file_readers import holds_tracings
from .load.recovery import Recovery
from .page import Page
from .session import Session
from .sources.brain_layers import is_brain_layer
from .steps import Steps

#: The dock's width, and its share of a wide window.
_WIDTH_PX, _WIDTH_SHARE = 360, 0.23


class Dock(QWidget):
    """A frame around `content`, whose attributes it passes on.

    The content belongs to the session, and outlasts the frame for as long as another dock is open.
    """

    #: Its entry in the Plugins menu, and the kinds of unsaved work that it offers to recover.
    title: ClassVar[str]
    jobs: ClassVar[tuple[Work, ...]]

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__()
        self.session = session = Session.of(napari_viewer)
        self.viewer, self.state, self.stage = session.viewer, session.state, session.stage
        self.scene, self.results = session.scene, session.results
        older, session.docks[type(self)] = session.docks.get(type(self)), self
        if older is not None and older.parent() is not None:
            self.viewer.window.remove_dock_widget(older)
        if type(self) not in session.contents:
            session.contents[type(self)] = self._make()
        self.content, self._body = session.contents[type(self)]
        self.recovery = Recovery(self.state, self.jobs)
        self.progress, self.message = ProgressRow(self.state.task), Message()
        layout = column(self.recovery, self._body, self.message, self.progress)
        layout.setContentsMargins(2, 2, 2, 2)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setAcceptDrops(True)
        self._docked = timer(0, self._on_docked)
        self.recovery.wanted.connect(self._recover)
        self.state.announced.connect(self.message.say)
        self.state.edited.connect(self.message.clear)
        self.state.result_chosen.connect(self._open_result)
        self._body.destroyed.connect(session.abandon)
        session.keep_keys_in(self._body)
        self.take_canvas()

    @classmethod
    def open_in(cls, viewer: Viewer) -> Self:
        """The viewer's dock of this kind, which is added if it is not there yet, in front."""
        dock: Self = Session.of(viewer).docks.get(cls) or cls(viewer)
        if dock.parent() is None:
            # Under the name that napari's menu looks for, so that the menu adds no second one.
            viewer.window.add_dock_widget(dock, name=f"{cls.title} (NeuroReg)")
        frame: Any = dock.parent()
        frame.show()
        frame.raise_()
        dock.take_canvas()
        return dock

    @property
    def settled(self) -> bool:
        """Whether all that was started has ended and is on the canvas."""
        steps = self.session.contents.get(RegistrationDock)
        reading = steps is not None and not all(s.settled for s in steps[0].load.sides.values())
        busy = self.state.working or reading or self._docked.isActive()
        return not busy and self.stage.settled and self.results.settled

    def take_canvas(self) -> None:
        if not self.content.active:
            self.session.turn_to(self.content)

    def __getattr__(self, name: str) -> Any:
        if "content" not in vars(self):
            raise AttributeError(name)
        return getattr(self.content, name)

    def sizeHint(self) -> QSize:
        window = main_window(self)
        width = max(_WIDTH_PX, round(_WIDTH_SHARE * window.width()) if window else 0)
        return QSize(width, super().sizeHint().height())

    def dragEnterEvent(self, event: Any) -> None:
        if dropped_paths(event):
            event.acceptProposedAction()

    def dropEvent(self, event: Any) -> None:
        paths = dropped_paths(event)
        event.acceptProposedAction()
        if all(map(holds_tracings, paths)):
            TraceDock.open_in(self.viewer).files.open_files(paths)
        elif all(map(is_brain_volume, paths)):
            for path in paths:
                BrainDock.open_in(self.viewer).form.offer("volume", path, path.name)
        elif len(paths) == 1 and (holds_result(paths[0]) or paths[0].suffix.lower() == ".json"):
            RegistrationDock.open_in(self.viewer).open(paths[0])
        else:
            self._take(paths)

    def _take(self, paths: list[Path]) -> None:
        """Deal with dropped files that are no result, tracing or brain."""
        self.message.say("Drop one result at a time, or each image on its box.", True)

    def event(self, event: Any) -> bool:
        if event.type() == QEvent.Type.ParentChange and "content" in vars(self):
            if self.parent() is None:
                # This is how napari closes a dock.
                self._on_closed()
            else:
                self._docked.start()
        return bool(super().event(event))

    def _make(self) -> tuple[Any, QWidget]:
        """The content, and the widget that holds it."""
        raise NotImplementedError

    def _on_docked(self) -> None:
        frame, window = self.parent(), main_window(self)
        if window is None or not isinstance(frame, QDockWidget) or self.stage.closed:
            return
        window.installEventFilter(self.session)
        # One behind the other, since a laptop has room for only one.
        for other in self.session.docks.values():
            if other is not self and other.parent() and not other.parent().isFloating():
                window.tabifyDockWidget(other.parent(), frame)
                frame.show()
                frame.raise_()
                break
        frame.visibilityChanged.connect(self._on_shown)

    def _watch_canvas(self) -> None:
        """Have `eventFilter` see what is dropped on the canvas."""
        if (window := main_window(self)) is not None:
            for widget in window.centralWidget().findChildren(QWidget):
                if widget.acceptDrops():
                    widget.installEventFilter(self)

    def _on_shown(self, shown: bool) -> None:
        if shown and self.session.docks.get(type(self)) is self:
            self.take_canvas()

    def _on_closed(self) -> None:
        docks = self.session.docks
        self._docked.stop()
        if docks.get(type(self)) is self:
            del docks[type(self)]
            if not docks:
                self.session.end(tidy=True)
                return
            next(iter(docks.values())).take_canvas()
        self._body.setParent(None)

    def _open_result(self, path: Path) -> None:
        # Every dock hears of it, and the first one acts.
        if self is next(iter(self.session.docks.values()), None):
            RegistrationDock.open_in(self.viewer).open(path)

    def _recover(self, work: Recoverable) -> None:
        if work.job == "arbors":
            from .tracing.tracing_files import recover_arbors

            tracings = TraceDock.open_in(self.viewer).tracings
            recover_arbors(tracings, work.folder, partial(_open_for_tracing, self.viewer))
        else:
            kind = BrainDock if work.job == "brain" else RegistrationDock
            kind.open_in(self.viewer).content.recover(work.folder)


class RegistrationDock(Dock):
    """The steps of a registration."""

    title, jobs = "Register", (REVIEW, UNSAVED_ARBORS, UNSAVED_BRAINS)

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._later = timer(0, self._offer_layer)
        self.viewer.layers.events.inserted.connect(self._on_inserted)

    def take_canvas(self) -> None:
        if not self.content.page.active:
            self.content.take_canvas()

    def eventFilter(self, watched: Any, event: Any) -> bool:
        """napari cannot be told which folders are ours, so ours are caught as they are dropped."""
        if event.type() != QEvent.Type.Drop or self.parent() is None:
            return False
        paths = dropped_paths(event)
        ours = len(paths) == 1 and (holds_result(paths[0]) or holds_tracings(paths[0]))
        if ours and paths[0].is_dir():
            self.dropEvent(event)
            return True
        return False

    def _make(self) -> tuple[Any, QWidget]:
        steps, viewer = Steps(self.session), self.viewer
        steps.cells.tracing.connect(lambda name: TraceDock.open_in(viewer).trace_cell(name))
        steps.brains_opened.connect(lambda *saved: BrainDock.open_in(viewer).open(*saved))
        steps.brain_chosen.connect(partial(_choose_brain, viewer))
        return steps, steps

    def _on_docked(self) -> None:
        super()._on_docked()
        self._watch_canvas()

    def _on_inserted(self, event: Any) -> None:
        if files_of(event.value) is not None or is_brain_layer(event.value):
            self._later.start()

    def _offer_layer(self) -> None:
        """A tracing or a brain that is opened while this dock hides it is shown in its own."""
        if self.stage.closed or not self.content.page.active:
            return
        layers = self.viewer.layers
        if any(map(files_of, layers)) and not self.stage.shows_own:
            TraceDock.open_in(self.viewer)
        elif any(map(is_brain_layer, layers)) and self.content.page is self.content.load:
            BrainDock.open_in(self.viewer)


class TraceDock(Dock):
    """From a matched cell, or a clicked point, to its arbor."""

    title, jobs = "Trace", (UNSAVED_ARBORS,)

    def _make(self) -> tuple[Any, QWidget]:
        from .tracing.trace_page import TracePage

        steps = self.session.contents.get(RegistrationDock)
        page = TracePage(self.scene, self.results, steps and steps[0].load)
        return page, _above_footer(page)

    def _take(self, paths: list[Path]) -> None:
        if len(paths) == 1:
            self.content.volume.chooser.choose(paths[0])
        else:
            super()._take(paths)


class BrainDock(Dock):
    """Two whole brains."""

    title, jobs = "Brain", (UNSAVED_BRAINS,)

    def _make(self) -> tuple[Any, QWidget]:
        from .brain.brain_page import BrainPage

        page = BrainPage(self.state, self.stage)
        return page, _above_footer(page)


def _above_footer(page: Page) -> QWidget:
    body = QWidget()
    body.setLayout(column(page.scrolling(), *filter(None, [page.footer])))
    return body


def _choose_brain(viewer: Viewer, role: Role, path: Path) -> None:
    BrainDock.open_in(viewer).form.choose(role, "volume", path)


def _open_for_tracing(viewer: Viewer, folder: Path) -> None:
    RegistrationDock.open_in(viewer).open(folder)
    TraceDock.open_in(viewer)
