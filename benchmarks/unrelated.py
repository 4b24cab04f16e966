"""How often images that have nothing in common are reported as registered."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import tifffile

from napari_neuroreg import Image, NoMatchError, register
from napari_neuroreg.methods.search.placement import SIGNIFICANT
from napari_neuroreg.simulation import simulate_pair

from .common import DATA, REAL_PAIRS, real_pair, turned
from .page import publish, table

KINDS = ("dense", "sparse")


def outcome(moving: Image, fixed: Image) -> tuple[bool, float]:
    """Whether the two were registered, and the highest significance that the search met."""
    try:
        return True, register(moving, fixed).pose.significance
    except NoMatchError as error:
        return False, error.significance


def summary(name: str, outcomes: list[tuple[bool, float]]) -> list[object]:
    registered, significance = np.array(outcomes).T
    highest = f"{np.median(significance):.1f}, {significance.max():.1f}"
    return [name, len(outcomes), int(registered.sum()), highest]


def _real_tissues() -> list[list[Image]]:
    """Real planes, grouped by the tissue that they show."""
    tissues = [[pair.moving, pair.fixed] for pair in map(real_pair, REAL_PAIRS)]
    cortex = tifffile.imread(DATA / "cortex-rois" / "moving.tif").astype(np.float32)
    tissues.append([Image(channel - channel.min(), (1.31, 1.31)) for channel in cortex])
    volume = tifffile.imread(DATA / "cortex-volume" / "volume.tif")
    tissues.append([Image(volume[z, 100:400, 200:500].astype(np.float32), (2, 2)) for z in (8, 22)])
    return tissues


def _real_pairs(rng: np.random.Generator) -> Iterator[tuple[Image, Image]]:
    """Different tissues, both turned onto zero-padded canvases; and two ends of the same tissue."""
    tissues = _real_tissues()
    for first, second in itertools.permutations(tissues, 2):
        for moving, fixed in itertools.product(first, second):
            yield turned(moving, rng)[0], turned(fixed, rng)[0]
    for (moving, fixed), axis, side in itertools.product(tissues[:2], (0, 1), (0, 1)):
        own = np.array_split(moving.data, 3, axis)[2 * side]
        other = np.array_split(fixed.data, 3, axis)[2 - 2 * side]
        yield replace(moving, data=own), replace(fixed, data=other)


def _simulated_pairs(rng: np.random.Generator, count: int) -> Iterator[tuple[Image, Image]]:
    """Each field against a slab of other tissue of the same kind, which is the hardest case."""
    for kind in KINDS:
        scenes = [
            simulate_pair(5000 + seed, kind, size_um=rng.uniform(140, 480), appearance=look)
            for seed, look in enumerate(("typical", "hard") * 12)
        ]
        others = list(itertools.permutations(scenes, 2))
        for row in rng.choice(len(others), count // len(KINDS), replace=False):
            yield others[row][0].moving, others[row][1].fixed


def main() -> None:
    rng = np.random.default_rng(0)
    real = [outcome(*pair) for pair in _real_pairs(rng)]
    simulated = [outcome(*pair) for pair in _simulated_pairs(rng, 200 - len(real))]
    header = ["Pairs", "Number", "Registered", "Significance: median, highest"]
    publish(
        "unrelated",
        f"""# Unrelated planes

`python -m benchmarks.unrelated`, with default settings, so each pair is also searched at the other
pixel sizes that a wrong header could hide. A placement counts from a significance of
{SIGNIFICANT:g}. The target is that none of 200 is registered.

{table(header, [summary("Real", real), summary("Simulated", simulated)])}

The real pairs are planes of four different tissues, turned onto zero-padded canvases, and opposite
thirds of the two images of one tissue. The simulated ones are fields of 140 to 480 µm against slabs
of other tissue of the same kind.
""",
    )


if __name__ == "__main__":
    main()
