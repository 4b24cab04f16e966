"""Uses the dock as a person does: with Qt's own mouse and key events, in a window on screen."""

import time

import numpy as np
from qtpy.QtCore import QEvent, QEventLoop, QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent, QKeySequence, QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QScrollArea

from napari_neuroreg.widgets.launch import open_dock

LEFT, RIGHT, NO_BUTTON = (
    Qt.MouseButton.LeftButton,
    Qt.MouseButton.RightButton,
    Qt.MouseButton.NoButton,
)
NO_KEY = Qt.KeyboardModifier.NoModifier


def pause(milliseconds):
    """Run the event loop. Unlike `QTest.qWait`, this lets Python's other threads run too."""
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        pause(10)


class Person:
    def __init__(self, viewer, size=(1366, 740)):
        self.viewer = viewer
        self.window = viewer.window._qt_window
        self.canvas = viewer.window._qt_viewer.canvas.native
        self.dock = open_dock(viewer)
        self.window.setGeometry(0, 0, *size)
        self.window.show()
        self.settle()

    @property
    def state(self):
        return self.dock.state

    @property
    def message(self):
        return self.dock.message.label.text()

    def settle(self):
        pause(1)
        wait_until(lambda: self.dock.settled)

    def reopen(self):
        """Close the dock without saving, and open it again."""
        self.viewer.window.remove_dock_widget(self.dock)
        self.dock = open_dock(self.viewer)
        self.settle()

    def press(self, button, settle=True):
        """Click a button or a check box, scrolling to it first."""
        button = getattr(button, "native", button)
        assert button.isVisible() and button.isEnabled(), f"{button.text()} cannot be pressed"
        for area in self.dock.findChildren(QScrollArea):
            if area.isAncestorOf(button):
                area.ensureWidgetVisible(button)
        QTest.mouseClick(button, LEFT, pos=QPoint(8, button.height() // 2))
        if settle:
            self.settle()

    def go_to(self, title):
        bar = self.dock.tabs.tabBar()
        QTest.mouseClick(bar, LEFT, pos=bar.tabRect(list(self.dock.pages).index(title)).center())
        assert self.dock.page is self.dock.pages[title], f"{title} is not available"
        self.settle()

    def key(self, keys, on=None, settle=True):
        combination = QKeySequence(keys)[0]
        QTest.keyClick(on or self.canvas, combination.key(), combination.keyboardModifiers())
        if settle:
            self.settle()

    def click(self, world, button=LEFT, modifiers=NO_KEY):
        self.drag([world], button, modifiers)

    def drag(self, path, button=LEFT, modifiers=NO_KEY):
        """Press at the first of the world points, move through the others, and let go."""
        self._mouse(QEvent.Type.MouseButtonPress, path[0], button, button, modifiers)
        for point in path[1:]:
            self._mouse(QEvent.Type.MouseMove, point, NO_BUTTON, button, modifiers)
            pause(25)
        self._mouse(QEvent.Type.MouseButtonRelease, path[-1], button, NO_BUTTON, modifiers)
        self.settle()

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
        """Where a point of one of the two planes shows in review."""
        return self.dock.scene.panels[role].to_world(point_um)

    def screenshot(self, path):
        pause(60)
        assert self.window.grab().save(str(path))

    def _mouse(self, kind, world, button, held, modifiers):
        camera, size = self.viewer.scene.camera, np.array(self.viewer.canvas.size)
        y, x = (np.asarray(world) - camera.center[-2:]) * camera.zoom + size / 2
        assert 0 <= y < size[0] and 0 <= x < size[1], f"{world} is out of view"
        local = QPointF(round(x), round(y))
        event = QMouseEvent(kind, local, self.canvas.mapToGlobal(local), button, held, modifiers)
        QApplication.sendEvent(self.canvas, event)
