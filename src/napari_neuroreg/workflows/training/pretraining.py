"""The first stage: every network from scratch, on simulated pairs and warped copies of images."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

from ...methods.matching.gccm import Gccm
from ...methods.matching.lightglue import Glue, GlueShape
from ...methods.matching.networks import NO_BACKBONE, extractor_record
from ...methods.matching.semantic import DEFAULT_BACKBONE, load_backbone
from ...methods.matching.superpoint import SuperPoint, SuperPointShape, load_published
from ...methods.nets.checkpoint import write_checkpoint
from ...methods.nets.devices import on_device
from ...methods.nets.hub import fingerprint
from ...model import Image, Progress
from .cache import cache_folder, digest
from .described import cached_examples, describe_examples
from .examples import pretraining_example
from .loop import Schedule, optimise, require_count, require_untrained
from .scores import Scores, score
from .stages import train_gccm, train_glue
from .superpoint_loss import superpoint_loss

N = TypeVar("N", bound=nn.Module)

_SUPERPOINT_RATE, _GLUE_RATE, _GCCM_RATE = 3e-3, 2e-3, 8e-3
#: Held-out examples are numbered from here, where no training set reaches.
_FIRST_HELD_OUT = 10**9
_MAX_HELD_OUT = 40
#: LightGlue is as wide as the local descriptor up to this, with a head for each `_HEAD_WIDTH`.
_MAX_WIDTH, _HEAD_WIDTH = 128, 32


@dataclass(frozen=True)
class Recipe:
    """What decides the weights, besides the user's images. The defaults made the shipped ones."""

    pairs: int = 1600
    superpoint_steps: int = 4000
    lightglue_steps: int = 2400
    gccm_steps: int = 1500
    #: Hub name or folder of a DINOv2 or DINOv3 model, or "none".
    backbone: str = DEFAULT_BACKBONE
    #: Hub name or folder of a published SuperPoint, which then stays frozen; None trains one.
    superpoint: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("pairs", "superpoint_steps", "lightglue_steps", "gccm_steps"):
            require_count(name, getattr(self, name), 1)
        require_count("seed", self.seed, 0)


def pretrain(
    out: str | Path,
    images: Sequence[Image] = (),
    recipe: Recipe | None = None,
    progress: Progress | None = None,
    *,
    device: str = "auto",
    cache: str | Path | None = None,
) -> dict[str, Scores]:
    """Train a matcher into the folder `out`, and give its held-out scores by kind of descriptor.

    `images` are unpaired planes. Called again after an interruption, it carries on. Examples and
    features stay in `cache`, if that is given, for other recipes to reuse.
    """
    out, recipe, progress = Path(out).expanduser(), recipe or Recipe(), progress or Progress()
    require_untrained(out)
    with cache_folder(out, cache) as folder:
        folder /= digest(recipe.seed, *(part for i in images for part in (i.data, i.spacing)))
        return on_device(
            lambda chosen: _train(out, images, recipe, folder, chosen, progress), device, progress
        )


def _train(
    out: Path,
    images: Sequence[Image],
    recipe: Recipe,
    folder: Path,
    device: torch.device,
    progress: Progress,
) -> dict[str, Scores]:
    def fresh(build: Callable[[], N]) -> N:
        with torch.device("cpu"), torch.random.fork_rng(devices=[]):
            torch.manual_seed(recipe.seed)
            return build().to(device)

    # The extractors come first, so that a wrong name does not cost an hour.
    backbone, extractors = None, {}
    if recipe.backbone != NO_BACKBONE:
        backbone = load_backbone(recipe.backbone, device, progress)
        extractors["backbone"] = extractor_record(recipe.backbone, backbone.fingerprint)
    if recipe.superpoint is None:
        superpoint = fresh(lambda: SuperPoint(SuperPointShape()))
    else:
        superpoint = load_published(recipe.superpoint, device, progress)
        extractors["superpoint"] = extractor_record(recipe.superpoint, fingerprint(superpoint))

    with progress.step("make examples"):
        training = cached_examples(
            folder / "training",
            recipe.pairs,
            lambda index: pretraining_example(recipe.seed, index, images),
            progress,
        )
        held_out = cached_examples(
            folder / "held-out",
            min(_MAX_HELD_OUT, recipe.pairs),
            lambda index: pretraining_example(recipe.seed, _FIRST_HELD_OUT + index, images),
            progress,
        )
    states = folder / f"states-{recipe.pairs}"
    if recipe.superpoint is None:
        with progress.step("train SuperPoint"):
            optimise(
                superpoint,
                lambda rng: superpoint_loss(superpoint, training, rng),
                Schedule(recipe.superpoint_steps, _SUPERPOINT_RATE, recipe.seed),
                states,
                progress,
            )

    described = describe_examples(training, superpoint, backbone, folder / "training", progress)
    states /= digest(fingerprint(superpoint), backbone and backbone.fingerprint)
    local = superpoint.shape.descriptor
    heads = max(min(local, _MAX_WIDTH) // _HEAD_WIDTH, 1)
    shape = GlueShape(local, backbone.width if backbone else 0, heads * _HEAD_WIDTH, heads=heads)
    glue, gccm = fresh(lambda: Glue(shape)), fresh(Gccm)
    schedule = Schedule(recipe.lightglue_steps, _GLUE_RATE, recipe.seed)
    train_glue(glue, described, schedule, states, progress)
    schedule = Schedule(recipe.gccm_steps, _GCCM_RATE, recipe.seed)
    train_gccm(gccm, glue, described, schedule, states, progress)

    tested = describe_examples(held_out, superpoint, backbone, folder / "held-out", progress)
    with progress.step("score"):
        scores = {"local": score(glue, gccm, tested, progress, semantic=False)}
        if backbone is not None:
            scores["hybrid"] = score(glue, gccm, tested, progress)
    networks: dict[str, nn.Module] = {"glue": glue, "gccm": gccm}
    shapes = {"glue": asdict(shape)}
    if recipe.superpoint is None:
        networks["superpoint"], shapes["superpoint"] = superpoint, asdict(superpoint.shape)
    run = {
        "stage": "train",
        "recipe": asdict(recipe),
        "images": [image.name for image in images],
        "versions": {name: version(name) for name in ("napari-neuroreg", "torch")},
        "held_out": {name: asdict(result) for name, result in scores.items()},
    }
    write_checkpoint(out, networks, shapes, extractors, [run])
    return scores
