"""Tiles to teach the neurite network with: from a user's volumes and SWC files, or simulated.

An SWC file goes with the volume of its own name, or else with the last volume before it, and a
volume may have several. A tracing that does not follow bright voxels is refused. Of each volume,
the fifth of the traced length that lies furthest along x is held out, and voxel F1 and HD95 are
scored there before and after training.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...geometry.transforms import Affine, resample
from ...model import Array, Grid, Image, InputError, Progress
from ...workflows.training.cache import Item, digest
from ..arbor import Arbor
from ..methods.network import FOREGROUND, SOMA
from ..methods.voxels import contrast, targets
from ..simulation.neurons import simulate_thicket
from ..swc import is_swc, read_swc
from ..volumes import at_network_scale, open_volume

TILE = (40, 96, 96)
#: Simulated tiles stay among a user's, so that the network keeps what they do not show.
_SIMULATED_SHARE = 0.3
#: Of each volume's traced length: the part that lies furthest along x.
_HELD_OUT_SHARE = 0.2
#: Seeds of simulated tiles start here; tests and benchmarks use lower ones.
_FIRST_SEED, _FIRST_HELD_OUT = 10_000_000, 5_000_000
_AIMS = 64
#: A tracing belongs to a volume if this share of its nodes is in it, and those are brighter than
#: the voxels around them by this much `contrast`.
_MIN_INSIDE, _MIN_CONTRAST = 0.2, 0.25
_CHECKED_TILES = 6


@dataclass(frozen=True, eq=False)
class Traced:
    """A volume, and every neurite in it: what is not traced is taught as background."""

    volume: Image
    arbors: tuple[Arbor, ...]

    @cached_property
    def nodes(self) -> Array:
        """(n, 3) evenly along the arbors, within the volume."""
        step = 2 * min(self.volume.spacing)
        points = np.concatenate([arbor.resampled(step).points for arbor in self.arbors])
        return np.asarray(points[self.volume.grid.contains(points)])

    @property
    def fingerprint(self) -> str:
        return digest(self.volume.name, self.volume.grid, self.nodes, _around(self, 0)[0])


def read_traced(
    paths: Sequence[Path], spacing: str | None, channel: int | None, units: str, progress: Progress
) -> list[Traced]:
    """Volumes with their SWC files, whose `units` are "um" or "voxels".

    An SWC file goes with the volume of its own name, or else with the last volume before it. A
    volume that is given none takes the one of its name beside it.
    """
    if units not in ("um", "voxels"):
        raise InputError(f"--swc-units is {units!r}; it must be um or voxels.")
    volumes: dict[Path, list[Path]] = {path: [] for path in paths if not is_swc(path)}
    last = None
    for path in paths:
        if not is_swc(path):
            last = path
            continue
        named = [volume for volume in volumes if _stem(volume).name == path.stem]
        owner = min(named, key=lambda v: (v.parent != path.parent, v != last), default=last)
        if owner is None:
            raise InputError(f"{path} goes with no volume. Give it right after its volume.")
        volumes[owner].append(path)
    traced = []
    for path, files in volumes.items():
        volume = open_volume(path, spacing, channel, progress)
        beside = Path(f"{_stem(path)}.swc")
        if not files and not beside.is_file():
            raise InputError(f"{path} has no tracing. Give SWC files after it, or save {beside}.")
        factors = volume.spacing if units == "voxels" else 1.0
        arbors = {file: read_swc(file).scaled(factors) for file in files or [beside]}
        volume = at_network_scale(volume)
        for file, arbor in arbors.items():
            _require_fit(Traced(volume, (arbor,)), file, units)
        traced.append(Traced(volume, tuple(arbors.values())))
    return traced


def neurite_tile(seed: int, index: int, traced: Sequence[Traced], held_out: bool = False) -> Item:
    """A `TILE`'s "contrast" and "marks", and some voxels of its neurites as "aims"."""
    rng = np.random.default_rng([seed, index, held_out])
    if traced and (held_out or rng.random() >= _SIMULATED_SHARE):
        data, marks = _cut(rng, traced[int(rng.integers(len(traced)))], held_out)
    else:
        scene = simulate_thicket(
            _FIRST_SEED * (seed + 1) + _FIRST_HELD_OUT * held_out + index, TILE
        )
        data, marks = scene.image.data, targets(scene.arbors, scene.image.grid)
    aims = rng.permutation(np.argwhere(marks[FOREGROUND] & ~marks[SOMA]))[:_AIMS]
    return {"contrast": contrast(data).astype(np.float16), "marks": marks, "aims": aims}


def _cut(rng: np.random.Generator, traced: Traced, held_out: bool) -> tuple[Array, Array]:
    """A tile around a node, blank beyond the line that parts training from held-out voxels."""
    volume, nodes = traced.volume, traced.nodes
    line = np.quantile(nodes[:, 2], 1 - _HELD_OUT_SHARE)
    node = rng.choice(nodes[nodes[:, 2] >= line if held_out else nodes[:, 2] <= line])
    voxel = np.rint(volume.grid.to_pixels(node)) + rng.integers(-10, 11, 3)
    grid = Grid(TILE, volume.spacing, tuple(-np.floor_divide(TILE, 2) * volume.spacing))
    linear = np.eye(3)
    # Interpolation smooths the noise, so half of the tiles keep the voxels as they are.
    if not held_out and rng.random() < 0.5:
        angle, zoom = rng.uniform(0, 2 * np.pi), np.exp(rng.normal(0, 0.15))
        cosine, sine = zoom * np.cos(angle), zoom * np.sin(angle)
        linear[1:, 1:] = [[cosine, -sine], [sine, cosine]]
    place = Affine(linear, volume.grid.to_um(voxel))
    data = resample(volume, place, grid)
    data[(place(grid.points())[..., 2] > line) != held_out] = np.nan
    arbors = [Arbor(place.inverse(a.points), a.radii, a.parents, a.kinds) for a in traced.arbors]
    return data, targets(arbors, grid) & np.isfinite(data)


def _around(traced: Traced, row: int) -> tuple[Array, Array]:
    """The contrast of a tile around a node, and its values at the nodes within it."""
    half = np.multiply(TILE, traced.volume.spacing) / 2
    tile = traced.volume.within([traced.nodes[row] - half, traced.nodes[row] + half])
    voxels = np.rint(tile.grid.to_pixels(traced.nodes[tile.grid.contains(traced.nodes)]))
    values = contrast(tile.data)
    return values, values[*voxels.astype(int).clip(0, np.subtract(values.shape, 1)).T]


def _require_fit(traced: Traced, file: Path, units: str) -> None:
    if traced.volume.grid.contains(traced.arbors[0].points).mean() < _MIN_INSIDE:
        cause = "lies mostly outside"
    else:
        rows = np.linspace(0, len(traced.nodes) - 1, _CHECKED_TILES).astype(int)
        if np.median(np.concatenate([_around(traced, row)[1] for row in rows])) >= _MIN_CONTRAST:
            return
        cause = "does not follow bright voxels of"
    other = "voxels" if units == "um" else "um"
    raise InputError(
        f"{file} {cause} {traced.volume.name}. Check that they belong together, check --spacing, "
        f"or give --swc-units {other}."
    )


def _stem(path: Path) -> Path:
    """Without the suffix, and without the "ome" before it."""
    path = path.with_suffix("")
    return path.with_suffix("") if path.suffix.lower() == ".ome" else path
