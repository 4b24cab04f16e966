"""Where the models that were learned from a person's reviews are kept."""

import re
import time
from pathlib import Path

from platformdirs import user_data_path


def own_models() -> list[Path]:
    """Their folders, the oldest first."""
    return sorted(weights.parent for weights in _root().glob("*/matcher.safetensors"))


def new_model_folder(name: str) -> Path:
    """A folder for a model that is learned now from the input called `name`."""
    return _root() / f"{time.strftime('%Y-%m-%d-%H%M%S')}-{file_stem(name)}"


def file_stem(name: str) -> str:
    """A layer's or a file's name without its suffixes, as every file system will take it."""
    bare = re.sub(r"(\.[A-Za-z]\w{1,5})+$", "", name)
    return re.sub(r"[^\w.-]+", "-", bare).strip("-.")[:60] or "image"


def _root() -> Path:
    return user_data_path("napari-neuroreg", appauthor=False) / "models"
