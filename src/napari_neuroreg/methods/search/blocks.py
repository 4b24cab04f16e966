"""Cutting a volume into blocks, and working through them here or on a cluster."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ...model import Array, Grid, Progress

T = TypeVar("T")
#: Takes the work for each block, which pickles, with the progress of that block. It yields the
#: results in the same order.
Engine: TypeAlias = Callable[[Iterable[tuple[Callable[[Progress], Any], Progress]]], Iterator[Any]]

#: A block holds at most this much. An ordinary volume of 800 x 600 x 800 µm is a single block.
BLOCK_MM3 = 0.55
_engine: ContextVar[Engine | None] = ContextVar("engine", default=None)


def blocks_of(grid: Grid) -> list[Array]:
    """The (2, 3) first and past-the-last voxels of equal blocks that tile a volume."""
    counts = np.ones(3, int)
    while np.prod(grid.size_um / counts / 1000) > BLOCK_MM3 and (counts < grid.shape).any():
        counts[np.argmax(grid.size_um / counts * (counts < grid.shape))] += 1
    return [
        np.array([index, np.add(index, 1)]) * grid.shape // counts
        for index in itertools.product(*map(range, counts))
    ]


def widened(block: Array, grid: Grid, margin_um: float) -> Array:
    """A (2, 3) block with a margin on every side, as far as the volume reaches."""
    margin = np.ceil(margin_um / np.array(grid.spacing)).astype(int)
    return np.asarray((block + np.array([-margin, margin])).clip(0, grid.shape))


def in_turn(
    work_for: Callable[[int], Callable[[Progress], T]], numbers: Sequence[int], progress: Progress
) -> Iterator[T]:
    """The result of the work for each block, in order. Nothing is done until one is asked for."""
    works = (
        (work_for(number), Share(progress, done, len(numbers)))
        for done, number in enumerate(numbers)
    )
    engine = _engine.get()
    return engine(works) if engine and len(numbers) > 1 else (work(own) for work, own in works)


@contextmanager
def blocks_on(engine: Engine | None) -> Iterator[None]:
    """Give the blocks of the work inside to `engine`."""
    token = _engine.set(engine)
    try:
        yield
    finally:
        _engine.reset(token)


class Share(Progress):
    """The progress of one of `count` equal parts of a step, when `done` of them are finished."""

    def __init__(self, whole: Progress, done: int, count: int) -> None:
        super().__init__()
        self._whole, self._done, self._count = whole, done, count

    def check(self) -> None:
        self._whole.check()

    def update(self, fraction: float) -> None:
        self._whole.update((self._done + fraction) / self._count)

    def warn(self, message: str) -> None:
        self._whole.warn(message)
