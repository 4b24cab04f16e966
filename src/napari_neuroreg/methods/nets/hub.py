"""Published weights: from a folder, the Hugging Face cache, or the hub itself."""

import hashlib
import io
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError
from torch import nn

from ...io.extras import install_hint
from ...model import InputError, Progress
from .dinov2 import read_dinov2
from .triton import isolate_triton

T = TypeVar("T")

_FILES = ("config.json", "model.safetensors")
#: The shipped matcher was trained on these very weights, whatever their owner uploads later.
_REVISIONS = {"facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056"}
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

    from huggingface_hub import try_to_load_from_cache
    from huggingface_hub.errors import HFValidationError

    revision = _REVISIONS.get(name)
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

    if not find_spec("transformers"):
        raise InputError(
            f"{folder} is no plain DINOv2, so it needs transformers. {install_hint('backbones')}"
        )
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
    """A digest of a network's weights, which depends on neither their names nor their source."""
    digests = sorted(
        hashlib.sha256(weight.detach().float().cpu().numpy().tobytes()).digest()
        for weight in network.parameters()
    )
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


def in_background(work: Callable[[], T], poll: Callable[[], None]) -> T:
    """Run `work` in a thread and return its result. `poll` runs meanwhile, and raises to cancel."""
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
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_download, hf_hub_url
    from tqdm import tqdm

    bars: list[tqdm] = []

    class HiddenBar(tqdm):
        def __init__(self, *args: Any, total: int | None = None, initial: int = 0, **_: Any):
            super().__init__(total=total, initial=initial, file=io.StringIO(), disable=False)
            bars.append(self)

    def poll() -> None:
        progress.update(bars[-1].n / bars[-1].total if bars and bars[-1].total else 0.0)

    def download() -> Path:
        try:
            # Unlike a download, this is not retried for minutes when there is no connection.
            url = hf_hub_url(name, _FILES[0], revision=revision)
            get_hf_file_metadata(url, timeout=constants.HF_HUB_ETAG_TIMEOUT)
            for file in _FILES:
                path = hf_hub_download(name, file, revision=revision, tqdm_class=HiddenBar)
        except Exception as error:
            # The hub's client lets through the errors of whichever HTTP library it uses.
            raise Unavailable(
                f"{name} could not be downloaded ({type(error).__name__}). Check the name and the "
                "connection; a gated model also needs `hf auth login`."
            ) from error
        return Path(str(path)).parent

    return in_background(download, poll)
