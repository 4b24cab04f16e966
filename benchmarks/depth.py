"""Whether the expected error of a plane in a volume covers its error in depth.

Numbers after the module's name give the first seed and the number of planes.
"""

import sys

import numpy as np

from napari_neuroreg import NoMatchError, register
from napari_neuroreg.simulation import simulate_block

from .page import publish, table

FIRST_SEED, PLANES = 9000, 40
SPACING = (2.5, 1.3, 1.3)


def errors_um(seed: int, kind: str) -> np.ndarray | None:
    """(3, n): the true error over a field, the stated one, and the stated one without depth."""
    rng = np.random.default_rng(seed)
    width_um = rng.uniform(150, 500)
    side = int(1.25 * width_um / SPACING[1])
    scene = simulate_block(
        seed,
        kind,
        field_um=width_um,
        shape=(int(40 + width_um / 10), side, side),
        spacing=SPACING,
        focus_um=rng.uniform(5, 25),
        missing=rng.uniform(0.1, 0.5),
        tilt_deg=rng.uniform(0, 14),
    )
    try:
        result = register(scene.moving, scene.fixed)
    except NoMatchError:
        return None
    points, quality = scene.moving.grid.lattice(25), result.quality
    points = points[scene.fixed.grid.contains(scene.truth(points))]
    true = np.linalg.norm(result.transform(points) - scene.truth(points), axis=1)
    across = quality.trust.with_centring(quality.trust.error_um(points))
    return np.array([true, quality.expected_error_um(points), across])


def row(name: str, runs: list[np.ndarray | None], stated: int) -> list[object]:
    found = [run for run in runs if run is not None]
    silent = [np.mean((run[0] > 10) & (run[stated] < 5)) for run in found]
    true, said = np.hstack(found)[[0, stated]]
    return [
        name,
        f"{len(found)} of {len(runs)}",
        f"{np.median(true):.1f}; {np.median(said):.1f}",
        f"{np.mean(true < 2 * said):.1%}",
        f"{sum(share > 0.03 for share in silent)} (worst {max(silent):.1%})",
    ]


def main() -> None:
    first, count = [int(word) for word in sys.argv[1:]] or (FIRST_SEED, PLANES)
    runs: dict[str, list] = {"sparse": [], "dense": []}
    for seed in range(first, first + count):
        kind = list(runs)[seed % 2]
        runs[kind].append(run := errors_um(seed, kind))
        print(seed, kind, "no match" if run is None else row("", [run], 1)[2:], flush=True)
    both = [*runs["sparse"], *runs["dense"]]
    rows = [row(kind, found, 1) for kind, found in runs.items()]
    rows += [row("both", both, 1), row("both, leaving depth out of the stated error", both, 2)]
    header = ["Tissue", "Found", "Median error, µm: true; stated", "Within twice", "Misleading"]
    publish(
        "depth",
        f"""# The error in depth

`python -m benchmarks.depth`, with default settings. The simulated fields are 150 to 500 µm wide,
tilted by up to 14° and curved, with a focus 5 to 25 µm thick and 10 to 50% of the cells missing. A
plane misleads if over 3% of its points are more than 10 µm off where under 5 µm is stated. The
targets are that none does, that 90% of all points lie within twice their stated error, and that
this is at most three times the true one.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
