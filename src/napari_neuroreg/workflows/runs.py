"""A registration that is run in the worker process."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..model import Progress
from ..result.registration import Registration
from .review.worker_process import call_in_process


def register_apart(progress: Progress, **arguments: Any) -> tuple[Registration, str]:
    """What `register` gives for these arguments, and a sentence on the device that it ran on."""
    return call_in_process(partial(_register, arguments), progress)


def _register(arguments: dict[str, Any], progress: Progress) -> tuple[Registration, str]:
    with progress.step("start"):
        from ..methods.nets.devices import gpu_hint
        from .register.pipeline import register

    # A copy, without all that it has cached.
    registration = replace(register(**arguments, progress=progress))
    return registration, f"Device: {registration.device}. {gpu_hint()}".strip()
