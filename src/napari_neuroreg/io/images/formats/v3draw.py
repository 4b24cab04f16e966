"""Vaa3D's raw volumes. They do not state a voxel size.

Both the old and the new header are read.
"""

import math
import struct
from pathlib import Path

import numpy as np

from ....model import Recording
from ...arrays.raw import raw_array
from ...failures import damaged
from ..axes import UNCALIBRATED, arrange

_AXES = {b"raw_image_stack_by_hpeng": "CZYX", b"raw5image_stack_by_hpeng": "TCZYX"}
_BYTE_ORDERS = {b"L": "<", b"B": ">"}
_TYPES = {1: "u1", 2: "u2", 4: "f4"}


def read_v3draw(path: Path) -> Recording:
    with path.open("rb") as handle:
        axes, order = _AXES.get(handle.read(24)), _BYTE_ORDERS.get(handle.read(1))
        header = handle.read(22).ljust(22, b"\0")
    if (
        axes is None
        or order is None
        or (code := struct.unpack_from(f"{order}h", header)[0]) not in _TYPES
    ):
        raise damaged(path, "its header is not that of a v3draw file")
    dtype = np.dtype(order + _TYPES[code])
    # Old files have 16-bit sizes, and only the length of the file tells them from new ones.
    for size_type in "hi":
        layout = f"{order}h{len(axes)}{size_type}"
        shape = struct.unpack_from(layout, header)[:0:-1]
        offset = 25 + struct.calcsize(layout)
        if min(shape) > 0 and offset + math.prod(shape) * dtype.itemsize == path.stat().st_size:
            return arrange([raw_array(path, offset, shape, dtype)], axes, UNCALIBRATED, path)
    raise damaged(path, f"its length does not fit the shape {shape} that its header gives")
