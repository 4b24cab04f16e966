"""Cellpose's `_seg.npy`, and plain `.npy` arrays of labels, footprints or positions.

Cellpose's masks may be 2D or 3D, and a cell's id is its label.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ...model import InputError
from ...model.cells import Segmentation
from ..arrays.pickles import NPY_START, read_npy
from .cell_arrays import cells_from_array
from .choices import Choice, starts_with


def is_npy(path: Path) -> bool:
    return starts_with(path, NPY_START)


def read_numpy(path: Path, choice: Choice) -> Segmentation:
    content = read_npy(path)
    masks: Any = content.get("masks") if isinstance(content, dict) else content
    if not hasattr(masks, "shape") or masks.dtype.hasobject:
        raise InputError(
            f"{path} holds no masks. Give Cellpose's _seg.npy, a Suite2p folder or a label image."
        )
    in_memory = isinstance(content, dict) or len(masks.shape) < 3
    return cells_from_array(np.asarray(masks) if in_memory else masks, path.name, choice.stack)
