"""What the benchmarks share: the real pairs, random poses and the timing peer."""

import csv
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from napari_neuroreg.model import Image

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("NEUROREG_DATA", ROOT.parent / "shared" / "data"))
#: µm per pixel of the moving and the fixed image.
REAL_PAIRS = {"mini2p-confocal": (0.91, 0.568), "two-photon-fmost": (1.0, 1.0)}


@dataclass(frozen=True)
class Pair:
    """Two images, and (n, d) reference points in µm that correspond."""

    moving: Image
    fixed: Image
    moving_points: np.ndarray
    fixed_points: np.ndarray

    def error_um(self, transform: Callable) -> float:
        """The median miss at the reference points."""
        miss = transform(self.moving_points) - self.fixed_points
        return float(np.median(np.linalg.norm(miss, axis=1)))


def real_pair(name: str) -> Pair:
    with (DATA / name / "reference.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    images, points = [], []
    for role, size in zip(("moving", "fixed"), REAL_PAIRS[name], strict=True):
        data = tifffile.imread(DATA / name / f"{role}.tif").astype(np.float32)
        images.append(Image(data, (size, size), name=f"{name} {role}"))
        points.append(
            size * np.array([[row[f"{role}_y"], row[f"{role}_x"]] for row in rows], float)
        )
    return Pair(*images, *points)


def turned(image: Image, rng: np.random.Generator) -> tuple[Image, Callable]:
    """The image at a random angle, mirrored half the time, on a zero-padded canvas that holds it.

    Also gives the map from its old µm coordinates to the new.
    """
    angle = rng.uniform(0, 2 * np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turn = turn * (1, rng.choice([-1, 1]))
    old_centre = (np.array(image.data.shape) - 1) / 2
    shape = np.ceil(np.abs(turn) @ image.data.shape).astype(int)
    centre = (shape - 1) / 2
    data = ndimage.affine_transform(
        image.data, turn.T, old_centre - turn.T @ centre, shape, order=3
    )
    size = image.spacing[0]
    return replace(image, data=data), lambda p: (p - old_centre * size) @ turn.T + centre * size


def at_random_pose(pair: Pair, seed: int) -> Pair:
    """The pair with one side `turned`: the fixed one for even seeds, else the moving one."""
    role = "moving" if seed % 2 else "fixed"
    image, move = turned(getattr(pair, role), np.random.default_rng(seed))
    return replace(pair, **{role: image, f"{role}_points": move(getattr(pair, f"{role}_points"))})


def peer_matches(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """One pass of ALIKED + LightGlue on an upright pair, in µm."""
    from .peer_script import matches

    return matches(*((image.data, image.spacing[0]) for image in (pair.moving, pair.fixed)))


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median wall time of `work`, after one call that loads and warms up."""
    return seconds_in_turn([work], repeats)[0]


def seconds_in_turn(works: Sequence[Callable[[], object]], repeats: int = 3) -> list[float]:
    """`seconds` of each. They take turns, so that a machine whose speed drifts treats all alike."""
    times = np.empty((1 + repeats, len(works)))
    for run, number in np.ndindex(times.shape):
        start = time.perf_counter()
        works[number]()
        times[run, number] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def peer_seconds(name: str = "mini2p-confocal") -> float:
    """The time of one upright pass of the peer on a real pair: the unit of the speed targets."""
    pair = real_pair(name)
    return seconds(lambda: peer_matches(pair))


def peer_cpu_seconds() -> float:
    """The CPU time of such a pass, which other work on the machine changes less."""
    pair, times = real_pair("mini2p-confocal"), []
    for _ in range(4):
        start = time.process_time()
        peer_matches(pair)
        times.append(time.process_time() - start)
    return float(np.median(times[1:]))
