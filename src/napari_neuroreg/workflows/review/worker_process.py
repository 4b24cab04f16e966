"""Long calls in a process of their own, where loading torch cannot freeze a window.

The process is started on first use and is kept for the next call. Large and lazy arrays stay with
the caller, from whom the process reads the parts that it needs.
"""

import atexit
import io
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import cloudpickle
import numpy as np

from ...io.arrays.lazy import Box, LazyArray
from ...model import Array, InputError, NeuroregError, Progress

T = TypeVar("T")

#: A larger recording in memory is lent instead of copied.
_COPIED_BYTES = 2**26
#: The process reports at least this often, so that the caller can cancel.
_PULSE_SECONDS = 0.1
_LENGTH_BYTES = 8

_idle: list[subprocess.Popen[bytes]] = []
_running: set[subprocess.Popen[bytes]] = set()
#: Windows reports a write to a closed pipe as an invalid argument, and not as a broken pipe.
_PIPE_ENDED = EOFError, OSError if sys.platform == "win32" else BrokenPipeError


def call_in_process(work: Callable[[Progress], T], progress: Progress) -> T:
    """Return what `work` returns there, or raise what it raises. Cancelling ends the process."""
    process = _take()
    _running.add(process)
    try:
        kind, outcome = _converse(process, work, progress)
    except _PIPE_ENDED:
        _end(process)
        raise InputError(
            "The computation ended without an answer, most likely for lack of memory; use a "
            "smaller region or image."
        ) from None
    except BaseException:
        _end(process)
        raise
    finally:
        _running.discard(process)
    _idle.append(process)
    if kind == "raised":
        raise outcome
    return outcome


def _take() -> subprocess.Popen[bytes]:
    while _idle:
        if (process := _idle.pop()).poll() is None:
            return process
        _end(process)
    # Not multiprocessing, which would run the user's own script again.
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=dict(os.environ) | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with suppress(OSError), process:
        pass


@atexit.register
def _end_all() -> None:
    for process in (*_idle, *_running):
        _end(process)


def _converse(
    process: subprocess.Popen[bytes], work: Callable[[Progress], Any], progress: Progress
) -> tuple[str, Any]:
    assert process.stdin is not None and process.stdout is not None
    lent: list[Any] = []

    def lend(value: Any) -> Any:
        large = isinstance(value, np.ndarray) and value.ndim == 5 and value.nbytes > _COPIED_BYTES
        if not (large or _is_lazy(value)):
            return None
        lent.append(value)
        return len(lent) - 1, tuple(value.shape), np.dtype(value.dtype).str

    _send(process.stdin, (Path.cwd(), work), lend)
    step = None
    with ExitStack() as steps:
        while True:
            kind, content = _receive(process.stdout, lambda row: lent[row].__getitem__)
            progress.check()
            if kind == "read":
                _send(process.stdin, _read(lent[content[0]], content[1]))
            elif kind != "progress":
                return kind, content
            elif content is not None:
                if content[0] != step:
                    steps.close()
                    steps.enter_context(progress.step(step := content[0]))
                progress.update(content[1])


def _read(array: Any, box: Box) -> Array | Exception:
    try:
        return np.asarray(array[box])
    except (NeuroregError, MemoryError) as error:
        return error


def _is_lazy(value: Any) -> bool:
    kind = type(value)
    sliceable = hasattr(kind, "__array__") and hasattr(kind, "__getitem__")
    return sliceable and hasattr(value, "dtype") and not issubclass(kind, np.ndarray | np.generic)


def _send(pipe: IO[bytes], message: Any, refer: Callable[[Any], Any] = lambda _: None) -> None:
    """`refer` gives what to send in place of an object, or None to send the object."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            return refer(value)

    Pickler(buffer := io.BytesIO()).dump(message)
    pipe.write(buffer.tell().to_bytes(_LENGTH_BYTES))
    pipe.write(buffer.getbuffer())
    pipe.flush()


def _receive(pipe: IO[bytes], resolve: Callable[[Any], Any] = lambda _: None) -> Any:
    """Both ends of the pipe are ours, so nothing foreign is ever unpickled."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            return resolve(reference)

    length = int.from_bytes(pipe.read(_LENGTH_BYTES))
    if not length or len(data := pipe.read(length)) < length:
        raise EOFError
    return Unpickler(io.BytesIO(data)).load()


@dataclass(frozen=True)
class _Borrowed:
    """Reads boxes of one of the caller's arrays."""

    ask: Callable[[int, Box], Array]
    row: int

    def __call__(self, box: Box) -> Array:
        return self.ask(self.row, box)


class _Server:
    """The process's end of the pipes."""

    def __init__(self) -> None:
        self._in, self._out = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
        # Whatever a library prints must not get into the pipe.
        os.dup2(2 if sys.stderr else os.open(os.devnull, os.O_WRONLY), 1)
        self._lock = threading.RLock()
        self._report: tuple[str, float] | None = None
        self._busy = False

    def run(self) -> None:
        threading.Thread(target=self._pulse, daemon=True).start()
        while True:
            folder, work = _receive(self._in, self._borrow)
            os.chdir(folder)
            self._report, self._busy = None, True
            self._answer(partial(work, Progress(self._on_progress)))

    def _answer(self, call: Callable[[], Any]) -> None:
        try:
            result = call()
            with self._lock:
                self._busy = False
                self._say("returned", result)
        except Exception as error:
            if not isinstance(error, NeuroregError):
                error.add_note(traceback.format_exc())
            with self._lock:
                self._busy = False
                self._say("raised", error)

    def _say(self, kind: str, content: Any) -> None:
        with self._lock:
            _send(self._out, (kind, content), lambda v: v.row if isinstance(v, _Borrowed) else None)

    def _on_progress(self, step: str, fraction: float) -> None:
        before, self._report = self._report, (step, fraction)
        if before is None or step != before[0]:
            self._say("progress", self._report)

    def _pulse(self) -> None:
        try:
            while True:
                time.sleep(_PULSE_SECONDS)
                with self._lock:
                    if self._busy:
                        self._say("progress", self._report)
        except OSError:
            # The caller has gone.
            os._exit(1)

    def _borrow(self, reference: tuple[int, tuple[int, ...], str]) -> LazyArray:
        row, shape, dtype = reference
        return LazyArray(_Borrowed(self._ask, row), shape, dtype)

    def _ask(self, row: int, box: Box) -> Array:
        with self._lock:
            self._say("read", (row, box))
            answer: Array | Exception = _receive(self._in)
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve() -> None:
    """The worker process's whole life."""
    with suppress(*_PIPE_ENDED, KeyboardInterrupt):
        _Server().run()
