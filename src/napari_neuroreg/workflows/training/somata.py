"""Training the soma detector.

This command repeats the shipped detector, from the public images that the manual credits.
`register` always uses the one in `weights/somata` of the package.

    neuroreg train --network somata segebarth/*.png faim/*.png fmi/*.tif --out detector
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from ...io.writing.atomic import atomic_write
from ...methods.cells.network import INPUTS, STRIDE, SomaNet
from ...model import Progress
from .cache import Item, cache_folder, cached, digest
from .loop import Schedule, optimise, require_count
from .soma_examples import crop, example, read_real, simulated, sketch

#: Beside each simulated pair, the chance of a sketch, and of an outlined image if there are any.
_SKETCHES, _OUTLINED = 0.25, 0.2


@dataclass(frozen=True)
class Recipe:
    """What decides the weights, besides the real images."""

    pairs: int = 700
    steps: int = 5000
    batch: int = 8
    rate: float = 4e-3
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("pairs", 1), ("steps", 1), ("seed", 0)):
            require_count(name, getattr(self, name), least)


def train_detector(
    out: Path,
    recipe: Recipe,
    progress: Progress,
    files: Sequence[Path] = (),
    cache: Path | None = None,
) -> None:
    """Write the weights to `out`, and the recipe beside them. An interrupted run carries on.

    `files` are real images, as `read_real` takes them.
    """
    files = sorted(files, key=lambda path: path.name)
    outlined, textures = read_real(files, progress)

    def make(index: int) -> Item:
        rng = np.random.default_rng([recipe.seed, index])
        scenes = simulated(rng, textures)
        if rng.random() < _SKETCHES:
            scenes.append(sketch(rng))
        if outlined and rng.random() < _OUTLINED:
            scenes.append(outlined[rng.integers(len(outlined))])
        return {str(number): example(rng, scene) for number, scene in enumerate(scenes)}

    with torch.device("cpu"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        network = SomaNet()
    network.state_dict()["exit.bias"][0] = -3

    def loss(rng: np.random.Generator) -> Tensor:
        crops = [crop(rng, examples[i]) for i in rng.integers(len(examples), size=recipe.batch)]
        batch = torch.from_numpy(np.stack(crops))
        heat, size, counts = batch[:, INPUTS:, ::STRIDE, ::STRIDE].unbind(1)
        logit, guess = network(batch[:, :INPUTS]).unbind(1)
        misjudged = (heat**2 * (guess - size).abs()).mean()
        return binary_cross_entropy_with_logits(logit, heat, counts) + misjudged

    with cache_folder(out.parent, cache) as folder:
        real = (*textures, *(part for s in outlined for part in (s.image.data, s.centres)))
        folder /= f"somata-{digest(recipe.seed, *real)}"
        with progress.step("make examples"):
            items = cached(folder, recipe.pairs, make, progress)
            examples = [item[name] for item in items for name in sorted(item)]
        with progress.step("train the detector"):
            schedule = Schedule(recipe.steps, recipe.rate, recipe.seed)
            optimise(network, loss, schedule, folder / digest(recipe), progress)
    record = {"format": 1, **asdict(recipe), "images": [path.name for path in files]}
    with atomic_write(out) as weights, atomic_write(out.with_name("recipe.json")) as text:
        weights.write_bytes(save({k: v.contiguous() for k, v in network.state_dict().items()}))
        text.write_text(json.dumps(record, indent=1) + "\n", "utf-8")
