"""The optimisation loop of every network. It can be stopped at any step and run again.

Until a run ends, its examples, features and optimiser state lie in `unfinished-training/` inside
`--out`. Training uses bfloat16 on processors that have it, since that is faster, so the same seed
can give other weights on another machine. A trained model always runs in float32.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import save
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...io.writing.atomic import atomic_write
from ...methods.nets.checkpoint import read_tensors
from ...methods.nets.hub import fingerprint
from ...methods.nets.tensors import has_bfloat16
from ...model import Cancelled, InputError, Progress
from .cache import digest, is_whole

WARMUP_STEPS = 40
#: The rate holds, then falls linearly to zero over this last share of the steps.
DECAY_SHARE = 0.6
WEIGHT_DECAY = 0.03
SAVE_EVERY_S = 60.0
#: Thinner matrices than this are inputs and outputs, which Muon does not suit.
MIN_MUON_SIDE = 16


@dataclass(frozen=True)
class Schedule:
    steps: int
    rate: float
    seed: int


class _FullPrecision(TorchFunctionMode):
    """Muon always works in bfloat16. Where that is emulated, it takes as long as the network."""

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return args[0].clone() if call is Tensor.bfloat16 else call(*args, **(kwargs or {}))


def require_count(option: str, value: object, least: int) -> None:
    if not isinstance(value, int) or value < least:
        flag = option.replace("_", "-")
        raise InputError(f"--{flag} is {value!r}; it must be a whole number from {least}.")


def require_untrained(out: Path) -> None:
    """Models of every kind keep their recipe under one name, so each needs its own folder."""
    if any((out / f"{kind}.safetensors").exists() for kind in ("matcher", "arbors", "brains")):
        raise InputError(f"{out} already holds a trained model. Give another --out, or remove it.")


def optimise(
    network: nn.Module,
    loss: Callable[[np.random.Generator], Tensor],
    schedule: Schedule,
    folder: Path,
    progress: Progress,
) -> None:
    """Train `network` in place, from where the same run in `folder` got to.

    `loss` draws its own batch from the generator it is given, which depends only on the seed and
    the step, so an interrupted run ends with the same weights as an unbroken one. Matrices are
    trained by Muon, which needs far fewer steps than Adam, and the rest by AdamW.
    """
    steps, rate, seed = astuple(schedule)
    state_file = folder / f"state-{digest(fingerprint(network), schedule)}.safetensors"
    matrices, others = {}, []
    for weight in network.parameters():
        if weight.ndim > 1 and min(weight.flatten(1).shape) >= MIN_MUON_SIDE:
            # Muon takes only 2D weights; a flat view trains a convolution's kernel in place.
            matrices[weight] = nn.Parameter(weight.data.view(len(weight), -1))
        else:
            others.append(weight)
    # As a group, either list may be empty.
    optimisers = [
        torch.optim.Muon(
            [{"params": list(matrices.values())}],
            rate,
            weight_decay=WEIGHT_DECAY,
            adjust_lr_fn="match_rms_adamw",
        ),
        torch.optim.AdamW([{"params": others}], rate, betas=(0.9, 0.98), weight_decay=0.0),
    ]
    done = _restore(state_file, network, optimisers) if is_whole(state_file) else 0
    network.train().requires_grad_(True)
    precision = nullcontext if has_bfloat16(next(network.parameters()).device) else _FullPrecision
    saved_at = time.monotonic()
    for step in range(done, steps):
        try:
            progress.update(step / steps)
        except Cancelled:
            _save(state_file, network, optimisers, step)
            raise
        network.zero_grad()
        loss(np.random.default_rng([seed, step])).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for weight, flat in matrices.items():
            flat.grad = None if weight.grad is None else weight.grad.reshape(flat.shape)
        pace = min((step + 1) / min(WARMUP_STEPS, steps), 1, (1 - step / steps) / DECAY_SHARE)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate * pace
            # Older versions of torch count steps on the default device, wherever the weights are.
            with precision(), torch.device("cpu"):
                optimiser.step()
        if step + 1 == steps or time.monotonic() - saved_at > SAVE_EVERY_S:
            _save(state_file, network, optimisers, step + 1)
            saved_at = time.monotonic()


def _save(
    path: Path, network: nn.Module, optimisers: list[torch.optim.Optimizer], step: int
) -> None:
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"{number}/{index}/{name}": value for name, value in state.items()}
    tensors["step"] = torch.tensor(step, device="cpu")
    with atomic_write(path) as temporary:
        temporary.write_bytes(save({k: v.cpu().contiguous() for k, v in tensors.items()}))


def _restore(path: Path, network: nn.Module, optimisers: list[torch.optim.Optimizer]) -> int:
    tensors = read_tensors(path)
    network.load_state_dict({name: tensors[f"network/{name}"] for name in network.state_dict()})
    for number, optimiser in enumerate(optimisers):
        state: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, value in tensors.items():
            if key.startswith(f"{number}/"):
                _, index, name = key.split("/")
                state[int(index)][name] = value
        optimiser.load_state_dict({**optimiser.state_dict(), "state": dict(state)})
    return int(tensors["step"])
