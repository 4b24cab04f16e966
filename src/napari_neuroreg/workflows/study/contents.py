"""How a saved study knows a dataset again, whatever its name, its path and its place in a list.

A dataset is known by the fingerprint of its file, or by the picture that was matched, which stays
the same when a Suite2p folder is curated. One that has no image is also known by where its cells
lie, so a cell list stays the same dataset when some of its rows are deleted or renumbered.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model import Array
from ...result.core.provenance import mostly_coincide
from ..batch.fingerprints import digest

#: A dataset is described by the positions of at most so many of its cells.
_SAMPLED_CELLS = 32


@dataclass(frozen=True)
class Content:
    """What a dataset holds, in a form that is small enough to save."""

    #: For messages, and to choose between datasets of equal content.
    name: str
    #: Of its file and of its matched pictures.
    fingerprints: tuple[str, ...]
    #: Whether those include an image's. Days that share one list of cells are told by their images.
    has_image: bool
    #: Evenly chosen cells, in pixels, before any edit.
    cells: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, name: str, fingerprints: set[str], has_image: bool, pixels: Array) -> "Content":
        """`pixels` are the (n, d) positions of all of the cells."""
        sample = np.asarray_chkfinite(pixels, float)[:: 1 + len(pixels) // _SAMPLED_CELLS]
        cells = tuple(map(tuple, sample.round(3).tolist()))
        return cls(name, tuple(sorted(fingerprints)), has_image, cells)

    @cached_property
    def key(self) -> str:
        """What the anchors of decisions call the dataset."""
        return digest(self.fingerprints, self.cells)[:16]


def find_contents(
    saved: Mapping[str, Content], datasets: Sequence[tuple[Content, Array]]
) -> dict[str, int]:
    """For each key of `saved` whose dataset is there, its index in `datasets`.

    Each of those is its content and the (n, d) pixel positions of its cells before any edit.
    """
    found = {}
    for key, content in saved.items():
        shared = [len({*content.fingerprints} & {*now.fingerprints}) for now, _ in datasets]
        if any(shared):
            found[key] = int(np.argmax(shared))
    known = set(found.values())
    for key, content in saved.items():
        alike = [
            index
            for index, (now, pixels) in enumerate(datasets)
            if not (key in found or index in known or (content.has_image and now.has_image))
            and mostly_coincide(np.array(content.cells), pixels)
        ]
        if len(alike) > 1:
            alike = [index for index in alike if datasets[index][0].name == content.name]
        if alike:
            found[key] = alike[0]
    return found
