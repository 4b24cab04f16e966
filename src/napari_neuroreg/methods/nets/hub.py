"""Published weights: from a folder, the Hugging Face cache, or the hub itself."""

import hashlib
import io
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from torch import nn

from ...model import InputError, Progress
from .dinov2 import read_dinov2
from .triton import isolate_triton

T = TypeVar("T")

_FILES = ("config.json", "model.safetensors")
#: The shipped matcher was trained on these very weights, whatever their owner uploads later.
_REVISIONS = {"facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056"}
#: How long the hub may take to answer, and then to send each further piece (10 MB) of a file,
#: to this process or to another that holds the download's lock.
_ANSWER_S = 8.0
_PIECE_S = 120.0
_POLL_S = 0.1


class Unavailable(InputError):
    """A model is not in the cache, and the hub did not supply it."""


def fetch(name: str, progress: Progress) -> Path:
    """The folder with the config and weights of `name`. Only what is not cached is downloaded."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        for file in _FILES:
            if not (folder / file).is_file():
                raise InputError(f"{folder} has no {file}; give a folder from `save_pretrained`.")
        return folder
    revision = _REVISIONS.get(name)
    # The usual case is settled without the hub's client, which is slow to import.
    if revision:
        folder = _cache_of(name) / "snapshots" / revision
        if all((folder / file).is_file() for file in _FILES):
            return folder

    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.errors import HFValidationError

    try:
        cached = [try_to_load_from_cache(name, file, revision=revision) for file in _FILES]
    except HFValidationError:
        raise InputError(f"{name} is neither a folder nor a hub name like owner/model.") from None
    if all(isinstance(path, str) for path in cached):
        return Path(str(cached[0])).parent
    with progress.step(f"download {name}"):
        return _download(name, revision, progress)


def read_pretrained(folder: Path, model_types: tuple[str, ...], wanted: str) -> Any:
    """The model in `folder`, called as in `transformers`. `wanted` names the `model_types`."""
    if "dinov2" in model_types and (model := read_dinov2(folder)):
        return model

    isolate_triton()
    from transformers import AutoConfig, AutoModel
    from transformers.utils import logging

    had_bar = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        config = AutoConfig.from_pretrained(folder, trust_remote_code=False)
        if config.model_type not in model_types:
            raise ValueError(f"it is a {config.model_type} model")
        return AutoModel.from_pretrained(
            folder, use_safetensors=True, trust_remote_code=False, dtype=torch.float32
        )
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise InputError(f"Cannot use {folder} as the backbone: {error}. Give {wanted}.") from error
    finally:
        if had_bar:
            logging.enable_progress_bar()


def fingerprint(network: nn.Module) -> str:
    """Names a network by its values, wherever they came from and whatever they are called."""
    digests = sorted(
        hashlib.sha256(weight.detach().float().cpu().numpy().tobytes()).digest()
        for weight in network.parameters()
    )
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def in_background(work: Callable[[], T], poll: Callable[[], None]) -> T:
    """The result of a call that cannot report. `poll` runs meanwhile, and may raise to leave it."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    # A daemon, so that a stalled download cannot keep the program from ending.
    threading.Thread(target=run, daemon=True).start()
    while not wait([result], _POLL_S).done:
        poll()
    return result.result()


def _download(name: str, revision: str | None, progress: Progress) -> Path:
    from huggingface_hub import hf_hub_download
    from tqdm import tqdm

    deadline, fraction, stored = time.monotonic() + _ANSWER_S, 0.0, _stored_bytes(name)

    def extend() -> None:
        nonlocal deadline
        deadline = time.monotonic() + _PIECE_S

    class Meter(tqdm):
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(total=options.get("total"), file=io.StringIO(), disable=False)
            self.update(options.get("initial", 0))

        def update(self, n: float | None = 1) -> None:
            nonlocal fraction
            super().update(n)
            fraction = self.n / (self.total or self.n or 1)
            extend()

    def poll() -> None:
        nonlocal stored
        progress.update(fraction)
        if stored != (stored := _stored_bytes(name)):
            extend()
        if time.monotonic() > deadline:
            raise Unavailable(f"{name} could not be downloaded: huggingface.co does not answer.")

    def download() -> Path:
        get = partial(hf_hub_download, name, revision=revision, tqdm_class=Meter)
        try:
            # This takes no lock, so waiting for another worker is not mistaken for a silent hub.
            get(_FILES[-1], dry_run=True)
            extend()
            paths = [get(file) for file in _FILES]
        except Exception as error:
            # The hub's client lets through the errors of whichever HTTP library it uses.
            raise Unavailable(
                f"{name} could not be downloaded ({type(error).__name__}). Check the name and the "
                "connection; a gated model also needs `hf auth login`."
            ) from error
        return Path(str(paths[0])).parent

    return in_background(download, poll)


def _cache_of(name: str) -> Path:
    from huggingface_hub.constants import HF_HUB_CACHE

    return Path(HF_HUB_CACHE, f"models--{name.replace('/', '--')}")


def _stored_bytes(name: str) -> int:
    """How much of a model the cache holds, counting what any process is still downloading."""
    total = 0
    for path in _cache_of(name).glob("blobs/*"):
        with suppress(OSError):
            total += path.stat().st_size
    return total
