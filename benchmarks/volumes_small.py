"""Finding small fields in volumes, beside how often their true placement would be accepted.

Numbers after the module's name are the first seed, and how many fields and strangers are tried.
"""

import sys

import numpy as np

from napari_neuroreg import NoMatchError, Progress, register
from napari_neuroreg.geometry.transforms import ThinPlateSpline
from napari_neuroreg.methods.evidence.acceptance import evaluate, evidence_needed, placements_in
from napari_neuroreg.methods.evidence.tiles import volume_tiles
from napari_neuroreg.methods.search.index import VolumeIndex
from napari_neuroreg.methods.search.surface import in_detail
from napari_neuroreg.simulation import simulate_block

from .page import publish, table
from .unrelated import KINDS, outcome, summary

WIDTHS_UM = (150, 175, 200, 225, 250)
SHAPE, SPACING = (64, 320, 320), (2.5, 1.2, 1.2)
#: A field that is this far off is on other cells.
WRONG_UM = 10.0


def scene_of(seed: int):
    kind, look = KINDS[seed % 2], ("typical", "hard")[seed // 2 % 2]
    width_um = WIDTHS_UM[seed % len(WIDTHS_UM)]
    return simulate_block(
        seed, kind, field_um=width_um, shape=SHAPE, spacing=SPACING, appearance=look
    )


def would_be_accepted(scene) -> bool:
    """Whether the true placement has the evidence that the very first pass of a search needs."""
    moving, fixed, progress = scene.moving, scene.fixed, Progress()
    points = moving.grid.lattice(12)
    truth = ThinPlateSpline.fit(points, scene.truth(points), stiffness=1e-3)
    needed = evidence_needed(placements_in(moving.grid, fixed.grid))
    coarse = volume_tiles(moving, VolumeIndex(fixed).contrast(progress))
    return any(
        evaluate(observe, truth, progress, insist=True).evidence >= needed
        for observe in (in_detail(moving, fixed, None, progress), coarse)
    )


def error_um(scene) -> float:
    """The median error over the field, or NaN for no match."""
    try:
        result = register(scene.moving, scene.fixed, method="correlation")
    except NoMatchError:
        return np.nan
    points = scene.moving.grid.lattice(12)
    return float(np.median(np.linalg.norm(result.transform(points) - scene.truth(points), axis=1)))


def main(first: int = 9200, count: int = 40, strangers: int = 10) -> None:
    errors, rows = {kind: [] for kind in KINDS}, []
    for seed in range(first, first + count):
        if would_be_accepted(scene := scene_of(seed)):
            errors[KINDS[seed % 2]].append(error_um(scene))
            print(seed, errors[KINDS[seed % 2]][-1], flush=True)
    for kind, runs in errors.items():
        found = np.array(runs)[np.isfinite(runs)]
        spread = f"{np.median(found):.1f} ({found.max():.1f})"
        rows.append([kind, count // 2, len(runs), len(found), spread, np.sum(found > WRONG_UM)])
    print(rows, flush=True)
    wrong = [
        outcome(scene_of(seed).moving, scene_of(seed + 2).fixed, method="correlation")
        for seed in range(first, first + strangers)
    ]
    header = ["Tissue", "Fields", "Acceptable", "Found", "Error, µm", "Wrongly placed"]
    wrong_header = ["Fields", "Number", "Registered", "Significance: median, highest"]
    publish(
        "volumes_small",
        f"""# Small fields in volumes

`python -m benchmarks.volumes_small`, with `--method correlation`. Fields of 150 to 250 µm lie in
simulated blocks of 160 x 384 x 384 µm, tilted up to 20°, with 30% of the cells missing. Half have
the simulator's hard appearance. A field is acceptable if its true placement passes the test against
chance, and only those are searched for. The target is 90% of them. The error is the median of the
runs, and in brackets the worst.

{table(header, rows)}

{table(wrong_header, [summary("In another field's block", wrong)])}
""",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
