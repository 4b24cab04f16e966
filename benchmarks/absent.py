"""Whether cells that have a partner are called absent: `python -m benchmarks.absent`."""

import numpy as np
import tifffile

from napari_neuroreg import register

from .cells import SPACINGS, real_cells, reference
from .common import DATA
from .page import publish, table

NAME, SEEDS, DRAWN = "mini2p-confocal", (101, 102, 103), 0.7
VERDICTS = ("paired", "unsure", "absent", "unknown")


def verdicts(fixed: np.ndarray, **options: object) -> np.ndarray:
    moving = tifffile.imread(DATA / NAME / "moving.tif")
    sizes = dict(zip(("moving_spacing", "fixed_spacing"), SPACINGS[NAME], strict=True))
    cells = real_cells(NAME, "moving").centres
    return register(moving, fixed, moving_cells=cells, **sizes, **options).cells.verdict


def row(name: str, found: np.ndarray) -> list[object]:
    return [name, len(found), *(int(np.sum(found == verdict)) for verdict in VERDICTS)]


def main() -> None:
    image, rois = tifffile.imread(DATA / NAME / "fixed.tif"), real_cells(NAME, "fixed").centres
    own, partners = reference(NAME, "moving_index", "fixed_index").astype(int).T
    with_image, without = [], []
    for seed in SEEDS:
        drawn = np.random.default_rng(seed).random(len(rois)) < DRAWN
        lacking = own[~drawn[partners]]
        with_image.extend(verdicts(image, fixed_cells=rois[drawn])[lacking])
        without.extend(verdicts(rois[drawn])[lacking])
    rows = [
        row("The ex-vivo cells are detected", verdicts(image)[own]),
        row("Their partner's ROI is left out", np.array(with_image)),
        row("Baseline: the same, with no ex-vivo image", np.array(without)),
    ]
    publish(
        "absent",
        f"""# Cells that are not absent

`python -m benchmarks.absent`, on the real `{NAME}`. Every cell that is counted has a partner in the
reference, so none should be `absent`. {1 - DRAWN:.0%} of the ex-vivo ROIs are left out at random,
{len(SEEDS)} times.

{table(["Case", "Cells", *VERDICTS], rows)}
""",
    )


if __name__ == "__main__":
    main()
