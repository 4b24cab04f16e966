"""How often inputs that have nothing in common are reported as registered.

Numbers after the module's name say how many real pairs, planes, blobs, blocks and lists are tried.
"""

import csv
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.simulation import simulate_block, simulate_pair
from tests.simulated.artefacts import MARKS
from tests.simulated.cell_lists import simulate_cell_lists

from .common import DATA
from .page import publish, table

KINDS = ("dense", "sparse")
#: Real pairs, and simulated planes, blobs, blocks and lists.
COUNTS = (182, 300, 150, 50, 500)


def outcome(moving: Any, fixed: Any, **options: Any) -> tuple[bool, float]:
    """Whether the two were registered, and the highest significance that the search met."""
    try:
        return True, register(moving, fixed, **options).pose.significance
    except NoMatchError as error:
        return False, error.significance


def summary(name: str, outcomes: list[tuple[bool, float]]) -> list[object]:
    registered, significance = np.array(outcomes).T
    highest = f"{np.median(significance):.1f}, {significance.max():.1f}"
    return [name, len(outcomes), int(registered.sum()), highest]


def _real() -> Iterator[tuple[bool, float]]:
    with (DATA / "fields" / "fields.csv").open() as file:
        names = [row["name"] for row in csv.DictReader(file)]
    fields = [tifffile.imread(DATA / "fields" / f"{name}.tif") for name in names]
    return itertools.starmap(outcome, itertools.permutations(fields, 2))


def _marked(moving: Image, fixed: Image, seed: int) -> tuple[bool, float]:
    """Both sides get the same one or two marks."""
    for mark in np.random.default_rng(seed).choice(MARKS, 1 + seed % 2, replace=False):
        moving, fixed = mark(moving, seed), mark(fixed, seed)
    return outcome(moving, fixed, max_tilt_deg=10)


def _planes() -> Iterator[tuple[bool, float]]:
    """Each slab is as large as the field, so that their marks can be laid on each other."""
    for first in itertools.count(15000, 4):
        rng, kind = np.random.default_rng(first), KINDS[first // 4 % 2]
        size = rng.uniform(160, 360)
        scenes = [
            simulate_pair(seed, kind, size_um=size, fixed_size_um=0.9 * size)
            for seed in range(first, first + 4)
        ]
        for seed, (one, other) in enumerate(itertools.permutations(scenes, 2), 3 * first):
            yield _marked(one.moving, other.fixed, seed)


def _blobs() -> Iterator[tuple[bool, float]]:
    """A few dozen equal blobs on flat noise, as in sparsely labelled tissue."""
    for seed in itertools.count(16000):
        rng = np.random.default_rng(seed)
        side, images = int(rng.uniform(200, 400) / 1.2), []
        for _ in range(2):
            marks = rng.random((side, side)) < rng.uniform(2e-4, 6e-4)
            blobs = ndimage.gaussian_filter(marks * 80.0 * 2 * np.pi * 3.3**2, 3.3)
            images.append(Image(blobs + rng.normal(100, 3, blobs.shape), (1.2, 1.2)))
        yield outcome(*images)


def _blocks() -> Iterator[tuple[bool, float]]:
    size = {"field_um": 240, "shape": (50, 250, 250), "spacing": (2.0, 1.1, 1.1)}
    for first in itertools.count(17000, 3):
        scenes = [
            simulate_block(seed, KINDS[first % 2], **size) for seed in range(first, first + 3)
        ]
        for seed, (one, other) in enumerate(itertools.permutations(scenes, 2), 2 * first):
            yield _marked(one.moving, other.fixed, seed)


def _lists() -> Iterator[tuple[bool, float]]:
    """Flat lists in a round window or in two layers, as anatomy would have them."""
    for seed in itertools.count(19000, 2):
        size = np.random.default_rng(seed).uniform(120, 400)
        lists = []
        for cells in (simulate_cell_lists(n, size_um=size).moving for n in (seed, seed + 1)):
            at = cells.centres / size - 0.5
            shown = np.hypot(*at.T) < 0.5 if seed % 4 else np.abs(np.abs(at[:, 0]) - 0.25) < 0.15
            lists.append(cells.centres[shown])
        if min(map(len, lists)) >= 8:
            yield outcome(*lists, moving_spacing=1, fixed_spacing=1)


def main() -> None:
    counts = [int(word) for word in sys.argv[1:]] or COUNTS
    cases = {
        "Real fields": _real,
        "Simulated planes": _planes,
        "Simulated sparse blobs": _blobs,
        "Simulated planes in blocks": _blocks,
        "Simulated cell lists": _lists,
    }
    rows = []
    for (name, outcomes), count in zip(cases.items(), counts, strict=True):
        if count:
            rows.append(summary(name, list(itertools.islice(outcomes(), count))))
            print(rows[-1], flush=True)
    publish(
        "unrelated",
        f"""# Unrelated inputs

`python -m benchmarks.unrelated`. Every hypothesis of the search is tried on each pair, until its
budget is spent. The real pairs are two-photon fields of 14 different animals. The two sides of a
simulated pair share margins, round windows, tile seams or anatomy. The target is that no real pair
is registered, and at most 1 in 1,000 simulated ones.

{table(["Pairs", "Number", "Registered", "Significance: median, highest"], rows)}
""",
    )


if __name__ == "__main__":
    main()
