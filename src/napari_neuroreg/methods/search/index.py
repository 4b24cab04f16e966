"""The contrast of a volume, which is made once, block by block, for every field sought in it."""

import tempfile
import threading
import weakref
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...geometry.bands import SOMATA
from ...geometry.filters import blur, compress
from ...io.arrays.lazy import Box, LazyArray, box_shape, overlap
from ...model import Array, Image, Progress
from .blocks import Share, blocks_of, widened
from .volume import VOXEL_UM, Bins, blank, require_searchable

#: A block is filtered with this much of its neighbours, so that no seam shows between them.
_MARGIN_UM = 1.5 * SOMATA.window_um
#: The contrast lies between -1 and 1, and is held in 16-bit integers as so many steps each way.
_STEPS = np.iinfo(np.int16).max
#: Up to this much, or some 4 mm³, stays in memory. Beyond it, all goes to a temporary file.
_HELD_BYTES = 2**27


@dataclass(frozen=True, eq=False)
class Block:
    """One block of an index."""

    #: (z, y, x) int16: the contrast in the band `SOMATA`.
    contrast: Array
    #: The mean size of that band before it is evened out, in the volume's own counts. It is high
    #: in labelled tissue, low in the medium around the tissue, and 0 where nothing was imaged.
    signal: float


class VolumeIndex:
    """The blocks of a volume in voxels of about 4 µm. Each is read when it is first needed.

    Raises `InputError`, before anything is read, where the volume is too large to search.
    """

    def __init__(self, volume: Image) -> None:
        require_searchable(volume)
        self._bins = Bins(volume, VOXEL_UM)
        self.grid = self._bins.grid
        self.blocks = blocks_of(self.grid)
        self._file = tempfile.SpooledTemporaryFile(_HELD_BYTES)  # noqa: SIM115 - see the next line
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        #: By the number of each block that has been made: its place in the file, and its signal.
        self._starts: dict[int, int] = {}
        self._signals: dict[int, float] = {}

    def made(self, number: int, progress: Progress) -> Block:
        """Read and filter one block."""
        block = self.blocks[number]
        outer = widened(block, self.grid, _MARGIN_UM)
        data, inner = self._bins.read(outer, progress), tuple(map(slice, *(block - outer[0])))
        sections, per_um = data[inner][::2], np.array([0, 1, 1]) / self.grid.spacing
        fine, coarse = (blur(sections, um * per_um) for um in (SOMATA.fine_um, SOMATA.coarse_um))
        signal = float(np.nansum(np.abs(fine - coarse)) / fine.size)
        progress.check()
        contrast = SOMATA.of(compress(data), self.grid.spacing)[inner]
        return Block(np.rint(contrast * _STEPS).astype(np.int16), signal)

    def keep(self, number: int, block: Block) -> None:
        """Take in a block that `made` gave, in this process or in another."""
        with self._lock:
            start = self._file.seek(0, 2)
            self._file.write(block.contrast.tobytes())
            self._starts[number], self._signals[number] = start, block.signal

    def likeliest(self, progress: Progress) -> list[int]:
        """The numbers of the blocks that show anything, those with the most signal first."""
        self._make(list(range(len(self.blocks))), progress)
        shown = [number for number, signal in sorted(self._signals.items()) if signal > 0]
        return sorted(shown, key=lambda number: -self._signals[number])

    def contrast(self, progress: Progress) -> Image:
        """The whole contrast as a lazy volume. Reading it raises `InputError` if it is blank."""
        data = LazyArray(partial(self._read, progress), self.grid.shape, np.float32)
        return Image(data, self.grid.spacing, self.grid.origin, self._bins.name)

    def _make(self, numbers: list[int], progress: Progress) -> None:
        if missing := [number for number in numbers if number not in self._starts]:
            with progress.step("index volume"):
                for done, number in enumerate(missing):
                    self.keep(number, self.made(number, Share(progress, done, len(missing))))
        if len(self._signals) == len(self.blocks) and not any(self._signals.values()):
            raise blank(self._bins.name)

    def _read(self, progress: Progress, box: Box) -> Array:
        met = {
            number: parts
            for number, (low, high) in enumerate(self.blocks)
            if (parts := overlap(box, low, high - low))
        }
        self._make(list(met), progress)
        data = np.empty(box_shape(box), np.float32)
        for number, (in_box, (depths, *across)) in met.items():
            height, width = np.ptp(self.blocks[number], axis=0)[1:].tolist()
            section_bytes = 2 * height * width
            with self._lock:
                self._file.seek(self._starts[number] + int(depths.start) * section_bytes)
                held = self._file.read(int(depths.stop - depths.start) * section_bytes)
            sections = np.frombuffer(held, np.int16).reshape(-1, height, width)
            np.divide(sections[:: depths.step, *across], np.float32(_STEPS), out=data[in_box])
        return data
