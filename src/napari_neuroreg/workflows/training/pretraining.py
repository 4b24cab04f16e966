"""Training the matcher: from scratch on the usual pairs, then on many stains and real images.

Examples are 336 µm squares, posed as badly as a search can leave them. In both stages, 12% of
LightGlue's examples are of unrelated images.

The first stage trains every network on simulated pairs that show one label, half of them "hard".
SuperPoint comes first, and is taught somata and branch points before other blobs that both
microscopes show. Then the fusion MLP and LightGlue learn on its cached features, and GCCM on
simulated matches and on LightGlue's own mistakes.

The second stage goes on with as many new pairs, and twice as many steps. It trains SuperPoint, and
then a LightGlue without semantic features, which is all that the default matcher uses. The hybrid
matcher is that LightGlue with further weights for the semantic features. They alone learn, in six
rounds on a quarter of the pairs, and a round is kept only if the held-out scores are no worse. GCCM
stays as it is.

This command makes the shipped matcher, from the public images that the manual credits. Its recipe
and held-out scores are in `weights/default/recipe.json` of the package.

    images="faim/*A5.png faim/*A6.png fmi/*.tif segebarth/inns1_????.png segebarth/mue_????.png"
    neuroreg train $images --spacing 1 --out my-model
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

from ...methods.matching.gccm import Gccm
from ...methods.matching.lightglue import Glue, GlueShape
from ...methods.matching.networks import (
    Networks,
    extractor_record,
    load_networks,
    write_networks,
)
from ...methods.matching.semantic import Backbone, load_backbone
from ...methods.matching.superpoint import SuperPoint, SuperPointShape, load_published
from ...methods.nets.checkpoint import WEIGHTS_FILE, read_checkpoint
from ...methods.nets.devices import on_device
from ...methods.nets.hub import fingerprint
from ...model import Image, Progress, Settings
from ...model.progress import ProgressLike
from ...model.settings import DEFAULT_BACKBONE, NO_BACKBONE
from .cache import Series, cache_folder, digest
from .described import Described, cached_examples, describe_examples
from .examples import Example, pretraining_example
from .loop import Schedule, optimise, require_count, require_untrained
from .scores import Scores, score
from .semantic_branch import train_branch
from .stages import train_gccm, train_glue
from .superpoint_loss import superpoint_loss
from .varied import RealImages, varied_example

N = TypeVar("N", bound=nn.Module)

_SUPERPOINT_RATE, _GLUE_RATE, _GCCM_RATE = 3e-3, 2e-3, 8e-3
#: The second stage takes these multiples of the recipe's steps, and of the rates.
_SECOND_STEPS, _SECOND_RATE = 2, 0.7
#: The semantic weights learn from one in so many pairs, and a round takes one in so many of
#: LightGlue's steps, at this rate.
_BRANCH_PAIRS, _BRANCH_STEPS, _BRANCH_RATE = 4, 16, 1e-3
#: Held-out examples are numbered from here, where no training set reaches.
_FIRST_HELD_OUT = 10**9
_MAX_HELD_OUT = 40
#: LightGlue is as wide as the local descriptor up to this, with a head for each `_HEAD_WIDTH`.
_MAX_WIDTH, _HEAD_WIDTH = 128, 32


@dataclass(frozen=True)
class Recipe:
    """What decides the weights, besides the real images. The defaults are the shipped ones."""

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
    progress: ProgressLike = None,
    *,
    device: str = "auto",
    cache: str | Path | None = None,
    model: str | Path | None = None,
) -> dict[str, Scores]:
    """Train a matcher. Called again after an interruption, it carries on.

    Parameters
    ----------
    out
        The folder for the model.
    images
        Unpaired real planes, with their pixel sizes in µm.
    recipe
        The numbers of pairs and steps, the extractors and the seed.
    progress
        Receives each step, and can cancel.
    device
        "auto", "cpu", "cuda" or "mps".
    cache
        A folder in which examples and features stay, for other recipes to reuse.
    model
        A trained model's folder, which takes the place of the first stage.

    Returns
    -------
    dict
        The scores on held-out pairs of the "local" matcher and, with a backbone, the "hybrid" one.

    Raises
    ------
    InputError
        If `out` already holds a model, or if an extractor or `model` cannot be used.
    """
    out, recipe, progress = Path(out).expanduser(), recipe or Recipe(), Progress.of(progress)
    require_untrained(out)

    def train(chosen: torch.device) -> dict[str, Scores]:
        start = Path(model) if model else folder / f"first-stage-{digest(recipe)}"
        if not model and not (start / WEIGHTS_FILE).exists():
            _first_stage(start, recipe, folder / digest(recipe.seed), chosen, progress)
        return _second_stage(out, start, images, recipe, folder, chosen, progress)

    with cache_folder(out, cache) as folder:
        return on_device(train, device, progress)


def _first_stage(
    out: Path, recipe: Recipe, folder: Path, device: torch.device, progress: Progress
) -> None:
    """Every network from scratch, on pairs whose two sides show the same label."""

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
            folder, recipe.pairs, lambda index: pretraining_example(recipe.seed, index), progress
        )
    states = folder / f"states-{recipe.pairs}"
    if recipe.superpoint is None:
        schedule = Schedule(recipe.superpoint_steps, _SUPERPOINT_RATE, recipe.seed)
        _train_superpoint(superpoint, training, schedule, states, progress)

    described = describe_examples(training, superpoint, backbone, folder, progress)
    states /= digest(fingerprint(superpoint), backbone and backbone.fingerprint)
    local = superpoint.shape.descriptor
    heads = max(min(local, _MAX_WIDTH) // _HEAD_WIDTH, 1)
    shape = GlueShape(local, backbone.width if backbone else 0, heads * _HEAD_WIDTH, heads=heads)
    glue, gccm = fresh(lambda: Glue(shape)), fresh(Gccm)
    schedule = Schedule(recipe.lightglue_steps, _GLUE_RATE, recipe.seed)
    train_glue(glue, described, schedule, states, progress)
    schedule = Schedule(recipe.gccm_steps, _GCCM_RATE, recipe.seed)
    train_gccm(gccm, glue, described, schedule, states, progress)
    run = {"stage": "train", "recipe": asdict(recipe), "versions": _versions()}
    write_networks(out, Networks(superpoint, backbone, glue, gccm, extractors), [run])


def _second_stage(
    out: Path,
    model: Path,
    images: Sequence[Image],
    recipe: Recipe,
    folder: Path,
    device: torch.device,
    progress: Progress,
) -> dict[str, Scores]:
    """SuperPoint, LightGlue and then its semantic weights, on sides that differ more."""
    settings = Settings(model=str(model), backbone=recipe.backbone, superpoint=recipe.superpoint)
    start = load_networks(settings, device, progress)
    folder /= "varied-" + digest(recipe.seed, *(p for i in images for p in (i.data, i.spacing)))
    pairs = recipe.pairs

    def schedule(steps: int, rate: float) -> Schedule:
        return Schedule(steps * _SECOND_STEPS, rate * _SECOND_RATE, recipe.seed)

    with progress.step("make examples"):
        real, none = RealImages.of(images, progress), RealImages.of((), progress)
        training = cached_examples(
            folder / "training", pairs, lambda i: varied_example(recipe.seed, i, real), progress
        )
        # The real images are all trained on, so only simulated pairs can be held out.
        held_out = cached_examples(
            folder / "held-out",
            min(_MAX_HELD_OUT, pairs),
            lambda index: varied_example(recipe.seed, _FIRST_HELD_OUT + index, none),
            progress,
        )
    states, superpoint = folder / f"states-{pairs}", deepcopy(start.superpoint)
    if "superpoint" not in start.extractors:
        plan = schedule(recipe.superpoint_steps, _SUPERPOINT_RATE)
        _train_superpoint(superpoint, training, plan, states, progress)

    states /= fingerprint(superpoint)

    def described(
        examples: Series[Example], name: str, backbone: Backbone | None
    ) -> Series[Described]:
        return describe_examples(examples, superpoint, backbone, folder / name, progress)

    glue, plan = start.glue.with_semantics(0), schedule(recipe.lightglue_steps, _GLUE_RATE)
    train_glue(glue, described(training, "training", None), plan, states, progress)
    tested = described(held_out, "held-out", None)
    with progress.step("score"):
        scores = {"local": score(glue, start.gccm, tested, progress)}
    if (backbone := start.backbone) is not None:
        some = Series(-(-pairs // _BRANCH_PAIRS), training.read)
        examples = described(some, "training", backbone), described(held_out, "held-out", backbone)
        plan = Schedule(-(-recipe.lightglue_steps // _BRANCH_STEPS), _BRANCH_RATE, recipe.seed)
        with progress.step("train the semantic weights"):
            glue, scores["hybrid"] = train_branch(
                glue,
                backbone.width,
                start.gccm,
                examples,
                plan,
                states / fingerprint(glue),
                progress,
            )
    run = {
        "stage": "train on varied stains",
        "recipe": asdict(recipe),
        "images": [image.name for image in images],
        "repeated_fields": len(real.repeats),
        "versions": _versions(),
        "held_out": {name: asdict(result) for name, result in scores.items()},
    }
    trained = replace(start, superpoint=superpoint, glue=glue)
    write_networks(out, trained, [*read_checkpoint(model).history, run])
    return scores


def _train_superpoint(
    network: SuperPoint,
    examples: Series[Example],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
) -> None:
    with progress.step("train SuperPoint"):
        optimise(
            network, lambda rng: superpoint_loss(network, examples, rng), schedule, folder, progress
        )


def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("napari-neuroreg", "torch")}
