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
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import cloudpickle
import numpy as np

from ...io.arrays.lazy import Box, LazyArray
from ...model import Array, InputError, NeuroregError, Progress

T = TypeVar("T")

#: A larger recording in memory is read part by part instead of copied.
_COPIED_BYTES = 2**26
#: The process reports at least this often, so that the caller can cancel.
_HEARTBEAT_SECONDS = 0.1
_LENGTH_BYTES = 8


class WorkerDied(InputError):
    """The process ended before it answered."""


class _PipeClosed(Exception):
    """The other end of the pipe has gone."""


class WorkerProcess:
    """A Python process that takes one call at a time, through pipes that no one else can reach.

    It starts with the first call, and again after it has ended. `environment` holds the variables
    that it gets in addition to ours.
    """

    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        self._environment = dict(environment or {})
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, work: Callable[[Progress], T], progress: Progress) -> T:
        """Return what `work` returns there, or raise what it raises. A cancel ends the process."""
        if self._process is None or self._process.poll() is not None:
            self.end()
            self._process = self._start()
        try:
            kind, outcome = _run_call(self._process, work, progress)
        except _PipeClosed:
            self.end()
            raise WorkerDied(
                "The computation ended without an answer, most likely for lack of memory; use a "
                "smaller region or image."
            ) from None
        except BaseException:
            self.end()
            raise
        if kind == "raised":
            raise outcome
        return cast(T, outcome)

    def kill(self) -> None:
        """Stop the process from any thread. A call that is under way raises `WorkerDied`."""
        if process := self._process:
            process.kill()

    def end(self) -> None:
        """Stop the process, and close its pipes."""
        process, self._process = self._process, None
        if process:
            process.kill()
            with suppress(OSError), process:
                pass

    def _start(self) -> subprocess.Popen[bytes]:
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        # Not multiprocessing, which would run the user's own script again.
        return subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict(os.environ) | self._environment | path,
            # Both keep a terminal's Ctrl-C from the process, so that the caller alone answers it.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )


_idle: list[WorkerProcess] = []
_running: set[WorkerProcess] = set()


def call_in_process(work: Callable[[Progress], T], progress: Progress) -> T:
    """`WorkerProcess.call`, on a process that is kept for the next call."""
    worker = _idle.pop() if _idle else WorkerProcess()
    _running.add(worker)
    try:
        return worker.call(work, progress)
    finally:
        _running.discard(worker)
        _idle.append(worker)


@atexit.register
def _end_all() -> None:
    for worker in (*_idle, *_running):
        worker.end()


def _run_call(
    process: subprocess.Popen[bytes], work: Callable[[Progress], Any], progress: Progress
) -> tuple[str, Any]:
    assert process.stdin is not None and process.stdout is not None
    shared: list[Any] = []

    def refer(value: Any) -> Any:
        large = isinstance(value, np.ndarray) and value.ndim == 5 and value.nbytes > _COPIED_BYTES
        if not (large or _is_lazy(value)):
            return None
        shared.append(value)
        return len(shared) - 1, tuple(value.shape), np.dtype(value.dtype).str

    _send(process.stdin, (Path.cwd(), work), refer)
    step = None
    with ExitStack() as steps:
        while True:
            kind, content = _receive(process.stdout, lambda row: shared[row].__getitem__)
            progress.check()
            if kind == "read":
                _send(process.stdin, _read(shared[content[0]], content[1]))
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
    except OSError as error:
        return InputError(
            f"The pixels of a layer cannot be read ({error}). Check that its disk or network "
            "drive is connected."
        )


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
    with _using_pipe():
        pipe.write(buffer.tell().to_bytes(_LENGTH_BYTES))
        pipe.write(buffer.getbuffer())
        pipe.flush()


@contextmanager
def _using_pipe() -> Iterator[None]:
    try:
        yield
    # Windows reports a closed pipe as an invalid argument, and not as a broken pipe.
    except OSError as error:
        raise _PipeClosed from error


def _receive(pipe: IO[bytes], resolve: Callable[[Any], Any] = lambda _: None) -> Any:
    """Both ends of the pipe are ours, so nothing foreign is ever unpickled."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            return resolve(reference)

    with _using_pipe():
        length = int.from_bytes(pipe.read(_LENGTH_BYTES))
        data = pipe.read(length)
    if not length or len(data) < length:
        raise _PipeClosed
    return Unpickler(io.BytesIO(data)).load()


@dataclass(frozen=True)
class _RemoteArray:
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
        threading.Thread(target=self._heartbeat, daemon=True).start()
        while True:
            folder, work = _receive(self._in, self._remote_array)
            os.chdir(folder)
            self._report, self._busy = None, True
            self._answer(partial(work, Progress(self._on_progress)))

    def _answer(self, call: Callable[[], Any]) -> None:
        try:
            result = call()
            with self._lock:
                self._busy = False
                self._reply("returned", result)
        except Exception as error:
            if not isinstance(error, NeuroregError):
                error.add_note(traceback.format_exc())
            with self._lock:
                self._busy = False
                self._reply("raised", error)

    def _reply(self, kind: str, content: Any) -> None:
        with self._lock:
            _send(
                self._out, (kind, content), lambda v: v.row if isinstance(v, _RemoteArray) else None
            )

    def _on_progress(self, step: str, fraction: float) -> None:
        before, self._report = self._report, (step, fraction)
        if before is None or step != before[0]:
            self._reply("progress", self._report)

    def _heartbeat(self) -> None:
        try:
            while True:
                time.sleep(_HEARTBEAT_SECONDS)
                with self._lock:
                    if self._busy:
                        self._reply("progress", self._report)
        except _PipeClosed:
            # The caller has gone.
            os._exit(1)

    def _remote_array(self, reference: tuple[int, tuple[int, ...], str]) -> LazyArray:
        row, shape, dtype = reference
        return LazyArray(_RemoteArray(self._ask, row), shape, dtype)

    def _ask(self, row: int, box: Box) -> Array:
        with self._lock:
            self._reply("read", (row, box))
            answer: Array | Exception = _receive(self._in)
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve() -> None:
    """Answer calls until the caller has gone. This is the worker process's main function."""
    with suppress(_PipeClosed):
        _Server().run()
