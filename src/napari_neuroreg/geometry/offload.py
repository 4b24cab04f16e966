"""Hot loops that run in NumPy, or on the GPU that a job has chosen.

A kernel is written once, in what NumPy and torch have in common. Its first argument, `xp`, is the
one of the two that holds its arrays. So this package needs no torch, and nor does opening a result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy

from ..model import Array

Kernel = Callable[..., Any]
#: Runs a kernel on its arguments, in float64 if the flag is set, and gives a NumPy array.
Runner = Callable[[Kernel, tuple[Any, ...], bool], Array]

#: With fewer values than this, the trip to a GPU takes longer than the work.
_LEAST_VALUES = 2**16
#: A GPU has no cache to fit, and prefers pieces of this many times the CPU's size.
_GPU_PIECES = 64
_runner: ContextVar[Runner | None] = ContextVar("runner", default=None)


def offloaded(kernel: Kernel, *arguments: Any, values: int, exact: bool = False) -> Array:
    """`kernel(xp, *arguments)`, which works through about so many `values`.

    On a GPU, its arrays are in float32 unless it has to be `exact`.
    """
    runner = _runner.get()
    if runner is None or values < _LEAST_VALUES:
        return np.asarray(kernel(np, *arguments))
    return runner(kernel, arguments, exact)


@contextmanager
def offloading(runner: Runner | None) -> Iterator[None]:
    """Give the kernels of the work inside to `runner`."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


def has_gpu() -> bool:
    """Whether the running job has a GPU for its kernels."""
    return _runner.get() is not None


def pieces(xp: Any, length: int, step: int) -> list[slice]:
    """An axis cut into pieces. On the CPU they are `step` long, so as to stay in its cache."""
    step = max(step, 1) * (1 if xp is np else _GPU_PIECES)
    return [slice(start, start + step) for start in range(0, length, step)]


def like(xp: Any, values: Array, other: Any) -> Any:
    """NumPy's `values` with the type and on the device of `other`."""
    return xp.asarray(values, dtype=other.dtype, device=other.device)


def cast(xp: Any, values: Any, dtype: Any) -> Any:
    """An array in another type, on the same device."""
    return xp.asarray(values, dtype=dtype, device=values.device)


def fft_of(xp: Any) -> Any:
    """SciPy's transforms take less than half the time of NumPy's own."""
    return scipy.fft if xp is np else xp.fft
