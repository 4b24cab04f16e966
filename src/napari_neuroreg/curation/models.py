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
    stem = re.sub(r"[^\w-]+", "-", name.split(".")[0])[:24]
    return _root() / f"{time.strftime('%Y-%m-%d-%H%M%S')}-{stem}"


def _root() -> Path:
    return user_data_path("napari-neuroreg", appauthor=False) / "models"
