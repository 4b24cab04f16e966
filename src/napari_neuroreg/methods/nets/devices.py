"""Where tensors live."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ...model import InputError, Progress
from .precision import full_precision

T = TypeVar("T")


def choose_device(name: str = "auto") -> torch.device:
    """The named device, or for "auto" the first there is of CUDA, MPS and the CPU."""
    available = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    usable = [kind for kind, present in available.items() if present]
    try:
        device = torch.device(usable[0] if name == "auto" else name)
    except RuntimeError:
        device = None
    if (
        device is None
        or device.type not in usable
        or (device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count())
    ):
        raise InputError(
            f"There is no device {name!r} here; set --device to auto or {' or '.join(usable)}."
        )
    return device


def on_device(work: Callable[[torch.device], T], name: str, progress: Progress) -> T:
    """Call `work` with the chosen device, and again with the CPU if a GPU runs out of memory.

    The work is done in `full_precision`.
    """

    def run(device: torch.device) -> T:
        with full_precision(device):
            return work(device)

    device = choose_device(name)
    try:
        return run(device)
    except RuntimeError as error:
        # MPS raises a plain RuntimeError, so the text is all that both kinds share.
        if device.type == "cpu" or "out of memory" not in str(error).lower():
            raise
    progress.warn(f"The {device.type} device ran out of memory, so the CPU was used.")
    return run(torch.device("cpu"))
