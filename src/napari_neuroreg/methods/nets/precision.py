"""Holding torch to float32, so that an answer does not depend on the processor.

Keypoints, matches and centre lines are all chosen by comparing a network's outputs. The error of
bfloat16 or TF32, some thousandths, is enough to change those choices.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

_BACKENDS: Any = torch.backends
#: What lets torch round float32 products further. CUDA's convolutions do so by default, and any
#: other plugin in the same napari may turn on the rest.
_SWITCHES = {
    "cuda": (_BACKENDS.cudnn.conv, _BACKENDS.cuda.matmul),
    "cpu": (_BACKENDS.mkldnn.conv, _BACKENDS.mkldnn.matmul),
}
#: All threads share the switches, so the last user of a kind of device puts them back.
_lock = threading.Lock()
_users: Counter[str] = Counter()
_previous: dict[str, list[tuple[Any, str]]] = {}


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in float32 on `device`, and leave torch's settings as they were found."""
    kind = device.type
    with _lock:
        if not _users[kind]:
            found = [(switch, switch.fp32_precision) for switch in _SWITCHES.get(kind, ())]
            _previous[kind] = [pair for pair in found if pair[1] in ("tf32", "bf16")]
            for switch, _ in _previous[kind]:
                switch.fp32_precision = "ieee"
        _users[kind] += 1
    try:
        with torch.autocast(kind, enabled=False):
            yield
    finally:
        with _lock:
            _users[kind] -= 1
            if not _users[kind]:
                for switch, value in _previous.pop(kind):
                    switch.fp32_precision = value
