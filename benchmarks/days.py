"""`link` beside track2p, on one field over several days: `python -m benchmarks.days [SEED]`.

track2p pins its dependencies and is under the GPL, so it runs in an environment of its own. That is
made in `build/track2p` the first time.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import venv
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from napari_neuroreg import Study
from napari_neuroreg.geometry.transforms import Affine
from napari_neuroreg.io.tables.tables import write_table

from . import day_cases
from .child import process_cost
from .common import ROOT
from .day_cases import Day
from .page import publish, table

_VERSION, _ENVIRONMENT = "0.6.2", ROOT / "build" / "track2p"
_SCRIPT = """
import sys
from track2p.ops.default import DefaultTrackOps
from track2p.t2p import run_t2p

ops = DefaultTrackOps()
ops.transform_type, ops.save_path, *ops.all_ds_path = sys.argv[1:]
run_t2p(ops)
"""
#: Two ROIs that lie farther apart than this are hardly one soma.
_APART_UM = 7.0

#: A neuron: its cells, each as its day and its row in that day's ROIs.
Track = frozenset[tuple[int, int]]


def _peer_python() -> Path:
    python = _ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not _ENVIRONMENT.exists():
        venv.create(_ENVIRONMENT, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", f"track2p=={_VERSION}"], check=True)
    return python


def _by_track2p(folders: list[Path], transform: str) -> tuple[list[Track], float]:
    out = folders[0].parent / transform
    command = _peer_python(), "-c", _SCRIPT, transform, out, *folders
    seconds = process_cost(*command, MPLBACKEND="agg")[1]
    rows = np.load(out / "track2p" / "plane0_suite2p_indices_nan.npy")
    tracks = [{(day, int(roi)) for day, roi in enumerate(row) if roi >= 0} for row in rows]
    return [frozenset(track) for track in tracks if track], seconds


def _by_link(folders: list[Path], spacing_um: float) -> tuple[list[Track], float]:
    listed, out = (folders[0].parent / name for name in ("datasets.csv", "study"))
    rows = [[folder.name, "day", folder.name, spacing_um] for folder in folders]
    write_table(listed, ["name", "kind", "image", "spacing"], rows)
    command = sys.executable, "-m", "napari_neuroreg", "link", listed, "--out", out
    seconds = process_cost(*command)[1]
    links, tracks = Study.load(out).links, defaultdict(set)
    for neuron, name, roi in zip(links["neuron"], links["dataset"], links["cell_id"], strict=True):
        tracks[neuron].add((int(name.removeprefix("day")), int(roi)))
    return list(map(frozenset, tracks.values())), seconds


def tracked(days: list[Day], transforms: list[str]) -> dict[str, tuple[list[Track], float]]:
    """Each tool's neurons and CPU seconds, from the same Suite2p folders."""
    with tempfile.TemporaryDirectory() as name:
        folders = [Path(name) / f"day{number}" for number in range(len(days))]
        for day, folder in zip(days, folders, strict=True):
            day.write(folder)
        peers = {f"track2p, {kind}": _by_track2p(folders, kind) for kind in transforms}
        return {"NeuroReg": _by_link(folders, days[0].spacing_um)} | peers


def _links(tracks: list[Track]) -> set:
    return {pair for track in tracks for pair in itertools.combinations(sorted(track), 2)}


def _shares(found: set, true: set) -> str:
    return f"{len(found & true) / len(true):.1%}; {len(found & true) / max(len(found), 1):.1%}"


def simulated_rows(seed: int, missed: float) -> list[list[object]]:
    days, members = day_cases.growing_days(seed, missed), defaultdict(set)
    for number, day in enumerate(days):
        for roi, neuron in enumerate(day.neurons):
            members[neuron].add((number, roi))
    true = list(map(frozenset, members.values()))

    def whole(tracks: list[Track]) -> set:
        return {track for track in tracks if len(track) == len(days)}

    case = f"{missed:.0%} missed; {len(whole(true))} whole tracks"
    return [
        [case, tool, *(_shares(of(found), of(true)) for of in (whole, _links)), f"{seconds:.0f}"]
        for tool, (found, seconds) in tracked(days, ["affine", "bspline"]).items()
    ]


def real_rows() -> list[list[object]]:
    days = day_cases.five_days()
    found, centres = tracked(days, ["affine"]), [day.centres_um for day in days]
    links = {tool: _links(tracks) for tool, (tracks, _) in found.items()}
    shared, maps = set.intersection(*links.values()), {}
    for first, second in itertools.combinations(range(len(days)), 2):
        rows = np.array([(a[1], b[1]) for a, b in shared if (a[0], b[0]) == (first, second)])
        maps[first, second] = Affine.fit(centres[first][rows[:, 0]], centres[second][rows[:, 1]])

    def apart(pairs: set) -> str:
        misses = [maps[a, b](centres[a][i]) - centres[b][j] for (a, i), (b, j) in pairs]
        return f"{len(pairs)}; {sum(np.linalg.norm(miss) > _APART_UM for miss in misses)}"

    return [
        [
            tool,
            Counter(map(len, tracks))[len(days)],
            apart(shared),
            apart(links[tool] - shared),
            f"{seconds:.0f}",
        ]
        for tool, (tracks, seconds) in found.items()
    ]


def main(seed: int) -> None:
    simulated = [row for missed in (0.05, 0.25) for row in simulated_rows(seed, missed)]
    columns = ["Whole tracks found; right", "Links found; right", "CPU seconds"]
    real = ["Whole tracks", "Shared links; apart", "Its own links; apart", "CPU seconds"]
    publish(
        "days",
        f"""
# One field over days, beside track2p

`python -m benchmarks.days {seed}`. Both tools read the same Suite2p folders. `neuroreg link` has
its defaults and the pixel size. track2p {_VERSION} has its defaults (overlap, Otsu's threshold,
the functional channel), with its default affine map or with elastix's B-spline. Its time includes
its figures. A whole track has a cell on every day, and a link is two cells of one neuron. track2p
follows only the first day's cells, up to the first day on which it loses them.

The simulated cortex grows by {day_cases.GROWTH:.1%} on each of {day_cases.DAYS} days. It drifts by
{day_cases.DRIFT_UM} µm (z, y, x) a day, is turned by up to {day_cases.TURN_DEG:g}°, and is bent by
{day_cases.BEND_UM:g} µm. It is evenly lit, and each day's ROIs miss a share of the somata.

{table(["Case", "Tool", *columns], simulated)}

The real `five-days` has no reference, and no images: each day's is drawn from its ROIs. A link is
apart if its cells lie over {_APART_UM:g} µm from each other, under an affine fit to the links that
both tools share.

{table(["Tool", *real], real_rows())}
""",
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
