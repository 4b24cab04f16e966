"""Arrays that are slow to make, kept on disk so that an interrupted run carries on."""

import hashlib
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ...io.writing.atomic import atomic_write
from ...model import Array, Progress

T = TypeVar("T")
Item = dict[str, Array]

#: Items in one file: some seconds of work.
SHARD = 50
#: Inside the output folder, until the run ends.
CACHE_FOLDER = "unfinished-training"


@dataclass(frozen=True)
class Series(Generic[T]):
    """Items that are read when asked for, so that a training set need not fit in memory."""

    count: int
    read: Callable[[int], T]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[T]:
        return map(self.read, range(self.count))

    def pick(self, rng: np.random.Generator) -> T:
        return self.read(int(rng.integers(self.count)))


def cached(
    folder: Path, count: int, make: Callable[[int], Item], progress: Progress
) -> Series[Item]:
    """`make(0), ..., make(count - 1)`; only what an earlier run left undone is made."""
    paths = []
    for start in range(0, count, SHARD):
        indices = range(start, min(start + SHARD, count))
        paths.append(folder / f"{start:06}-{indices[-1]:06}.safetensors")
        if not is_whole(paths[-1]):
            with atomic_write(paths[-1]) as temporary:
                arrays: Item = {}
                for index in indices:
                    progress.update(index / count)
                    arrays |= {f"{index}/{name}": part.copy() for name, part in make(index).items()}
                temporary.write_bytes(save(arrays))

    def read(index: int) -> Item:
        prefix = f"{index}/"
        with safe_open(paths[index // SHARD], "np") as file:
            keys = [key for key in file.offset_keys() if key.startswith(prefix)]
            return {key.removeprefix(prefix): file.get_tensor(key) for key in keys}

    return Series(count, read)


def is_whole(path: Path) -> bool:
    """Whether a safetensors file is there, and not cut off."""
    try:
        with safe_open(path, "np"):
            return True
    except (OSError, SafetensorError):
        return False


def digest(*causes: object) -> str:
    """Names a cached result by all that it depends on, so that a changed run cannot reuse it."""
    state = hashlib.sha256()
    for cause in causes:
        state.update(cause.tobytes() if isinstance(cause, np.ndarray) else repr(cause).encode())
    return state.hexdigest()[:12]


@contextmanager
def cache_folder(out: Path, chosen: str | Path | None) -> Iterator[Path]:
    """The user's folder, which stays; or one in `out`, which goes once the run has ended well."""
    folder = out / CACHE_FOLDER if chosen is None else Path(chosen).expanduser()
    yield folder
    if chosen is None:
        shutil.rmtree(folder, ignore_errors=True)
