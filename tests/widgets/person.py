"""Uses the dock as a person does: with Qt's own mouse and key events, in a window on screen."""

import time

import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeySequence, QMouseEvent, QWheelEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea

from napari_neuroreg.widgets.launch import open_dock

LEFT, RIGHT, NO_BUTTON = (
    Qt.MouseButton.LeftButton,
    Qt.MouseButton.RightButton,
    Qt.MouseButton.NoButton,
)
NO_KEY = Qt.KeyboardModifier.NoModifier
SHIFT, CTRL = Qt.KeyboardModifier.ShiftModifier, Qt.KeyboardModifier.ControlModifier


def pause(milliseconds):
    """Run the event loop. Unlike `QTest.qWait`, this lets Python's other threads run too."""
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        pause(10)


class Person:
    def __init__(self, viewer, size=(1366, 740), hurried=False):
        """For one who is `hurried`, the canvas is painted only at a new step and before a click."""
        self.hurried = hurried
        self.viewer = viewer
        self.window = viewer.window._qt_window
        self.canvas = viewer.window._qt_viewer.canvas.native
        self.dock = open_dock(viewer)
        self.window.setGeometry(0, 0, *size)
        self.window.show()
        self.settle()
        self.look()

    @property
    def state(self):
        return self.dock.state

    @property
    def message(self):
        return self.dock.message.label.text()

    def settle(self):
        pause(1)
        wait_until(lambda: self.dock.settled)

    def look(self):
        if self.hurried:
            self.canvas.setUpdatesEnabled(True)
            # Qt may put `repaint` off until the screen's next frame, but this paints at once.
            self.canvas.grabFramebuffer()
            self.canvas.setUpdatesEnabled(False)

    def reopen(self):
        """Close the docks without saving, and open Register again."""
        for dock in list(self.dock.session.docks.values()):
            self.viewer.window.remove_dock_widget(dock)
        self.dock = open_dock(self.viewer)
        self.settle()

    def press(self, button, settle=True):
        """Click a button or a check box, scrolling to it first."""
        button = getattr(button, "native", button)
        assert button.isVisible() and button.isEnabled(), f"{button.text()} cannot be pressed"
        for area in self.window.findChildren(QScrollArea):
            if area.isAncestorOf(button):
                area.ensureWidgetVisible(button)
        QTest.mouseClick(button, LEFT, pos=QPoint(8, button.height() // 2))
        if settle:
            self.settle()

    def go_to(self, title):
        self.dock.parent().raise_()
        bar = self.dock.tabs.tabBar()
        QTest.mouseClick(bar, LEFT, pos=bar.tabRect(list(self.dock.pages).index(title)).center())
        assert self.dock.page is self.dock.pages[title], f"{title} is not available"
        self.settle()
        self.look()

    def key(self, keys, on=None, settle=True):
        combination = QKeySequence(keys)[0]
        QTest.keyClick(on or self.canvas, combination.key(), combination.keyboardModifiers())
        if settle:
            self.settle()

    def click(self, world, button=LEFT, modifiers=NO_KEY):
        self.drag([world], button, modifiers)

    def drag(self, path, button=LEFT, modifiers=NO_KEY):
        """Press at the first of the world points, move through the others, and let go.

        A point is in the right one of two views if it comes from `on_canvas` for the fixed side.
        """
        self.look()
        self._mouse(QEvent.Type.MouseButtonPress, path[0], button, button, modifiers)
        for point in path[1:]:
            self._mouse(QEvent.Type.MouseMove, point, NO_BUTTON, button, modifiers)
            pause(25)
        self._mouse(QEvent.Type.MouseButtonRelease, path[-1], button, NO_BUTTON, modifiers)
        self.settle()

    def align(self, moving_um, fixed_um, slip_um=0.0, slip_deg=0.0, resize=True):
        """Under Align, drag the field onto where these points lie, as exactly as a hand does."""
        page = self.dock.align.overlay
        wanted = page.alignment.through(moving_um, fixed_um)
        if wanted.flipped != page.alignment.flipped:
            self.press(page.fields.flipped)
        centre, handle = np.array(page.alignment.centre), page.handles[-1]
        angle = np.arctan2(*(handle - centre))
        angle -= np.radians(wanted.turn_deg + slip_deg - page.alignment.turn_deg)
        near = centre + 0.5 * np.linalg.norm(handle - centre) * np.array(
            [np.sin(angle), np.cos(angle)]
        )
        self.drag([handle, (handle + near) / 2, near])
        if resize:
            self.dock.stage.camera.frame(
                np.array([page.handles.min(0) - 30, page.handles.max(0) + 30])
            )
            for axis, factor in enumerate(np.divide(wanted.stretch, page.alignment.stretch)):
                side = page.handles[4 + axis]
                self.drag([side, (side + centre) / 2, centre + (side - centre) * factor])
        self.drag([centre, centre + 20, np.add(wanted.centre, slip_um / np.sqrt(2))])

    def in_view(self, role, point_um):
        """(y, x, view): where a point of one side shows while pairs are placed."""
        view = self.dock.align.way.views[role].viewpoint
        return np.append(view.to_world(point_um), role == "fixed")

    def scroll(self, world, notches, modifiers=NO_KEY):
        self.look()
        at = self._on_screen(world)
        turned = QPoint(), QPoint(0, round(120 * notches))
        rest = NO_BUTTON, modifiers, Qt.ScrollPhase.NoScrollPhase, False
        QApplication.sendEvent(
            self.canvas, QWheelEvent(at, self.canvas.mapToGlobal(at), *turned, *rest)
        )
        self.settle()

    def type(self, field, text):
        """Replace the number in a field."""
        self.key("Ctrl+A", field.native, settle=False)
        QTest.keyClicks(field.native, str(text))
        self.key("Return", field.native)

    def place_pair(self, moving_um, fixed_um):
        """Under Align, click both ends, each after scrolling its slice to about its depth."""
        for role, point in (("moving", moving_um), ("fixed", fixed_um)):
            view = self.dock.align.way.views[role].viewpoint
            if notches := round(float(view.below_um(point)) / (0.2 * view.thickness_um)):
                self.scroll((0, 0, role == "fixed"), notches, SHIFT)
            self.click(self.in_view(role, point))

    def click_row(self, table, row):
        table.scrollTo(index := table.model().index(row, 0))
        QTest.mouseClick(table.viewport(), LEFT, pos=table.visualRect(index).center())
        self.settle()

    def drop(self, path, widget):
        data = QMimeData()
        data.setUrls([QUrl.fromLocalFile(str(path))])
        rest = Qt.DropAction.CopyAction, data, LEFT, NO_KEY
        QApplication.sendEvent(widget, QDragEnterEvent(QPoint(9, 9), *rest))
        QApplication.sendEvent(widget, QDropEvent(QPointF(9, 9), *rest))
        self.settle()

    def on_canvas(self, role, point_um):
        """(y, x, view): where a point of one side, or of its plane, shows in review."""
        picture = self.dock.scene.picture
        flat = point_um if len(point_um) == 2 else picture.planes.flatten(role, point_um)
        right = role == "fixed" and picture.layout == "linked"
        return np.append(picture.panels[role].to_world(flat), right)

    def at_match(self, role, row):
        return self.on_canvas(role, getattr(self.state.matches, role)[row])

    def open(self, title):
        """Choose a dock in the Plugins menu."""
        (submenu,) = [
            a.menu() for a in self.viewer.window.plugins_menu.actions() if a.text() == "NeuroReg"
        ]
        (entry,) = [action for action in submenu.actions() if action.text() == title]
        entry.trigger()
        self.settle()
        return self.viewer.window.dock_widgets[f"{title} (NeuroReg)"]

    def screenshot(self, path):
        pause(60)
        self.look()
        assert self.window.grab().save(str(path))

    def _on_screen(self, world):
        camera, size = self.viewer.scene.camera, self.dock.stage.camera.view_px
        y, x = (np.asarray(world[:2]) - camera.center[-2:]) * camera.zoom + size / 2
        assert 0 <= y < size[0] and 0 <= x < size[1], f"{world} is out of view"
        if len(world) > 2 and world[2]:
            x += self.viewer.canvas.size[1] - size[1]
        return QPointF(round(x), round(y))

    def _mouse(self, kind, world, button, held, modifiers):
        local = self._on_screen(world)
        event = QMouseEvent(kind, local, self.canvas.mapToGlobal(local), button, held, modifiers)
        QApplication.sendEvent(self.canvas, event)
