"""Holding torch to float32, so that an answer does not depend on the processor.

Keypoints, matches and centre lines are all chosen by comparing a network's outputs. The error of
bfloat16 or TF32, some thousandths, is enough to change those choices.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch


class _Switch(NamedTuple):
    """A global setting of torch, and the value at which it computes in plain float32."""

    read: Callable[[], Any]
    write: Callable[[Any], None]
    exact: Any


def _attribute(owner: Any, name: str = "fp32_precision", exact: Any = "ieee") -> _Switch:
    return _Switch(partial(getattr, owner, name), partial(setattr, owner, name), exact)


_BACKENDS: Any = torch.backends
#: What lets torch round float32 products further. CUDA's convolutions do so by default, and any
#: other plugin in the same napari may turn on the rest. Torch has an older and a newer set of
#: switches, and reading an older one raises while they disagree, so both are set. The older ones
#: come first, because writing one also writes some of the newer.
_SWITCHES = (
    _attribute(_BACKENDS.cudnn, "allow_tf32", False),
    _Switch(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"),
    _attribute(_BACKENDS.cudnn.conv),
    _attribute(_BACKENDS.cudnn.rnn),
    _attribute(_BACKENDS.cuda.matmul),
    _attribute(_BACKENDS.mkldnn.conv),
    _attribute(_BACKENDS.mkldnn.matmul),
)
#: The CPU has only the last two.
_CPU_SWITCHES = _SWITCHES[-2:]
#: All threads share the switches, so the last user puts back the values that were found.
_lock = threading.Lock()
_users: set[object] = set()
_found: dict[_Switch, Any] = {}


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in float32 on `device`, and leave torch's settings as they were found."""
    user = object()
    with _lock:
        _users.add(user)
        for switch in _SWITCHES if device.type == "cuda" else _CPU_SWITCHES:
            # An older switch cannot be read if the caller has set only the newer ones.
            with suppress(RuntimeError):
                _found.setdefault(switch, switch.read())
        _write({switch: switch.exact for switch in _found})
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                _write(_found)
                _found.clear()


def _write(values: dict[_Switch, Any]) -> None:
    for switch in _SWITCHES:
        if switch in values:
            switch.write(values[switch])
