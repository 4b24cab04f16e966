"""What the plugin's docks in one viewer share: the review, the canvas and the keys."""

import atexit
from typing import Any

from napari import Viewer
from napari.utils.key_bindings import coerce_keybinding
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtWidgets import QAbstractSpinBox, QApplication, QComboBox, QLineEdit, QWidget

from .canvas.layer_manager import LayerManager
from .controls.table import SearchField
from .page import Keyed, Page
from .scene.review_scene import ReviewScene
from .scene.warped_layers import Results
from .state import ReviewState

_sessions: list["Session"] = []


class Session(QObject):
    """It begins with a viewer's first dock and ends with its last. One page has the canvas."""

    #: Another page has taken the canvas.
    turned = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.state, self.stage = ReviewState(), LayerManager(viewer)
        self.scene = ReviewScene(self.state, self.stage)
        self.results = Results(self.state, self.stage)
        self.page: Page | None = None
        #: By class of dock: the open ones, and the contents of all that have been open.
        self.docks: dict[type, Any] = {}
        self.contents: dict[type, Any] = {}
        #: Where keys are looked up after the page's own.
        self._keyed: tuple[Keyed, ...] = ()
        #: What each of our keys did in napari before.
        self._bound: dict[str, Any] = {}
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self.abandon)
        application.focusChanged.connect(self._on_focus)

    @classmethod
    def of(cls, viewer: Viewer) -> "Session":
        # napari's guard against private access makes each of its objects a new, slow proxy.
        viewer = getattr(viewer, "__wrapped__", viewer)
        if not (found := [session for session in _sessions if session.viewer is viewer]):
            _sessions.append(cls(viewer))
        return found[0] if found else _sessions[-1]

    def turn_to(self, page: Page, *keyed: Keyed) -> None:
        """Give a page the canvas and the keys, even if it has them already."""
        if self.stage.closed:
            return
        if self.page is not None:
            self.page.leave()
        self.page, self._keyed = page, keyed
        for key in {key for own in (page, *keyed) for key in own.keys} - self._bound.keys():
            self._bound[key] = self.viewer.keymap.get(coerce_keybinding(key))
            self.viewer.bind_key(key, lambda _, key=key: self._press(key), overwrite=True)
        page.enter()
        self.turned.emit()

    def keep_keys_in(self, widget: QWidget) -> None:
        """A field for a number or a choice has no use for letters, so they stay our keys."""
        kinds: Any = QAbstractSpinBox, QComboBox, QLineEdit
        fields: list[Any] = [field for kind in kinds for field in widget.findChildren(kind)]
        for field in fields:
            if not isinstance(field, SearchField):
                field.installEventFilter(self)

    def end(self, tidy: bool) -> None:
        """Stop all work. With `tidy`, leave the viewer as it was found."""
        if self not in _sessions:
            return
        _sessions.remove(self)
        application: Any = QApplication.instance()
        application.aboutToQuit.disconnect(self.abandon)
        application.focusChanged.disconnect(self._on_focus)
        self.scene.put_away()
        self.state.close()
        self.stage.close(tidy)
        for key, before in self._bound.items():
            self.viewer.bind_key(key, before, overwrite=True)
        self.docks.clear()

    def abandon(self) -> None:
        self.end(tidy=False)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        # A close that comes from the user can still be refused in napari's own dialog.
        if event.type() == QEvent.Type.Close and not event.spontaneous() and watched.isWindow():
            self.abandon()
        if event.type() != QEvent.Type.KeyPress or watched.isWindow():
            return False
        shift = event.modifiers() == Qt.KeyboardModifier.ShiftModifier
        return self._press("Shift-" * shift + event.text().upper())

    def _on_focus(self, _: QWidget | None, widget: Any) -> None:
        if widget is None:
            return
        for dock in list(self.docks.values()):
            if dock.isAncestorOf(widget):
                dock.take_canvas()
            # Such as the fields of napari's layer controls.
            choice = widget.inherits("QComboBox") and not widget.isEditable()
            if (choice or widget.inherits("QAbstractSpinBox")) and widget.window() is dock.window():
                widget.installEventFilter(self)

    def _press(self, key: str) -> bool:
        owners = (self.page, *self._keyed) if self.page else ()
        pressed: Any = next((own.keys[key] for own in owners if key in own.keys), None)
        if pressed is None or not pressed.isVisibleTo(pressed.window()):
            return False
        pressed.click()
        return True


@atexit.register
def _end_all() -> None:
    """A script may end with a dock open. This runs before Qt's objects are deleted."""
    for session in list(_sessions):
        session.abandon()
