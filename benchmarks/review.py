"""How short the review's queue is, and whether working through it mends the warp."""

from dataclasses import replace

import numpy as np

from napari_neuroreg import register
from napari_neuroreg.result.views.priorities import find_priorities
from napari_neuroreg.simulation import simulate_pair

from .common import DATA, REAL_PAIRS, real_pair
from .page import publish, table

_SCENES, _WRONG = 2, 0.05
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


def without_unanswerable(registration):
    """As the Review tab's button leaves them out."""
    matches = registration.matches
    ids = find_priorities(registration).unanswerable(matches)
    return registration.with_matches(matches.with_state(ids, "pruned"))


def worked_through(registration, is_wrong, at_once=1):
    """The registration when its queue is empty, and how many decisions that took.

    The queue is worked out again after every `at_once` decisions, as for someone who types fast.
    Matches that nobody could judge are left out first, as in a registration, and again at the end.
    """
    registration = without_unanswerable(registration)
    priorities, decisions = find_priorities(registration), 0
    while len(head := priorities.queue(matches := registration.matches)[:at_once]):
        rejected = [match_id for match_id in head if is_wrong(match_id)]
        matches = matches.with_state(head, "accepted").with_state(rejected, "rejected")
        registration, decisions = registration.with_matches(matches), decisions + len(head)
        priorities = find_priorities(registration) if rejected else priorities
    return without_unanswerable(registration), decisions


def real_rows():
    for name in REAL_PAIRS if DATA.is_dir() else ():
        pair = real_pair(name)
        result = register(pair.moving, pair.fixed)
        _, accepting = worked_through(result, lambda _: False)
        strict, rejecting = worked_through(result, lambda _: True)
        errors = (f"{pair.error_um(r.transform):.2f}" for r in (result, strict))
        yield [name, result.matches.kept.sum(), accepting, rejecting, " to ".join(errors)]


def planted_rows():
    found = {kind: [] for kind in _KINDS}
    for seed in range(_SCENES):
        scene = simulate_pair(500 + seed, ("dense", "sparse")[seed % 2], size_um=360)
        clean, rng = register(scene.moving, scene.fixed), np.random.default_rng(seed)
        points = clean.matches.moving[clean.matches.kept]
        for kind, how in _KINDS.items():
            spoiled, wrong = planted(clean, *how, rng)
            mended, decisions = worked_through(spoiled, wrong.__contains__, at_once=5)
            before, after = (
                np.linalg.norm(r.transform(points) - clean.transform(points), axis=1)
                for r in (spoiled, mended)
            )
            figures = np.percentile(before, 95), *np.percentile(after, (50, 95, 100))
            found[kind].append([len(wrong), decisions, *figures])
    for kind, rows in found.items():
        worst = (f"{value:.2f}" for value in np.max(rows, axis=0)[2:])
        yield [kind, *np.sum(rows, axis=0)[:2].astype(int), *worst]


def main():
    real = ["Pair", "Matches", "All accepted", "All rejected", "Error if all rejected, µm"]
    spoiled = ["Fault", "Planted", "Decisions", "Unreviewed, 95%", "Median", "95%", "Largest"]
    publish(
        "review",
        "# The review queue\n\n`python -m benchmarks.review`. On real data: the decisions until "
        "the review is complete, if every queued match is accepted or every one is rejected. The "
        f"target is 8.\n\n{table(real, list(real_rows()))}\n\nOn {_SCENES} simulated pairs, half "
        f"dense and half sparse, {_WRONG:.0%} of the matches are made wrong with their scores left "
        "as they were, and the queue is decided truthfully. The distances, in µm, are from the "
        "clean warp at its matches, in the worst of the pairs. The target is 1 µm.\n\n"
        + table(spoiled, list(planted_rows())),
    )


if __name__ == "__main__":
    main()
