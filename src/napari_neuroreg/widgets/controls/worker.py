"""Slow work, off the main thread."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from qtpy.QtCore import QObject, Signal

from ...model import Cancelled, InputError, NeuroregError, Progress

T = TypeVar("T")

#: Progress within a step is passed on no more often than this.
_REPORT_SECONDS = 0.05


class Worker(QObject):
    """Runs one call at a time in a thread of its own; a new call supersedes the one before.

    napari's shared pool has a thread for each core, so there a long run could hold up a refit.
    """

    progressed = Signal(str, float)
    busy_changed = Signal(bool)
    cancelled = Signal()
    #: A `NeuroregError`. Any other exception is a bug, and is raised in the main thread.
    failed = Signal(object)
    _posted = Signal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self._thread = ThreadPoolExecutor(1, "neuroreg")
        self._progress: Progress | None = None
        self._posted.connect(self._deliver)

    @property
    def busy(self) -> bool:
        return self._progress is not None

    def run(self, work: Callable[[Progress], T], done: Callable[[T], Any]) -> None:
        """Call `work` in the thread, then `done` in the main one unless cancelled meanwhile."""
        last = ("", 0.0)

        def report(step: str, fraction: float) -> None:
            nonlocal last
            if step != last[0] or time.monotonic() - last[1] > _REPORT_SECONDS:
                last = step, time.monotonic()
                self._posted.emit(progress, partial(self.progressed.emit, step, fraction))

        progress = Progress(report)
        self._set_progress(progress)
        self._thread.submit(self._call, work, done, progress)

    def cancel(self) -> None:
        """Drop the call's result at once; its thread stops at its next report."""
        if self.busy:
            self._set_progress(None)
            self.cancelled.emit()

    def _set_progress(self, progress: Progress | None) -> None:
        old, self._progress = self._progress, progress
        if old is not None:
            old.cancel()
        if (old is None) != (progress is None):
            self.busy_changed.emit(self.busy)

    def _call(
        self, work: Callable[[Progress], T], done: Callable[[T], Any], progress: Progress
    ) -> None:
        try:
            progress.check()
            outcome: Callable[[], Any] = partial(done, work(progress))
        except Cancelled:
            return
        except MemoryError:
            error = InputError("There is not enough memory; use a smaller region or image.")
            outcome = partial(self.failed.emit, error)
        except NeuroregError as error:
            outcome = partial(self.failed.emit, error)
        except Exception as error:
            outcome = partial(_raise, error)
        self._posted.emit(progress, partial(self._finish, outcome))

    def _deliver(self, progress: Progress, call: Callable[[], Any]) -> None:
        if progress is self._progress:
            call()

    def _finish(self, outcome: Callable[[], Any]) -> None:
        self._progress = None
        self.busy_changed.emit(False)
        outcome()


def _raise(error: Exception) -> None:
    raise error
