"""Fine-tuning: the fusion, LightGlue and GCCM learn from a lab's curated registrations.

SuperPoint and DINO stay frozen, and GCCM takes a quarter as many steps as LightGlue.

Of four or more registrations, the last quarter is held out; of fewer, a quarter of each field. The
new model is written only if it finds more right matches there, net of wrong ones, and fits no worse
than both the model that it started from and any model already in `--out`. Otherwise the command
says so, writes nothing and still exits with 0.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import torch

from ...methods.matching.networks import Networks, load_networks, write_networks
from ...methods.nets.checkpoint import SHIPPED, WEIGHTS_FILE, read_checkpoint
from ...methods.nets.devices import on_device
from ...methods.nets.hub import fingerprint
from ...model import InputError, Progress, Settings
from ...model.progress import ProgressLike
from ...result.registration import Registration
from .cache import Series, cache_folder, digest
from .curated import Site, open_site, split
from .described import cached_examples, describe_examples
from .examples import Example
from .loop import Schedule, require_count
from .scores import Scores, score
from .stages import train_gccm, train_glue

STEPS = 400
_GLUE_RATE, _GCCM_RATE = 1.5e-3, 5e-4
#: As in the paper, each registration gives 50 examples; a single one gives more.
_EXAMPLES_PER_SITE, _MIN_EXAMPLES = 50, 100
_HELD_OUT_EXAMPLES = 24
#: GCCM starts close to its best, and needs only this share of the steps.
_GCCM_SHARE = 0.25


@dataclass(frozen=True)
class FineTuning:
    """Scores on places that were held out of the training."""

    #: Of the model to beat: the one that training began from, or a better one already in `out`.
    before: Scores
    after: Scores
    #: Where the new model is; None if it was no better, and so was not written.
    folder: Path | None

    @property
    def summary(self) -> str:
        change = f"went from {self.before} to {self.after}"
        if self.folder is None:
            return f"The new model is no better, so it was not saved: held-out scores {change}."
        return f"Saved a better model in {self.folder}: held-out scores {change}."


def finetune(
    registrations: Sequence[Registration | str | Path],
    out: str | Path,
    progress: ProgressLike = None,
    *,
    model: str | None = None,
    steps: int = STEPS,
    backbone: str | None = None,
    superpoint: str | None = None,
    device: str = "auto",
    seed: int = 0,
) -> FineTuning:
    """Adapt a matcher to curated registrations. Called again after an interruption, it carries on.

    Parameters
    ----------
    registrations
        Results that a person has checked, as they are or as their folders.
    out
        The folder for the model. It is written only if it beats `model` and any model there.
    progress
        Receives each step, and can cancel.
    model
        The folder of the model to start from; None is the shipped one.
    steps
        Training steps of LightGlue.
    backbone, superpoint, device, seed
        As in `Settings`.

    Returns
    -------
    FineTuning
        The held-out scores before and after, and the folder if the model was saved.

    Raises
    ------
    InputError
        If a registration has too few matches, or a file or model cannot be read.
    """
    out, progress = Path(out).expanduser(), Progress.of(progress)
    settings = Settings(model=model, backbone=backbone, superpoint=superpoint, seed=seed)
    require_count("steps", steps, 1)
    if not registrations:
        raise InputError("Fine-tuning needs at least one saved registration.")
    if out.resolve() == SHIPPED.resolve():
        raise InputError(f"{out} holds the shipped model. Give another --out.")
    with progress.step("read"):
        sites = [
            open_site(one if isinstance(one, Registration) else Registration.load(one), progress)
            for one in progress.each(registrations)
        ]
    with cache_folder(out, None) as folder:
        folder /= digest(seed, steps, *(part for site in sites for part in _identity(site)))
        return on_device(
            lambda chosen: _tune(sites, out, settings, steps, folder, chosen, progress),
            device,
            progress,
        )


def _tune(
    sites: list[Site],
    out: Path,
    settings: Settings,
    steps: int,
    folder: Path,
    device: torch.device,
    progress: Progress,
) -> FineTuning:
    checkpoint, start = read_checkpoint(settings.model), load_networks(settings, device, progress)
    rivals = [start]
    if (out / WEIGHTS_FILE).exists():
        rivals.append(load_networks(Settings(model=str(out)), device, progress))

    def examples(name: str, part: list[Site], count: int, augment: bool) -> Series[Example]:
        def make(index: int) -> Example:
            rng = np.random.default_rng([settings.seed, augment, index])
            return part[index % len(part)].example(rng, augment)

        with progress.step("make examples"):
            return cached_examples(folder / name, count, make, progress)

    learned_from, scored_on = split(sites)
    count = min(max(_EXAMPLES_PER_SITE * len(learned_from), _MIN_EXAMPLES), 2 * steps)
    training = examples("training", learned_from, count, augment=True)
    held_out = examples("held-out", scored_on, min(_HELD_OUT_EXAMPLES, count), augment=False)

    def scores(networks: Networks) -> Scores:
        extractors = networks.superpoint, networks.backbone
        tested = describe_examples(held_out, *extractors, folder / "held-out", progress)
        with progress.step("score"):
            return score(networks.glue, networks.gccm, tested, progress)

    earlier = [scores(rival) for rival in rivals]
    extractors = start.superpoint, start.backbone
    described = describe_examples(training, *extractors, folder / "training", progress)
    tuned = replace(start, glue=deepcopy(start.glue), gccm=deepcopy(start.gccm))
    states = folder / digest(*(part and fingerprint(part) for part in extractors))
    train_glue(tuned.glue, described, Schedule(steps, _GLUE_RATE, settings.seed), states, progress)
    schedule = Schedule(max(round(steps * _GCCM_SHARE), 1), _GCCM_RATE, settings.seed)
    train_gccm(tuned.gccm, tuned.glue, described, schedule, states, progress)

    after = scores(tuned)
    unbeaten = [rival for rival in earlier if not after.beats(rival)]
    if unbeaten:
        return FineTuning(unbeaten[-1], after, None)
    run = {
        "stage": "finetune",
        "recipe": {"steps": steps, "examples": count, "seed": settings.seed},
        "registrations": [site.registration.moving.name for site in sites],
        "held_out": {"before": asdict(earlier[0]), "after": asdict(after)},
    }
    write_networks(out, tuned, [*checkpoint.history, run])
    return FineTuning(earlier[-1] if earlier[-1].beats(earlier[0]) else earlier[0], after, out)


def _identity(site: Site) -> list[object]:
    matches = site.registration.matches
    planes = [plane.data for plane in (*site.movings, *site.fixeds)]
    return [*planes, matches.moving, matches.fixed, matches.state]
