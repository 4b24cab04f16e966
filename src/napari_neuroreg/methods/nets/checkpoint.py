"""A trained model on disk: one safetensors file, with its recipe and scores beside it."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ...io.writing.atomic import atomic_write
from ...model import InputError

N = TypeVar("N", bound=nn.Module)

FORMAT_VERSION = 1
SHIPPED = Path(__file__).parents[2] / "weights" / "default"
WEIGHTS_FILE = "matcher.safetensors"
#: For people: the description that the weights file carries, as indented JSON.
RECIPE_FILE = "recipe.json"
_DESCRIPTION = "napari-neuroreg"
_SECTIONS = {"shapes": dict, "extractors": dict, "history": list}


@dataclass(frozen=True, eq=False)
class Checkpoint:
    path: Path
    #: The sizes of each network that has a choice of them.
    shapes: dict[str, dict[str, Any]]
    #: The name and fingerprint of the published "backbone" and "superpoint", where they were used.
    extractors: dict[str, dict[str, str]]
    #: The recipe and held-out scores of each training run that led here, the oldest first.
    history: list[dict[str, Any]]
    tensors: dict[str, Tensor]
    _built: dict[tuple[str, torch.device], nn.Module] = field(default_factory=dict)

    def network(self, name: str, build: Callable[..., N], device: torch.device) -> N:
        """The named network, frozen and shared by all callers; copy it to train it."""
        if (name, device) not in self._built:
            prefix = f"{name}."
            weights = {
                k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)
            }
            try:
                with torch.device("cpu"), torch.random.fork_rng(devices=[]):
                    network = build(**self.shapes.get(name, {}))
                network.load_state_dict(weights)
            except (RuntimeError, TypeError, ValueError) as error:
                raise _damaged(self.path, f"its {name} network is incomplete") from error
            self._built[name, device] = network.eval().requires_grad_(False).to(device)
        return cast(N, self._built[name, device])


def read_checkpoint(folder: str | Path | None, file: str = WEIGHTS_FILE) -> Checkpoint:
    """What `neuroreg train` or `finetune` wrote to `folder`; None is the shipped matcher.

    Each kind of model has a `file` name of its own.
    """
    path = (SHIPPED if folder is None else Path(folder).expanduser()) / file
    if not path.is_file():
        raise InputError(
            f"{path.parent} holds no {file}. Give --model a folder that `neuroreg train` "
            "or `neuroreg finetune` has written, or leave it out for the shipped model."
        )
    status = path.stat()
    return _read(path.resolve(), (status.st_mtime_ns, status.st_ino, status.st_size))


def write_checkpoint(
    folder: Path,
    networks: Mapping[str, nn.Module],
    shapes: Mapping[str, Mapping[str, Any]],
    extractors: Mapping[str, Mapping[str, str]],
    history: list[dict[str, Any]],
    file: str = WEIGHTS_FILE,
) -> None:
    """Store the networks in half precision, which is read back as float32 on any machine."""
    description = json.dumps(
        {"format": FORMAT_VERSION, "shapes": shapes, "extractors": extractors, "history": history},
        indent=1,
    )
    tensors = {
        f"{name}.{key}": value.cpu().half().contiguous()
        for name, network in networks.items()
        for key, value in network.state_dict().items()
    }
    with atomic_write(folder / file) as weights, atomic_write(folder / RECIPE_FILE) as text:
        weights.write_bytes(save(tensors, {_DESCRIPTION: description}))
        text.write_text(description + "\n", encoding="utf-8")


@contextmanager
def blank() -> Iterator[None]:
    """Networks made in here have no values, until `load_state_dict(..., assign=True)`.

    Random ones take longer to draw than the real ones to read. Most versions of torch import
    sympy even to pretend to draw them, which takes a second.
    """
    with torch.device("meta"), _NoDraws():
        yield


class _NoDraws(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__module__", None) == nn.init.__name__:
            return args[0] if args else kwargs["tensor"]
        return func(*args, **(kwargs or {}))


def read_tensors(path: Path) -> dict[str, Tensor]:
    """The tensors of a safetensors file, copied: Windows cannot replace a mapped file."""
    # Older versions of safetensors follow torch's default device, which a user's script may set.
    with torch.device("cpu"), safe_open(path, "pt") as file:
        return {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118


@lru_cache(maxsize=4)
def _read(path: Path, version: tuple[int, ...]) -> Checkpoint:
    try:
        with safe_open(path, "pt") as file:
            description = json.loads((file.metadata() or {})[_DESCRIPTION])
        tensors = read_tensors(path)
        written = int(description["format"])
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise _damaged(path, "it is cut off, or was not written by this program") from error
    if written != FORMAT_VERSION:
        raise InputError(
            f"{path} is in format {written}, and this version reads format {FORMAT_VERSION}. "
            "Update napari-neuroreg, or train the model again with `neuroreg train`."
        )
    if not _complete(description):
        raise _damaged(path, "its description is incomplete")
    return Checkpoint(
        path, description["shapes"], description["extractors"], description["history"], tensors
    )


def _complete(description: dict[str, Any]) -> bool:
    return all(isinstance(description.get(key), kind) for key, kind in _SECTIONS.items()) and all(
        isinstance(record, dict) and isinstance(record.get(key), str)
        for record in description["extractors"].values()
        for key in ("name", "fingerprint")
    )


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"Cannot read {path}: {cause}. Copy it again, or run `neuroreg train`.")
