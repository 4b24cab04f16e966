"""Tracing on the real axons beside two classical methods, and on neurons that cross."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_neuroreg import Arbor, Image
from napari_neuroreg.tracing.methods.tracer import Tracer

from .arbor_cases import (
    CROSSING_UM,
    crossing_pairs,
    otsu_mask,
    real_axons,
    sato_mask,
    skeleton_trees,
    traced,
)
from .arbor_measures import SHOWN_PX, STOLEN_NODES, agreement, own_share, stolen_branches
from .page import publish, table

_PAIRS = 50
_PADDING = np.array([20, 13, 90])


def _displaced(image: Image, start: np.ndarray) -> Arbor:
    """Traced where the windows fall otherwise, and mapped back."""
    data = np.pad(image.data[:, ::-1], _PADDING[:, None])
    shift = (_PADDING + np.array([0, image.data.shape[1] - 1, 0])) * image.spacing
    tree = traced(Tracer(Image(data, image.spacing)), start * (1, -1, 1) + shift)
    return replace(tree, points=(tree.points - shift) * (1, -1, 1))


def _axons(folder: str) -> str:
    scores, names = {}, []
    for image, gold in real_axons(folder):
        names.append(image.name)
        trees = {"NeuroReg": traced(Tracer(image), gold.points[0])}
        trees["NeuroReg, mirrored and padded with zeros"] = _displaced(image, gold.points[0])
        for name, mask in (("Smoothing, Otsu", otsu_mask), ("Sato filter, Otsu", sato_mask)):
            marked = mask(image)
            (trees[f"{name}: whole skeleton"],) = skeleton_trees(marked, image, None)
            (trees[f"{name}: joined to the root"],) = skeleton_trees(marked, image, gold.points[:1])
        for name, tree in trees.items():
            scores.setdefault(name, []).append(agreement(tree, gold))
    rows = [
        [
            name,
            *(f"{one.f1:.2f}" for one in own),
            *(
                f"{np.mean([getattr(one, part) for one in own]):.3f}"
                for part in ("f1", "precision", "recall")
            ),
        ]
        for name, own in scores.items()
    ]
    return table(["Method", *names, "Mean F1", "Precision", "Recall"], rows)


def _pierces(arbor: Arbor, other: Arbor) -> bool:
    away = np.linalg.norm(arbor.resampled(1).points - other.points[0], axis=1)
    return bool(away.min() < other.radii[0] + CROSSING_UM)


def _crossings() -> str:
    scores, shown, marks, forks = {}, [], [], []
    for scene in crossing_pairs(_PAIRS):
        image, tracer = scene.image, Tracer(scene.image)
        starts = np.array([arbor.points[0] for arbor in scene.arbors])
        cells = [arbor.scaled(1 / image.spacing[2]) for arbor in scene.arbors]
        pierced = _pierces(*scene.arbors) or _pierces(*scene.arbors[::-1])
        for name, trees in (
            ("NeuroReg", [traced(tracer, start) for start in starts]),
            (
                "Otsu's skeleton, to the nearer soma",
                skeleton_trees(otsu_mask(image), image, starts),
            ),
        ):
            for tree, own, other in zip(trees, cells, cells[::-1], strict=True):
                score = 0.0, 0.0
                if len(tree):
                    tree = tree.scaled(1 / image.spacing[2])
                    score = own_share(tree, own, other), agreement(tree, own).recall
                if name == "NeuroReg":
                    marked = KDTree(tree.points[list(tree.doubtful)])
                    for stolen in stolen_branches(tree, own, other):
                        shown.append(marked.query(stolen)[0].min() < SHOWN_PX)
                    marks.append(marked.n)
                    forks.append(len(tree.branch_points))
                for pairs in ("All", "Through a soma" if pierced else "Clear of the somata"):
                    scores.setdefault((pairs, name), []).append(score)
    rows = []
    for names, own in sorted(scores.items()):
        right, found = np.transpose(own)
        shares = (right.mean(), np.median(right), right.min(), found.mean())
        rows.append(
            [*names, f"{(right >= 0.9).sum()} of {len(right)}", *map("{:.1%}".format, shares)]
        )
    header = ["Pairs", "Method", "Cells at 90%", "Mean", "Median", "Worst", "Length found"]
    return f"""{table(header, rows)}

Of the {len(shown)} stretches of at least {STOLEN_NODES} nodes that follow the other cell,
{sum(shown)} have a doubtful junction within {SHOWN_PX:g} pixels. An arbor has
{np.mean(marks):.1f} such marks on average, and {np.mean(forks):.1f} forks."""


def main() -> None:
    publish(
        "arbors",
        f"""
# Tracing

`python -m benchmarks.arbors`. Real data: the four confocal stacks of `axons`, each traced from the
root of DIADEM's manual tracing with the shipped weights. The score is the F1 of the length that
lies within 4 pixels of the other tracing, with a z step of 3.03 pixels. The weights saw no real
data, but the simulator's optics, the tracer's settings and the training run, one of three, were
chosen with these stacks in view. Expect less on others. The network runs in float32 on every
processor.

{_axons("axons")}

The same on `axons-test`, on which nothing was chosen:

{_axons("axons-test")}

Simulated: {_PAIRS} pairs of neurons in a thin slab, whose dendrites come within {CROSSING_UM} µm of
each other at least once. Each cell is traced from its soma, and NeuroReg is not told of the other.
The shares are of the traced length that follows the right cell; noise counts as wrong. "Length
found" is the mean share of the cell's own length that was traced. In some pairs, a dendrite also
runs through the other cell's soma or touches it; the rows divide them by that.

{_crossings()}
""",
    )


if __name__ == "__main__":
    main()
