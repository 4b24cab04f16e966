"""Which column of a table says how likely each cell is to be seen in another image."""

import re

import numpy as np

from ...model import Array, InputError
from ..tables.tables import Table

#: Brightness, the best measures first, and then size. A name is matched by its words.
_MEASURES = (
    r"\b(brightness|mean ?intensity|intensity mean)\b",
    r"\b(mean|median)\b",
    r"\b(intensity|fluorescence|signal|(raw ?)?int ?den)\b",
    r"\bvol(ume)?\b",
    r"\b(area|size|npix|(n|num|number of) (pixels|voxels))\b",
    r"\b(diameter|radius)\b",
)
#: Words that turn a measure into something else, such as its spread, or a position.
_OTHER = (
    r"\b(min|std|stdev|dev|sd|var|variance|background|bg|ratio|fraction|box|bbox|bounding|"
    r"distance|eccentricity|solidity|extent|euler|compactness|orientation|form|location|[xyz])\b"
)


def prominence_of(table: Table) -> Array | None:
    """(n,) from a column of brightness, or else of size. A blank counts as the least."""
    words = [_words(name) for name in table.header]
    for measure in _MEASURES:
        for name, spelt in zip(table.header, words, strict=True):
            if re.search(measure, spelt) and not re.search(_OTHER, spelt):
                try:
                    values = table.numbers(name, blank=True)
                except InputError:
                    continue
                known = values[np.isfinite(values)]
                if len(known) and np.ptp(known):
                    return np.asarray(np.nan_to_num(values, nan=known.min()))
    return None


def _words(name: str) -> str:
    """A name such as Intensity_MeanIntensity_GFP, as words in lower case."""
    return " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)).lower()
