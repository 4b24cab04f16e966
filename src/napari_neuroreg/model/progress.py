"""The one object through which long calls report, warn and are cancelled."""

import inspect
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

from .cores import stop_signals
from .errors import Cancelled, InputError

T = TypeVar("T")


class Progress:
    """Reports how far a long call is, collects its warnings, and carries a cancel request to it.

    Parameters
    ----------
    callback : function, optional
        Called with the step's name and the fraction done, from 0 to 1, in the working thread.

    Attributes
    ----------
    seconds : dict
        The time that each step took.
    warnings : list of str
        What the user must hear about.

    Raises
    ------
    InputError
        If `callback` cannot be called with those two.
    """

    def __init__(self, callback: Callable[[str, float], None] | None = None) -> None:
        if callback is not None and not _takes_two(callback):
            raise InputError(
                f"progress is {callback!r}; it must be a Progress, or a function of two arguments: "
                "the step's name and the fraction done."
            )
        self._callback = callback
        self._cancelled = threading.Event()
        self._step = ""
        self._inner_seconds = 0.0
        self.seconds: dict[str, float] = {}
        self.warnings: list[str] = []

    def __repr__(self) -> str:
        return f"<Progress: {sum(self.seconds.values()):.1f} s, {len(self.warnings)} warnings>"

    @classmethod
    def of(cls, given: "ProgressLike") -> "Progress":
        """What a caller gave as `progress`, as a `Progress`.

        Parameters
        ----------
        given : Progress, function or None
            A function is called with the step's name and the fraction done, from 0 to 1.

        Raises
        ------
        InputError
            For anything else.
        """
        return given if isinstance(given, Progress) else cls(given)

    def fresh(self) -> "Progress":
        """The same callback and cancel request, with no times or warnings recorded yet."""
        other = Progress(self._callback)
        other._cancelled = self._cancelled
        return other

    def quiet(self) -> "Progress":
        """Only the cancel request, for a part of a step that should not report fractions."""
        other = self.fresh()
        other._callback = None
        return other

    def cancel(self) -> None:
        """Ask the work to stop, from any thread. It raises `Cancelled` at its next report."""
        self._cancelled.set()

    def check(self) -> None:
        """Stop here if that was asked for.

        Raises
        ------
        Cancelled
            After `cancel`.
        """
        if self._cancelled.is_set() or any(stop.is_set() for stop in stop_signals.get()):
            raise Cancelled("Cancelled.")

    def update(self, fraction: float) -> None:
        """Report how much of the current step is done.

        Parameters
        ----------
        fraction : float
            From 0 to 1.

        Raises
        ------
        Cancelled
            After `cancel`.
        """
        self.check()
        if self._callback is not None and not stop_signals.get():
            self._callback(self._step, fraction)

    def each(self, items: Sequence[T]) -> Iterator[T]:
        """Yield each item, and report the share that is done.

        Parameters
        ----------
        items : sequence
            The parts of the current step.

        Raises
        ------
        Cancelled
            After `cancel`.
        """
        for done, item in enumerate(items):
            self.update(done / len(items))
            yield item

    def warn(self, message: str) -> None:
        """Record something that the user must hear about, once.

        Parameters
        ----------
        message : str
            One or more whole sentences.
        """
        if message not in self.warnings:
            self.warnings.append(message)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        """Name and time a step. Time in a nested step counts for that step alone.

        Parameters
        ----------
        name : str
            As the callback and `seconds` get it.

        Raises
        ------
        Cancelled
            After `cancel`.
        """
        if stop_signals.get():
            # A helping thread's time passes during a step of the thread that it helps.
            self.check()
            yield
            return
        outer_step, outer_inner = self._step, self._inner_seconds
        self._step, self._inner_seconds = name, 0.0
        start = time.perf_counter()
        try:
            self.update(0.0)
            yield
            self.update(1.0)
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] = self.seconds.get(name, 0.0) + elapsed - self._inner_seconds
            self._step, self._inner_seconds = outer_step, outer_inner + elapsed


#: What the public functions take as `progress`.
ProgressLike: TypeAlias = Progress | Callable[[str, float], None] | None


def _takes_two(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind("step", 0.0)
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions do not state their arguments.
        return True
    return True


@contextmanager
def logging_warnings(given: ProgressLike) -> Iterator[Progress]:
    """Yield a caller's `progress` as a `Progress`. Warnings that it cannot collect are logged."""
    progress = Progress.of(given)
    yield progress
    for warning in progress.warnings if progress is not given else ():
        logging.getLogger("napari_neuroreg").warning(warning)
