"""Training the soma detector on simulated images."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ...geometry.filters import blur
from ...geometry.posed import smoothed_for
from ...geometry.transforms import Affine, resample
from ...io.base.atomic import atomic_write
from ...methods.cells.network import PIXEL_UM, STRIDE, SomaNet, contrasts
from ...model import Array, Grid, Image, Progress
from ...model.cells import USUAL_RADIUS_UM
from ...simulation import simulate_pair
from .loop import Schedule, optimise

#: Seeds of simulated pairs start here; tests and benchmarks use lower ones.
_FIRST_SEED = 700_000
_FIELD_UM = 260.0
#: Odd, so that a flipped crop keeps the output's pixels on the input's.
_CROP_PX = 81
_TARGET_SIGMA_UM = 2.2
#: Cells are shown this much smaller and larger, for other species and rough pixel sizes.
_ZOOMS = (0.7, 1.45)


@dataclass(frozen=True)
class Recipe:
    pairs: int = 60
    sketches: int = 110
    steps: int = 3000
    batch: int = 10
    rate: float = 4e-3
    seed: int = 0


def train_detector(out: Path, recipe: Recipe, progress: Progress) -> None:
    """Write the weights to `out`, and the recipe beside them."""
    rng = np.random.default_rng(recipe.seed)
    examples = [_example(rng, *scene) for scene in _scenes(rng, recipe) for _ in range(3)]
    torch.manual_seed(recipe.seed)
    network = SomaNet()
    network.state_dict()["exit.bias"][0] = -3

    def loss(rng: np.random.Generator) -> Tensor:
        crops = [_crop(rng, examples[i]) for i in rng.integers(len(examples), size=recipe.batch)]
        batch = torch.from_numpy(np.stack(crops))
        heat, size = batch[:, 2:, ::STRIDE, ::STRIDE].unbind(1)
        logit, guess = network(batch[:, :2]).unbind(1)
        misjudged = (heat**2 * (guess - size).abs()).mean()
        return binary_cross_entropy_with_logits(logit, heat) + misjudged

    with tempfile.TemporaryDirectory() as scratch:
        schedule = Schedule(recipe.steps, recipe.rate, recipe.seed)
        optimise(network, loss, schedule, Path(scratch), progress)
    with atomic_write(out) as weights, atomic_write(out.with_name("recipe.json")) as text:
        weights.write_bytes(save({k: v.contiguous() for k, v in network.state_dict().items()}))
        text.write_text(json.dumps({"format": 1, **asdict(recipe)}, indent=1) + "\n", "utf-8")


def _scenes(rng: np.random.Generator, recipe: Recipe) -> Iterator[tuple[Image, Array, Array]]:
    """Images, with the centres and radii of their cells."""
    for number in range(recipe.pairs):
        pair = simulate_pair(
            _FIRST_SEED + number,
            "sparse" if number % 3 == 0 else "dense",
            size_um=_FIELD_UM,
            appearance="hard" if number % 4 == 0 else "typical",
        )
        yield pair.moving, pair.moving_cells, pair.moving_radii
        yield pair.fixed, pair.fixed_cells, pair.fixed_radii
    for _ in range(recipe.sketches):
        yield _sketch(rng)


def _sketch(rng: np.random.Generator) -> tuple[Image, Array, Array]:
    """Plain discs, spots and rings, for what the simulated cortex lacks.

    That is a clean background, tight packing, a field without cells, and nuclei that show only as
    holes in the neuropil.
    """
    size, radius = 200, rng.uniform(4.5, 7)
    centres = rng.uniform(0, size, (int(np.exp(rng.uniform(1, 7.5))), 2))
    for row in range(len(centres)):
        if (np.linalg.norm(centres[:row] - centres[row], axis=1) < 1.8 * radius).any():
            centres[row] = np.nan
    centres = centres[np.isfinite(centres[:, 0])][: None if rng.random() < 0.93 else 0]
    radii = radius * np.exp(rng.normal(0, 0.1, len(centres)))
    pixels = np.moveaxis(np.indices((size, size)), 0, -1)
    in_neuropil = rng.random() < 0.5
    data = np.zeros((size, size))
    if len(centres):
        rows = KDTree(centres).query(pixels)[1]
        stretch = np.eye(2) + rng.normal(0, 0.08, (len(centres), 2, 2))
        offsets = (stretch[rows] @ (pixels - centres[rows])[..., None])[..., 0]
        reach = np.linalg.norm(offsets, axis=-1) / radii[rows]
        rim = np.exp(rng.normal(0, rng.uniform(0, 0.5), len(centres)))
        ringed = rng.random(len(centres)) < rng.choice([0, 0.5, 0.9, 1])
        core = np.where(ringed, rng.uniform(0, 0.5), 1) * rim
        if in_neuropil:
            hollow = -rng.uniform(0.4, 1.1, len(centres))
            rim, core = (
                rim * np.where(ringed, rng.uniform(0.1, 0.7), 1),
                np.where(ringed, hollow, core),
            )
        if rng.random() < 0.2 and not in_neuropil:
            data = rim[rows] * np.exp(-((reach / 0.85) ** 2))
        else:
            data = np.where(reach < rng.uniform(0.5, 0.75), core[rows], rim[rows]) * (reach < 1)
    if in_neuropil or not len(centres):
        grain = blur(rng.normal(size=data.shape), rng.uniform(0.8, 2))
        dots = blur(rng.exponential(size=data.shape) * (rng.random(data.shape) < 0.004), 1.3)
        texture = grain / grain.std() * rng.uniform(0.1, 0.3) + dots * rng.uniform(0, 15)
        data = data + texture * np.where(data == 0, 1, 0.4)
    return Image(blur(data, rng.uniform(0.4, 1.2)), (1.0, 1.0)), centres, radii


def _example(rng: np.random.Generator, image: Image, centres: Array, radii: Array) -> Array:
    """(4, y, x): the contrasts of an altered copy, the heat to learn, and the log radius."""
    zoom = np.exp(rng.triangular(np.log(_ZOOMS[0]), 0, np.log(_ZOOMS[1])))
    grid = Grid.spanning(image.origin, image.grid.bounds[1], PIXEL_UM / zoom)
    data = resample(smoothed_for(image, grid.spacing[0]), Affine.identity(2), grid)
    low, high = np.nanpercentile(data, [0, rng.choice([99, 100, 100])])
    data = ((data - low) / (high - low)).clip(0, 1) ** np.exp(rng.normal(0, 0.25))
    data = blur(data, rng.choice([0, 0, 0.6, 1.0]))
    data += rng.normal(size=data.shape) * np.nanstd(data) * rng.choice([0, 0, 0.1, 0.25, 0.5])
    heat, size = np.zeros((2, *data.shape))
    if len(centres):
        distance, rows = KDTree(centres).query(grid.points())
        heat = np.exp(-((distance * zoom / _TARGET_SIGMA_UM) ** 2) / 2)
        size = np.log(radii[rows] * zoom / USUAL_RADIUS_UM)
    return np.concatenate([contrasts(data), [heat, size]]).astype(np.float16)


def _crop(rng: np.random.Generator, example: Array) -> Array:
    y, x = rng.integers(np.subtract(example.shape[1:], _CROP_PX) + 1)
    crop = np.rot90(example[:, y : y + _CROP_PX, x : x + _CROP_PX], int(rng.integers(4)), (1, 2))
    return np.asarray(crop[:, :: rng.choice([-1, 1])], np.float32)
