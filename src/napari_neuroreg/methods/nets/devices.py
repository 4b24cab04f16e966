"""Where tensors live: choosing a device, and going on with the CPU when a GPU fails."""

import os
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import torch

from ...geometry.offload import Kernel, offloading
from ...model import Array, InputError, NeuroregError, Progress
from ...model.cores import all_cores, limited_to
from .precision import full_precision
from .probe import fault_of, summary
from .triton import isolate_triton

T = TypeVar("T")

_CPU = torch.device("cpu")
#: Two threads that use Apple's GPU at once can abort the process.
_MPS_TURN = threading.RLock()
_POLL_S = 0.1
#: This variable hides every GPU, also from child processes. Torch has none that hides Apple's.
_CPU_ONLY = "NEUROREG_CPU_ONLY"
_used: ContextVar[set[str]] = ContextVar("devices used")


def choose_device(name: str = "auto") -> torch.device:
    """The named device, or for "auto" the first there is of CUDA, MPS and the CPU.

    Raises `InputError` if this machine has no such device.
    """
    usable = _usable()
    try:
        device = torch.device(usable[0] if name == "auto" else name)
    except RuntimeError:
        device = None
    if (
        device is None
        or device.type not in usable
        or (device.type == "cuda" and (device.index or 0) >= cuda_count())
    ):
        advice = f"There is no device {name!r} here; set --device to auto or {' or '.join(usable)}."
        if os.environ.get(_CPU_ONLY):
            advice += f" The variable {_CPU_ONLY} hides every GPU."
        raise InputError(f"{advice} {gpu_hint()}".strip())
    return device


def cuda_count() -> int:
    """The number of NVIDIA cards that a job may use."""
    return 0 if os.environ.get(_CPU_ONLY) else torch.cuda.device_count()


def _usable() -> list[str]:
    if os.environ.get(_CPU_ONLY):
        return ["cpu"]
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    return [*(kind for kind, present in available.items() if present), "cpu"]


def gpu_hint() -> str:
    """How to put an NVIDIA card to use, if this build of torch cannot; otherwise empty."""
    if torch.backends.cuda.is_built() or shutil.which("nvidia-smi") is None:
        return ""
    return (
        "This computer has an NVIDIA driver, but its PyTorch was built for the CPU alone, as "
        "pip's default is on Windows. To use the GPU, run `pip uninstall torch`, and then the "
        "command for CUDA from https://pytorch.org/get-started/locally/."
    )


def on_device(work: Callable[[torch.device], T], name: str, progress: Progress) -> T:
    """Call `work` in `full_precision` with the chosen device; if a GPU fails, with the CPU.

    A GPU fails in many ways, which share neither a class nor a text, so every error but our own
    is taken for one. A fault in `work` itself comes back on the CPU, and is raised from there.
    """
    isolate_triton()
    device = choose_device(name)
    if device.type != "cpu":
        with _turn(device, progress):
            fault = fault_of(device)
            if fault is None:
                try:
                    # Helping threads would share Apple's GPU, or wait for this one's turn for ever.
                    with limited_to(1):
                        return _run(work, device)
                except NeuroregError:
                    raise
                except Exception as error:
                    fault = summary(error)
                _recover()
        progress.warn(f"The {device} device failed ({fault}), so the CPU was used.")
    return _run(work, _CPU)


@contextmanager
def job_on(name: str, progress: Progress) -> Iterator[Callable[[], str]]:
    """Give the work inside every core, and its hot loops the chosen device; see `devices_used`."""
    given_up: set[Kernel] = set()

    def run(kernel: Kernel, arguments: tuple[Any, ...], exact: bool) -> Array:
        def work(device: torch.device) -> Array:
            if device.type == "cpu":
                given_up.add(kernel)
                return np.asarray(kernel(np, *arguments))
            return in_torch(kernel, arguments, exact, device)

        # Apple's GPU has no float64.
        on_cpu = kernel in given_up or (exact and choose_device(name).type == "mps")
        return work(_CPU) if on_cpu else on_device(work, name, progress)

    on_gpu = name != "cpu" and _usable() != ["cpu"]
    with devices_used() as used, all_cores(), offloading(run if on_gpu else None):
        yield used


def in_torch(
    kernel: Kernel, arguments: tuple[Any, ...], exact: bool, device: torch.device
) -> Array:
    """Run a kernel with its arrays as tensors on `device`."""
    real, paired = (np.float64, np.complex128) if exact else (np.float32, np.complex64)

    def moved(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        dtype = paired if value.dtype.kind == "c" else real
        return torch.from_numpy(np.array(value, dtype, order="C")).to(device)

    return np.asarray(kernel(torch, *map(moved, arguments)).cpu().numpy())


@contextmanager
def devices_used() -> Iterator[Callable[[], str]]:
    """Yields a function that names where this thread's work has run since, such as "cuda, cpu"."""
    used: set[str] = set()
    token = _used.set(used)
    try:
        yield lambda: ", ".join(sorted(used, reverse=True)) or "cpu"
    finally:
        _used.reset(token)


def _run(work: Callable[[torch.device], T], device: torch.device) -> T:
    with full_precision(device):
        result = work(device)
    _used.get(set()).add(str(device))
    return result


def _recover() -> None:
    """Give back the GPU's memory, and try it out anew: some errors leave it unusable for good."""
    fault_of.cache_clear()
    with suppress(RuntimeError):
        torch.accelerator.empty_cache()


@contextmanager
def _turn(device: torch.device, progress: Progress) -> Iterator[None]:
    if device.type != "mps":
        yield
        return
    while not _MPS_TURN.acquire(timeout=_POLL_S):
        progress.check()
    try:
        yield
    finally:
        _MPS_TURN.release()
