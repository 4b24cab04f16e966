"""The whole command, from the start of its process to its end, beside the peer's script."""

import compileall
import sys
import tempfile

import numpy as np

from .child import process_cost
from .common import DATA, REAL_PAIRS, ROOT
from .page import publish, table

RUNS = 5


def both(name: str) -> list[tuple[float, float]]:
    moving, fixed = (DATA / name / f"{role}.tif" for role in ("moving", "fixed"))
    moving_um, fixed_um = REAL_PAIRS[name]
    with tempfile.TemporaryDirectory() as out:
        options = "--moving-spacing", moving_um, "--fixed-spacing", fixed_um, "--out", out
        return [
            process_cost(
                sys.executable, "-m", "napari_neuroreg", "register", moving, fixed, *options
            ),
            process_cost(
                sys.executable, "-m", "benchmarks.peer_script", moving, moving_um, fixed, fixed_um
            ),
        ]


def main() -> None:
    # An installed package comes compiled, as the peer's libraries do.
    compileall.compile_dir(ROOT / "src", quiet=1)
    rows = []
    for name in REAL_PAIRS:
        medians = np.median([both(name) for _ in range(RUNS)], axis=0)
        for clock, (command, peer) in zip(("wall", "CPU"), medians.T, strict=True):
            rows.append(
                [f"`{name}`", clock, *(f"{x:.2f}" for x in (command, peer, command / peer))]
            )
    publish(
        "cold_start",
        f"""# From a cold start

`python -m benchmarks.cold_start`, on the real pairs: the median of {RUNS} runs of each, in turn.
`neuroreg register` searches every pose, pairs the cells and writes its folder. The peer's script
runs one upright pass of ALIKED + LightGlue, and writes nothing. The target is a ratio under 1.

{table(["Pair", "Clock", "Command, s", "Peer, s", "Ratio"], rows)}
""",
    )


if __name__ == "__main__":
    main()
