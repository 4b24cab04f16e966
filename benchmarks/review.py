"""How early "Next doubtful" leads to wrong matches."""

from dataclasses import replace

import numpy as np

from napari_neuroreg import register
from napari_neuroreg.simulation import simulate_pair
from napari_neuroreg.workflows.review.doubt import find_doubts
from napari_neuroreg.workflows.review.review import confidence

from .page import publish, table

_SCENES, _DRAWS = 12, 5
_WRONG, _HEAD = 0.05, 0.15
#: The range of each planted miss in µm, and how many neighbours share it.
_KINDS = {
    "Scattered, 8-30 µm (another cell)": ((8, 30), 1),
    "Scattered, 3-6 µm (the same cell's rim)": ((3, 6), 1),
    "In threes that agree, 8-30 µm": ((8, 30), 3),
}


def planted(registration, reach_um, together, rng):
    """The registration with some kept matches made wrong but scored as before, and their ids."""
    matches = registration.matches
    kept, fixed, wrong = np.flatnonzero(matches.kept), matches.fixed.copy(), []
    while len(wrong) < _WRONG * len(kept):
        free = np.setdiff1d(kept, wrong)
        distance = np.linalg.norm(matches.moving[free] - matches.moving[rng.choice(free)], axis=1)
        rows, angle = free[distance.argsort()[:together]], rng.uniform(0, 2 * np.pi)
        fixed[rows] += rng.uniform(*reach_um) * np.array([np.sin(angle), np.cos(angle)])
        wrong += rows.tolist()
    return registration.with_matches(replace(matches, fixed=fixed)), matches.ids[wrong]


def orders(registration):
    """The queue, and two plainer orders of the same matches."""
    matches = registration.matches
    residuals = np.linalg.norm(registration.transform(matches.moving) - matches.fixed, axis=1)
    return (
        find_doubts(registration).queue(matches),
        matches.ids[np.argsort(-residuals * matches.kept)],
        matches.ids[np.lexsort((confidence(matches), ~matches.kept))],
    )


def main():
    found = {kind: [] for kind in _KINDS}
    sizes = []
    for seed in range(_SCENES):
        scene = simulate_pair(500 + seed, ("dense", "sparse")[seed % 2])
        registration = register(scene.moving, scene.fixed)
        sizes.append(registration.matches.kept.sum())
        rng = np.random.default_rng(seed)
        for kind, how in _KINDS.items():
            for _ in range(_DRAWS):
                spoiled, wrong = planted(registration, *how, rng)
                heads = (order[: round(_HEAD * len(order))] for order in orders(spoiled))
                found[kind].append(np.column_stack([np.isin(wrong, head) for head in heads]))
    rows = [
        [kind, len(hits := np.concatenate(sets)), *(f"{share:.1%}" for share in hits.mean(axis=0))]
        for kind, sets in found.items()
    ]
    publish(
        "review",
        "# The review queue\n\n`python -m benchmarks.review`, on simulated data. "
        f"{_SCENES} pairs, half dense and half sparse, are registered with default settings, which "
        f"keeps {min(sizes)} to {max(sizes)} matches. {_WRONG:.0%} of those are then made wrong, "
        f"{_DRAWS} times over for each kind of fault, with their scores left as they were. The "
        f"table gives the share of them in the first {_HEAD:.0%} of each order; the target is 90%."
        "\n\n" + table(["Fault", "Planted", "Next doubtful", "By residual", "By confidence"], rows),
    )


if __name__ == "__main__":
    main()
